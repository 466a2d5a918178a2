"""This module computes truncated Karhunen-Loève expansions, by Nyström's method."""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha256
from itertools import pairwise

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.eigen import eigenpairs
from wrom.base.stack import MPI
from wrom.errors import InputError
from wrom.job.schema import RandomField
from wrom.mesh.mesh import Mesh
from wrom.problem.values import vertex_sums

_MOST_CENTRES = 2000
_SMOOTHNESS = 1.5
_SPARE_TERMS = 12  # so that a repeated eigenvalue at the cut is found whole


@dataclass(frozen=True)
class Expansion:
    """An expansion gives a field's modes √λ_k e_k anywhere, from its covariance with `centres`."""

    field: RandomField
    centres: Floats
    extension: Floats  # (centres, terms)
    values: Floats  # the λ_k

    @classmethod
    def by_rule(cls, field: RandomField, centres: Floats, weights: Floats) -> "Expansion":
        """Expand the field by a quadrature rule. All ranks find the same, each alone."""
        roots = np.sqrt(weights)
        matrix = roots[:, None] * _covariance(field, centres, centres) * roots
        wanted = min(field.terms + _SPARE_TERMS, len(centres))
        values, vectors = eigenpairs(MPI.COMM_SELF, matrix, wanted, prefix="kl_", leading_only=True)
        usable = np.count_nonzero(values > 1e-12 * values[0])
        if usable < field.terms:
            raise InputError(f"on this mesh the field has only {usable} terms above round-off")
        vectors = _canonical(values[: len(vectors)], vectors)[: field.terms]
        values = values[: field.terms]
        return cls(field, centres, (vectors * roots / np.sqrt(values)[:, None]).T, values)

    def __call__(self, points: Floats) -> Floats:
        """Return the modes (points, terms)."""
        chunks = np.array_split(points, 1 + len(points) // 2000)
        return np.vstack(
            [_covariance(self.field, k, self.centres) @ self.extension for k in chunks]
        )


def karhunen_loeve(mesh: Mesh, field: RandomField) -> Floats:
    """Return the modes (terms, vertices) that the mesh's own vertices give.

    The field is its mean plus Σ ξ_k √λ_k e_k, where each ξ_k has mean 0 and variance 1.
    """
    return np.ascontiguousarray(Expansion.by_rule(field, *_quadrature(mesh))(mesh.points).T)


def mode_names(coefficients: Sequence[str], field: RandomField) -> list[str]:
    """Return the names under which a refined mesh keeps the modes."""
    described = field.model_dump(exclude={"mean", "distribution", "cut"}, exclude_none=True)
    law = sha256(repr(described).encode()).hexdigest()[:8]
    return [f"{each}_mode_{law}" for each in coefficients]


def variance_kept(mesh: Mesh, field: RandomField, modes: Floats) -> float:
    """Return the fraction of the field's variance that the modes hold, over the domain."""
    return float(np.average((modes**2).sum(axis=0), weights=_masses(mesh)) / field.variance)


def _masses(mesh: Mesh) -> Floats:
    return vertex_sums(mesh.volumes / (mesh.dimension + 1), mesh)


def _covariance(field: RandomField, left: Floats, right: Floats) -> Floats:
    from scipy.spatial.distance import cdist

    r = cdist(left, right) / field.correlation_length
    if field.covariance == "matern":
        return field.variance * _matern(r, field.smoothness or _SMOOTHNESS)
    exponent = -(r**2) / 2 if field.covariance == "gaussian" else -r
    return np.asarray(field.variance * np.exp(exponent))


def _matern(r: Floats, nu: float) -> Floats:
    """Return 2^(1-ν)/Γ(ν) s^ν K_ν(s) for s = √(2ν) r, from a table, since K_ν is slow."""
    from scipy.interpolate import CubicSpline
    from scipy.special import gammaln, kve

    # In log s it is smooth for any ν. Below the table's start it is 1 to within rounding.
    logs = np.linspace(max(-300, -18 / min(nu, 1)), np.log(700), 20_000)
    with np.errstate(all="ignore"):
        scaled = np.log(kve(nu, np.exp(logs))) - np.exp(logs)
        table = np.minimum(np.exp((1 - nu) * np.log(2) - gammaln(nu) + nu * logs + scaled), 1)
        log_s = np.log(np.sqrt(2 * nu) * r).clip(logs[0], logs[-1])
        return np.asarray(CubicSpline(logs, table)(log_s))


def _quadrature(mesh: Mesh) -> tuple[Floats, Floats]:
    """Return the vertices and their lumped masses, merged into clusters on a large mesh."""
    count, masses = len(mesh.points), _masses(mesh)
    if count <= _MOST_CENTRES:
        return mesh.points, masses
    # Halving the vertex order gives compact clusters; a power of two keeps them whole.
    clusters = 2 ** int(np.log2(_MOST_CENTRES))
    starts = count * np.arange(clusters) // clusters
    weights = np.add.reduceat(masses, starts)
    return np.add.reduceat(mesh.points * masses[:, None], starts) / weights[:, None], weights


def _canonical(values: Floats, vectors: Floats) -> Floats:
    """Fix signs, and the basis of a repeated eigenvalue, so that every machine agrees."""
    probes = np.random.default_rng(0).standard_normal((len(vectors), vectors.shape[1])).T
    breaks = np.flatnonzero(np.abs(np.diff(values)) > 1e-8 * np.abs(values[:-1])) + 1
    result = np.empty_like(vectors)
    for start, stop in pairwise([0, *breaks, len(values)]):
        rotation, triangle = np.linalg.qr(vectors[start:stop] @ probes[:, : stop - start])
        result[start:stop] = (rotation * np.sign(np.diag(triangle))).T @ vectors[start:stop]
    return result
