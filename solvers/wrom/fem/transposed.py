"""The discrete adjoint's equation is the exact transpose of the state's, SUPG and all.

The optimality system is then that of a discrete minimisation, and so is symmetric.
"""

from collections.abc import Mapping
from dataclasses import replace

from wrom.algebra.derivative import partial
from wrom.algebra.expression import ADJOINT, STATE, add, symbol
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import IndexMap
from wrom.operators.nonaffine import NonAffineTerm


def transposed_blocks(blocks: Mapping[str, AffineSum], index_map: IndexMap) -> dict[str, AffineSum]:
    """Return the adjoint's mass and operator from the state's. The call is collective."""
    names = ("mass", "operator")
    return {f"adjoint_{k}": blocks[f"state_{k}"].map(index_map.transposed) for k in names}


def with_transpose(part: NonAffineTerm) -> NonAffineTerm:
    """Add to a term of the state's equation the transpose of its tangent, in the adjoint's."""
    integrand = part.integrand
    pairs = integrand.tests.items()
    density = add(factor * symbol(name.replace(STATE, ADJOINT)) for name, factor in pairs)
    tests = {name.replace(STATE, ADJOINT): partial(density, name) for name in integrand.reads}
    return replace(part, integrand=replace(integrand, tests={**integrand.tests, **tests}))
