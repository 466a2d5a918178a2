"""This module estimates the error from boundary layers that the mesh skips at Dirichlet walls.

No higher degree sees such a layer. It has the width ε = γ/|η·n|, or at most that of the nodes'
spacing, and across it a field v makes up its jump J to the data like exp(-distance/ε). So
∫ v gains ε J, and ½ ∫ (v - d)² gains ε (J (v - d) + J²/4), for each unit of the wall's area.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from wrom.algebra.expression import TIME
from wrom.base.arrays import Floats, Indices, Mask
from wrom.mesh.cell_points import in_simplices
from wrom.mesh.dofmap import DofMap
from wrom.mesh.element import quadrature_for, shape_values
from wrom.mesh.mesh import simplex_measures
from wrom.problem.problem import Problem

#: The weak data's own term γ J ∂z/∂n, in a dual z, is as large again as what the layer holds.
_WEAK_DATA = 2


def skipped_layers(
    problem: Problem,
    nodes: DofMap,
    free: Mask,
    point: Floats,
    fields: tuple[Floats, Floats, Floats],
    values: Mapping[str, float],
    duals: Mapping[str, tuple[Floats, Floats]],
) -> dict[str, Floats]:
    """Return, for each quantity, the size of what it misses in each cell.

    `fields` are the state, the control and the adjoint at all nodes, and `values` their quantities.
    The `duals` add what a layer does to the optimum elsewhere, which the cost does not feel.
    """
    moved = problem.placement(point)
    mesh, time = replace(problem.mesh, points=moved), problem.time
    barycentric, weights = quadrature_for(mesh.dimension - 1, nodes.degree)
    shapes, [alpha] = shape_values(barycentric, nodes.degree), problem.alphas(point[None])
    given = problem.space.named(point) | {TIME: time.times[:, None]}
    lengths = time.lengths[:, None]
    missed = {name: np.zeros(len(mesh.cells)) for name in values}
    for part in problem.dirichlet:
        facets = mesh.both_sides(part.facets)
        cell_points = in_simplices(facets.cells, facets.vertices, barycentric)
        sample = partial(problem.fields.at(cell_points), others=given)
        slopes = np.repeat(mesh.inward_slopes(facets), len(shapes), axis=0)
        heights = 1 / np.linalg.norm(slopes, axis=1)
        components = zip(problem.equation.velocity, slopes.T, strict=True)
        across = sum(sample(each.expression) * slope for each, slope in components)
        diffusion = sum(
            sample(each.expression) * slopes[:, i] * slopes[:, j]
            for i, row in enumerate(problem.equation.diffusion.rows)
            for j, each in enumerate(row)
        )
        inverse_width = np.abs(across) / (diffusion * heights)
        areas = np.outer(simplex_measures(moved[facets.vertices]), weights).ravel()
        near = nodes.of(facets.vertices)
        # Fixed nodes smear the layer over the cell upstream, from the value at its far corner.
        is_fixed = np.repeat(~free[near].any(axis=1), len(shapes))
        smeared = is_fixed & (across < 0) & (inverse_width * heights > nodes.degree**2)
        volumes = areas / np.maximum(inverse_width * ~smeared, nodes.degree**2 / heights)
        far = nodes.of_vertices[mesh.opposite(facets.cells, facets.vertices)].repeat(len(shapes))
        state, control, adjoint = (
            np.where(smeared, each[far].T, _on_facets(each, near, shapes)) for each in fields
        )
        wall, acts = sample(part.value.expression), problem.control
        if part.is_controlled:
            wall = control
        # Only a free control in cells has the adjoint's layer.
        in_cells = acts.where[cell_points.cells] if isinstance(acts.where, np.ndarray) else 0
        control = control * in_cells * acts.is_scaled_adjoint
        jumps = {"state": wall - state, "control": -control, "adjoint": -adjoint}
        misfit, observed = np.zeros((2, *state.shape))
        for each in problem.observations:
            if isinstance(each.where, np.ndarray):
                steps = np.eye(time.steps)[-1, :, None] if each.final else lengths
                inside = each.where[cell_points.cells]
                weight = np.where(inside, sample(each.weight.expression), 0) * steps
                gain = _gain(state - sample(each.target.expression), jumps["state"])
                misfit += np.nan_to_num(gain) * weight
                observed += jumps["state"] * weight / time.mean_step
        effort = _gain(control, -control) * lengths
        gains = {
            "cost": misfit + alpha * effort,
            "state_l2": _gain(state, jumps["state"]) * lengths / (values["state_l2"] or 1),
            "control_l2": effort / (values["control_l2"] or 1),
        }
        for name, output in problem.outputs.items():
            if isinstance(output.where, np.ndarray):
                mean = output.where[cell_points.cells] / mesh.volumes[output.where].sum()
                mean = np.nan_to_num(mean * sample(output.weight.expression))
                gains[name] = jumps[output.field] * output.step_weights[:, None] * mean
        parts = list(gains.items())
        for name, dual in duals.items():  # a dual has the same layer, which halves its part
            of_state, of_adjoint = (_on_facets(each, near, shapes) for each in dual)
            gain = jumps["control"] * time.scales[:, None] * of_adjoint - observed * of_state
            parts.append((name, gain / 2))
        for name, gain in parts:
            sizes = np.abs((gain * volumes).sum(axis=0)) * (1 if name == "cost" else _WEAK_DATA)
            missed[name] += np.bincount(cell_points.cells, sizes, len(mesh.cells))
    return missed


def _on_facets(field: Floats, nodes: Indices, shapes: Floats) -> Floats:
    """Return a field (steps, quadrature points) from the facets' `nodes` and shape functions."""
    return np.asarray(np.einsum("qn,fnt->tfq", shapes, field[nodes]).reshape(field.shape[1], -1))


def _gain(deviation: Floats, jump: Floats) -> Floats:
    return jump * deviation + jump**2 / 4
