"""Vanishing viscosity and rectification, against a dense implementation on a run's own modes."""

import numpy as np
import pytest
from scipy import linalg

import wrom
from dense_reference import Dense
from support import (
    CHANNEL,
    errors_of,
    gradient_by_differences,
    read_csv,
    write_job,
    wrom_command,
    wrom_json,
)
from wrom.online.file import read_model
from wrom_hpc import load_fields, run_job
from wrom_hpc.store.bases import StoredBases

METHODS = ["rectified", "vanishing-viscosity", "offline-only", "offline-online"]
STEADY = CHANNEL | {
    "parameters": CHANNEL["parameters"]
    | {"peclet": {"distribution": "beta", "shape": [5, 3], "range": [50, 900]}},
    "mesh": {"box": [[0, 0], [2, 1]], "cells": [8, 4]},
    "equation": {"diffusion": "1/peclet", "velocity": [1, 0.4]},
    "dirichlet": [{"on": "all", "value": 0}, {"on": "y == 0", "value": "length"}],
    "discretization": {"scheme": "paper"},
    "accuracy": {"check": False},
    "stabilization": {"online": METHODS, "delta": 1},
    "training": {"samples": 12},
    "reduction": {"modes": 4, "spaces": ["aggregated", "compact"]},
}
UNSTEADY = STEADY | {"geometry": None, "time": {"end": 1.5, "steps": 3}}
ALPHA, POINT, MODES = 0.01, np.array([500, 1.05]), 3


