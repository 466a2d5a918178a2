"""This module turns a control's basis and its pricing into a space, with a cost and bounds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from wrom.algebra.expression import ZERO
from wrom.base.arrays import Floats
from wrom.controls.bases import roughness
from wrom.fem.control import ControlBasis, DiscreteControl
from wrom.fem.tabulated import tabulated
from wrom.operators.affine import AffineSum
from wrom.operators.control_space import Bound, ControlSpace, CostTerm
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient, at_nodes_of, probes_of

#: The product of a split control's two parts, which is zero at the optimum, costs this share of
#: the mass matrix's diagonal. That makes the cost strictly convex.
_OF_BOTH_PARTS = 5e-3


def control_space(
    problem: Problem, discrete: DiscreteControl, basis: ControlBasis, *, split: bool
) -> ControlSpace:
    """Return the space of the problem's control, collectively. Sparsity needs it `split`."""
    control, time = problem.control, problem.time
    pricing, count = control.pricing, basis.to_values.shape[1]
    times, lengths, spread = time.times, time.lengths, sparse.eye_array(time.steps, format="csr")
    if control.sets_initial:
        times, lengths = np.array([time.start]), np.ones(1)
        spread = sparse.csr_array(np.ones((1, time.steps)))
    signed = sparse.hstack([sign * sparse.eye_array(count) for sign in (1, -1)[: 1 + split]], "csr")
    to_values, steps = basis.to_values @ signed, sparse.diags_array(lengths, format="csr")
    part_of = np.zeros(count, dtype=np.int64) if len(basis.simplices) else np.arange(count)

    def terms(matrices: AffineSum, over_time: Any, *, from_nominal: bool = False) -> list[CostTerm]:
        pairs = ((a, to_values.T @ each @ to_values) for a, each in matrices)
        return [CostTerm(a, each.tocsr(), over_time, from_nominal) for a, each in pairs]

    def of_parts(values: Sequence[Coefficient | None]) -> AffineSum:
        return _coefficients(problem, discrete, basis, values, times)

    masses = AffineSum.sum(
        basis.masses.map(sparse.diags_array(1.0 * (part_of == k)).__matmul__) * part.alpha
        for k, part in enumerate(pricing.parts)
    )
    costs = terms(masses, steps, from_nominal=True)
    for each in costs[:] if split else ():
        diagonal = _OF_BOTH_PARTS * each.in_space.diagonal()[:count]
        crossed = sparse.diags_array([diagonal] * 2, offsets=[count, -count], format="csr")
        costs.append(CostTerm(each.theta, crossed, steps))
    if pricing.smoothness != ZERO:
        costs += terms(roughness(discrete) * pricing.smoothness, steps)
    if len(times) > 1:
        changes = sparse.diags_array(
            [-1.0, 1.0], offsets=[0, 1], shape=(len(times) - 1, len(times))
        )
        rates = changes.T @ sparse.diags_array(1 / np.diff(times)) @ changes
        costs += terms(basis.masses * pricing.rate, rates.tocsr())
    sides = {
        sign: [getattr(k.limits, name) for k in pricing.parts]
        for sign, name in ((-1, "lower"), (1, "upper"))
    }
    return ControlSpace(
        problem,
        discrete.index_map,
        basis.loads.map(lambda each: each @ to_values) * control.load_factor(time),
        basis.at_nodes.map(lambda each: each @ to_values),
        signed,
        to_values,
        spread,
        lengths,
        costs,
        terms(basis.masses, steps),
        basis.masses.map(lambda each: each.sum(axis=0) @ basis.to_values),
        of_parts([k.nominal for k in pricing.parts]).map(
            lambda k: np.pad(k, ((0, count * split), (0, 0)))
        ),
        [
            Bound(sign, of_parts(own), np.array([*map(bool, own)])[part_of])
            for sign, own in sides.items()
            if any(own)
        ],
    )


def _coefficients(
    problem: Problem,
    discrete: DiscreteControl,
    basis: ControlBasis,
    values: Sequence[Coefficient | None],
    times: Floats,
) -> AffineSum:
    """Return the coefficients (coefficients, times) of a value that each part may have."""
    where, mesh = discrete.where, problem.mesh
    if not len(basis.simplices):
        anywhere, units = probes_of(where, mesh).thinned(1), np.eye(len(values))[:, :, None]
        return AffineSum.sum(
            tabulated(problem, each, anywhere, times) * AffineSum.fixed(unit)
            for each, unit in zip(values, units, strict=True)
            if each
        )
    if not (value := values[0]):
        return AffineSum()
    nodal = tabulated(problem, value, at_nodes_of(where, mesh, discrete.index_map.dofmap), times)
    return nodal.map(splu(basis.to_values.tocsc()).solve) if value.expression.in_space else nodal
