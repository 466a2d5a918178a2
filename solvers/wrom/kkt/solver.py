"""This module makes full-order solves, and checks each against its true residual."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Self

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.memory import memory_per_rank
from wrom.base.stack import Comm, PETSc, petsc_options
from wrom.errors import SolveError
from wrom.job import schema
from wrom.kkt.choice import Layout, choices, is_automatic
from wrom.kkt.condensed import CondensedSolver, is_condensable
from wrom.kkt.footprint import SolveSize
from wrom.kkt.initial_guess import InitialGuess
from wrom.kkt.krylov import UnsuitedError
from wrom.kkt.limit_path import LimitPath
from wrom.kkt.methods import SolverChain
from wrom.kkt.newton import Newton
from wrom.kkt.newton_damping import InfeasibleError, hold_on_level
from wrom.kkt.newton_guess import NewtonGuess
from wrom.kkt.operator import KKTOperator
from wrom.kkt.refinement import IterativeRefinement, WarmStart
from wrom.kkt.space_time import STATE, SpaceTimeVector
from wrom.kkt.stability import StabilityTest, UnstableError
from wrom.operators.nonaffine import StateAdjoint
from wrom.operators.system import OptimalitySystem

_GAIN, _LEAST_TOLERANCE = 1e-2, 1e-12
_WEAKEST_HOLD = 1e-8


@dataclass(frozen=True)
class Solution:
    """A solution holds the state, less its lifting, and the adjoint, as (owned nodes, stages)."""

    state: Floats
    adjoint: Floats
    iterations: int
    residual: float  # relative to the load
    seconds: float
    method: str
    newton_steps: int = 0


@dataclass(frozen=True)
class _SuppliedStart:
    """This warm start gives the fields that the caller has supplied."""

    operator: KKTOperator
    fields: StateAdjoint

    def guess(self, result: SpaceTimeVector) -> None:
        self.operator.pack(self.fields, result)

    def learn(self, correction: SpaceTimeVector) -> None:
        pass


class KKTSolver:
    """The KKT solver solves at one parameter point after another, collectively, in a `with` block.

    `memory` is each rank's in bytes, by default its share of the node. `announce` hears of a
    fallback before it first starts. Warm starts keep `remembered` space-time vectors, which
    one-rank solvers share in a `team`. `unstabilized` lets `StabilityTest` compare with δ = 0.
    """

    def __init__(
        self,
        system: OptimalitySystem,
        settings: schema.Solver,
        *,
        memory: float | None = None,
        fallbacks: bool = True,
        announce: Callable[[str], None] = warnings.warn,
        remembered: int = 0,
        team: Comm | None = None,
        unstabilized: Callable[[], OptimalitySystem] | None = None,
    ) -> None:
        self._system, self._settings, self._team = system, settings, team
        self._operator, self._options = KKTOperator(system), ExitStack()
        memory = memory or memory_per_rank(system.index_map.comm)
        is_controlled = bool(system.control_space or len(system.control) or system.nonaffine.drives)
        is_nonlocal = system.is_transposed and is_controlled and not system.is_local
        layout = Layout(system.acts_from_afar, bool(system.actuation), is_nonlocal)
        tried = choices(SolveSize.of(system), settings, memory, layout)
        tried = tried if fallbacks else tried[: 1 + tried[0].on_trial]
        self._methods = SolverChain(self._operator, settings, tried)
        self._announce, self._announced = announce, set[str]()
        stability = StabilityTest(self._operator, unstabilized)
        self._refinement = IterativeRefinement(
            self._operator, self._methods, stability, settings.max_iterations
        )
        self._newton = self._condensed = None
        condenses = is_automatic(settings) and is_condensable(system)
        if system.is_nonlinear or condenses:
            self._newton = Newton(self._operator, self._newton_step)
            if condenses:
                self._condensed = CondensedSolver(self._operator, self._newton, stability)
        self._newton_guess = NewtonGuess(
            system.space, remembered * settings.warm_start * (not system.limits)
        )
        self._used = tried[0].name
        warm = remembered and tried[0].learns and system.is_local and settings.warm_start
        warm = warm and not system.is_nonlinear
        self._initial_guess = InitialGuess(self._operator, remembered, team) if warm else None

    def solve(
        self,
        point: Floats,
        *,
        start: StateAdjoint | None = None,
        forcing: Floats | None = None,
        tolerance: float | None = None,
    ) -> Solution:
        """Solve at a parameter point, or raise `SolveError` if no method reaches the tolerance.

        `start` replaces the warm start, and `forcing` adds to the load of the state's equation.
        """
        began = time.perf_counter()
        newton = self._newton
        tolerance = tolerance or self._settings.tolerance
        with self._at(point) as operator:
            if forcing is not None:
                operator.load.array[..., STATE] += forcing.T
            if newton:
                found = self._nonlinear(newton, point, start, tolerance)
                return self._result(newton.solution, *found, began, newton.steps)
            guess = self._initial_guess if start is None else _SuppliedStart(operator, start)
            return self._result(self._refinement.solution, *self._linear(tolerance, guess), began)

    def improve(self, point: Floats, start: StateAdjoint) -> Solution:
        """Solve from a start that may be within the tolerance already, and gain digits on it."""
        gained = max(_GAIN * self.relative_residual(point, start), _LEAST_TOLERANCE)
        return self.solve(point, start=start, tolerance=min(gained, self._settings.tolerance))

    def solve_linearized(
        self, point: Floats, about: StateAdjoint, loads: StateAdjoint, tolerance: float
    ) -> Solution:
        """Solve with other `loads`, and with non-affine terms replaced by their tangents."""
        began = time.perf_counter()
        with self._at(point) as operator:
            if self._newton:
                operator.linearize(about, 0.0, settled=True)
            operator.pack(loads, operator.load)
            return self._result(self._refinement.solution, *self._linear(tolerance, None), began)

    def residual(self, point: Floats, fields: StateAdjoint) -> StateAdjoint:
        """Return what the two equations leave of their loads, without the limits' multipliers."""
        refinement = self._refinement
        with self._at(point) as operator:
            operator.pack(fields, refinement.solution)
        if self._newton:
            self._newton.measure(refinement.solution)
            return operator.unpack(self._newton.residual)
        operator.residual(refinement.solution, refinement.residual)
        return operator.unpack(refinement.residual)

    def relative_residual(self, point: Floats, fields: StateAdjoint) -> float:
        """Measure any fields as a solve does. They hold no multipliers of limits to measure by."""
        state, _ = self.residual(point, fields)
        if newton := self._newton:
            if self._system.limits:
                squares = self._system.index_map.dot(state, state)
                sizes = self._operator.round_off(self._refinement.solution) / 1e-13
                return float(np.sqrt(squares)) / (max(newton.size_of_load(), sizes) or 1)
            return newton.measure(self._refinement.solution) / (newton.size_of_load() or 1)
        return self._refinement.residual.norm() / (self._operator.load.norm() or 1)

    def balance(self, point: Floats, solution: Solution) -> float:
        """Return `KKTOperator.balance`, by which a relative residual says less of the adjoint."""
        with self._at(point) as operator:
            operator.pack((solution.state, solution.adjoint), self._refinement.solution)
            return operator.balance(self._refinement.solution)

    def __enter__(self) -> Self:
        self._options.enter_context(petsc_options(self._settings.petsc, override=True))
        return self

    def __exit__(self, *error: object) -> None:
        self._options.close()
        # Destroying is collective. All ranks get a `SolveError`; after others some may never come.
        shared = error[1] is None or (isinstance(error[1], SolveError) and not self._team)
        if not shared and (self._team or self._system.index_map.comm.size > 1):
            return
        solvers = (self._initial_guess, self._condensed, self._newton, self._methods)
        for each in (*solvers, self._refinement, self._operator):
            if each:
                each.destroy()
        # On several ranks, petsc4py only sets aside the handles that Python drops.
        PETSc.garbage_cleanup(self._system.index_map.comm)

    def _linear(self, tolerance: float, guess: WarmStart | None) -> tuple[int, float]:
        """Try each method in turn, and return the iterations and the relative residual."""
        failures: list[str] = []
        for name in self._methods.names:
            if failures and name not in self._announced:
                self._announced.add(name)
                self._announce(f"{failures[-1]}; going on with {self._methods.describe(name)}")
            try:
                found = self._refinement.run(name, tolerance, None if failures else guess)
            except UnstableError:
                self._methods.forget(name)  # what it has adapted here suits no other point
                raise
            except UnsuitedError:
                self._methods.forget(name)
            except SolveError as error:
                self._methods.forget(name)  # the next one may need its memory
                failures += [] if self._methods.gives_way(name) else [f"{name}: {error}"]
            else:
                self._methods.succeeded(name)
                self._used = name
                return found
        raise SolveError("; ".join(failures))

    def _newton_step(self, tolerance: float) -> tuple[SpaceTimeVector, int]:
        return self._refinement.solution, self._linear(tolerance, None)[0]

    def _nonlinear(
        self, newton: Newton, point: Floats, start: StateAdjoint | None, tolerance: float
    ) -> tuple[int, float]:
        """Run Newton's method from `start`, or else from the guess with the least residual."""
        solution = newton.solution
        if start is not None:
            self._operator.pack(start, solution)
        else:
            newton.cold_start()
            best, least = solution.array.copy(), np.inf
            for guess in self._newton_guess.guesses(point):
                solution.array[:] = guess
                if (size := newton.measure(solution)) < least:
                    best, least = guess, size
            solution.array[:] = best
        residual = self._condensed_or_none(newton, tolerance)
        if residual is None:
            method = LimitPath(self._operator, newton) if self._system.limits else newton
            residual = method.run(tolerance)
        self._newton_guess.learn(point, solution.array)
        return newton.iterations, residual

    def _condensed_or_none(self, newton: Newton, tolerance: float) -> float | None:
        """Try the condensed solver, which needs a state's equation that has a solution alone."""
        if not self._condensed or hold_on_level(self._operator) < _WEAKEST_HOLD:
            return None
        start = newton.solution.array.copy()
        try:
            residual = self._condensed.run(tolerance)
        except (UnstableError, InfeasibleError):
            raise
        except SolveError:
            newton.solution.array[:] = start
            return None
        self._used = "condensed"
        return residual

    @contextmanager
    def _at(self, point: Floats) -> Iterator[KKTOperator]:
        """Move the operator to a point, and name that point in any failure."""
        try:
            self._operator.move_to(point)
            yield self._operator
        except UnstableError:
            raise
        except SolveError as cause:
            where = self._system.space.describe(point)
            raise SolveError(f"the solve{f' at {where}' * bool(where)} failed ({cause})") from None

    def _result(
        self, found: SpaceTimeVector, iterations: int, residual: float, began: float, steps: int = 0
    ) -> Solution:
        fields, seconds = self._operator.unpack(found), time.perf_counter() - began
        return Solution(*fields, iterations, residual, seconds, self._used, steps)