class Reference:
    """The unknowns are α u, y and p, each over all steps and nodes, and y lacks its lifting."""

    def __init__(self, folder, tables):
        self.folder, self.is_mapped = folder, bool(tables["geometry"])
        self.steps, self.rate = (1, 0) if self.is_mapped else (3, 2)
        self.model = read_model(folder)
        self.stored = StoredBases.open(folder / "bases" / "monte-carlo", self.model.identity)
        self.mesh = x, _ = [self.stored.shared(name) for name in ("points", "cells")]
        self.free = np.tile((x[:, 0] % 2 != 0) & (x[:, 1] % 1 != 0), self.steps)
        plain = Dense(*self.mesh, {})
        plain.assemble("1", ["1e-30", "0"], "0", 0, *[lambda _: True] * 2, "0", "0", [0])
        self.stiffness, self.mass = (np.kron(np.eye(self.steps), k) for k in (plain.K, plain.M))
        rows = read_csv(folder / "samples.csv")
        self.points = np.array([[float(k["peclet"]), float(k["length"])] for k in rows])
        self.weights = np.array([float(row["weight"]) for row in rows])
        self.snapshots = [self.solved(point) for point in self.points]
        self.plain = [self.system(point, 0) for point in self.points]

    def system(self, point, delta):
        def move(x):
            return x + self.is_mapped * (x[:, :1] - 1).clip(min=0) * [point[1] - 1, 0]

        dense, same, before = (
            Dense(*self.mesh, {}, move),
            np.eye(self.steps),
            np.eye(self.steps, k=-1),
        )
        regions = (lambda x: x[0] > 1 and x[1] < 0.5, lambda _: True)
        dense.assemble(f"1/{point[0]}", ["1", "0.4"], "0", delta, *regions, "0", "0.7", same[0])
        state = np.kron(same, dense.K) + self.rate * np.kron(same - before, dense.Ms)
        adjoint = np.kron(same, dense.Kstar) + self.rate * np.kron(same - before.T, dense.Ma)
        mass, acts, seen = (np.kron(same, each) for each in (dense.Mc, dense.B, dense.Oa))
        matrix = np.block(
            [[mass, 0 * mass, -mass], [-acts / ALPHA, state, 0 * mass], [0 * mass, seen, adjoint]]
        )
        lifting = np.tile(point[1] * (self.mesh[0][:, 1] == 0), self.steps)
        load = np.concatenate([0 * lifting, -state @ lifting, dense.yd.ravel() - seen @ lifting])
        return matrix, load, lifting, dense

    def solved(self, point):
        (matrix, load, *_), free = self.system(point, 1), np.tile(self.free, 3)
        solution = np.zeros(len(load))
        solution[free] = np.linalg.solve(matrix[np.ix_(free, free)], load[free])
        return solution.reshape(3, -1)

    def bases(self, spaces, modes):
        def stored(name, count):
            return (
                self.stored.vectors(name, range(len(self.mesh[0])))[:count]
                .transpose(2, 1, 0)
                .reshape(-1, count)
            )

        if spaces == "compact":
            return [stored(name, modes) for name in ("adjoint", "state", "adjoint")]
        return [stored("control", modes), *[stored("aggregated", 2 * modes)] * 2]

    def projections(self, bases):
        products = (self.mass, *[self.mass + self.stiffness] * 2)
        return [
            np.linalg.solve(k.T @ x @ k, k.T @ x @ fields.T).T
            for k, x, fields in zip(bases, products, np.swapaxes(self.snapshots, 0, 1), strict=True)
        ]

    def reduced(self, system, bases, viscosity=0.0, exponent=1.0):
        matrix, load, lifting, _ = system
        whole, own = linalg.block_diag(*bases), []
        for basis in bases[1:]:
            values, vectors = linalg.eigh(
                basis.T @ self.stiffness @ basis, basis.T @ self.mass @ basis
            )
            diffused = (basis @ vectors * (values / values.max()) ** exponent).T @ self.stiffness
            own.append(
                np.linalg.solve(vectors.T, diffused)
            )  # from eigenmodes to the basis as tests
        added = linalg.block_diag(0 * bases[0].T, *own) * viscosity
        given = np.concatenate([0 * lifting, lifting, 0 * lifting])
        found = np.linalg.solve((whole.T @ matrix + added) @ whole, whole.T @ load - added @ given)
        return np.split(found, np.cumsum([k.shape[1] for k in bases[:2]]))

    def assert_answers(self, coefficients, bases, **choice):
        *_, lifting, dense = self.system(POINT, 0)
        control, state, adjoint = (
            (k @ c).reshape(self.steps, -1) for k, c in zip(bases, coefficients, strict=True)
        )
        state, order = state + lifting.reshape(state.shape), self.stored.shared("input_vertices")
        fields = load_fields(self.folder, POINT, MODES, **choice)
        for name, values in (("control", control / ALPHA), ("state", state), ("adjoint", adjoint)):
            found = getattr(fields, name)[:, order]
            assert found == pytest.approx(values, abs=1e-6 * np.abs(values).max())
        cost = dense.cost(state, control / ALPHA, ALPHA, 1 / (self.rate or 1))
        model = wrom.load_model(self.folder)
        assert model.evaluate(POINT, MODES, **choice)["cost"] == pytest.approx(cost, rel=1e-5)
        assert model.evaluate([POINT] * 2, MODES, **choice)["cost"] == pytest.approx(cost, rel=1e-5)
        slopes = gradient_by_differences(model, POINT, 1e-2, modes=MODES, **choice)["cost"]
        assert model.gradient(POINT, MODES, **choice)["cost"] == pytest.approx(slopes, rel=5e-3)


@pytest.fixture(scope="module", params=[(STEADY, None), (UNSTEADY, 3)], ids=["steady", "unsteady"])
def reference(request, tmp_path_factory):
    (tables, ranks), folder = request.param, tmp_path_factory.mktemp("stabilized")
    wrom_command("run", write_job(folder, tables), "-o", folder / "run", ranks=ranks)
    return Reference(folder / "run", tables)


def first_fitted(reference, spaces):
    """The control's coefficients are unknowns only where its equation holds the parameters."""
    return int(spaces == "compact" or not reference.is_mapped)


