"""Expressions are immutable, and are built by constructors that fold constants.

Products take one canonical order on every rank, so that equal factors θ(μ) compare equal.

SymPy and UFL would not serve, as a model must evaluate its θ with NumPy alone.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from hashlib import blake2b

import numpy as np

from wrom.algebra.operations import operation

COORDINATES = ("x", "y", "z")
TIME = "t"
#: These describe the time step whose stage lies at t: its number from 0, its two ends, and its
#: length over the mean length. `TimeGrid.symbols` gives their values.
STEP, STEP_START, STEP_END, STEP_SCALE = "#step", "#step start", "#step end", "#step scale"
TIME_SYMBOLS = frozenset({TIME, STEP, STEP_START, STEP_END, STEP_SCALE})
FIELD_MARK = "@"  # starts the symbol of any function of space that is given by its values
#: The unknown fields and ∂t of the state are functions of space too. No job can take these names.
STATE, ADJOINT, RATE = (f"{FIELD_MARK}:{name}" for name in ("state", "adjoint", "rate"))


class Expr:
    """An expression is a number, a symbol or an operation. The functions below build one."""

    __slots__ = ("args", "key", "name", "op", "symbols", "value")

    def __init__(
        self, op: str, args: "tuple[Expr, ...]" = (), name: str = "", value: float = 0.0
    ) -> None:
        self.op, self.args, self.name, self.value = op, args, name, value
        content = f"{op}:{name}:{value!r}".encode() + b"".join(arg.key for arg in args)
        self.key: bytes = blake2b(content, digest_size=16).digest()
        own = frozenset([name] if name else [])
        self.symbols: frozenset[str] = own.union(*(arg.symbols for arg in args))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expr) and self.key == other.key

    def __repr__(self) -> str:
        if self.args:
            return f"{self.op}({', '.join(map(repr, self.args))})"
        return self.name or repr(self.value)

    def __add__(self, other: "Expr | float") -> "Expr":
        return add([self, _as_expr(other)])

    def __sub__(self, other: "Expr | float") -> "Expr":
        return self + -_as_expr(other)

    def __rsub__(self, other: float) -> "Expr":
        return number(other) - self

    def __neg__(self) -> "Expr":
        return self * -1

    def __mul__(self, other: "Expr | float") -> "Expr":
        return multiply([self, _as_expr(other)])

    def __truediv__(self, other: "Expr | float") -> "Expr":
        return self * _as_expr(other) ** -1

    def __pow__(self, exponent: "Expr | float") -> "Expr":
        return _power(self, _as_expr(exponent))

    @property
    def is_number(self) -> bool:
        return self.op == "number"

    @property
    def is_integer(self) -> bool:
        return self.is_number and self.value.is_integer()

    @property
    def in_space(self) -> bool:
        return any(map(is_spatial, self.symbols))

    @property
    def in_time(self) -> bool:
        return not TIME_SYMBOLS.isdisjoint(self.symbols)

    @property
    def parameters(self) -> list[str]:
        return sorted(name for name in self.symbols - TIME_SYMBOLS if not is_spatial(name))

    @property
    def factors(self) -> "tuple[Expr, ...]":
        return self.args if self.op == "*" else (self,)


def is_spatial(name: str) -> bool:
    return name in COORDINATES or name.startswith(FIELD_MARK)


def number(value: float) -> Expr:
    return _number(float(value) + 0.0)  # the sum turns -0.0 into 0.0


@lru_cache(1024)  # hashing a new expression costs more than finding an old one
def _number(value: float) -> Expr:
    return Expr("number", value=value)


def symbol(name: str) -> Expr:
    return Expr("symbol", name=name)


ZERO, ONE = number(0), number(1)


def add(terms: Iterable[Expr]) -> Expr:
    flat = [part for term in terms for part in (term.args if term.op == "+" else (term,))]
    constant = sum(part.value for part in flat if part.is_number)
    kept = sorted((part for part in flat if not part.is_number), key=lambda part: part.key)
    if constant != 0 or not kept:
        kept.append(number(constant))
    return kept[0] if len(kept) == 1 else Expr("+", tuple(kept))


def multiply(factors: Iterable[Expr]) -> Expr:
    return _product(tuple(factors))


@lru_cache(4096)  # each cell batch and each mesh multiplies the same θ again
def _product(factors: tuple[Expr, ...]) -> Expr:
    constant = 1.0
    exponents: dict[Expr, float] = {}
    for factor in (part for each in factors for part in each.factors):
        if factor.is_number:
            constant *= factor.value
            continue
        whole = factor.op == "^" and factor.args[1].is_integer
        base, exponent = (factor.args[0], factor.args[1].value) if whole else (factor, 1.0)
        exponents[base] = exponents.get(base, 0.0) + exponent
    kept = [
        base if exponent == 1 else Expr("^", (base, number(exponent)))
        for base, exponent in sorted(exponents.items(), key=lambda item: item[0].key)
        if exponent != 0
    ]
    if constant == 0 or not kept:
        return number(constant)
    if constant != 1:
        kept.insert(0, number(constant))
    return kept[0] if len(kept) == 1 else Expr("*", tuple(kept))


def apply(op: str, *args: Expr) -> Expr:
    """Return the expression that applies an operation to the arguments."""
    if op == "+":
        return add(args)
    if op == "*":
        return multiply(args)
    if op == "^":
        return _power(*args)
    if op == "where" and (args[0].is_number or args[1] == args[2]):
        return args[1] if args[0].value else args[2]
    return _folded(op, args)


def without_constant(expr: Expr) -> tuple[float, Expr]:
    """Return the constant factor c and the product e of the others, so that expr = c · e."""
    first = expr.factors[0]
    return (first.value, multiply(expr.factors[1:])) if first.is_number else (1.0, expr)


def time_factor(expr: Expr) -> Expr:
    """Return the product of those factors that vary in time."""
    return multiply(factor for factor in expr.factors if factor.in_time)


def substitute(expr: Expr, values: Mapping[str, Expr | float]) -> Expr:
    done: dict[Expr, Expr] = {}

    def visit(each: Expr) -> Expr:
        if not any(name in values for name in each.symbols):
            return each
        if each not in done:
            args = map(visit, each.args)
            done[each] = apply(each.op, *args) if each.args else _as_expr(values[each.name])
        return done[each]

    return visit(expr)


def nodes_of(expressions: Iterable[Expr]) -> list[Expr]:
    """List all parts of some expressions once, each after its arguments."""
    ordered: dict[Expr, None] = {}

    def visit(node: Expr) -> None:
        if node not in ordered:
            for arg in node.args:
                visit(arg)
            ordered[node] = None

    for each in expressions:
        visit(each)
    return list(ordered)


def hoisted(
    expressions: Sequence[Expr], is_hoisted: Callable[[Expr], bool]
) -> tuple[list[Expr], dict[str, Expr]]:
    """Put new symbols in the place of some parts. Return also the part that each stands for."""
    done, parts = dict[Expr, Expr](), dict[str, Expr]()
    for each in nodes_of(expressions):
        if is_hoisted(each):
            parts[name := f"#{each.key.hex()}"] = each
            done[each] = symbol(name)
        elif any(arg in done for arg in each.args):
            done[each] = apply(each.op, *(done.get(arg, arg) for arg in each.args))
    return [done.get(each, each) for each in expressions], parts


def _as_expr(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else number(value)


def _power(base: Expr, exponent: Expr) -> Expr:
    if base.is_number or not exponent.is_integer:
        return _folded("^", (base, exponent))
    if base.op == "*":
        return multiply(_power(factor, exponent) for factor in base.args)
    if base.op == "^" and base.args[1].is_integer:
        return _power(base.args[0], number(base.args[1].value * exponent.value))
    return multiply([Expr("^", (base, exponent))])


def _folded(op: str, args: tuple[Expr, ...]) -> Expr:
    if not all(arg.is_number for arg in args):
        return Expr(op, args)
    with np.errstate(all="ignore"):
        return number(operation(op)[0](*(np.float64(arg.value) for arg in args)))
