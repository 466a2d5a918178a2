"""This module implements `wrom uq`, which samples a reduced model for its statistics."""

import warnings
from argparse import Namespace
from typing import Any

from wrom.errors import InputError
from wrom.online.file import find_model, read_model
from wrom.online.model import TrainedModel
from wrom.online.names import COST_ERROR, ESTIMATE
from wrom.online.statistics import DEFAULT_SAMPLES, StatisticsRequest, monte_carlo
from wrom_hpc.cli.failure import connect, speaks
from wrom_hpc.cli.outcome import Outcome
from wrom_hpc.console import percent_text, table
from wrom_hpc.launch import launched_as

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
            system = model.system(arguments.spaces, arguments.method)
            source = open_bases(path, model, system, arguments.bases)
    exceed: dict[str, list[float]] = {}
    for name, threshold in arguments.exceed:
        exceed.setdefault(name, []).append(threshold)
    samples = DEFAULT_SAMPLES if arguments.samples is None else arguments.samples
    tails = arguments.cvar or ([] if arguments.json else [0.9])
    request = StatisticsRequest(
        samples, arguments.seed, arguments.sobol_samples, exceed, bool(arguments.fields), tails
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
        from wrom_hpc.report.uncertainty import histograms

        arguments.histograms.parent.mkdir(parents=True, exist_ok=True)
        shown = {name: found.quantities[name] for name in model.quantities}
        histograms(shown).savefig(arguments.histograms)
    return Outcome(found.quantities, _text(model, found.quantities, request, solver.modes))


def _text(
    model: TrainedModel,
    quantities: dict[str, dict[str, Any]],
    request: StatisticsRequest,
    modes: int,
) -> str:
    estimate, tails = quantities[ESTIMATE], request.cvar
    shown = {name: quantities[name] for name in model.quantities}
    moments = [
        (
            name,
            *(f"{each[key]:.6g} ± {each[f'{key}_error']:.1e}" for key in ("mean", "std")),
            *(f"{each['quantiles'][level]:.6g}" for level in ("0.05", "0.5", "0.95")),
            *(f"{each['cvar'][f'{k:g}']:.6g} ± {each['cvar_errors'][f'{k:g}']:.1e}" for k in tails),
        )
        for name, each in shown.items()
    ]
    header = ("", "mean", "standard deviation", "5%", "median", "95%")
    parts = [
        f"{estimate['samples']:,} samples; ± is one standard error of the sampling."
        + _OWN_CONTROLS * model.systems[0].quantities.optimizes,
        table((*header, *(f"CVaR at {level:g}" for level in tails)), moments),
    ]
    parts += [
        f"P({name} > {row['threshold']:g}) = {row['probability']:.4g} ± {row['error']:.1e}"
        for name, each in quantities.items()
        for row in each["exceedance"]
        if name in request.exceed or not model.accuracy.tolerance  # A tolerance hides the default.
    ]
    if "sobol" in estimate:
        indices = [
            (name, *(_sobol_text(each["sobol"], name) for each in shown.values()))
            for name in estimate["sobol"]["first"]
        ]
        parts.append(table(("Sobol, first / total", *shown), indices))
    parts.append(
        f"The model's estimated field error: median {estimate['quantiles']['0.5']:.1e}, "
        f"largest {estimate['max']:.1e}."
    )
    return "\n\n".join([*parts, _bias(model, quantities, modes)])


def _bias(model: TrainedModel, quantities: dict[str, dict[str, Any]], modes: int) -> str:
    accuracy = model.accuracy
    from_modes = accuracy.from_modes
    errors = {k: each + from_modes.get(k, 0) for k, each in accuracy.discretization.items()}
    if not errors:
        return (
            "The discretisation's error against the PDE was not measured, and biases all of these."
        )
    if accuracy.gives_cost_error:
        errors["cost"] = max(errors["cost"], quantities[COST_ERROR]["mean"])
    listed = ", ".join(f"{name} {percent_text(error)}" for name, error in errors.items())
    fewer = f" With {modes} of its {model.modes} modes, it can be more." * (modes < model.modes)
    return f"Against the PDE, more samples leave a bias of about: {listed}.{fewer}"


def _sobol_text(sobol: dict[str, dict[str, float]], name: str) -> str:
    first, total = (min(1, max(0, sobol[kind][name])) for kind in ("first", "total"))
    error = max(sobol["first_error"][name], sobol["total_error"][name])
    return f"{first:.3f} / {total:.3f} ± {error:.3f}"
