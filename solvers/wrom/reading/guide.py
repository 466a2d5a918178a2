"""A velocity of many terms in time gets a guide of a few, which stabilising terms follow.

SUPG multiplies the terms of its test function by those of the equation, and any test function is
consistent. So it takes the velocity's leading modes, and the matrices stay few.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wrom.algebra.expression import ONE, TIME, ZERO, Expr, add, time_factor
from wrom.algebra.tape import Tape
from wrom.mesh.cell_points import CellPoints
from wrom.problem.instants import box_rows
from wrom.problem.values import Coefficient
from wrom.reading.values import ValueReader

_FEW, _MODES, _SAMPLES = 5, 3, 256


def with_guide(
    velocity: Sequence[Coefficient], values: ValueReader, inside: CellPoints
) -> list[Coefficient]:
    groups = defaultdict[Expr | None, list[Expr]](list)
    for theta in dict.fromkeys(a for each in velocity for a in each.terms if a.in_time):
        # Terms that mix t with parameters form one group. The others keep those two apart.
        in_t = time_factor(theta)
        groups[None if in_t.parameters else theta / in_t].append(theta)
    many = {factor: thetas for factor, thetas in groups.items() if len(thetas) > _FEW}
    if not many:
        return list(velocity)
    guides = [dict(each.guiding) for each in velocity]
    evaluator, space = values.fields.at(inside.thinned(2000)), values.space
    rows = box_rows(space, values.time.at_shares((np.arange(_SAMPLES) + 0.5) / _SAMPLES))
    for factor, thetas in many.items():
        shapes = [[guide.pop(theta, ZERO) for theta in thetas] for guide in guides]
        timed = [theta / (factor or ONE) for theta in thetas]
        table = Tape.record(timed, [*space.names, TIME]).table(rows)
        in_time = np.linalg.svd(table, full_matrices=False)[0].T @ table
        in_space = np.hstack([np.nan_to_num([*map(evaluator, own)]) for own in shapes])
        for mode in np.linalg.svd(in_time @ in_space, full_matrices=False)[0].T[:_MODES]:
            weights = np.linalg.lstsq(in_time, mode)[0]
            theta = add(a * k for a, k in zip(timed, weights, strict=True)) * (factor or ONE)
            for guide, own in zip(guides, shapes, strict=True):
                guide[theta] = add(s * k for s, k in zip(own, mode @ in_time, strict=True))
    return [replace(each, guide=guide) for each, guide in zip(velocity, guides, strict=True)]
