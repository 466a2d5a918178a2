"""The paper's scheme has degree 1, strong Dirichlet data, τ = δ h/|η| and implicit Euler."""

import numpy as np

from wrom.base.arrays import Floats
from wrom.fem.scheme import Scheme
from wrom.job import schema
from wrom.mesh.mesh import Facets, format_point
from wrom.problem.flow import cell_speeds, open_inflow
from wrom.problem.problem import Problem
from wrom.problem.time import EULER
from wrom.schemes.lifting import STRONG
from wrom.schemes.paper_tau import PaperTau

_RESOLVED_TAU = 2.0  # in units of √α


def paper_scheme(tables: schema.Tables) -> Scheme:
    return Scheme(
        name="paper",
        summary="the paper's scheme (degree 1, strong Dirichlet data, implicit Euler)",
        degree=1,
        time_rule=EULER,
        dirichlet=STRONG,
        tau=lambda problem, _degree: PaperTau(problem),
        advice=_advice,
        adapt_to_data=lambda problem, _degree: problem,
        delta=tables.stabilization.delta,
        keeps_delta=tables.stabilization.states("delta"),
        reference={"discretization": {"scheme": "accurate"}, "stabilization.delta": None},
    )


def _advice(problem: Problem, scheme: Scheme, points: Floats) -> list[str]:
    remarks, delta = [], scheme.delta
    if delta and (position := open_inflow(problem)) is not None:
        remarks.append(
            f"the flow enters at {format_point(position)}, where there is no Dirichlet "
            "condition; SUPG is then only first-order accurate, with a large constant"
        )
    if (ratio := delta * _tau_over_root_alpha(problem, points)) > _RESOLVED_TAU:
        remarks.append(
            f"the mesh is coarse for so small an alpha (SUPG's tau is up to {ratio:.3g} times its "
            "root), so SUPG may distort the solution badly; compare with a finer mesh, or with "
            f"stabilization.delta = {delta * _RESOLVED_TAU / ratio * 0.9:.2g}"
        )
    return remarks


def _tau_over_root_alpha(problem: Problem, points: Floats) -> float:
    """Return the median h/|η| of cells with a flow, over the time √α of a distributed control."""
    if isinstance(problem.control.where, Facets):
        return 0.0
    speeds, widths = cell_speeds(problem, points)
    typical = np.sqrt((speeds**2).mean(axis=0))
    if not typical.any():
        return 0.0
    tau = np.median(widths[typical > 0] / typical[typical > 0])
    return float(tau / np.sqrt(problem.alphas(points).min()))
