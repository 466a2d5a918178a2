"""Damping along a velocity that depends on the state.

SUPG's test function is affine, so it follows the velocity at one typical state, which may be no
flow at all. The rest v(φ) of the velocity gets a local projection: in
each cell, the part of v·∇φ that differs from its mean is damped,

    ∫ τ(φ) ∇(v·∇φ)ᵀ (H²/12) ∇(v·∇q),      τ = 1 / (k Σ_i |v·∇λ_i|)

for the degree k and the nodes' spacing H. That is of third order where the state is
smooth. It fades out where the cell's Péclet number for v falls to 1.
"""

from collections.abc import Iterator, Sequence

from wrom.algebra.derivative import derivative, partial
from wrom.algebra.expression import FIELD_MARK, Expr, add, apply
from wrom.fem.batch import CellBatch, along
from wrom.fem.sampled import fade_in_node
from wrom.fem.symbols import Symbols
from wrom.operators.affine import AffineSum
from wrom.problem.problem import Problem

_TEST = f"{FIELD_MARK}:test"  # stands for the test function of either equation


def streamline_damping(
    problem: Problem, degree: int, cells: Symbols, rest: Sequence[Expr], fields: Sequence[str]
) -> Iterator[tuple[str, Expr]]:
    """Give the factor of each channel of the test functions, in the equations of `fields`."""
    weight = _tau(problem, degree, cells, rest) * cells.measure / 12
    spacing = cells.matrix(lambda batch: batch.squared_spacing(degree))

    def slopes(field: str) -> list[Expr]:
        carried = _dot(rest, cells.gradient(field))
        return [derivative(carried, axis) for axis in range(len(rest))]

    tested = slopes(_TEST)
    channels = sorted({name for each in tested for name in each.symbols if name.startswith(_TEST)})
    for field in fields:
        weighted = [weight * _dot(row, slopes(field)) for row in spacing]
        for name in channels:
            yield name.replace(_TEST, field), _dot(weighted, [partial(k, name) for k in tested])


def _tau(problem: Problem, degree: int, cells: Symbols, rest: Sequence[Expr]) -> Expr:
    def diffusion(batch: CellBatch) -> AffineSum:
        gamma = batch.sample_matrix(problem.diffusion)
        return AffineSum.sum(along(gamma, each) for each in batch.hat_gradients) * degree**2

    hats = cells.matrix(lambda batch: batch.hat_gradients)
    flow = add(apply("abs", _dot(rest, each)) for each in hats) * degree
    diffusive = cells.of(diffusion)
    return fade_in_node(flow / diffusive) / apply("max", flow, diffusive)


def _dot(left: Sequence[Expr], right: Sequence[Expr]) -> Expr:
    return add(a * b for a, b in zip(left, right, strict=True))
