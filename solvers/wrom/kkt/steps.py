"""These solvers invert a time step's matrix, which is the whole system of a steady problem."""

import signal
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.signals import signals_held
from wrom.base.stack import Comm, PETSc, petsc_options
from wrom.errors import SolveError
from wrom.kkt.footprint import INEXACT, SolveSize
from wrom.kkt.mumps import Mumps
from wrom.kkt.operator import KKTOperator
from wrom.kkt.step_matrix import STEP_BLOCKS, StepMatrix

_ORDERING = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "qmd"
_CLOSELY, _MOST_ITERATIONS = 1e-3, 200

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


class StepSolver:
    """A step solver is a KSP (prefix `step_`) for a step's matrix, of a `kind` in `solver.blocks`.

    PETSc's own LU on 2 x 2 blocks is several times faster than MUMPS, but is not distributed
    and does not pivot between nodes. All methods are collective.
    """

    def __init__(self, operator: KKTOperator, kind: str, *, shared: int | None = 0) -> None:
        """Prepare to factor the operator's matrix number `shared`, or with None a separate one."""
        system, index_map = operator.system, operator.system.index_map
        self._comm, self._kind = index_map.comm, kind
        # Incomplete factors are best with the nodes in the flow's order.
        self._order = system.downwind if kind == "iterative" else None
        own = shared is None or kind == "iterative"
        self._own = StepMatrix(system, self._order) if own else None
        matrix = (self._own or operator.matrices[shared or 0]).matrix
        defaults = _options(size := SolveSize.of(system), kind)
        self._boosts = size.boosts if kind == "iterative" else (0.0,)
        self._diagonal = np.flatnonzero(index_map.diagonal)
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
        self._defaults = {f"step_{key}": value for key, value in defaults.items()}
        if not self._defaults:
            self._set_up = Mumps(ksp, {14: 100}).factor  # room for pivoting
        with petsc_options(self._defaults, override=False):
            ksp.setFromOptions()
        self.is_linear = ksp.getType() == "preonly"
        # On small factors, the KSP's own work would be a tenth of each solve.
        self.solve = self._reordered(self._preconditioner.apply if self.is_linear else ksp.solve)

    def refresh(self, block: Callable[[str], Floats]) -> None:
        """Factor the matrix anew, keeping its symbolic factors. A separate one takes `block`."""
        if self._own:
            entries = {name: block(name) for name in STEP_BLOCKS}
            for name in ("state", "adjoint") if self._boosts[0] else ():
                entries[name] = entries[name].copy()
                entries[name][self._diagonal] *= 1 + self._boosts[0]
            self._own.fill(entries)
        if self._scalar_copy:
            self._scalar_copy.refresh()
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

    def boost(self) -> bool:
        """Raise the diagonal further from the next `refresh` on, and tell whether that can be."""
        if can := len(self._boosts) > 1:
            self._boosts = self._boosts[1:]
        return can

    def solve_closely(self, load: PETSc.Vec, solution: PETSc.Vec) -> int:
        """Solve to three digits or more, even if `solve` is inexact, and return the iterations."""
        if self._kind not in INEXACT or not self.is_linear:
            self.solve(load, solution)
            return 1
        if self._outer is None:
            self._outer = PETSc.KSP().create(self._comm)
            self._outer.setPC(self._preconditioner)
            self._outer.setPCSide(PETSc.PC.Side.RIGHT)
            self._outer.setTolerances(rtol=_CLOSELY, max_it=_MOST_ITERATIONS)
        self._reordered(self._outer.solve)(load, solution)
        if self._outer.getConvergedReason() < 0:
            raise SolveError("the iteration within one step does not converge")
        return int(self._outer.getIterationNumber())

    def destroy(self) -> None:
        # Each handle on the preconditioner would keep its communicators for ever.
        solvers = (self._outer, self._preconditioner, self.ksp)
        vectors = (self._load, self._solution)
        for each in (*solvers, *vectors, self._scalar_copy, self._own):
            if each is not None:
                each.destroy()

    def _reordered(self, solve: Solve) -> Solve:
        if (order := self._order) is None:
            return solve
        back = np.argsort(order)

        def in_order(load: PETSc.Vec, solution: PETSc.Vec) -> None:
            # As one complex number, a node's two unknowns move together.
            load.array_r.view(complex).take(order, out=self._load.array.view(complex), mode="clip")
            solve(self._load, self._solution)
            solved = self._solution.array_r.view(complex)
            solved.take(back, out=solution.array.view(complex), mode="clip")

        return in_order


class SolversByStep:
    """The step solvers serve all steps with up to `most` factorisations. Calls are collective.

    Steps that are alike share one. If that takes too many, neighbours in length or in time share
    that of their mean matrix.
    """

    def __init__(self, operator: KKTOperator, kind: str, most: int) -> None:
        system, self._operator = operator.system, operator
        labels = np.arange(system.time.steps) if system.nonaffine else system.distinct_steps
        count = min(most, distinct := int(labels.max()) + 1)
        self._of_step = labels * count // distinct
        exact = count == distinct and not system.nonaffine
        self._solvers = [
            StepSolver(operator, kind, shared=k if exact else None) for k in range(count)
        ]
        self.by_step = [self._solvers[k] for k in self._of_step]

    def refresh(self) -> None:
        for k, solver in enumerate(self._solvers):
            steps = np.flatnonzero(self._of_step == k)
            solver.refresh(partial(self._operator.mean_block, steps=steps))

    def boost(self) -> bool:
        """Factor anew with a larger diagonal, and tell whether that could be done."""
        if can := min(each.boost() for each in self._solvers):
            self.refresh()
        return can

    def destroy(self) -> None:
        for solver in self._solvers:
            solver.destroy()


def _options(size: SolveSize, kind: str) -> dict[str, object]:
    """Return PETSc's options for this kind of solver, without a prefix. MUMPS has none here."""
    factors: dict[str, object] = {"pc_type": "lu", "pc_factor_mat_ordering_type": _ORDERING}
    if kind == "iterative":
        factors = {"pc_type": "ilu", "pc_factor_mat_ordering_type": "natural"}
        factors["pc_factor_levels"] = size.fill_levels
    elif kind == "superlu_dist":
        return {"pc_type": "lu", "pc_factor_mat_solver_type": kind}
    elif kind != "schwarz" and not (kind == "lu" and size.held_whole):
        return {}
    if size.ranks == 1:
        return factors
    if kind == "lu":
        return {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in factors.items()}
    schwarz = {"pc_type": "asm", "pc_asm_overlap": size.overlap}
    return schwarz | {f"sub_{key}": value for key, value in factors.items()}
