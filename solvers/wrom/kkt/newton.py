"""Semismooth Newton solves for the non-affine terms, with a line search and continuation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.errors import SolveError
from wrom.kkt.newton_damping import Damping, InfeasibleError, check_feasible
from wrom.kkt.operator import KKTOperator
from wrom.kkt.space_time import ADJOINT, STATE, SpaceTimeVector
from wrom.kkt.stability import UnstableError
from wrom.operators.nonaffine import StateAdjoint

_MOST_STEPS, _STEPS_OF_A_STAGE, _MOST_STAGES = 40, 20, 40
_STAGE_TOLERANCE = 1e-8
_MOST_CHORDS, _FLAT = 8, 0.2  # of a search along the dual function
_DAMPED_CHORDS = 60  # a damped step may be too long by many orders of magnitude
_SHORTEST_STEP, _SHORTEST_STAGE = 1e-3, 1e-3
#: A step may raise the residual, as a new active set does, but not above all of the last few.
_MEMORY, _FIRST_RISE = 4, 10.0
_LOOSEST, _DEEPEST = 1e-2, 1e-10  # of a linear solve
_LIMITED_FORCING = 1e-6  # a penalty's stiff rows hide all others in the residual
_SETTLED = 3e-2  # a step this small, relative to the solution, leaves the old factors good
_ROUND_OFF_STEP, _WORST_ROUND_OFF = 1e-11, 1e-6
_DAMPED_ROUND_OFF = 30  # a nearly singular matrix leaves this multiple of the usual rounding

#: This solves with the operator's load to a relative tolerance, and gives result and iterations.
type LinearSolve = Callable[[float], tuple[SpaceTimeVector, int]]


class Newton:
    """Newton's method solves the semismooth optimality system. Calls are collective."""

    def __init__(self, operator: KKTOperator, linear: LinearSolve) -> None:
        system = operator.system
        self._operator, self._linear, self._nonaffine = operator, linear, system.nonaffine
        self.solution, self._trial, self.residual = (SpaceTimeVector(system) for _ in range(3))
        self.steps = self.iterations = 0
        self._overflowed, self._damping = False, Damping(operator)
        self._drives = self._nonaffine.drives or system.is_held
        self._is_linear = self._nonaffine.is_linear and not system.is_held
        #: If the state's equation is linear, only limits on the state can need Newton's steps.
        of_state = replace(
            self._nonaffine, parts=[k for k in self._nonaffine.parts if k.integrand.of_state]
        )
        self._has_linear_state = of_state.is_linear and not system.is_held

    def cold_start(self) -> None:
        self.solution.array[:] = 0
        self.solution.array[..., STATE] = self._nonaffine.start

    def measure(self, at: SpaceTimeVector, ease: float = 0.0) -> float:
        """Put what the equations leave of their loads into `residual`, and return its norm."""
        operator, system = self._operator, self._operator.system
        free = system.free[system.index_map.slice, None]
        with np.errstate(all="ignore"):
            state, adjoint = operator.nonlinear_terms(operator.unpack(at), ease)
            operator.multiply(at, self.residual, affine=True)
            left = operator.load.array - self.residual.array
            operator.pack((state * free, adjoint * free), self.residual)
            np.subtract(left, self.residual.array, out=self.residual.array)
            size = self.residual.norm()
        self._overflowed |= not np.isfinite(size)
        return size if np.isfinite(size) else np.inf

    def size_of_load(self) -> float:
        """Return the norm that residuals are relative to. The cold start is left in `solution`."""
        self.cold_start()
        # Non-affine terms can be the only data.
        cold = float(np.nan_to_num(self.measure(self.solution), posinf=0))
        return max(self._operator.load.norm(), cold)

    def run(self, tolerance: float) -> float:
        """Improve `solution` in place and return its relative residual, or raise `SolveError`."""
        self.steps, self.iterations, self._overflowed = 0, 0, False
        start = self.solution.array.copy()
        self._load = self.size_of_load()
        try:
            return self._from(start, tolerance, always_damped=False)
        except (UnstableError, InfeasibleError):
            raise
        except SolveError:
            if self._damping.share or not self._nonaffine.drives:
                raise
        # The state's operator may be singular in another way, as on a piece that no wall holds.
        return self._from(start, tolerance, always_damped=True)

    def stage(self, tolerance: float) -> float:
        """Go on after a `run`, under another penalty on the limits."""
        return self._iterate(0.0, tolerance, _STEPS_OF_A_STAGE)

    def widen_load(self) -> None:
        """Count the present residual as a load, as a limit may be all that drives a problem."""
        self._load = max(self._load, self.measure(self.solution))

    def response(self, load: Floats) -> Floats:
        """Return how the state answers a load on the adjoint's equation, if no bound holds."""
        operator, (state, adjoint) = self._operator, self.fields()
        operator.linearize((state, adjoint), 0.0, settled=False, damp=1.0)
        operator.nonlocal_terms.release()
        operator.pack((0 * load, load), self.residual)
        return operator.unpack(self._step(_LIMITED_FORCING))[STATE]

    def fields(self) -> StateAdjoint:
        return self._operator.unpack(self.solution)

    def destroy(self) -> None:
        for each in (self.solution, self._trial, self.residual):
            each.destroy()

    def _from(self, start: Floats, tolerance: float, *, always_damped: bool) -> float:
        """Try the true problem from `start`, and then continuation."""
        self.solution.array[:] = start
        self._damping = Damping(self._operator, always=always_damped)
        try:
            return self._iterate(0.0, tolerance, _STEPS_OF_A_STAGE)
        except (UnstableError, InfeasibleError):
            raise
        except SolveError as error:
            if self._is_linear:
                raise
            self._damping = Damping(self._operator, always=always_damped)
            return self._continued(tolerance, str(error))

    def _continued(self, tolerance: float, cause: str) -> float:
        """Continue from the easy problem to the true one, in stages that shorten if they fail."""
        self.cold_start()
        reached, stride, ease = None, 0.25, 1.0
        kept = self.solution.array.copy()
        for _ in range(_MOST_STAGES):
            try:
                if ease == 0:
                    return self._iterate(0.0, tolerance, _MOST_STEPS)
                self._iterate(ease, _STAGE_TOLERANCE, _STEPS_OF_A_STAGE)
            except (UnstableError, InfeasibleError):
                raise
            except SolveError:
                if reached is None or (stride := (reached - ease) / 3) < _SHORTEST_STAGE:
                    break
                self.solution.array[:] = kept
            else:
                reached, stride, kept = ease, 1.5 * stride, self.solution.array.copy()
            ease = max(0.0, reached - stride)
        keys = ", ".join(self._nonaffine.keys) or "control"
        if self._overflowed:
            cause = f"{keys} overflows or is undefined at the states that it tried"
        raise SolveError(
            f"Newton's method does not converge: {cause}; continuation in {keys} came "
            f"{1 - (1 if reached is None else reached):.0%} of the way, so there may be no solution"
        )

    def _iterate(self, ease: float, tolerance: float, most: int) -> float:
        operator, load, solution = self._operator, self._load, self.solution
        size, change = self.measure(solution, ease), np.inf
        history, damping = [_FIRST_RISE * size], self._damping
        damping.start_stage()
        while len(history) <= (2 * most if damping.share else most):
            goal = tolerance * (load if ease else damping.load(load)) / operator.amplification()
            if size <= goal or self._is_round_off(size, change):
                return size / load if load else 0.0
            if size == np.inf:
                break
            damping.linearize(self.fields(), ease, settled=change < _SETTLED)
            # The forcing term: as small as the residual, for convergence of order 2.
            is_penalized = bool(operator.sampled_terms.penalty)
            wanted = 0 if self._is_linear and not is_penalized else damping.forcing(size / load)
            wanted = min(wanted, _LIMITED_FORCING) if is_penalized else wanted
            step = self._step(float(np.clip(max(wanted, 0.3 * goal / size), _DEEPEST, _LOOSEST)))
            before, bound = size, max(history[-_MEMORY:])
            if damping.share:
                size, length = self._damped_search(step, ease, bound)
                damping.adapt(length, before, size)
                if damping.stalled:
                    check_feasible(operator, solution, step, size)
            elif self._has_linear_state and (is_penalized or not self._is_linear):
                size, length = self._primal_search(step, ease, is_first=len(history) == 1)
            elif is_penalized:  # the residual says nothing of progress, and the stages are short
                size, length = self._search(step, ease, np.inf)
            else:
                size, length = self._dual_search(step, ease) or self._search(step, ease, bound)
            is_whole = length == 1 and not damping.holds_back
            change = step.norm() / (solution.norm() or 1) if is_whole else np.inf
            history.append(size)
        raise SolveError(f"relative residual {size / (load or 1):.1e} after {self.steps} steps")

    def _step(self, forcing: float) -> SpaceTimeVector:
        load = self._operator.load.array
        kept, load[:] = load.copy(), self.residual.array
        self.steps += 1
        try:
            step, iterations = self._linear(forcing)
        finally:
            load[:] = kept
        self.iterations += iterations
        return step

    def _search(self, step: SpaceTimeVector, ease: float, bound: float) -> tuple[float, float]:
        """Move the solution by backtracking. Return its residual, and the step's share taken."""
        length = 1.0
        while length > _SHORTEST_STEP:
            self._trial.array[:] = self.solution.array + length * step.array
            if (size := self.measure(self._trial, ease)) < (1 - 1e-2 * length) * bound:
                self.solution.array[:] = self._trial.array
                return size, length
            length /= 3
        raise SolveError(f"no step lowers the residual after {self.steps} steps")

    def _damped_search(
        self, step: SpaceTimeVector, ease: float, bound: float
    ) -> tuple[float, float]:
        """Search along a damped step. A length of 0 asks for more damping."""
        if not self._nonaffine.is_linear_in_state and ease < 1:
            try:
                return self._dual_search(step, ease) or self._search(step, ease, bound)
            except SolveError:
                if self._damping.share == 1:
                    raise
                return self.measure(self.solution, ease), 0.0
        # The adjoint's equation is linear, so it holds from the first whole step on.
        if self._damping.steps and (found := self._least_cost(step, ease)):
            return found
        self.solution.array += step.array
        return self.measure(self.solution, ease), 1.0

    def _dual_search(self, step: SpaceTimeVector, ease: float) -> tuple[float, float] | None:
        """Search as `_search` does, if the control is limited and the adjoint's equation holds."""
        comm, rows = self._operator.system.index_map.comm, self.residual.array
        squares = total(comm, np.einsum("snf,snf->f", rows, rows))
        if not self._drives or squares[ADJOINT] > 0.1 * squares[STATE]:
            return None
        return self._least_cost(step, ease)

    def _primal_search(
        self, step: SpaceTimeVector, ease: float, *, is_first: bool
    ) -> tuple[float, float]:
        """Search along the cost itself. A first, whole step makes the state's equation hold."""
        found = None if is_first else self._least_cost(step, ease, ADJOINT)
        return found or self._search(step, ease, np.inf)

    def _least_cost(
        self, step: SpaceTimeVector, ease: float, equation: int = STATE
    ) -> tuple[float, float] | None:
        """Move the solution until an equation's residual is orthogonal to the other field's step.

        Where the other equation holds, that residual is the gradient of a convex function: the cost
        for the adjoint's equation, and the dual cost for the state's. Its least value is progress,
        however the active set jumps.
        """
        index_map, rows = self._operator.system.index_map, self.residual.array

        def slope() -> float:
            return index_map.dot(rows[..., equation], step.array[..., 1 - equation])

        first, length = slope(), 1.0
        chords = _DAMPED_CHORDS if self._damping.share else _MOST_CHORDS
        ends = [(0.0, 1.0), (1.0, -1.0)]  # lengths on either side of the least, and their slopes

        def tried(length: float) -> tuple[float, float]:
            self._trial.array[:] = self.solution.array + length * step.array
            size = self.measure(self._trial, ease)
            return size, slope() / first

        for chord in range(chords if first else 0):
            size, share = tried(length)
            if size == np.inf:
                break
            is_flat = abs(share) < _FLAT
            if is_flat and share < 0 and self._damping.share:
                # Far past the least value the slope may be small too, and the cost far higher.
                is_flat = tried(length / 2)[1] > -share
                tried(length)
            if is_flat or (share > 0 and length == 1) or chord + 1 == chords:
                self.solution.array[:] = self._trial.array
                return size, length
            ends[int(share < 0)] = (length, share)
            (low, above), (high, below) = ends
            length = low + (high - low) * float(np.clip(above / (above - below), 0.15, 0.85))
        return None

    def _is_round_off(self, size: float, change: float) -> bool:
        if not size < _WORST_ROUND_OFF * self._load:  # too large to put down to rounding
            return False
        margin = _DAMPED_ROUND_OFF if self._damping.share else 1
        return change < _ROUND_OFF_STEP or size <= margin * self._operator.round_off(self.solution)
