"""A local projection damps the state along a velocity that depends on it.

SUPG's test function is affine, so it follows the velocity at one typical state, which may be no
flow at all. For the remainder v(φ) of the velocity, the part of v·∇φ that differs from its mean
in a cell is damped:

    ∫ τ(φ) ∇(v·∇φ)ᵀ (H²/12) ∇(v·∇q),      τ = 1 / (k Σ_i |v·∇λ_i|)

for the degree k and the nodes' spacing H. That is of third order where the state is
smooth. It fades out where the cell's Péclet number for v falls to 1.
"""

from wrom.algebra.derivative import derivative, partial
from wrom.algebra.expression import FIELD_MARK, Expr, add, apply, symbol
from wrom.fem.assembler import Assembler
from wrom.fem.quadrature_symbols import QuadratureSymbols
from wrom.fem.remainder import eased
from wrom.fem.sampled import fade_in_expression
from wrom.fem.variation import channels
from wrom.operators.affine import AffineSum
from wrom.operators.integrands import UNKNOWNS, Integrand
from wrom.operators.nonaffine import NonAffineTerm
from wrom.problem.calculus import HAT_GRADIENTS, SQUARED_SPACING, affine_part, dot, grad, product

_TEST = f"{FIELD_MARK}:test"  # stands for the test function of either equation


def streamline_damping(
    assembler: Assembler, delta: float, lifting: AffineSum, *, adjoint: bool
) -> NonAffineTerm:
    """Return the damping term of the state's equation and of any adjoint's, collectively."""
    problem, degree = assembler.problem, assembler.index_map.dofmap.degree
    cells, equation = QuadratureSymbols(assembler, problem.everywhere), problem.equation
    v = [*map(eased, equation.velocity)]
    flow = add(apply("abs", cells.bind(dot(v, each))) for each in HAT_GRADIENTS) * degree
    across = affine_part(add(map(equation.diffusion.along, HAT_GRADIENTS)))
    diffusion = cells.bind(across * degree**2)
    tau = fade_in_expression(flow / diffusion) / apply("max", flow, diffusion) * delta
    spacing = [[*map(cells.bind, row)] for row in SQUARED_SPACING]

    def slopes(field: str) -> list[Expr]:
        carried = cells.bind(dot(v, grad(symbol(field))))
        return [derivative(carried, axis) for axis in range(len(v))]

    tests, tested = {}, slopes(_TEST)
    for field in UNKNOWNS[: 1 + adjoint]:
        weighted = [tau * cells.measure / 12 * each for each in product(spacing, slopes(field))]
        for name in channels(add(tested), _TEST):
            tests[name.replace(_TEST, field)] = dot(weighted, [partial(k, name) for k in tested])
    return cells.term(Integrand([], tests, {}), lifting)
