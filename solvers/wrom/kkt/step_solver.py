"""A step solver inverts a time step's matrix, which is the whole system of a steady problem."""

import signal
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.base.signals import signals_held
from wrom.base.stack import Comm, PETSc, petsc_options
from wrom.errors import SolveError
from wrom.kkt.footprint import INEXACT, SolveSize
from wrom.kkt.modified_ilu import dropped_by_ilu
from wrom.kkt.mumps import Mumps
from wrom.kkt.operator import KKTOperator
from wrom.kkt.step_matrix import BOTH, Fields, StepMatrix
from wrom.kkt.step_recipe import StepRecipe
from wrom.operators.system import OptimalitySystem

_CLOSELY, _MOST_ITERATIONS = 1e-3, 200
_TRIAL_ITERATIONS = 6
_CROWDED = 4  # times the mean number of neighbours

type Solve = Callable[[PETSc.Vec, PETSc.Vec], None]


class _Scalar:
    """This SuperLU_DIST copy has its own communicator: PETSc leaks three if factors share one."""

    def __init__(self, blocked: PETSc.Mat, comm: Comm) -> None:
        self._blocked, self._comm = blocked, comm.Dup()
        rows = blocked.getValuesCSR()
        self.matrix = PETSc.Mat().createAIJ(blocked.getSizes(), csr=rows, comm=self._comm)

    def refresh(self) -> None:
        self.matrix.setValuesCSR(*self._blocked.getValuesCSR())
        self.matrix.assemble()

    def destroy(self) -> None:
        self.matrix.destroy()
        self._comm.Free()


def _order_for_ilu(system: OptimalitySystem) -> Indices:
    """Take the nodes in the flow's order, but last those at which very many thin cells meet.

    Any level of fill would join all their neighbours to each other. The flow's order needs fewer
    sweeps than reverse Cuthill-McKee.
    """
    neighbours = np.diff(system.index_map.offsets)[system.downwind]
    is_crowded = neighbours > _CROWDED * neighbours.sum() / max(1, len(neighbours))
    return np.take(system.downwind, np.argsort(is_crowded, kind="stable"))


