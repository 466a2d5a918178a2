"""The long checks of reduced models, which `validate.py` runs."""

import numpy as np

import wrom
from full_misfits import full_misfits
from laws import write_rows
from support import ROOT, errors_of, write_job, wrom_json
from wrom.base.arrays import FIELDS
from wrom.job.file import load_job
from wrom.kkt.solver import KKTSolver
from wrom.reading.parameters import parameter_space
from wrom.sampling import grids
from wrom.sampling.rules import law_quadrature
from wrom.shared.admissible import AdmissibleControls
from wrom.shared.optimizer import Optimizer
from wrom.shared.risk import Risk
from wrom_hpc import run_job
from wrom_hpc.fields import open_bases

CASES = ("graetz-steady", "square-steady", "graetz-unsteady", "square-unsteady")
FRESH, UNIFORM = 100, 40
CASE_FOLDER = ROOT / "hpc" / "benchmarks" / "cases"


def trained(job, folder, *overrides):
    run_job(job, folder, overrides, report=False, quiet=True)
    return wrom.load_model(folder)


def estimates_and_errors(full, folder, model, solver, points, sizes):
    """(points, sizes, 2). The errors are formed from whole fields, not as a run forms them."""
    source = open_bases(folder / "models" / "any", model._trained, "aggregated", None)
    products, found = full._assembled.discretization.functionals.products, []
    for point in points:
        solution = solver.solve(point)
        truth = full._assembled.discretization.fields(point, solution.state, solution.adjoint)
        for n in sizes:
            answers = model._trained.truncated(n).solve(point[None])
            steps = [each for _, each in source.series(model._trained.truncated(n), point)]
            gaps = {f: np.column_stack([each[f] for each in steps]) - truth[f] for f in FIELDS}
            errors = [np.divide(*products[f].norms(np.array([gaps[f], truth[f]]))) for f in FIELDS]
            found.append((answers.estimate.item(), max(errors)))
    return np.reshape(found, (len(points), len(sizes), 2))


