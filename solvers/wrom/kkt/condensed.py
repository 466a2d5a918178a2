"""With few actuators, the optimality system condenses to a dense program in their amplitudes.

One sweep forward gives the state's response to each amplitude. The kernel then finds exactly which
bounds and limits hold, where Newton's method would take a whole solve for each change among them.
"""

from dataclasses import dataclass

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import concatenated, extremes, on_root, total
from wrom.errors import SolveError
from wrom.kkt.choice import MOST_FACTORISATIONS
from wrom.kkt.footprint import SolveSize
from wrom.kkt.limit_path import STIFFEST, UnmetLimitError
from wrom.kkt.newton import Newton
from wrom.kkt.operator import KKTOperator
from wrom.kkt.space_time import ADJOINT, STATE, SpaceTimeVector
from wrom.kkt.stability import StabilityTest
from wrom.kkt.triangular_sweep import TriangularSweep
from wrom.operators.system import OptimalitySystem
from wrom.programs.amplitudes import AmplitudeProgram, NoFeasibleControlError

_MOST_AMPLITUDES, _MOST_NUMBERS, _MOST_FACTOR_BYTES = 2000, 1.5e8, 2e9
_MOST_STEPS = 25
_WORST_ROUND_OFF = 1e-7


def is_condensable(system: OptimalitySystem) -> bool:
    """Tell, collectively, whether the amplitudes are few enough. No rank count changes that."""
    if not ((space := system.control_space) and space.problem.control.amplitude_count):
        return False
    amplitudes, size = int(np.prod(space.shape)), SolveSize.of(system)
    rows = sum(each.summed(np.ones(len(each))) for each in (system.readings, system.limits) if each)
    factors = size.factor_bytes * (1 + size.further_matrices)
    fits = amplitudes * max(rows, size.nodes) <= _MOST_NUMBERS and factors <= _MOST_FACTOR_BYTES
    return amplitudes <= _MOST_AMPLITUDES and fits


@dataclass(frozen=True)
class _Responses:
    """These hold what the amplitudes do to the misfit and to the limits' gaps."""

    program: AmplitudeProgram | None  # on the first rank
    rows: Floats  # (this rank's rows of the limits, amplitudes)


