"""A term that has no affine decomposition is a formula, evaluated at each quadrature point.

A channel is a linear functional of the state or the adjoint at a quadrature point, such as its
value or a derivative. Its symbol is the field's, with any further parts after `AXIS_MARK`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from wrom.algebra.derivative import AXIS_MARK, partial
from wrom.algebra.expression import ADJOINT, STATE, ZERO, Expr, symbol
from wrom.online.proximal_map import without_limits

#: At 0 the problem is the job's, and at 1 an easy one. Continuation leads from one to the other.
EASE = "#ease"
#: In a damped Newton step, a control that a limit holds has this share of a free one's slope.
DAMPING = "#damping"
UNKNOWNS = (STATE, ADJOINT)


def field_of(channel: str) -> int:
    """Return 0 for a channel of the state, and 1 for one of the adjoint."""
    return UNKNOWNS.index(channel.partition(AXIS_MARK)[0])


def channels_in(formulas: Sequence[Expr]) -> list[str]:
    return sorted({name for each in formulas for name in each.symbols if name.startswith(UNKNOWNS)})


@dataclass(frozen=True)
class Integrand:
    """An integrand is what a non-affine term adds to the two equations and to the functionals.

    A field's equation gains Σ factor · channel of the test function, over that field's `tests`. The
    `sums` add to the functionals, by their place among `names.SQUARES` and then the outputs.
    """

    keys: Sequence[str]  # of the job's values that it holds
    tests: Mapping[str, Expr]
    sums: Mapping[int, Expr]

    @property
    def expressions(self) -> list[Expr]:
        return [*self.tests.values(), *self.sums.values()]

    @property
    def of_state(self) -> bool:
        """Tell whether it adds to the state's equation."""
        return not all(map(field_of, self.tests))

    @cached_property
    def symbols(self) -> frozenset[str]:
        return frozenset[str]().union(*(each.symbols for each in self.expressions))

    @cached_property
    def reads(self) -> list[str]:
        return channels_in(self.expressions)

    @cached_property
    def slopes(self) -> dict[tuple[str, str], Expr]:
        """Return the nonzero derivatives of each test's factor by each channel that it reads."""
        pairs = ((test, read) for test in self.tests for read in self.reads)
        slopes = {(test, read): partial(self.tests[test], read) for test, read in pairs}
        return {pair: slope for pair, slope in slopes.items() if slope != ZERO}

    @cached_property
    def damped_slopes(self) -> dict[tuple[str, str], Expr]:
        """Return the `slopes`, moved by the share `DAMPING` towards those of a free control."""
        adjoint, damped = [name for name in self.reads if field_of(name)], {}
        for (test, read), slope in self.slopes.items():
            free = partial(without_limits(self.tests[test], adjoint), read)
            damped[test, read] = slope + (free - slope) * symbol(DAMPING) * (free != slope)
        return damped
