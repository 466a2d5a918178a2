"""This module warns of problems that can be solved, but are probably not what was meant."""

from wrom.base.arrays import Floats
from wrom.fem.scheme import Scheme
from wrom.problem.flow import peclet_numbers
from wrom.problem.problem import Problem


def warnings_for(problem: Problem, scheme: Scheme, point: Floats | None = None) -> list[str]:
    """Return the warnings for one parameter `point`, or for the whole parameter box."""
    points = problem.space.box_sample(64) if point is None else point[None]
    remarks = [*problem.mesh.remarks, *problem.remarks]
    if unused := _unused(problem):
        named = f"parameters {', '.join(unused)} are" if unused[1:] else f"parameter {unused[0]} is"
        remarks.append(f"the {named} used nowhere")
    covered = (part.value.key.partition(".")[0] for part in problem.fluxes if not len(part.facets))
    remarks += [
        f"{key} has no effect: Dirichlet or later parts cover all its facets"
        for key in dict.fromkeys(covered)
    ]
    if scheme.delta == 0:
        highest = peclet_numbers(problem, points).max()
        if highest > 1:
            remarks.append(
                f"the cell Péclet number reaches {highest:.3g} and stabilization.delta is 0: "
                "expect oscillations without SUPG"
            )
    return remarks + scheme.advice(problem, scheme, points)


def _unused(problem: Problem) -> list[str]:
    used = [problem.control.alpha, problem.control.limits.sparsity]
    used += [each for value, _ in problem.data() for each in (value.expression, value.remainder)]
    used += [output.weight.expression for output in problem.outputs.values()]
    used += [component for each in problem.geometry.maps for component in each.components]
    return [name for name in problem.space.names if not any(name in n.symbols for n in used)]