def estimate(jobs, scratch):
    yield ("Case", "Within 10×", "Ratios", "Least error", "Errors over 0.1", "Least estimate there")
    for case in CASES:
        model, full = (
            trained(jobs / f"{case}.toml", scratch / case),
            wrom.FullOrderModel(jobs / f"{case}.toml"),
        )
        sizes = [2, model.modes // 2, model.modes]
        points = np.vstack(
            [model._trained.space.draw(FRESH, 11), model._trained.space.uniform().draw(UNIFORM, 12)]
        )
        settings = full._assembled.job.tables.solver
        with KKTSolver(full._assembled.discretization.system, settings, remembered=80) as solver:
            found = estimates_and_errors(full, scratch / case, model, solver, points, sizes)
        guessed, true = found[..., 0], found[..., 1]
        ratios = (guessed / true)[:FRESH]
        shares = " / ".join(f"{each:.0%}" for each in (np.abs(np.log10(ratios)) <= 1).mean(axis=0))
        large = guessed[true > 0.1]
        yield (
            case,
            shares,
            f"{ratios.min():.2g}–{ratios.max():.2g}",
            f"{true.min():.0e}",
            len(large),
            f"{large.min():.2g}",
        )


def moments(jobs, scratch):
    yield ("Case", "Mean", "Gauss rule", "Standard deviation", "Gauss rule")
    for case in CASES[:2]:
        model, full = (
            trained(jobs / f"{case}.toml", scratch / case),
            wrom.FullOrderModel(jobs / f"{case}.toml"),
        )
        points, weights = grids.tensor(grids.gauss, model._trained.space, 144)
        costs = np.array([full.solve(point).values["cost"] for point in points])
        exact = {"mean": weights @ costs, "std": np.sqrt(weights @ (costs - weights @ costs) ** 2)}
        found = wrom.statistics(model, 50_000, sobol_samples=0)["cost"]
        yield (
            case,
            *(
                cell
                for k in exact
                for cell in (f"{found[k]:.5e} ± {found[k + '_error']:.1e}", f"{exact[k]:.5e}")
            ),
        )


def tails(jobs, scratch):
    rules, by_seed = ("monte-carlo", "tempered"), []
    for seed in range(5):
        settings = [f"training.rule={list(rules)}", f"training.seed={seed}"]
        run_job(jobs / "square-steady.toml", scratch / "tails", settings, report=False, quiet=True)
        rms = errors_of(scratch / "tails", "rms")
        by_seed.append(
            [
                [rms[r, "offline-online", "aggregated", "job", "50", f] for f in FIELDS]
                for r in rules
            ]
        )
    medians = np.median(by_seed, axis=0)
    yield ("", *FIELDS)
    for rule, row in zip(rules, medians, strict=True):
        yield (rule, *(f"{each:.1e}" for each in row))
    yield ("ratio", *(f"{each:.0f}" for each in medians[0] / medians[1]))


def layouts(jobs, scratch):
    yield ("Case", "Groups × ranks", "Largest change of a geometric-mean error")
    for case, shapes in (
        ("graetz-steady", ((2, 1), (3, 1), (1, 2), (2, 2))),
        ("square-unsteady", ((2, 1), (3, 1))),
    ):
        trained(jobs / f"{case}.toml", scratch / case)
        expected = errors_of(scratch / case)
        for groups, size in shapes:
            folder = scratch / f"{case}-{groups}x{size}"
            flags = ("-o", folder, "--ranks-per-solve", size, "--no-report")
            wrom_json("run", jobs / f"{case}.toml", *flags, ranks=groups * size)
            change = max(abs(value - expected[key]) for key, value in errors_of(folder).items())
            yield (case, f"{groups} × {size}", f"{change:.0e}")


def greedy(_jobs, scratch):
    """The root-mean-square error of the worst field, with as many modes as snapshots."""
    for case in CASES:
        steps = ["time.steps=10"] * ("unsteady" in case)
        cells = "[20, 20]" if "square" in case else "[30, 15]"
        fixed = ["discretization.scheme=accurate", "accuracy.check=false", "solver.tolerance=1e-9"]
        fixed += [f"mesh.cells={cells}", "test.samples=60", "training.rule=['tempered', 'greedy']"]
        row = [case]
        for samples in (12, 17, 24, 34):
            sizes = [f"training.samples={samples}", f"reduction.modes={samples}"]
            trained_in = scratch / f"greedy-{case}"
            run_job(
                CASE_FOLDER / f"{case}.toml",
                trained_in,
                fixed + steps + sizes,
                report=False,
                quiet=True,
            )
            rms = errors_of(trained_in, "rms")
            worst = [
                max(
                    min(
                        v for k, v in rms.items() if k[:2] == (rule, "offline-online") and k[5] == f
                    )
                    for f in FIELDS
                )
                for rule in ("tempered", "greedy")
            ]
            row.append(f"{worst[0]:.1e} / {worst[1]:.1e}")
        yield row


def shared(jobs, scratch):
    """The search on a reduced model, and the same optimiser on the full one."""
    winds = {f"w{k}": {"range": [-1, 1]} for k in range(9)} | {"loss": {"range": [0, 1]}}
    swirl = " + ".join(f"{0.25 / (1 + k / 2):.3g}*w{k}*cos({k}*pi*x)" for k in range(9))
    tables = {
        "parameters": winds,
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [16, 16]},
        "equation": {"diffusion": 0.02, "velocity": [1, swirl], "reaction": "loss"},
        "dirichlet": [{"on": "x == 0 or y == 0 or y == 1", "value": 0}],
        "control": {"region": "x < 0.5", "shared": True},
        "objective": {"region": "x > 0.75", "target": "sin(pi*y)^2", "alpha": 1e-3},
        "training": {"rule": "halton", "samples": 1000},
        "accuracy": {"check": False},
    }
    job = write_job(scratch, tables)
    ours = run_job(job, scratch / "shared", report=False, quiet=True)["shared_control"]
    rule, tried = {}, []

    def points_of(space):
        points, rule["weights"] = law_quadrature("halton", space, 1000, 0)
        return points

    with full_misfits(job, points_of) as (forward, points, misfits):
        controls = AdmissibleControls(forward, points)
        optimizer = Optimizer(controls, Risk(rule["weights"], 0), forward.index_map.comm)

        def watched(values):
            found, gradient = misfits(values)
            tried.append(rule["weights"] @ optimizer.costs(found, controls.from_values(values)))
            return found, gradient

        optimizer.minimize(watched, np.zeros(controls.shape), 0.005)
    first = int(np.argmax(np.array(tried[1:]) < 1.005 * min(tried))) + 1  # it starts twice
    yield ("", "Mean cost", "Full-order solves")
    yield ("wrom", f"{ours['objective']:.6g}", ours["full_order_solves"])
    yield ("The full model, until within 0.5%", f"{tried[first]:.6g}", first * len(points))
    yield ("The full model, to its end", f"{min(tried):.6g}", (len(tried) - 1) * len(points))