class StepSolver:
    """A step solver is a KSP (prefix `step_`) for one field's equation in a step, or for both.

    Its vectors hold both fields, and it leaves any other field of the solution as it is. PETSc's
    own LU is several times faster than MUMPS, but is not distributed and does not pivot between
    nodes. All methods are collective.
    """

    def __init__(
        self,
        operator: KKTOperator,
        recipe: StepRecipe,
        fields: Fields = BOTH,
        *,
        shared: int | None = 0,
    ) -> None:
        """Prepare to factor the operator's matrix number `shared`, or with None a separate one."""
        system, index_map, kind = operator.system, operator.system.index_map, recipe.kind
        self._comm, self.recipe, self._fields = index_map.comm, recipe, fields
        self._free = system.free[index_map.slice]
        self._order = _order_for_ilu(system) if kind == "iterative" else None
        self._own: StepMatrix | None = None
        if shared is None or kind == "iterative" or fields != BOTH or recipe.multigrid:
            self._own = StepMatrix(system, self._order, fields, blocked=not recipe.multigrid)
        matrix = (self._own or operator.matrices[shared or 0]).matrix
        self._scalar_copy = _Scalar(matrix, index_map.comm) if kind == "superlu_dist" else None
        self._load, self._solution = matrix.createVecs()
        self._matrix = self._scalar_copy.matrix if self._scalar_copy else matrix
        self.ksp = ksp = PETSc.KSP().create(index_map.comm)
        ksp.setOptionsPrefix("step_")
        ksp.setOperators(self._matrix)
        ksp.setType("preonly")
        self._preconditioner, self._set_up = ksp.getPC(), ksp.setUp
        self._outer: PETSc.KSP | None = None
        self._is_ordered = False
        self._relief: Floats | float = 0.0  # the share of the diagonal that a modified ILU gives up
        self._size = SolveSize.of(system)
        defaults = recipe.options(self._size)
        self._defaults = {f"step_{key}": value for key, value in defaults.items()}
        if not self._defaults:
            self._set_up = Mumps(ksp, {14: 100}).factor  # room for pivoting
        with petsc_options(self._defaults, override=False):
            ksp.setFromOptions()
        self.is_linear = ksp.getType() == "preonly"
        # On small factors, the KSP's own work would be a tenth of each solve.
        self.solve = self._reordered(self._preconditioner.apply if self.is_linear else ksp.solve)

    def refresh(self, block: Callable[[str], Floats], like: "StepSolver | None" = None) -> None:
        """Factor the matrix anew, keeping its symbolic factors. A separate one takes `block`.

        A modified ILU takes a second factorisation, unless it is to be modified `like` another.
        """
        if self._own:
            self._own.fill(block)
        if self._scalar_copy:
            self._scalar_copy.refresh()
        if self.recipe.modified:
            self._relief = like._relief if like else self._dropped()
        self._factor()

    def modify(self, *, modified: bool) -> None:
        """Factor the same matrix again, with or without the modification."""
        self.recipe = replace(self.recipe, modified=modified)
        self._relief = self._dropped() if modified else 0.0
        self._factor()

    def contraction(self) -> float:
        """Return the factor by which an iteration shrinks a smooth residual, the hardest kind."""
        gmres = self._gmres(_TRIAL_ITERATIONS)
        free = self._free if self._order is None else self._free[self._order]
        self._load.array[:] = free.repeat(len(self._fields))
        gmres.solve(self._load, self._solution)
        left = gmres.getResidualNorm() / (self._load.norm() or 1)
        failed = gmres.getConvergedReason() < PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        return 1.0 if failed or not left < 1 else left ** (1 / max(1, gmres.getIterationNumber()))

    def solve_columns(self, loads: Floats) -> Floats:
        """Apply the exact factors of one field to many loads (owned nodes, columns) at once."""
        sizes = (self._load.getSizes(), (None, loads.shape[1]))
        found = np.empty(loads.shape, order="F")
        pair = [
            PETSc.Mat().createDense(sizes, array=each.ravel(order="F"), comm=self._comm)
            for each in (np.asfortranarray(loads), found)
        ]
        self._preconditioner.matApply(*pair)
        for each in pair:
            each.destroy()
        return found

    def solve_closely(self, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve to three digits or more, even if `solve` is inexact."""
        if self.recipe.kind not in INEXACT:
            self.solve(load, solution)
            return
        gmres = self._gmres(_MOST_ITERATIONS)
        self._reordered(gmres.solve)(load, solution)
        if gmres.getConvergedReason() < 0:
            raise SolveError("the iteration within one step does not converge")

    def destroy(self) -> None:
        # Each handle on the preconditioner would keep its communicators for ever.
        solvers = (self._outer, self._preconditioner, self.ksp)
        vectors = (self._load, self._solution)
        for each in (*solvers, *vectors, self._scalar_copy, self._own):
            if each is not None:
                each.destroy()

    def _dropped(self) -> Floats:
        return dropped_by_ilu(self._matrix, len(self._fields), self._size.fill_levels)

    def _factor(self) -> None:
        """Factor with the diagonal as the recipe changes it, and then put the true one back."""
        if changes := self.recipe.boost or self.recipe.modified:
            true, changed = self._matrix.getDiagonal(self._load), self._solution
            changed.array[:] = true.array_r * (1 + self.recipe.boost - self._relief)
            self._matrix.setDiagonal(changed)
        self.ksp.setOperators(self._matrix)  # or it takes itself to be set up
        self._preconditioner.setReusePreconditioner(False)
        self._preconditioner.setFailedReason(0)  # "redundant" would remember a zero pivot for ever
        # METIS would take SIGTERM while it orders the matrix, which happens once.
        ordering = nullcontext() if self._is_ordered else signals_held(signal.SIGTERM)
        with ordering, petsc_options(self._defaults, override=False):  # for the inner solvers
            self._set_up()
            self._preconditioner.setUpOnBlocks()
        self._is_ordered = True
        self._preconditioner.setReusePreconditioner(True)  # or PETSc would factor at every change
        if changes:
            self._matrix.setDiagonal(true)

    def _gmres(self, iterations: int) -> PETSc.KSP:
        if self._outer is None:
            self._outer = PETSc.KSP().create(self._comm)
            self._outer.setType("fgmres")
            self._outer.setPC(self._preconditioner)
        self._outer.setTolerances(rtol=_CLOSELY, max_it=iterations)
        return self._outer

    def _reordered(self, solve: Solve) -> Solve:
        order = self._order
        if order is None and self._fields == BOTH:
            return solve
        back = slice(None) if order is None else np.argsort(order)
        rows = slice(None) if order is None else order
        # As one complex number, a node's two unknowns move together.
        kind = complex if self._fields == BOTH else float
        part = slice(None) if self._fields == BOTH else slice(self._fields[0], None, 2)

        def in_order(load: PETSc.Vec, solution: PETSc.Vec) -> None:
            self._load.array.view(kind)[:] = load.array_r.view(kind)[part][rows]
            solve(self._load, self._solution)
            solution.array.view(kind)[part] = self._solution.array_r.view(kind)[back]

        return in_order
