"""A space-time vector holds both fields at all steps; the banded form couples only neighbours."""

from typing import NamedTuple

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.stack import PETSc
from wrom.kkt.step_matrix import STEP_BLOCKS
from wrom.operators.system import OptimalitySystem
from wrom.problem.time import TimeRule

STATE, ADJOINT = 0, 1
_IN_ORDER = (np.s_[:, :, STATE], np.s_[::-1, :, ADJOINT])  # the adjoint runs backward


class SpaceTimeVector:
    """A space-time vector is an array (steps, owned nodes, 2), with a PETSc view of each step."""

    def __init__(self, system: OptimalitySystem, array: Floats | None = None) -> None:
        self._index_map = index_map = system.index_map
        comm, owned = index_map.comm, len(index_map.owned)
        self.array = np.zeros((system.time.steps, owned, 2)) if array is None else array
        sizes = (2 * owned, 2 * index_map.size)
        self._views = [
            PETSc.Vec().createWithArray(step.ravel(), sizes, 2, comm) for step in self.array
        ]

    def steps(self) -> list[PETSc.Vec]:
        return self._views

    def fields(self) -> tuple[Floats, Floats]:
        return self.array[..., STATE], self.array[..., ADJOINT]

    def norm(self) -> float:
        return float(np.sqrt(self._index_map.dot(self.array, self.array)))

    def destroy(self) -> None:
        for view in self._views:
            view.destroy()


class BlockPosition(NamedTuple):
    """A block position says where one of a step's blocks lies in the rows of the banded form."""

    block: str
    row: int  # a field
    column: int
    offset: int  # the column's step, less the row's
    factor: float
    source: int = 0  # the step whose block it is, less the row's


def banded_form(rule: TimeRule) -> list[BlockPosition]:
    """List the blocks of the system whose unknowns are the running sums s_j, and not the stages.

    A stage is s_j - carry s_{j∓1}, so that system is block tridiagonal in time.
    """
    within = [BlockPosition(name, *divmod(k, 2), 0, 1) for k, name in enumerate(STEP_BLOCKS)]
    couplings = [
        BlockPosition("previous", STATE, STATE, -1, -1),
        BlockPosition("next", ADJOINT, ADJOINT, 1, -1),
    ]
    carried = [
        each._replace(offset=couplings[each.column].offset, factor=-rule.carry) for each in within
    ]
    return [each for each in (*within, *couplings, *carried) if each.factor]


def transposed_banded_form(rule: TimeRule) -> list[BlockPosition]:
    """List the blocks for the discrete adjoint, whose unknowns stay the stages.

    Each of its equations instead loses `carry` times the next, which transposes the state's form.
    """
    own = [each for each in banded_form(rule) if each.block != "next"]
    own = [each for each in own if each.column == STATE or not each.offset]
    later = [
        each._replace(offset=each.offset + 1, factor=-rule.carry * each.factor, source=1)
        for each in own
        if each.row == ADJOINT and rule.carry
    ]
    return [*own, *later, BlockPosition("next", ADJOINT, ADJOINT, 1, -1, 1)]


def to_running_sums(rule: TimeRule, stages: Floats, out: Floats) -> None:
    """Put the running sums of a space-time array into `out`, which may be that array."""
    for field in _IN_ORDER:
        rule.sums(stages[field], out=out[field])


def to_stages(rule: TimeRule, array: Floats) -> None:
    """Replace the running sums in a space-time array by their stages."""
    for field in _IN_ORDER if rule.carry else ():
        array[field][1:] -= rule.carry * array[field][:-1]
