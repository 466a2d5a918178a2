"""A solve tries several methods in turn, and builds each when it is first needed."""

from typing import Protocol

from wrom.base.stack import PETSc
from wrom.errors import InputError, SolveError
from wrom.job import schema
from wrom.kkt.choice import SolverChoice
from wrom.kkt.coupled_sweep import CoupledSweep
from wrom.kkt.exact_sweep import ExactSweepSolver
from wrom.kkt.footprint import INEXACT, SolveSize
from wrom.kkt.krylov import KrylovSolver
from wrom.kkt.misfit import MisfitSolver
from wrom.kkt.monolithic import MonolithicSolver
from wrom.kkt.operator import KKTOperator
from wrom.kkt.reduced_space import ReducedSpaceSolver
from wrom.kkt.space_time import SpaceTimeVector
from wrom.kkt.steady import SteadySolver
from wrom.kkt.triangular_sweep import TriangularSweep

_IN_A_ROW = 3  # the solves in a row that need a fallback before it goes first


class LinearSolver(Protocol):
    """A linear solver is an approximate inverse of the KKT operator."""

    blocks: str  # how it solves a step

    def prepare(self) -> None:
        """Get ready for the operator's present parameter point."""

    def growth(self) -> float:
        """Return `stability.growth`, by the cheapest means at hand."""

    def correct(self, residual: SpaceTimeVector, result: SpaceTimeVector, tolerance: float) -> int:
        """Solve A result = residual to the absolute `tolerance`, and return the iterations."""

    def destroy(self) -> None: ...


class SolverChain:
    """A solver chain holds the linear solvers in the order of trial. Calls are collective."""

    def __init__(
        self, operator: KKTOperator, settings: schema.Solver, tried: list[SolverChoice]
    ) -> None:
        self._operator, self._settings = operator, settings
        self._choices = {each.name: each for each in tried}
        self._built: dict[str, LinearSolver] = {}
        self._ready: dict[str, bytes] = {}  # the operator's version that each is prepared for
        self._replaced = 0
        self.names = list(self._choices)

    def succeeded(self, name: str) -> None:
        """Note a success, and put first a fallback that is needed several times in a row."""
        self._replaced = 0 if name == self.names[0] else self._replaced + 1
        if self._replaced == _IN_A_ROW:
            self.names.sort(key=lambda each: each != name)
            self._replaced = 0

    def gives_way(self, name: str) -> bool:
        """Tell whether a method is only tried for a while, so that its failure is no news."""
        return bool(self._choices[name].patience)

    def describe(self, name: str) -> str:
        size = SolveSize.of(self._operator.system)
        gigabytes = size.solver_bytes(self._choices[name].blocks) / 1e9
        return f"the {name} method, which takes about {gigabytes:.2g} GB and may be far slower"

    def prepared(self, name: str) -> LinearSolver:
        try:
            if name not in self._built:
                self._built[name] = _build(self._operator, self._settings, self._choices[name])
            if self._ready.get(name) != (version := self._operator.version):
                self._ready.pop(name, None)
                self._built[name].prepare()
                self._ready[name] = version
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].partition("] ")[2]
            if self._settings.petsc and name not in self._built:
                raise InputError(f"solver.petsc: PETSc refuses the options: {cause}") from None
            raise SolveError(f"PETSc error {error.ierr} {cause}") from None
        return self._built[name]

    def forget(self, name: str) -> None:
        self._ready.pop(name, None)
        if name in self._built:
            self._built.pop(name).destroy()

    def destroy(self) -> None:
        for name in list(self._built):
            self.forget(name)


def _build(operator: KKTOperator, settings: schema.Solver, choice: SolverChoice) -> LinearSolver:
    blocks, system, most = choice.blocks, operator.system, choice.factorisations
    iterations = min(choice.patience or settings.max_iterations, settings.max_iterations)
    if blocks == "direct":
        return MonolithicSolver(operator)
    if blocks not in INEXACT and system.is_local and system.time.steps == 1:
        return SteadySolver(operator, blocks, reuse=settings.warm_start)
    sweep = (TriangularSweep if choice.triangular else CoupledSweep)(operator, blocks, most)
    has_factors = blocks not in INEXACT and len(set(map(id, operator.steps))) <= most
    if has_factors and system.control_space and isinstance(sweep, TriangularSweep):
        return ReducedSpaceSolver(operator, sweep, choice, iterations)
    if has_factors and system.is_local and not (system.has_tangents or operator.sums_products):
        if isinstance(sweep, CoupledSweep):
            return ExactSweepSolver(operator, sweep, choice, iterations)
        if choice.triangular and len(system.observation) and not choice.shapes:
            return MisfitSolver(operator, sweep, choice, iterations)
    return KrylovSolver(operator, sweep, choice, iterations)
