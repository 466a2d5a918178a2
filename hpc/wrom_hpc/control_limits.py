"""A control's bounds and sparsity are stored with the bases, so that rebuilt fields obey them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from wrom.algebra.expression import TIME
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.online.proximal_map import ProximalMap
from wrom.online.tapes import described_tape, read_tape
from wrom_hpc.store.bases import StoredBases

if TYPE_CHECKING:
    from wrom.fem.discretization import Discretization

#: A limit takes unlimited controls (points, nodes), any amplitudes (points, actuators), t and μ.
type Limit = Callable[[Floats, Floats, float, Floats], Floats]


def stored_limits(discretization: "Discretization") -> tuple[dict[str, Any], dict[str, Floats]]:
    """Return the entries of the bases' index, and the sets of vectors, that hold the limits."""
    if proximal_map := discretization.control.proximal_map:
        return {"limiter": described_tape(proximal_map.tape)}, {
            "limits": proximal_map.data[:, :, None]
        }
    if not discretization.functionals.amplitude_map:
        return {}, {}
    shapes = discretization.problem.control.shapes_at_nodes(discretization.control)
    terms = [(k, *term) for k, shape in enumerate(shapes) for term in shape]
    thetas = Tape.record(
        [theta for _, theta, _ in terms], [*discretization.problem.space.names, TIME]
    )
    notes = {"actuators": {"thetas": described_tape(thetas), "owners": [k for k, _, _ in terms]}}
    return notes, {"limits": np.array([shape for _, _, shape in terms])[:, :, None]}


def read_limit(stored: StoredBases, rows: range, controlled: Floats) -> Limit | None:
    if "limits" not in stored.index["shapes"]:
        return None
    data = stored.vectors("limits", rows)[:, :, 0]
    if actuators := stored.index.get("actuators"):
        thetas, owners = read_tape(actuators["thetas"]), actuators["owners"]
        # A tape that lacks the time as its last input ignores it.
        return lambda _, amplitudes, time, points: (
            amplitudes[:, owners]
            * thetas.table(
                np.pad(points, ((0, 0), (0, 1)), constant_values=time)[:, : len(thetas.inputs)]
            )
            @ data
        )
    proximal_map = ProximalMap(read_tape(stored.index["limiter"]), data)
    return lambda unlimited, _, time, points: np.where(
        controlled, proximal_map(unlimited[:, :, None], time, points)[:, :, 0], 0
    )
