"""A run's answer is what its report and its closing lines lead with.

It is each quantity at a typical point and over the law, and how far those can be trusted.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import on_root
from wrom.errors import WromError
from wrom.online.file import read_model
from wrom.online.model import TrainedModel
from wrom.online.names import EXCESS, QUANTITIES
from wrom.online.statistics import SampleStatistics
from wrom.sampling.space import ParameterSpace
from wrom_hpc.console import digits_for, percent_text
from wrom_hpc.report.budget import Budget
from wrom_hpc.report.families import grouped, worst_errors
from wrom_hpc.report.sample import Sample, sampled_statistics
from wrom_hpc.report.verdict import rule_scores
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.record import RunRecord
from wrom_hpc.run.results import RuleResult

LEVELS = ("0.05", "0.95")
_MOST_NAMED = 6  # parameters of the typical point

type Rows = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Answer:
    """An answer is that of the run's best model. Only a run with a report takes its spread."""

    model: TrainedModel
    result: RuleResult
    point: Floats  # the typical one
    described: dict[str, Any]  # as summary.json has it
    spread: tuple[Sample, SampleStatistics] | None


def answer_of(record: RunRecord, progress: Progress, *, with_spread: bool) -> Answer:
    """Ask the model of the least typical error, collectively."""
    plan = record.study.plan
    result = rule_scores(record.results, plan.methods[0], plan.spaces[0])[0].result
    model, spread = read_model(progress.folder.model(result.rule)), None
    point = _typical_point(result, plan.space)
    values = on_root(progress.world, lambda: model.truncated().solve(point[None]).values[0])
    if with_spread:
        try:
            spread = sampled_statistics(model, result, Budget.of(record), progress)
        except WromError as error:
            progress.console.warn(f"the report has no statistics: {error}")
    errors, sampled = record.errors_of(result), spread[1].quantities if spread else {}
    typical = dict(zip(model.quantities, values.tolist(), strict=True))
    quantities = {}
    for name in (*model.outputs, *QUANTITIES):
        total = errors.get(name, {}).get("total")
        size = float(model.accuracy.yardstick(name).size(np.array(typical[name])))
        quantities[name] = {
            "typical": typical[name],
            "error": total,
            "absolute_error": None if total is None else total * size,
            **(_spread_of(sampled[name]) if sampled else {}),
        }
    described = {
        "rule": result.rule,
        "point": dict(zip(plan.space.names, point.tolist(), strict=True)),
        "samples": sampled["cost"]["samples"] if sampled else 0,
        "own_controls": record.study.problem.control.optimizes,
        "quantities": quantities,
        "trust": _trust(record, result),
    }
    return Answer(model, result, point, described, spread)


def shown_rows(quantities: Rows) -> Rows:
    """Shorten an answer's table for a reader.

    A list of instants keeps its lowest and its highest, and a quantity that is always 0 is dropped.
    """
    rows = {}
    for keys in grouped(quantities).values():
        sizes = [quantities[key].get("mean", quantities[key]["typical"]) for key in keys]
        ends = {int(np.argmin(sizes)): "lowest", int(np.argmax(sizes)): "highest"}
        for k, which in sorted(ends.items()):
            rows[keys[k] + f" ({which} of {len(keys)})" * (len(keys) > 1)] = quantities[keys[k]]
    return {
        name: row
        for name, row in rows.items()
        if name not in QUANTITIES or row["typical"] or row.get("std")
    }


def figures_of(row: Mapping[str, Any]) -> list[str]:
    """Format a row's typical value, and its mean, deviation and `LEVELS` if it has those."""
    if "mean" not in row:
        return [f"{row['typical']:.6g}"]
    digits = max(4, digits_for(abs(row["mean"]), row["std"]))
    typical, mean, *ends = (
        f"{each:.{digits}g}" for each in (row["typical"], row["mean"], *row["quantiles"].values())
    )
    return [typical, mean, f"{row['std']:.3g}", *ends]


def error_text(row: Mapping[str, Any]) -> str:
    """Format a row's error against the PDE: relatively, and in the quantity's own units."""
    own = row["absolute_error"]
    return percent_text(row["error"]) + (f" = {own:.2g}" if own else "")


def point_text(point: Mapping[str, float]) -> str:
    named = [f"{name} = {value:.4g}" for name, value in point.items()]
    more = len(named) - _MOST_NAMED
    return ", ".join(named[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


def _typical_point(result: RuleResult, space: ParameterSpace) -> Floats:
    """Return the test point nearest to the law's median, as its full-order solve is stored."""
    tested, answered = np.array(result.tested), np.isfinite(result.test_errors)
    among = tested[answered] if answered.any() else tested
    return np.asarray(among[space.nearest(space.median[None], among)[0]])


def _spread_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    quantiles = {level: summary["quantiles"][level] for level in LEVELS}
    return {"mean": summary["mean"], "std": summary["std"], "quantiles": quantiles}


def _trust(record: RunRecord, result: RuleResult) -> str:
    """Say in one sentence how far the answer is from the PDE's."""
    if shortfall := record.accuracy_of(result).shortfall:
        return f"Take care: {shortfall}."
    errors, goal = record.errors_of(result), record.study.goal
    asked = goal.of if goal else [k for k in errors if k not in ("state", "control")]
    measured = worst_errors({k: errors[k] for k in asked if k in errors and k != EXCESS})
    if not measured:
        return "The error against the PDE was not measured, and may be large."
    name = max(measured, key=lambda each: measured[each]["total"] or 0)
    largest = f"{percent_text(measured[name]['total'])}, in {name}"
    if goal:
        return (
            f"By the estimates against the PDE, the tolerance is met: {goal}. "
            f"The largest of those errors is {largest}."
        )
    return f"No tolerance was asked. The largest estimated error against the PDE is {largest}."
