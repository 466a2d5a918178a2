"""A soft limit adds ½ weight · excess² to the cost, which is summed over quadrature points."""

from collections.abc import Iterator

from wrom.algebra.derivative import partial
from wrom.algebra.expression import ADJOINT, STATE, number, symbol
from wrom.fem.assembler import Assembler
from wrom.fem.quadrature_symbols import QuadratureSymbols
from wrom.online.names import SQUARES
from wrom.online.proximal_map import EASIEST
from wrom.operators.affine import AffineSum
from wrom.operators.integrands import EASE, Integrand
from wrom.operators.nonaffine import NonAffineTerm
from wrom.problem.calculus import affine_part


def soft_limit_terms(assembler: Assembler, lifting: AffineSum) -> Iterator[NonAffineTerm]:
    """Give the terms, collectively. Continuation starts from a far smaller weight."""
    problem, time = assembler.problem, assembler.problem.time
    for limit in (each for each in problem.limits if each.weight):
        points = QuadratureSymbols(assembler, limit.where)
        density = points.bind(affine_part(limit.penalty())) * points.measure
        density *= time.share_within(limit.during)
        slope = partial(density, STATE) * number(EASIEST) ** -symbol(EASE)
        tests = {ADJOINT: slope} if problem.control.optimizes else {}
        sums = {SQUARES.index("misfit"): density * time.scale * (2 * time.mean_step)}
        yield points.term(Integrand([limit.key], tests, sums), lifting)
