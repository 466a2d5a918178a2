"""The non-affine remainder of the Lagrangian holds nonlinear terms, and coefficients that have no
affine decomposition. Its variations are summed over all quadrature points at each solve.
"""

from collections.abc import Iterator, Sequence

from wrom.algebra.decomposition import joined
from wrom.algebra.derivative import along
from wrom.algebra.expression import ADJOINT, STATE, ZERO, Expr, add, multiply, substitute, symbol
from wrom.fem.assembler import Assembler
from wrom.fem.blocks import is_stabilized
from wrom.fem.quadrature_symbols import QuadratureSymbols
from wrom.fem.variation import linear_form, variation
from wrom.operators.affine import AffineSum
from wrom.operators.integrands import EASE, Integrand
from wrom.operators.nonaffine import NonAffineTerm
from wrom.problem.statement import Integral
from wrom.problem.values import Coefficient


def remainder_terms(
    assembler: Assembler,
    integrals: Sequence[Integral],
    upwind: Expr,
    lifting: AffineSum,
    *,
    adjoint: bool,
) -> Iterator[NonAffineTerm]:
    """Give what `assemble_blocks` leaves out of the same integrals. The call is collective."""
    for integral in integrals:
        known = assembler.problem.coefficients.items()
        held = [each for name, (each, _) in known if name in integral.density.symbols]
        keys = [each.key for each in held if each.remainder != ZERO]
        if not keys or not len(integral.over):
            continue
        points = QuadratureSymbols(assembler, integral.over, nanson=integral.nanson)
        in_cells = is_stabilized(integral)
        density = points.bind(_remainder(integral.density, held, ease=in_cells)) * points.measure
        own_upwind, tests = points.bind(upwind) if in_cells else ZERO, dict[str, Expr]()
        for equation, varied in ((STATE, ADJOINT), (ADJOINT, STATE))[: 1 + adjoint]:
            for factor, test in variation(density, varied, own_upwind):
                for axes, weight in linear_form(test).items():
                    name = along(equation, axes)
                    tests[name] = tests.get(name, ZERO) + factor * weight
        yield points.term(Integrand(keys, tests, {}), lifting)


def eased(value: Coefficient) -> Expr:
    """Return a value's non-affine remainder. Continuation turns it off if it holds the state."""
    return value.remainder * (1 - symbol(EASE) if STATE in value.remainder.symbols else 1)


def _remainder(density: Expr, coefficients: Sequence[Coefficient], *, ease: bool) -> Expr:
    """Return a polynomial in the coefficients, less its value for their affine parts alone."""
    split = [k for k in coefficients if k.remainder != ZERO]
    extra = {k.symbol.name: eased(k) if ease else k.remainder for k in split}
    affine = {k.symbol.name: k.expression for k in coefficients}
    affine |= {k.symbol.name: joined(k.terms) for k in split}
    whole = {name: each + extra.get(name, ZERO) for name, each in affine.items()}

    def of(form: Expr) -> Expr:
        if form.name or extra.keys().isdisjoint(form.symbols):
            return extra.get(form.name, ZERO)
        if form.op == "+":
            return add(map(of, form.args))
        first, others = form.args[0], multiply(form.args[1:])
        return of(first) * substitute(others, whole) + substitute(first, affine) * of(others)

    return of(density)
