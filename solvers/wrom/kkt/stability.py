"""This module tells whether SUPG has made the time stepping unstable.

SUPG's mass and observation matrices are not positive. With short steps or a small α, a mode on a
few cells can then grow from step to step, and the exact discrete solution is useless.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wrom.base.arrays import Floats, random_signs
from wrom.base.stack import MPI
from wrom.errors import SolveError
from wrom.kkt.operator import KKTOperator
from wrom.kkt.space_time import ADJOINT, STATE
from wrom.kkt.step_solver import Solve
from wrom.kkt.steps import SolversByStep
from wrom.operators.affine import AffineSum
from wrom.operators.system import OptimalitySystem

_HARMLESS_GROWTH = 10.0
_FACTORISATIONS = 8  # the most that are kept, where the steps differ
_DIED_OUT, _BLOWN_UP = 1e-3, 1e100


class UnstableError(SolveError):
    """This error reports unstable time stepping, which a lower δ can mend and no solver can."""

    def __init__(self, finding: str) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        return f"{self.finding}; lower stabilization.delta, or take longer steps"


def growth(operator: KKTOperator, forward: Sequence[Solve], backward: Sequence[Solve]) -> float:
    """Return the largest value that noise of size 1 reaches forward or backward, collectively.

    There is a solve for each step. Inexact ones show unstable modes too, as those lie on few cells.
    """
    if len(forward) == 1:
        return 1.0
    index_map = operator.system.index_map
    noise = random_signs(np.random.default_rng(0), index_map.size, index_map.owned)
    values, load = operator.steps[0].createVecs()
    largest, carry = 1.0, operator.system.time.rule.carry
    passes = ((STATE, operator.from_previous, forward), (ADJOINT, operator.from_next, backward))
    for field, coupling, solves in passes:
        values.array[field::2] = noise
        for step in range(len(solves))[:: 1 if field == STATE else -1]:
            carried = carry * values.array_r[field::2]
            coupling.steps[step].mult(values, load)
            solves[step](load, values)
            values.array[field::2] += carried
            values.array[1 - field :: 2] = 0
            own = np.nan_to_num(np.abs(values.array_r).max(initial=0), nan=np.inf)
            size = index_map.comm.allreduce(own, op=MPI.MAX)  # PETSc's norm may not share a NaN
            largest = max(largest, size)
            if not _DIED_OUT < size < _BLOWN_UP:
                break
    values.destroy()
    load.destroy()
    return float(largest)


def growth_at(system: OptimalitySystem, point: Floats, blocks: str) -> float:
    """Return `growth` at a parameter point, from new matrices and factors, collectively."""
    if system.time.steps == 1:
        return 1.0
    if system.time.rule.carry:
        # One step's control sees no further than that step. If the rule damps nothing, that
        # feedback can make errors grow which the whole system does not have.
        system = replace(system, control=AffineSum(), observation=AffineSum())
    system = replace(system, control_space=None, readings=None, limits=None)
    operator = KKTOperator(replace(system, nonaffine=replace(system.nonaffine, parts=())))
    operator.move_to(point)
    solver = SolversByStep(operator, blocks, _FACTORISATIONS)
    solver.refresh()
    solver.tune()
    solves = [each.solve_closely for each in solver.by_step]
    found = growth(operator, solves, solves)
    solver.destroy()
    operator.destroy()
    return found


@dataclass
class StabilityTest:
    """The stability test blames SUPG for growth that the `unstabilized` system, if given, lacks."""

    operator: KKTOperator
    unstabilized: Callable[[], OptimalitySystem] | None
    _passed: bytes | None = None  # Newton's steps stay at one point

    def check(self, cheap_growth: Callable[[], float], blocks: str) -> None:
        """Raise `UnstableError` if the operator's present point is unstable, collectively."""
        system, point = self.operator.system, self.operator.point
        if self.unstabilized is None or self._passed == point.tobytes():
            return
        if cheap_growth() > _HARMLESS_GROWTH:
            plain = self.unstabilized()
            # Growth from a lack of pivoting is not SUPG's fault, so the comparison pivots.
            blocks = "mumps" if blocks in ("lu", "schwarz") else blocks
            found = growth_at(system, point, blocks)
            if found > _HARMLESS_GROWTH * growth_at(plain, point, blocks):
                where = system.space.describe(point)
                raise UnstableError(
                    f"SUPG makes the time stepping unstable{f' at {where}' * bool(where)}: "
                    f"errors grow by a factor of {min(found, _BLOWN_UP):.0e}"
                )
        self._passed = point.tobytes()
