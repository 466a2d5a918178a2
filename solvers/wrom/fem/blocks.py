"""This module assembles the affine blocks of the optimality system from its Lagrangian."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from wrom.algebra.expression import ADJOINT, RATE, STATE, TIME, ZERO, Expr, substitute
from wrom.fem.accumulator import Accumulator
from wrom.fem.assembler import Assembler
from wrom.fem.batch import CellBatch
from wrom.fem.variation import by_trial_field, variation
from wrom.operators.affine import AffineSum
from wrom.problem.statement import Integral

#: The block of each term, and its sign there, by the field that is varied and the trial field.
_BLOCKS: dict[tuple[str, str | None], tuple[str, int]] = {
    (ADJOINT, RATE): ("state_mass", 1),
    (ADJOINT, STATE): ("state_operator", 1),
    (ADJOINT, ADJOINT): ("control", -1),
    (ADJOINT, None): ("state_load", -1),
    (RATE, ADJOINT): ("adjoint_mass", 1),
    (STATE, ADJOINT): ("adjoint_operator", 1),
    (STATE, STATE): ("observation", 1),
    (STATE, None): ("adjoint_load", -1),
}
_AT_THE_END = {"observation": "terminal", "adjoint_load": "terminal_load"}


def assemble_blocks(
    assembler: Assembler, integrals: Sequence[Integral], upwind: Expr, *, adjoint: bool
) -> defaultdict[str, AffineSum]:
    """Return the blocks of `OptimalitySystem` by name, without the lifting and the initial state.

    `upwind` is what SUPG adds to a test function. Without `adjoint`, only the state's are made.
    """
    totals = defaultdict[str, Accumulator](Accumulator)
    for batch, integral, own_upwind in _with_batches(assembler, integrals, upwind):
        # Where the map is simple, most of a form folds away before it is even derived.
        numbers = tuple((each.name, a) for each, a in batch.thetas.items() if a.is_number)
        inside = batch.inside(integral.over)
        varied = (ADJOINT, STATE, RATE)[integral.of_the_adjoint : 3 if adjoint else 1]
        for name, pairs in _forms(integral.density, own_upwind, numbers, varied).items():
            tests = [batch.operator(test) for _, test in pairs]
            tests = tests if inside is True else [AffineSum.fixed(inside) * each for each in tests]
            factors = (factor for factor, _ in pairs)
            if name.endswith("load"):
                products = map(AffineSum.__mul__, map(batch.evaluate, factors), tests)
                found = batch.integrator.vector(AffineSum.sum(products))
            else:
                form = list(zip(map(batch.operator, factors), tests, strict=True))
                found = batch.integrator.matrix(form)
            theta = batch.stretch * assembler.problem.time.share_within(integral.during)
            totals[_AT_THE_END[name] if integral.final else name] += found * theta
    blocks = defaultdict(AffineSum, {name: total.terms for name, total in totals.items()})
    time = assembler.problem.time
    for name, terms in blocks.items():
        if name.startswith("terminal"):  # SUPG's test function may vary in time
            last = {TIME: time.end - 1e-3 * time.lengths[-1]}
            blocks[name] = AffineSum((substitute(theta, last), each) for theta, each in terms)
        elif not name.endswith("mass"):
            blocks[name] *= time.scale
    return blocks


def is_stabilized(integral: Integral) -> bool:
    return integral.stabilized and isinstance(integral.over, np.ndarray)


def _with_batches(
    assembler: Assembler, integrals: Sequence[Integral], upwind: Expr
) -> Iterator[tuple[CellBatch, Integral, Expr]]:
    """Give each integral on each of its cell batches. Stabilised ones share batches, and τ."""
    for batch in assembler.batches(assembler.problem.everywhere):
        yield from ((batch, each, upwind) for each in integrals if is_stabilized(each))
    for each in (k for k in integrals if not is_stabilized(k) and k.density != ZERO):
        for batch in assembler.batches(each.over, nanson=each.nanson):
            yield batch, each, ZERO


@lru_cache(256)
def _forms(
    density: Expr, upwind: Expr, numbers: tuple[tuple[str, Expr], ...], fields: tuple[str, ...]
) -> dict[str, list[tuple[Expr, Expr]]]:
    """Sort the terms of both equations into blocks, as pairs of a factor and a test function."""
    density, upwind = (substitute(each, dict(numbers)) for each in (density, upwind))
    forms: dict[str, list[tuple[Expr, Expr]]] = {}
    for varied in fields:
        for factor, test in variation(density, varied, upwind):
            for trial, part in (pair for pair in by_trial_field(factor) if pair[1] != ZERO):
                name, sign = _BLOCKS[varied, trial]
                forms.setdefault(name, []).append((part * sign, test))
    return forms
