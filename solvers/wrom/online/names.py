"""This module names the quantities that a solve returns."""

import re
from collections.abc import Collection, Iterable

QUANTITIES = ("cost", "state_l2", "control_l2")
FIELD_GOALS = ("state", "control")  # a tolerance may be asked of these fields, in L²
ESTIMATE = "error_estimate"
AMPLITUDES = "amplitudes"
NEWTON_STEPS = "newton_steps"
COEFFICIENTS = "coefficients"  # an explicit control's are unknowns beside the three fields
EXCESS = "limit_excess"  # a job with limits has this among its outputs
DELTA = "stabilization_delta"
#: The first reduces the stabilised system. The others leave SUPG out, and the last two mend that.
METHODS = CONSISTENT, _, VISCOUS, RECTIFIED = (
    "offline-online",
    "offline-only",
    "vanishing-viscosity",
    "rectified",
)
DOUBTFUL = 0.01  # the commands warn of an error estimate above this
FAR = 0.02  # the commands warn of an error against the PDE above this, if no tolerance is stated
_OF_A_SOLVE = ("iterations", "seconds", "residual", "peak_memory_bytes")
#: wrom writes these keys and columns itself, so no parameter or output may take their names.
COLUMNS = (*QUANTITIES, ESTIMATE, DELTA, "rule", "weight", *_OF_A_SOLVE)
#: A model evaluates these squared norms. The misfit is twice the cost, but for α ‖u‖² of an
#: optimal control. The last two are in the POD's inner products.
SQUARES = ("misfit", "state_l2", "control_l2", "state", "adjoint")
#: Each kind of spaces expands each field in one of the stored bases, if α u is p.
BASES = {
    "aggregated": {"state": "aggregated", "control": "control", "adjoint": "aggregated"},
    "compact": {"state": "state", "control": "adjoint", "adjoint": "adjoint"},
}
_AT_AN_INSTANT = re.compile(r"(.+)@[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?")


def error_key(quantity: str) -> str:
    """Return the key of a quantity's estimated relative error against the PDE."""
    return f"{quantity}_error"


def norm_of(name: str, outputs: Collection[str]) -> str:
    """Return the quantity that a name in `accuracy.of` is measured by: for a field, its norm."""
    return f"{name}_l2" if name in FIELD_GOALS and name not in outputs else name


def family_of(name: str) -> str:
    """Return NAME for an output NAME@TIME of a list of instants, and any other name as it is."""
    match = _AT_AN_INSTANT.fullmatch(name)
    return match[1] if match else name


def families_of(names: Iterable[str]) -> dict[str, list[str]]:
    """Group names by `family_of`, in their order."""
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(family_of(name), []).append(name)
    return found
