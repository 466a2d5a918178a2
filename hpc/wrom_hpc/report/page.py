"""Draw the report's figures, spread over the ranks, and fill the page's template."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from wrom.base.arrays import FIELDS, Floats
from wrom.base.files import write_atomically
from wrom.base.parallel import on_root
from wrom.errors import SolveError
from wrom.shared.risk import Risk
from wrom_hpc.console import percent_text, time_text
from wrom_hpc.report import charts
from wrom_hpc.report.accuracy import errors_against_the_pde
from wrom_hpc.report.answer import Answer
from wrom_hpc.report.answer_table import error_text, figures_of, point_text, shown_rows
from wrom_hpc.report.breaches import breach_chart
from wrom_hpc.report.budget import Budget
from wrom_hpc.report.families import (
    Quantities,
    families,
    grouped,
    remark_on_dependence,
    sobol_indices,
    worst_errors,
)
from wrom_hpc.report.meshes import mesh_and_steps
from wrom_hpc.report.policies import distributions, policy_costs
from wrom_hpc.report.style import power_of_ten, styled
from wrom_hpc.report.typical_solution import TypicalSolution
from wrom_hpc.report.uncertainty import spreads
from wrom_hpc.report.verdict import TARGETS, rule_scores
from wrom_hpc.run.groups import RankGroups
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.record import RunRecord
from wrom_hpc.run.results import NO_SPACES, RuleResult, headlines
from wrom_hpc.run.summary import versions
from wrom_hpc.store.snapshots import SnapshotStore

type Drawings = dict[str, Callable[[], Figure]]


def write_report(
    run_record: RunRecord,
    answer: Answer,
    store: SnapshotStore,
    ranks: RankGroups,
    progress: Progress,
) -> None:
    """Write report.html and its figures, collectively."""
    study, results, folder = run_record.study, run_record.results, progress.folder
    default = (study.plan.methods[0], study.plan.spaces[0])
    ranked = rule_scores(results, *default)
    model, budget = answer.model, Budget.of(run_record)
    typical = TypicalSolution(study, answer, store, progress)
    drawings = _charts(run_record, answer.result, typical, dict(progress.seconds))
    if study.goal and (levels := run_record.adaptation.levels):
        estimate = errors_against_the_pde(model, levels, study.goal, budget, ranks.world)
        drawings = {
            "mesh": partial(mesh_and_steps, study.problem, study.job.tables.mesh.axis),
            "estimate": estimate,
            **drawings,
        }
    if run_record.limits:
        drawings = {"breaches": partial(breach_chart, run_record.limits), **drawings}
    policies = {}
    if (sharing := run_record.sharing) and budget.policy_points:
        try:
            costs = policy_costs(sharing, budget.policy_points, ranks, progress)
        except SolveError as error:
            progress.console.warn(f"the report compares no policies: {error}")
        else:
            drawings = {"policies": partial(distributions, costs), **drawings}
            tail_level = sharing.risk.level or 0.9
            policies = {name: _figures(each, tail_level) for name, each in costs.items()}
    world = ranks.world
    owner_of = _owners(drawings, typical, world.size, world.bcast(ranks.group.comm.size))
    mine = {name: draw for name, draw in drawings.items() if owner_of[name] == world.rank}
    if ranks.group.index == 0:
        unstabilized = typical.without_supg() if budget.without_supg else {}
        for field in typical.fields if world.rank == 0 else ():
            mine[field] = partial(typical.view.compared, typical.comparison(field, unstabilized))
    drawn = world.gather({name: _png(draw) for name, draw in mine.items()})

    def write() -> None:
        figures = {name: png for part in drawn or () for name, png in part.items()}
        for name, png in figures.items():
            write_atomically(folder.path / "figures" / f"{name}.png", png, lasting=False)
        job_name, errors = study.job.path.stem, run_record.errors_of(ranked[0].result)
        page = _template().render(
            study=study,
            warnings=progress.console.warnings,
            ranks=world.size,
            job_text=folder.job.read_text(encoding="utf-8"),
            title=folder.path.resolve().name if job_name == "job" else job_name,
            default=default,
            ranked=ranked,
            targets=TARGETS,
            tails=min(ranked, key=lambda each: each.rms),
            timing=ranked[0].result.timing(*default, ranked[0].result.levels),
            headlines=headlines(results),
            speedups=_speedups(results, *default),
            typical=typical,
            answer=answer.described,
            rows=shown_rows(answer.described["quantities"]),
            shared=run_record.shared_control,
            limits=run_record.limits,
            policies=policies,
            budget=budget,
            quantities=_by_kind(typical.quantities)["histograms"],
            on_dependence=remark_on_dependence(study.problem.space),
            sobol=typical.quantities and typical.sample.pairs and sobol_indices(typical.quantities),
            goal=study.goal and str(study.goal),
            shortfall=run_record.shortfall_of(answer.result),
            against_pde=worst_errors(errors),
            leading=_leading(errors, study.goal.of if study.goal else ["cost"]),
            level=run_record.level,
            figures={name: base64.b64encode(png).decode() for name, png in figures.items()},
            versions=versions(),
        )
        write_atomically(folder.path / "report.html", page)

    on_root(world, write)


def _owners(drawings: Drawings, typical: TypicalSolution, ranks: int, busy: int) -> dict[str, int]:
    """Give each chart to the rank with the least work, which is counted in charts.

    The first `busy` ranks solve once more, and the very first draws the fields.
    """
    work, owners = np.where(np.arange(ranks) < busy, typical.view.rows, 0.0), {}
    work[0] += len(typical.fields) * typical.view.rows / 2
    for name in drawings:
        owners[name] = int(work.argmin())
        work[owners[name]] += 1
    return owners


def _charts(
    run_record: RunRecord, best: RuleResult, typical: TypicalSolution, seconds: dict[str, float]
) -> Drawings:
    plan, results = run_record.study.plan, run_record.results

    def errors(statistic: str, method: str, spaces: str) -> Callable[[], Figure]:
        lines = {
            result.rule + ", on uniform points" * (test_set == "uniform"): {
                field: result.curve(field, statistic, method, spaces, test_set) for field in FIELDS
            }
            for result in results
            for test_set in plan.test_sets_of(result.rule)
        }
        quantity = "root-mean-square error" if statistic == "rms" else "geometric-mean error"
        return partial(charts.curves, lines, "modes N", quantity, errors=True)

    spectra: Any = {result.rule: result.spectrum for result in results}
    drawings: Drawings = {
        f"errors-{method}-{spaces}": errors("geometric_mean", method, spaces)
        for method in plan.methods
        for spaces in plan.spaces
    }
    drawings |= typical.control | {
        "answer": partial(typical.view.solution, typical.solution()),
        "errors-rms": errors("rms", plan.methods[0], plan.spaces[0]),
        "errors-projection": errors("geometric_mean", "projection", NO_SPACES),
        "singular-values": partial(charts.curves, spectra, "index", "singular value"),
        "nodes": partial(charts.nodes, plan.training, plan.space),
        "error-map": partial(charts.error_map, best, plan.space),
        "stages": partial(charts.stage_times, seconds),
    }
    if typical.quantities:
        kinds = _by_kind(typical.quantities)
        drawings |= {name: partial(spreads, each) for name, each in kinds.items() if each}
        drawings["moments"] = partial(typical.view.spread, typical.moments)
    return drawings


def _by_kind(quantities: Quantities) -> dict[str, Quantities]:
    """Divide the quantities between the two figures that show them."""
    timed = {key: quantities[key] for times in families(quantities).values() for key in times}
    single = {key: each for key, each in quantities.items() if key not in timed}
    return {"histograms": single, "over-time": timed}


def _leading(errors: Mapping[str, Mapping[str, Any]], goals: Sequence[str]) -> dict[str, Any]:
    """Return the error of the first goal, or the worst of its family, if it was measured."""
    first, *_ = grouped(goals).values()
    return worst_errors({key: errors[key] for key in first if key in errors})


def _figures(costs: Floats, level: float) -> dict[str, float]:
    tail = Risk(np.full(len(costs), 1 / len(costs)), level).exact(costs)[0]
    return {"Mean": float(costs.mean()), f"CVaR at {level:g}": tail, "Largest": float(costs.max())}


def _speedups(results: Sequence[RuleResult], method: str, spaces: str) -> dict[int, list[Any]]:
    """Return each rule's row of speedups.csv, for five values of N."""
    most = max(result.levels for result in results)
    return {
        n: [each.timing(method, spaces, n) if n <= each.levels else None for each in results]
        for n in sorted({-(-most * k // 5) for k in range(1, 6)})
    }


@styled
def _png(draw: Callable[[], Figure]) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # Missing glyphs and empty axes would warn.
        draw().savefig(buffer, format="png", dpi="figure", pil_kwargs={"compress_level": 1})
    return buffer.getvalue()


def _template() -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    engine = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    engine.filters |= {
        "error": "{:.1e}".format,
        "figures": figures_of,
        "point": point_text,
        "both_errors": error_text,
        "count": "{:,.0f}".format,
        "percent": percent_text,
        "power": power_of_ten,
        "share": lambda value: f"{min(1, max(0, value)):.2f}",  # sampling noise may overshoot
        "time": lambda seconds: time_text(seconds).replace(" ", "\u00a0"),
    }
    return engine.get_template("report.html.j2")