class CondensedSolver:
    """This solver repeats that program on the true residual, as in sequential programming.

    A linear problem needs it once. It works on Newton's solution, and calls are collective.
    """

    def __init__(self, operator: KKTOperator, newton: Newton, stability: StabilityTest) -> None:
        system = self._system = operator.system
        self._operator, self._newton, self._stability = operator, newton, stability
        self._comm, self._terms = system.index_map.comm, operator.sampled_terms
        most = system.time.steps if self._comm.size == 1 else MOST_FACTORISATIONS
        self._sweep = TriangularSweep(operator, "lu", most)
        self._step = SpaceTimeVector(system)

    def run(self, tolerance: float) -> float:
        """Improve the solution and return its relative residual, or raise `SolveError`."""
        newton, terms, nonaffine = self._newton, self._terms, self._system.nonaffine
        start = newton.solution.array.copy()
        terms.multipliers[:] = terms.stiffness[:] = newton.steps = newton.iterations = 0
        load, newton.solution.array[:] = newton.size_of_load(), start
        size, found, allowance = newton.measure(newton.solution), None, 0.0
        try:
            while newton.steps < _MOST_STEPS and size < np.inf:
                if found is None or not nonaffine.is_linear:
                    found = self._responses()
                used, before = self._improve(found, allowance), size
                newton.steps += 1
                size, allowance = newton.measure(newton.solution), self._allowance(newton.solution)
                load = max(load, self._operator.round_off(newton.solution) / 1e-13)
                if newton.steps > 3 or used / 2 <= allowance <= 2 * used:
                    allowance = used
                    if size <= tolerance * load or before / 4 < size < _WORST_ROUND_OFF * load:
                        return size / (load or 1)
            raise SolveError(
                f"relative residual {size / (load or 1):.1e} after {newton.steps} steps"
            )
        finally:
            if found and self._system.limits:
                penalty = self._comm.bcast(found.program and found.program.first_penalty)
                terms.stiffness = (terms.multipliers > 0) * STIFFEST * penalty
            terms.multipliers[:] = 0

    def destroy(self) -> None:
        for each in (self._sweep, self._step):
            each.destroy()

    def _allowance(self, solution: SpaceTimeVector) -> float:
        """Return how far a limit may be passed, for the range of a solution's state."""
        if not (limits := self._system.limits):
            return 0.0
        state = solution.array[..., STATE].T
        gaps = self._terms.gaps(np.ascontiguousarray(state))
        span = max(float(np.ptp(extremes(self._comm, state))), limits.largest(gaps))
        # A state that no control has moved yet may be level, and then only its gaps give a scale.
        return limits.problem.limit_tolerance * (span or limits.largest(-gaps))

    def _improve(self, found: _Responses, allowance: float) -> float:
        """Take one step, from the residual that was last measured. Return the allowance it used."""
        operator, terms, limits = self._operator, self._terms, self._system.limits
        solution, program = self._newton.solution, operator.control_program
        control = program(operator.unpack(solution)[ADJOINT])
        self._solve(0 * control, 0 * terms.multipliers)
        self._step.array += solution.array
        state, adjoint = operator.unpack(self._step)
        slope = program.box.hessian @ control.ravel() - np.ravel(
            program.own_load + program.sensed(adjoint)
        )
        gaps = np.empty(0)
        if limits:
            allowance, gaps = allowance or self._allowance(self._step), terms.gaps(state)
            slope -= total(self._comm, terms.multipliers * limits.counted @ found.rows)
            own, gaps = gaps, concatenated(self._comm, gaps[limits.counted], root=0)

        def solved() -> tuple[Floats, Floats, bool]:
            assert found.program
            try:
                return *found.program.solve(control.ravel(), slope, gaps, allowance), True
            except NoFeasibleControlError as error:
                return error.nearest, gaps, False

        change, multipliers, is_met = on_root(self._comm, solved)
        if not is_met:
            if not (limits and self._system.nonaffine.is_linear):
                raise SolveError("the linearised limits cannot be met")
            own = own + found.rows @ change
            raise UnmetLimitError(*limits.describe(own), limits.largest(own))
        multipliers = limits.from_counted(multipliers) if limits else multipliers
        self._solve(change.reshape(control.shape), multipliers - terms.multipliers)
        solution.array += self._step.array
        terms.multipliers = multipliers
        return allowance

    def _solve(self, control: Floats, multipliers: Floats) -> None:
        """Put into the step what these changes and the residual do to the state and the adjoint."""
        operator, sweep, step = self._operator, self._sweep, self._step
        sweep.right.array[:] = self._newton.residual.array
        sweep.right.array[..., STATE] += operator.control_program.load(control).T
        if self._system.limits:
            sweep.right.array[..., ADJOINT] -= (
                self._terms.pushed(multipliers).T / operator.alpha**0.5
            )
        sweep.state_first(step)
        self._newton.iterations += 1

    def _responses(self) -> _Responses:
        operator, system, program = self._operator, self._system, self._operator.control_program
        if system.nonaffine:
            operator.linearize(self._newton.fields(), 0.0, settled=False)
        self._sweep.refresh()
        self._stability.check(self._sweep.growth, "lu")
        sampled = [each for each in (system.readings, system.limits) if each]
        nodes = np.unique(
            np.concatenate([np.empty(0, int), *(k.in_space.indices for k in sampled)])
        )
        hessian, states = self._swept(nodes)
        if readings := system.readings:
            read = readings.of_local(states, nodes)
            hessian += read * (self._terms.weights * readings.counted) @ read.T
        hessian = total(self._comm, hessian) + program.box.hessian.toarray()
        rows: Floats = np.empty((0, len(hessian)))
        every, owners = rows, np.empty(0, int)
        if limits := system.limits:
            rows = limits.of_local(states, nodes).T
            every = concatenated(self._comm, rows[limits.counted], root=0)
            owners = concatenated(self._comm, limits.owners[limits.counted], root=0)
        made: list[AmplitudeProgram] = []
        on_root(
            self._comm, lambda: made.append(AmplitudeProgram(hessian, program.box, every, owners))
        )
        return _Responses(next(iter(made), None), rows)

    def _swept(self, nodes: np.ndarray) -> tuple[Floats, Floats]:
        """Return this rank's part of the misfit's Hessian, and the responses at local `nodes`."""
        operator, system, program = self._operator, self._system, self._operator.control_program
        index_map, time, (count, steps) = system.index_map, system.time, program.space.shape
        sums, observed = np.zeros((len(index_map.owned), 0)), np.flatnonzero(system.observed)
        hessian = np.zeros((count * steps,) * 2)
        states = np.zeros((steps, len(nodes), count * steps))
        is_observed = len(system.observation) or (1, 0) in system.tangent_blocks
        for j, solver in enumerate(self._sweep.solvers[STATE].by_step):
            # The columns go by step here, as an amplitude moves no earlier state.
            own = program.space.stacked_loads @ np.kron(program.thetas[:, [j]], np.eye(count))
            carried = (
                index_map.multiply(operator.block("previous", j), sums[None])[0] if j else sums
            )
            stage = solver.solve_columns(np.hstack([carried, own]))
            sums = stage + time.rule.carry * np.pad(sums, ((0, 0), (0, count)))
            width = stage.shape[1]
            states[j, :, :width] = index_map.with_ghosts(stage[None])[0, nodes]
            if is_observed:
                seen = index_map.multiply(operator.block("observation", j), stage[None])[0]
                hessian[:width, :width] += stage[observed].T @ seen[observed]
        order = np.arange(count * steps).reshape(steps, count).T.ravel()
        hessian *= time.mean_step * operator.alpha**0.5
        return hessian[np.ix_(order, order)], states.T[order]
