"""This module implements `wrom run`, which builds and tests a job's reduced models."""

from argparse import Namespace
from typing import Any

from wrom.base.arrays import FIELDS
from wrom_hpc.cli.failure import connect
from wrom_hpc.cli.outcome import Outcome
from wrom_hpc.console import percent_text, table, time_text
from wrom_hpc.launch import DONE, FAILED, STOPPED


def execute(arguments: Namespace) -> Outcome:
    world = connect()
    from wrom_hpc.pipeline import run_job
    from wrom_hpc.run.stopping import Stopped

    try:
        summary = run_job(
            arguments.job,
            arguments.output,
            arguments.overrides,
            ranks_per_solve=arguments.ranks_per_solve,
            max_time=arguments.max_time,
            memory=arguments.memory,
            report=not arguments.no_report,
            comm=world,
        )
    except Stopped as stop:
        return Outcome(stop.summary, str(stop), STOPPED)
    short = summary["accuracy"]["shortfalls"] or (arguments.strict and summary["failed_solves"])
    status = FAILED if short else DONE
    return Outcome(summary, _text(summary, report=not arguments.no_report), status)


def _answer(summary: dict[str, Any]) -> str:
    from wrom_hpc.report.answer_table import error_text, figures_of, point_text, shown_rows

    answer = summary["answer"]
    spread = ("mean", "deviation", "5%", "95%") if answer["samples"] else ()
    rows = [
        (name, *figures_of(row), error_text(row))
        for name, row in shown_rows(answer["quantities"]).items()
    ]
    law = f"`wrom uq {summary['folder']}` gives the spread."
    if spread:
        own = ", each with its own optimal control" * answer["own_controls"]
        law = f"The spread is over {answer['samples']:,} samples{own}."
    return (
        f"{table(('The answer', 'typical', *spread, 'error'), rows)}\n\n"
        f"The typical point is {point_text(answer['point'])}.\n{law}\n"
    )


def _against_the_pde(summary: dict[str, Any]) -> str:
    from wrom_hpc.report.families import worst_errors

    accuracy, parts = summary["accuracy"], ("total", "mesh", "steps", "modes")
    rows = [
        (rule, name, *(percent_text(own[part]) for part in parts))
        for rule, errors in accuracy["errors"].items()
        for name, own in worst_errors(errors).items()
    ]
    if not rows:
        return ""
    return (
        "Estimated errors against the PDE, each where it is largest:\n"
        f"{table(('rule', 'quantity', *parts), rows)}\n\n"
    )


def _trust(summary: dict[str, Any]) -> str:
    """Say how far the answer can be trusted, and which other rules' models miss the tolerance."""
    answer, shortfalls = summary["answer"], summary["accuracy"]["shortfalls"]
    others = [each for each in shortfalls if not each.startswith(f"{answer['rule']}: ")]
    of_rule = f"For {answer['rule']}: " * (len(summary["modes"]) > 1)
    return f"{of_rule}{answer['trust']}\n" + "".join(f"{each}.\n" for each in others)


def _shared_control(summary: dict[str, Any]) -> str:
    if not (found := summary["shared_control"]):
        return ""
    return (
        f"The shared control is {summary['folder']}/control.npz, from {found['full_order_solves']} "
        f"full-order solves.\nThe {found['risk']} of its cost is {found['objective']:.5g} on its "
        f"{found['samples']:,} samples, and {found['fresh_objective']:.5g} ± "
        f"{found['fresh_error']:.1e} on fresh ones.\n"
    )


def _breach(found: dict[str, Any]) -> str:
    chance, samples = found["chance_of_breach"], found["samples"]
    text = f"{found['limit']} is broken on {chance:.1%} of {samples:,} fresh samples"
    if (beyond := found.get("chance_beyond_tolerance")) is not None:
        text += f" (on {beyond:.1%} by more than the tolerance)"
    if found["place"]:
        text += f", most often at ({', '.join(f'{each:.4g}' for each in found['place'])})"
    return text + ("" if found["time"] is None else f" and at t = {found['time']:.6g}") + ".\n"


def _text(summary: dict[str, Any], *, report: bool) -> str:
    fields = FIELDS if summary["answer"]["own_controls"] else ("state",)
    header = ("rule", "method", "spaces", "N", *fields, "worst", "solve", "speed-up")
    rows = [
        (
            *(row[key] for key in ("rule", "method", "spaces", "modes")),
            *(f"{error:.1e}" for error in (*map(row["geometric_mean"].get, fields), row["max"])),
            time_text(row["reduced_seconds"]),
            f"{row['speedup']:,.0f}",
        )
        for row in summary["results"]
    ]
    failed = len(summary["failed_solves"])
    return (
        _answer(summary)
        + _shared_control(summary)
        + "".join(map(_breach, summary["limits"]))
        + f"{_trust(summary)}\n"
        + _against_the_pde(summary)
        + "The fields against full-order solves (geometric means, and the worst of all):\n"
        + f"{table(header, rows)}\n\n"
        + f"Done in {time_text(summary['seconds']['total'])}: "
        + f"{summary['folder']}{'/report.html' * report}"
        + f"; {failed} solve(s) failed and were left out, " * bool(failed)
        + f"which carry {percent_text(summary['failed_weight'])} of the law's weight" * bool(failed)
    )