def fields(jobs, scratch):
    """A log-normal diffusivity, which full-order solves take exactly."""
    yield ("Terms", "Sites", "Cost's largest error", "Whole run, s")
    for terms in (10, 50):
        field = {"mean": -3, "variance": 0.0159, "correlation_length": 0.3, "terms": terms}
        tables = {
            "random_fields": {"m": field | {"covariance": "exponential"}},
            "mesh": {"box": [[0, 0], [1, 1]], "cells": [20, 20]},
            "equation": {"diffusion": "exp(m)"},
            "dirichlet": [{"on": "y == 0 or y == 1", "value": "y"}],
            "objective": {"target": "y + cos(2*pi*x)*sin(2*pi*y)", "alpha": 1e-3},
            "discretization": {"scheme": "accurate"},
        }
        job, folder = write_job(scratch, tables), scratch / f"field-{terms}"
        summary = run_job(job, folder, report=False, quiet=True)
        model, full = wrom.load_model(folder), wrom.FullOrderModel(job)
        points = model._trained.space.draw(20, 2026, 99)
        gaps = model.evaluate(points)["cost"] / [full.solve(p).values["cost"] for p in points] - 1
        [rule] = summary["quadrature"].values()
        yield (terms, rule["sites"], f"{abs(gaps).max():.1e}", summary["seconds"]["total"])


def aquifer(_jobs, scratch):
    """The plume's model, against solves that are each adapted to a tenth of its tolerance."""
    job = ROOT / "jobs/plume.toml"
    run_job(job, scratch / "plume", report=False, quiet=True)
    model = wrom.load_model(scratch / "plume")
    full = wrom.FullOrderModel(job, ["accuracy.tolerance=0.002"])
    points = model._trained.space.draw(60, 2026, 99)
    truths, found = [full.solve(p).values for p in points], model.evaluate(points)
    yield ("Output", "Error at 95%", "Largest", "Points whose estimate covers it")
    for name in model.outputs:
        errors = np.abs(found[name] / [each[name] for each in truths] - 1)
        covered = np.count_nonzero(errors <= found[f"{name}_error"])
        yield (name, *(f"{k:.2%}" for k in np.quantile(errors, [0.95, 1])), f"{covered} of 60")


def joint(jobs, scratch):
    """Train on a law with a correlation of 0.95, and on its marginals. Both are tested on it."""
    job, tied = jobs / "square-steady.toml", "law.correlations=[['mu1', 'mu2', 0.95]]"
    points = parameter_space(load_job(job, [tied])).draw(100, 2027)
    tests = write_rows(scratch / "joint.csv", points, names="mu1,mu2")
    yield ("Rule", "N", "Trained on the joint law", "On its marginals")
    for rule in ("monte-carlo", "tempered"):
        found = []
        for law in ([tied], []):
            settings = [f"test.file={tests}", f"training.rule={rule}", "reduction.modes=20", *law]
            run_job(
                job,
                folder := scratch / f"joint-{rule}-{len(law)}",
                settings,
                report=False,
                quiet=True,
            )
            found.append([errors_of(folder, each) for each in ("geometric_mean", "rms")])
        for n in ("10", "20"):
            key = (rule, "offline-online", "aggregated", "job", n, "state")
            yield (rule, n, *(" / ".join(f"{k[key]:.1e}" for k in each) for each in found))
