"""An output reduces a field over a place at each step, and then those values over the time."""

from collections.abc import Sequence
from dataclasses import dataclass

from wrom.base.arrays import Floats
from wrom.mesh.cell_points import CellPoints
from wrom.problem.values import Coefficient, Condition, Support

SIGNS = {"max": 1, "min": -1}


@dataclass(frozen=True, eq=False)
class Output:
    """An output takes its `kind` of `weight` times `field` over `where`: a mean, say, or a peak.

    In time it takes an `extreme`, or else weighs the stages and the initial state.
    """

    field: str
    kind: str
    where: Support | CellPoints
    weight: Coefficient
    step_weights: Floats
    conditions: Sequence[Condition]  # that pick its place
    instant: float | None = None  # if it is taken at a time that the job states
    start_weight: float = 0.0
    extreme: int = 0  # 1 for its largest value in time, and -1 for its least
    is_mean_in_time: bool = False

    @property
    def is_excess(self) -> bool:
        """Tell whether it is the most by which the state passes the problem's limits."""
        return self.kind == "excess"

    @property
    def sign(self) -> int:
        """Return 1 if it takes the largest value in space, -1 for the least, and else 0."""
        return SIGNS.get(self.kind, 0)

    @property
    def is_peak(self) -> bool:
        return bool(self.sign or self.extreme or self.is_excess)

    @property
    def sees_start(self) -> bool:
        """Tell whether the initial state may count."""
        return bool(self.start_weight)