@pytest.mark.slow
@pytest.mark.parametrize("spaces", ["aggregated", "compact"])
def test_vanishing_viscosity_is_the_dense_one(reference, spaces):
    bases, choice = (
        reference.bases(spaces, MODES),
        {"spaces": spaces, "method": "vanishing-viscosity"},
    )
    viscosity, exponent = reference.model.system(**choice).viscosity.constants[MODES - 1]
    assert viscosity > 0
    found = reference.reduced(reference.system(POINT, 0), bases, viscosity, exponent)
    reference.assert_answers(found, bases, **choice)

    targets, whole = reference.projections(bases), reference.projections(reference.bases(spaces, 4))

    def error(nu):
        solved = [reference.reduced(each, bases, nu, exponent) for each in reference.plain]
        return sum(
            reference.weights
            @ ((np.array([k[f] for k in solved]) - targets[f]) ** 2).sum(axis=1)
            / (reference.weights @ (whole[f] ** 2).sum(axis=1))
            for f in range(first_fitted(reference, spaces), 3)
        )

    assert error(viscosity) < min(map(error, (0, viscosity / 10**0.125, viscosity * 10**0.125)))


@pytest.mark.parametrize("spaces", ["aggregated", "compact"])
def test_rectification_is_the_dense_one(reference, spaces):
    bases, first = reference.bases(spaces, MODES), first_fitted(reference, spaces)
    roots, projections = np.sqrt(reference.weights)[:, None], reference.projections(bases)[first:]
    inputs = roots * [np.hstack(reference.reduced(k, bases)[first:]) for k in reference.plain]
    sizes, targets = np.linalg.norm(inputs, axis=0), roots * np.hstack(projections)
    inputs /= sizes

    def fitted(ridge, rows=slice(None)):
        penalty = np.sqrt(ridge) * np.linalg.norm(inputs, 2) * np.eye(len(sizes))
        stacked = np.vstack([inputs[rows], penalty]), np.vstack([targets[rows], 0 * penalty])
        return np.linalg.lstsq(*stacked, rcond=1e-15)[0]

    whole = reference.projections(reference.bases(spaces, 4))[first:]
    scales = np.repeat(
        [np.linalg.norm(roots * k) for k in whole], [k.shape[1] for k in projections]
    )

    def left_out(ridge):
        rows = ~np.eye(len(inputs), dtype=bool)
        predicted = [inputs[k] @ fitted(ridge, others) for k, others in enumerate(rows)]
        return np.linalg.norm((predicted - targets) / scales)

    ridge = min(10.0 ** np.arange(-22, 1), key=left_out)
    plain = np.hstack(reference.reduced(system := reference.system(POINT, 0), bases)[first:])
    found = np.split(
        plain / sizes @ fitted(ridge), np.cumsum([k.shape[1] for k in projections[:-1]])
    )
    if first:
        tested = bases[0].T @ system[0][: len(bases[0]), : len(bases[0])]
        found = [np.linalg.solve(tested @ bases[0], tested @ bases[2] @ found[1]), *found]
    reference.assert_answers(found, bases, spaces=spaces, method="rectified")


def test_the_consistent_system_stays_the_default_and_all_are_reported(reference):
    assert reference.model.systems[0].method == "offline-online"
    errors, page = errors_of(reference.folder), (reference.folder / "report.html").read_text()
    last = {k: errors["monte-carlo", k, "aggregated", "job", "4", "state"] for k in METHODS}
    assert last["rectified"] < last["offline-only"] / 10
    assert all(f"{method.capitalize()} stabilisation" in page for method in METHODS)
    at = ("--at", "peclet=500", "--at", "length=1.05")
    assert wrom_json("eval", reference.folder, *at, "--method", "rectified")[
        "cost"
    ] == pytest.approx(wrom_json("eval", reference.folder, *at)["cost"], rel=0.05)


def test_the_test_points_do_not_enter_the_fit(tmp_path):
    answers = []
    for seed in (0, 1):
        job = write_job(tmp_path, STEADY, test={"seed": seed})
        run_job(job, tmp_path / f"{seed}", report=False, quiet=True)
        model = wrom.load_model(tmp_path / f"{seed}")
        answers.append([model.evaluate(POINT, method=each)["cost"] for each in METHODS])
    assert answers[0] == pytest.approx(answers[1], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[:2])
def test_a_nonlinear_job_is_refused_by_name(tmp_path, method):
    changes = {"control": {"upper": 1}, "discretization": None, "stabilization": {"online": method}}
    refused = wrom_command("check", write_job(tmp_path, STEADY, **changes), status=2)
    assert f"'{method}' serves only linear problems" in refused.stderr
