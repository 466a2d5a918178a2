"""The long checks of full-order solves, which `validate.py` runs."""

import warnings
from itertools import product

import numpy as np

import wrom
from model_checks import CASES
from random_problems import coarse_unsteady
from sampled_flows import SAMPLINGS, sampled_flow
from support import advice, write_job
from wrom.solving.single import solve_stably

ALPHAS = (1, 1e-2, 1e-4, 1e-6, 1e-8)


def stability(_jobs, scratch):
    """Of the accurate scheme. Half the problems let the flow enter without Dirichlet data."""
    lowered = by_fallback = failed = 0
    largest, ratios = [], []
    for seed in range(300):
        job = write_job(scratch, coarse_unsteady(seed, open_inflow=seed % 2))
        with warnings.catch_warnings(action="ignore"):
            idle = wrom.FullOrderModel(job, ["control.given=0"]).solve()
            largest.append(np.abs(idle.fields["state"]).max())
            try:
                found = wrom.FullOrderModel(job).solve()
            except wrom.SolveError:
                failed += 1
                assert "a diffusive flux alone" in " ".join(advice(job))
                continue
        lowered += found.values["stabilization_delta"] < 1 or idle.values["stabilization_delta"] < 1
        by_fallback += found.values["iterations"] == 1
        ratios.append(found.values["cost"] / max(idle.values["cost"], 1e-12))
    yield (
        "δ lowered",
        "Largest state without control",
        "Largest cost over that",
        "In one iteration",
        "Failed, as warned",
    )
    yield (lowered, f"{max(largest):.2g}", f"{max(ratios):.2f}", by_fallback, failed)


def flows(_jobs, scratch):
    """How far sampled flows take the state beyond its data, which lie between 0 and 1."""
    found = {name: [] for name in SAMPLINGS}
    for seed in range(200):
        with warnings.catch_warnings(action="ignore"):
            solution = wrom.FullOrderModel(write_job(scratch, sampled_flow(seed, scratch))).solve()
        assert solution.values["stabilization_delta"] == 1
        found[SAMPLINGS[seed % 4]].append(np.abs(solution.fields["state"] - 0.5).max() - 0.5)
    yield ("Sampled at", "Problems", "Median overshoot", "Worst overshoot")
    for name, each in found.items():
        yield (name, len(each), f"{max(0, np.median(each)):.2f}", f"{max(each):.2f}")


def robustness(jobs, scratch):
    yield ("Case", "Steps", *(f"α = {alpha:g}" for alpha in ALPHAS), "Largest residual")
    for case, steps in product(CASES[2:], (10, 30, 100, 300)):
        cells, residuals = [], []
        for alpha in ALPHAS:
            settings = [f"time.steps={steps}", f"objective.alpha={alpha}"]
            full = wrom.FullOrderModel(jobs / f"{case}.toml", settings)
            with warnings.catch_warnings(action="ignore"):
                found = [
                    solve_stably(
                        full._assembled.discretization,
                        full._assembled.job.tables.solver,
                        np.array([mu1, 1.2]),
                    )
                    for mu1 in (1, 1e3, 1e6)
                ]
            residuals += [solution.residual for solution, _ in found]
            cells.append(", ".join(effort(*each) for each in found))
        yield (case, steps, *cells, f"{max(residuals):.0e}")


def effort(solution, delta):
    text = str(solution.iterations) if solution.method == "sweep" else solution.method
    return text if delta == 1 else f"{text} (δ = {delta:g})"
