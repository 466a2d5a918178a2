"""This module implements `wrom uq`, which samples a reduced model for its statistics."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from wrom.base.arrays import Floats
from wrom.errors import InputError
from wrom.online.file import find_model, read_model
from wrom.online.model import OutOfRangeWarning, TrainedModel
from wrom.online.names import ESTIMATE
from wrom.online.statistics import DEFAULT_SAMPLES, SampleStatistics, StatisticsRequest, monte_carlo
from wrom.sampling.weighted_rows import read_weighted_rows
from wrom_hpc.cli.failure import connect, speaks
from wrom_hpc.cli.outcome import Outcome
from wrom_hpc.console import percent_text, table
from wrom_hpc.launch import launched_as
from wrom_hpc.report.families import remark_on_dependence, sobol_indices, worst_of_each

_SHOWN_LEVELS = ("0.05", "0.5", "0.95")
_OF_DRAWS = "{:,} samples; ± is one standard error of the sampling."
_OF_ROWS = "All {:,} rows of the table; ± is the standard error that independent rows would have."
_OWN_CONTROLS = (
    "\nEach sample has its own optimal control, as if the parameters were known before one acts;"
    "\n`control.shared = true` finds one control for all."
)


def execute(arguments: Namespace) -> Outcome:
    world = connect() if launched_as()[1] > 1 else None  # alone, it needs no MPI
    path = find_model(arguments.model)
    model = read_model(path)
    solver = model.truncated(arguments.modes, arguments.spaces, arguments.method)
    if arguments.histograms and arguments.histograms.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--histograms {arguments.histograms}: name a .png, .pdf or .svg file")
    source = None
    if arguments.fields:
        from wrom_hpc.fields import open_bases
        from wrom_hpc.paraview import check_fields_path, write_for_paraview

        check_fields_path(arguments.fields)
        if speaks():
            source = open_bases(path, model, solver.system, arguments.bases)
    exceed: dict[str, list[float]] = {}
    for name, threshold in arguments.exceed:
        exceed.setdefault(name, []).append(threshold)
    samples = DEFAULT_SAMPLES if arguments.samples is None else arguments.samples
    tails = arguments.cvar or ([] if arguments.json else [0.9])
    request = StatisticsRequest(
        samples,
        arguments.seed,
        arguments.sobol_samples,
        exceed,
        bool(arguments.fields),
        tails,
        _rows(arguments, model),
    )
    if model.accuracy.shortfall and speaks():
        warnings.warn(model.accuracy.shortfall, stacklevel=1)
    found = monte_carlo(model, solver, request, world)
    if source is not None:
        median = model.space.median
        steps = source.moments(solver, found)
        points = source.points(median)
        write_for_paraview(arguments.fields, points, source.nodes, steps, linear=source.is_limited)
    if arguments.histograms and speaks():
        from wrom_hpc.report.uncertainty import spreads

        arguments.histograms.parent.mkdir(parents=True, exist_ok=True)
        shown = {name: found.quantities[name] for name in model.quantities}
        spreads(shown).savefig(arguments.histograms)
    return Outcome(found.quantities, _text(model, found, request))


def _rows(arguments: Namespace, model: TrainedModel) -> tuple[Floats, Floats] | None:
    if arguments.points is None:
        return None
    if arguments.samples is not None or arguments.sobol_samples:
        raise InputError("--points takes every row once, so it has no --samples or Sobol indices")
    points, weights = read_weighted_rows(arguments.points, model.parameters)
    if (remark := model.space.outside(points[weights > 0])) and speaks():
        warnings.warn(f"{arguments.points}: {remark}", OutOfRangeWarning, stacklevel=1)
    return points, weights


def _text(
    model: TrainedModel,
    found: SampleStatistics,
    request: StatisticsRequest,
) -> str:
    quantities, biases = found.quantities, found.biases
    estimate, tails = quantities[ESTIMATE], sorted(set(request.cvar))
    shown = {name: quantities[name] for name in model.quantities}
    moments = [
        (
            name,
            *(f"{each[key]:.6g} ± {each[f'{key}_error']:.1e}" for key in ("mean", "std")),
            *(f"{each['quantiles'][level]:.6g}" for level in _SHOWN_LEVELS),
            *(f"{each['cvar'][f'{k:g}']:.6g} ± {each['cvar_errors'][f'{k:g}']:.1e}" for k in tails),
        )
        for name, each in shown.items()
    ]
    header = (
        "mean",
        "standard deviation",
        "5%",
        "median",
        "95%",
        *(f"CVaR at {k:g}" for k in tails),
    )
    parts = [
        (_OF_ROWS if found.of_rows else _OF_DRAWS).format(estimate["samples"])
        + _OWN_CONTROLS * model.systems[0].quantities.optimizes,
        table(("", *header), moments),
    ]
    parts += [
        f"P({name} > {row['threshold']:g}) = {row['probability']:.4g} ± {row['error']:.1e}"
        + (f", with a bias of up to {biases[name]['exceedance'][k]:.1e}" if name in biases else "")
        for name, each in quantities.items()
        for k, row in enumerate(each["exceedance"])
        if name in request.exceed
        or not (model.accuracy.tolerance or model.accuracy.goals)  # A tolerance hides the default.
    ]
    if "sobol" in estimate:
        pooled = sobol_indices(shown)
        indices = [
            (name, *(_sobol_text(each, name) for each in pooled.values()))
            for name in estimate["sobol"]["first"]
        ]
        parts.append(table(("Sobol, first / total", *pooled), indices))
    if not request.rows and (remark := remark_on_dependence(model.space)):
        parts.append(remark)
    parts.append(
        f"The model's estimated field error: median {estimate['quantiles']['0.5']:.1e}, "
        f"largest {estimate['max']:.1e}."
    )
    return "\n\n".join([*parts, _bias(shown, biases, header)])


def _bias(
    shown: dict[str, dict[str, Any]], biases: dict[str, dict[str, Any]], header: Sequence[str]
) -> str:
    if not biases:
        return (
            "The discretisation's error against the PDE was not measured, and biases all of these."
        )
    rows, shares = [], {}
    for name, each in shown.items():
        bias = biases[name]
        quantiles = (bias["quantiles"][level] for level in _SHOWN_LEVELS)
        rows.append(
            (
                name,
                *(
                    f"{k:.1e}"
                    for k in (bias["mean"], bias["std"], *quantiles, *bias["cvar"].values())
                ),
            )
        )
        size = max(abs(each["mean"]), 0.1 * each["std"]) or 1
        shares[name] = bias["mean"] / size
    means = [f"{name} {percent_text(each)}" for name, each in worst_of_each(shares, float).items()]
    return (
        f"{table(('bias', *header), rows)}\n\n"
        f"Against the PDE, more samples leave a bias of about: {', '.join(means)} in the means."
    )


def _sobol_text(sobol: dict[str, dict[str, float]], name: str) -> str:
    first, total = (min(1, max(0, sobol[kind][name])) for kind in ("first", "total"))
    error = max(sobol["first_error"][name], sobol["total_error"][name])
    return f"{first:.3f} / {total:.3f} ± {error:.3f}"
