"""Flux and Robin conditions where the flow enters.

The weak form feels such a condition, r(φ) = γ ∂φ/∂n + c φ - g = 0, only as strongly as γ and c.
Where the inflow u = -η·n is far stronger, the state would not keep to it. So the state's form
gains the condition's residual in the manner of least squares,

    ∫ ω r(φ) (γ ∂q/∂n + c q),      ω = max(u - c, 0) H² / (2 γ² + c² H²)

for the nodes' spacing H, and the adjoint's form gains the transpose. The PDE's solution has no
residual, so the scheme keeps its order. Where c dominates, ω raises it to u, as weak Dirichlet
data do. The term fades out where the Péclet number u H/γ falls to 1.

A pure flux fixes no value: what enters then follows from the PDE along the inlet itself. Unless a
reaction, c, or a flow along the inlet damps them, wiggles there grow at a rate of up to about
u/(16 H). For what is lacking of that, both forms gain a diffusion along the inlet. It is of first
order where the state varies along the inlet.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from wrom.algebra.expression import ZERO, Expr
from wrom.base.arrays import Floats
from wrom.fem.batch import Calculus, CellBatch, along, batches_on, dot
from wrom.fem.sampled import SampledCoefficients, fade_in, mean_speed
from wrom.mesh.cell_points import CellPoints, probing
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import IndexMap
from wrom.problem.problem import Problem

_WIGGLES = 1 / 8  # twice their greatest growth while the flow passes one node
_SWEPT = 1 / 4  # the share of the flow along the inlet that counts against that


class Inlets:
    """The `facets` are those with flux data or a flux control that need the term."""

    def __init__(self, problem: Problem, degree: int) -> None:
        self._problem, self._degree = problem, degree
        facets = problem.flux_facets()
        self._probes = SampledCoefficients(problem, probing(facets.cells, facets.vertices))
        self._needed = self._weights(self._probes).any(axis=0)
        self.facets = facets[self._needed.reshape(len(facets), problem.mesh.dimension + 1).any(1)]

    def matrices(self, index_map: IndexMap) -> Iterator[tuple[AffineSum, AffineSum]]:
        """Give the shares of the two equations' matrices, but for those of c φ."""
        for batch in batches_on(self._problem, index_map, self.facets):
            flux, test = self._flux(batch), self.test(batch)
            form = [(flux, test), *self._damping(batch)]
            yield batch.matrix(form), batch.matrix([(b, a) for a, b in form])

    def test(self, batch: CellBatch) -> AffineSum:
        """Give what the test function of a flux gains: ω (γ ∂q/∂n + c q)."""
        if not len(self.facets):
            return AffineSum()
        cell_points = batch.evaluator.cell_points
        sampled = SampledCoefficients(self._problem, cell_points)
        weights = self._weights(sampled) * sampled.lie_on(self.facets)
        is_robin = sampled.transfer.any(axis=0)
        omega = AffineSum(
            (theta, sampled.majorant(theta, weights) * (is_robin == kind))
            for kind, theta in self._models.items()
        )
        return omega * (self._flux(batch) + self._transfer(batch, sampled) * batch.value)

    def _damping(self, batch: CellBatch) -> Iterator[tuple[AffineSum, AffineSum]]:
        problem = self._problem
        sampled = SampledCoefficients(problem, batch.evaluator.cell_points)
        inflow, spacing, gamma, share = self._across(sampled)
        # No wiggle grows in a steady problem, where only the smoothest mode must be held.
        length = np.ptp(problem.mesh.points, axis=0).max() if problem.time.is_steady else spacing
        decay = sampled(problem.reaction.expression) + inflow * sampled.transfer / gamma
        sideways = np.sqrt((np.vecdot(sampled.velocity, sampled.velocity) - inflow**2).clip(min=0))
        lacking = _WIGGLES * inflow - length * decay.clip(min=0) - _SWEPT * sideways
        weight = AffineSum(
            [(self._speed, sampled.majorant(self._speed, share * lacking * spacing**2))]
        )
        across = dot(batch.normal, batch.reference_gradient)
        for slope, normal in zip(batch.reference_gradient, batch.normal, strict=True):
            tangential = slope - normal * across
            yield weight * tangential, tangential

    def _flux(self, batch: CellBatch) -> AffineSum:
        across = [dot(row, batch.conormal) for row in batch.sample_matrix(self._problem.diffusion)]
        return dot(across, batch.gradient) * batch.facet_scale

    def _transfer(self, calculus: Calculus, sampled: SampledCoefficients) -> AffineSum:
        """Give c. Of a flux that is not linear, it holds the slope at the typical state."""
        parts = [
            calculus.sample_where(each.transfer, sampled.lie_on(each.facets))
            for each in self._problem.fluxes
            if each.transfer
        ]
        nonlinear = any(each.value.remainder != ZERO for each in self._problem.fluxes)
        return AffineSum.sum(parts + [AffineSum.fixed(sampled.nonlinear_transfer[0])] * nonlinear)

    def _weights(self, sampled: SampledCoefficients) -> Floats:
        """Tabulate ω. It is not affine, but any larger weight is consistent too."""
        inflow, spacing, gamma, share = self._across(sampled)
        lacking = (inflow - sampled.transfer) * (inflow > (1 + 1e-6) * sampled.transfer)
        return np.asarray(share * lacking / (2 * (gamma / spacing) ** 2 + sampled.transfer**2))

    def _across(self, sampled: SampledCoefficients) -> tuple[Floats, Floats, Floats, Floats]:
        """Tabulate u, H and γ along the normal, and give the share of the terms at each site."""
        heights = 1 / np.linalg.norm(sampled.inward_slopes, axis=2)
        normals, spacing = sampled.inward_slopes * heights[..., None], heights / self._degree
        inflow, gamma = np.vecdot(sampled.velocity, normals), sampled.diffusion_along(normals)
        return inflow, spacing, gamma, fade_in((inflow * spacing / gamma).max(axis=0))

    @cached_property
    def _speed(self) -> Expr:
        return mean_speed(self._problem)

    @cached_property
    def _models(self) -> dict[bool, Expr]:
        """Say how ω depends on the parameters at one site with a Robin term, and at one without."""
        is_robin = self._probes.transfer.any(axis=0)
        kinds = {kind: np.flatnonzero(self._needed & (is_robin == kind)) for kind in (False, True)}
        return {
            kind: self._speed / self._stiffness(self._probes.cell_points[each[[len(each) // 2]]])
            for kind, each in kinds.items()
            if len(each)
        }

    def _stiffness(self, cell_point: CellPoints) -> Expr:
        """Give 2 (γ/H)² + c² at one site, as a function of the parameters."""
        problem = self._problem
        calculus = Calculus(problem.fields.at(cell_point), problem.geometry.maps[0])
        gamma, transfer = (
            each.map(lambda values: values[0]).as_node()
            for each in (
                along(calculus.sample_matrix(problem.diffusion), calculus.normal),
                self._transfer(calculus, SampledCoefficients(problem, cell_point)),
            )
        )
        return (gamma * (self._degree / float(calculus.heights[0]))) ** 2 * 2 + transfer**2
