"""A run's answer is what its report and its closing lines lead with.

It is each quantity at a typical point and over the law, and how far those can be trusted.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from wrom.base.arrays import Floats
from wrom.errors import WromError
from wrom.online.file import read_model
from wrom.online.model import TrainedModel
from wrom.online.names import EXCESS, FIELD_GOALS, QUANTITIES
from wrom.online.statistics import SampleStatistics
from wrom.sampling.space import ParameterSpace
from wrom_hpc.console import percent_text
from wrom_hpc.report.budget import Budget
from wrom_hpc.report.families import worst_errors
from wrom_hpc.report.sample import Sample, sampled_statistics
from wrom_hpc.report.verdict import rule_scores
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.record import RunRecord
from wrom_hpc.run.results import RuleResult

_LEVELS = ("0.05", "0.95")


@dataclass(frozen=True)
class Answer:
    """An answer is that of the run's best model. Only a run with a report takes its spread."""

    model: TrainedModel
    result: RuleResult
    point: Floats  # the typical one
    described: dict[str, Any]  # as summary.json has it
    spread: tuple[Sample, SampleStatistics] | None


def answer_of(record: RunRecord, progress: Progress, *, with_spread: bool) -> Answer:
    """Ask the model of the least typical error. The call is collective if it takes the spread."""
    plan = record.study.plan
    result = rule_scores(record.results, plan.methods[0], plan.spaces[0])[0].result
    model, spread = read_model(progress.folder.model(result.rule)), None
    point = _typical_point(result, plan.space)
    values = model.truncated().solve(point[None]).values[0]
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


def _typical_point(result: RuleResult, space: ParameterSpace) -> Floats:
    """Return the test point nearest to the law's median, as its full-order solve is stored."""
    tested, answered = np.array(result.tested), np.isfinite(result.test_errors)
    among = tested[answered] if answered.any() else tested
    return np.asarray(among[space.nearest(space.median[None], among)[0]])


def _spread_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    quantiles = {level: summary["quantiles"][level] for level in _LEVELS}
    return {"mean": summary["mean"], "std": summary["std"], "quantiles": quantiles}


def _trust(record: RunRecord, result: RuleResult) -> str:
    """Say in one sentence how far the answer is from the PDE's."""
    if shortfall := record.shortfall_of(result):
        return f"Take care: {shortfall}."
    errors, goal = record.errors_of(result), record.study.goal
    asked = goal.of if goal else [k for k in errors if k not in FIELD_GOALS]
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
