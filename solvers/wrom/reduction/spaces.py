"""The POD modes span the reduced model's trial and test spaces."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from wrom.base.arrays import FIELDS, Floats, Indices
from wrom.online.names import BASES, COEFFICIENTS
from wrom.operators.system import InnerProduct
from wrom.pod.orthonormal import orthonormalize
from wrom.problem.control import Control


@dataclass(frozen=True)
class Bases:
    """The reduced bases are each field's modes and, as "aggregated", those of state and adjoint.

    The spaces are nested: the model of N modes uses the first `sizes[name][N - 1]` vectors.
    """

    vectors: Mapping[str, Floats]
    sizes: Mapping[str, Indices]
    coefficients: Floats | None = None  # an explicit control's modes, whole on every rank

    @property
    def levels(self) -> int:
        return len(self.sizes["state"])


def basis_names(spaces: str, control: Control) -> dict[str, str]:
    """Name each field's basis. An equation is tested with the basis of its own unknown."""
    # The discrete adjoint's system stays that of a minimisation only if both fields share a basis.
    names = dict(
        BASES["aggregated" if control.has_discrete_adjoint and control.optimizes else spaces]
    )
    if not control.is_scaled_adjoint:
        names["control"] = "control"
    elif control.limits:  # its limits act on the adjoint itself
        names["control"] = names["adjoint"]
    if not control.optimizes:
        names["adjoint"] = "adjoint"  # which is empty
    return names


def build_bases(
    modes: Mapping[str, Floats], sobolev: InnerProduct, coefficients: Floats | None = None
) -> Bases:
    """Add to the modes the aggregated basis, orthonormal in `sobolev`. The call is collective."""
    levels = np.arange(1, 1 + max(len(modes[field]) for field in FIELDS))
    sizes = {field: np.minimum(levels, len(modes[field])) for field in FIELDS}
    level_of = np.concatenate([levels[: len(modes[field])] for field in ("state", "adjoint")])
    order = np.argsort(level_of, kind="stable")
    both, kept = orthonormalize(np.concatenate([modes["state"], modes["adjoint"]])[order], sobolev)
    sizes["aggregated"] = np.searchsorted(level_of[order][kept], levels, side="right")
    if coefficients is not None:
        sizes[COEFFICIENTS] = np.minimum(levels, len(coefficients))
        coefficients = coefficients[: len(levels)]
    return Bases({**modes, "aggregated": both}, sizes, coefficients)
