"""The report shows a shared control's worth by the costs of four policies at the same points."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from wrom.base.arrays import Floats
from wrom.kkt.solver import KKTSolver
from wrom.sampling.rules import STATISTICS_STREAM
from wrom.shared.admissible import AdmissibleControls
from wrom.solving.single import quantities_of, quantity_table
from wrom_hpc.report.style import decades, panels, styled
from wrom_hpc.run.groups import RankGroups
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.sharing import SharedOptimum
from wrom_hpc.run.trials import by_groups, trying

_BLOCK = 10


def policy_costs(
    sharing: SharedOptimum, count: int, ranks: RankGroups, progress: Progress
) -> dict[str, Floats]:
    """Return each policy's full-order costs on a fresh Latin hypercube. The call is collective."""
    study, space = sharing.own, sharing.own.problem.space
    progress.console.say(f"report: comparing policies at {count} points, at full order")
    strata = np.tile((np.arange(count)[:, None] + 0.5) / count, len(space))
    random = np.random.default_rng([0, STATISTICS_STREAM, 4])
    points = space.quantile(random.permuted(strata, axis=0))
    median, own = space.median, study.solving
    optimum = own.control.values
    settings = study.job.tables.solver
    remembered = study.forecast.remembered
    with KKTSolver(own.system, settings, memory=ranks.memory, remembered=remembered) as solver:
        [typical] = by_groups(lambda _: optimum(median, solver.solve(median).adjoint), [0], ranks)
        best = by_groups(
            lambda k: quantities_of(own, points[k], solver.solve(points[k]))["cost"],
            range(count),
            ranks,
        )
    with trying(study, ranks, progress.folder.sharing / "solves", sharing.identity) as trials:
        controls, found = AdmissibleControls(trials.forward, points), {}
        for name, coefficients in {
            "No control": np.zeros(controls.shape),
            "The median's optimum": controls.from_values(typical),
            "The shared control": sharing.rounds[-1].coefficients,
        }.items():
            values = controls.to_values @ coefficients
            misfits = [
                quantity_table(
                    trials.forward.idle, some, *vars(trials.solve(some, values)).values()
                )["cost"]
                for some in np.array_split(points, -(-count // _BLOCK))
            ]
            control_costs = controls.control_costs(coefficients, np.abs(coefficients))
            found[name] = np.concatenate(misfits) + control_costs
    return found | {"Each point's own": np.array(best)}


@styled
def distributions(costs: Mapping[str, Floats]) -> Figure:
    figure, [ax] = panels(1, 1, 3)
    for name, each in costs.items():
        ax.ecdf(each, label=name, linewidth=2.4 if "shared" in name else 1.3)
    if min(each.min() for each in costs.values()) > 0:
        ax.set_xscale("log")
        decades(ax.xaxis)
    ax.set(xlabel="cost", ylabel="share of points below it")
    ax.legend(loc="best")
    return figure
