"""Full-order solutions against reference values and an independent assembly."""

import numpy as np
import pytest

from dense_reference import Dense
from support import CHANNEL, FIXTURES, REFERENCE, ROOT, needs_reference, read_csv, write_job
from wrom import FullOrderModel


@needs_reference
def test_reference_values():
    rows = read_csv(REFERENCE / "values.csv")
    assert rows
    for row in rows:
        name = row["mesh"].split("-")[0] + ("-steady" if row["steps"] == "0" else "-unsteady")
        settings = [f"objective.alpha={row['alpha']}", f"stabilization.delta={row['delta']}"]
        model = FullOrderModel(REFERENCE / f"{name}.toml", settings)
        values = model.solve([float(row["mu1"]), float(row["mu2"])]).values
        for key in ("cost", "state_l2", "control_l2"):
            assert values[key] == pytest.approx(float(row[key]), rel=1e-8, abs=0), row


class Case:
    """Every kind of datum at once, on a domain whose right half is stretched and sheared."""

    def __init__(self, folder, d, control, delta, steady):
        at = {"a": 1.3, "b": 0.4}
        time = "" if steady else "*(1 + t)"
        eta = [f"{c}*a*(2 + x*y)" for c in (0.8, 0.5, -0.3)[:d]]
        gamma, sigma, self.boundary = "0.05*(1 + b*x + y**2)", "b + x", f"y*cos(a{time})"
        source, target, flux = f"x*b{time}", f"(1 + a*y){time}", f"b*x{time}"
        tables = {
            "parameters": {"a": {"range": [1, 2]}, "b": {"range": [0, 1]}},
            "mesh": {"box": [[0] * d, [1] * d], "cells": [4, 4] if d == 2 else [4, 2, 2]},
            "geometry": [
                {"region": "x > 0.5", "map": ["0.5 + a*(x - 0.5)", "y + b*(x - 0.5)", "z"][:d]}
            ],
            "equation": {"diffusion": gamma, "velocity": eta, "reaction": sigma, "source": source},
            "dirichlet": [{"on": "x == 0", "value": self.boundary}],
            "neumann": [{"on": "y == 0", "value": flux}],
            "control": {
                "everywhere": {},
                "region": {"region": "x < 0.75"},
                "flux": {"on": "y == 1"},
            }[control],
            "objective": {"region": "y > 0.5", "target": target, "alpha": "0.1*a"},
            "time": None if steady else {"end": 0.6, "steps": 3, "initial": "a + x - 2*y"},
            "stabilization": {"delta": delta},
            "outputs": {
                "mean": {"field": "state", "region": "y > 0.5"},
                "top": {"field": "control", "on": "y == 1", "time": "final"},
                "node": {"field": "adjoint", "at": [0.75, 0.5, 0.5][:d], "time": 0.3},
            },
        }
        model = FullOrderModel(write_job(folder, tables))
        self.solution, mesh = model.solve(at), model._assembled.problem.mesh

        def move(points):
            beyond = (points[:, :1] - 0.5).clip(min=0)
            return points + beyond * np.array([at["a"] - 1, at["b"], 0])[:d]

        self.dense = dense = Dense(mesh.points, mesh.cells, at, move)
        times = [0.0] if steady else [0.2, 0.4, 0.6]
        acts = {"everywhere": 2, "region": 0.75, "flux": -1}[control]
        regions = (lambda x: x[1] > 0.5, lambda x: x[0] < acts)
        dense.assemble(gamma, eta, sigma, delta, *regions, source, target, times)
        bottom, self.top = (dense.boundary_mass(lambda x, y=y: x[1] == y) for y in (0, 1))
        dense.f += [bottom @ dense.at(flux, mesh.points, t) for t in times]
        if control == "flux":
            dense.B = dense.Mc = self.top
        self.fixed, self.alpha = mesh.points[:, 0] == 0, 0.1 * at["a"]
        self.rate, self.weight = (0, 1) if steady else (5, 0.2)
        self.initial = dense.at("a + x - 2*y", mesh.points)

    def states(self, control):
        return self.dense.states(control, self.fixed, self.boundary, self.initial, self.rate)

    def cost(self, control):
        return self.dense.cost(self.states(control), control, self.alpha, self.weight)


@pytest.mark.slow
@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize("control", ["everywhere", "region", "flux"])
@pytest.mark.parametrize("d", [2, 3])
def test_without_supg_the_control_minimises_the_cost(tmp_path, d, control, steady):
    case = Case(tmp_path, d, control, 0, steady)
    u, values = case.solution.fields["control"], case.solution.values
    least = case.cost(u)
    assert values["cost"] == pytest.approx(least, 1e-10)
    for direction in np.random.default_rng(0).standard_normal((3, *u.shape)):
        above, below = case.cost(u + 0.01 * direction), case.cost(u - 0.01 * direction)
        assert min(above, below) > least
        assert abs(above - below) < 1e-6 * (above + below - 2 * least)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("d", "control", "steady"), [(2, "region", False), (2, "flux", True), (3, "everywhere", False)]
)
def test_supg_solution_and_outputs_match_an_independent_assembly(tmp_path, d, control, steady):
    case = Case(tmp_path, d, control, 0.7, steady)
    dense, values = case.dense, case.solution.values
    y, u, p = (case.solution.fields[name] for name in ("state", "control", "adjoint"))
    # τ is no polynomial, so the two quadratures differ a little.
    assert y == pytest.approx(case.states(u), abs=1e-6)
    assert p == pytest.approx(dense.adjoints(y, case.fixed, case.rate), abs=1e-6)
    assert case.alpha * u @ dense.Mc == pytest.approx(p @ dense.Mc, abs=1e-13)
    assert case.solution.points == pytest.approx(dense.moved)
    assert values["state_l2"] ** 2 == pytest.approx(case.weight * np.sum(y @ dense.M * y))
    assert values["control_l2"] ** 2 == pytest.approx(case.weight * np.sum(u @ dense.Mc * u))
    assert values["mean"] == pytest.approx((y.mean(axis=0) @ dense.Mobs).sum() / dense.Mobs.sum())
    node = np.abs(dense.points - [0.75, 0.5, 0.5][:d]).sum(axis=1).argmin()
    assert values["node"] == pytest.approx(p[:2, node].mean())
    if control != "region":
        assert values["top"] == pytest.approx((u[-1] @ case.top).sum() / case.top.sum())


def test_fields_and_regions_of_the_mesh_equal_their_formulas(tmp_path):
    job = write_job(
        tmp_path, CHANNEL, mesh={"file": str(FIXTURES / "plate-4.1-binary.msh")},
        dirichlet=[{"on": "inlet", "value": "flow_x"}], objective={"region": "right"},
    )  # fmt: skip
    pieces = "[{region='plate', value='0.1*flow_x^2'}, {region=2, value='1/peclet'}]"
    by_fields = ["equation.velocity=flow", f"equation.diffusion={pieces}"]
    by_formulas = ["equation.velocity=['1 + y', 'x']", "dirichlet.0.value=1 + y"]
    by_formulas += ["equation.diffusion=where(x > 1, 1/peclet, 0.1*(1 + y)^2)"]
    found, expected = (
        FullOrderModel(job, each).solve([50, 1.2]) for each in (by_fields, by_formulas)
    )
    assert found.fields["state"] == pytest.approx(expected.fields["state"], abs=1e-12)


@pytest.mark.parametrize(
    "velocity",
    [
        ["x - 1", "0.5 - y"],
        ["x - 1", "y - 0.5"],
        ["where(x < 1, 1, 0)", 0],
        ["length - 1.1", 0],
        ["length*y", "1 - x"],
        [0, 0],
    ],
)
def test_supg_stays_consistent_where_the_flow_stops(tmp_path, velocity):
    """A linear state, with the source that makes it exact, is found whatever τ is."""
    job = write_job(
        tmp_path, CHANNEL, geometry=None, dirichlet=[{"on": "all", "value": "x + 2*y"}],
        equation={"velocity": velocity, "source": f"({velocity[0]}) + 2*({velocity[1]})"},
        objective={"target": "x + 2*y"},
    )  # fmt: skip
    solution = FullOrderModel(job).solve([100, 1.1])
    assert solution.fields["state"][0] == pytest.approx(solution.points @ [1, 2], abs=1e-10)


@pytest.mark.slow
def test_a_switch_that_falls_on_a_step(tmp_path):
    job = write_job(tmp_path, CHANNEL, time={"end": 3, "steps": 30})
    for instant in (0.3, 0.7, 1.1, 2.3):
        on_step, between = (
            FullOrderModel(job, [f"dirichlet.1.value=t > {when}"]).solve([100, 1]).fields["state"]
            for when in (instant, instant + 0.05)
        )
        assert on_step == pytest.approx(between, abs=1e-10)


def test_a_target_need_exist_only_where_it_is_observed(tmp_path):
    job = write_job(tmp_path, CHANNEL)
    partial, total = (
        FullOrderModel(job, [f"objective.target=sqrt({text})"]).solve([100, 1]).values["cost"]
        for text in ("x - 1", "abs(x - 1)")
    )
    assert partial == pytest.approx(total)


@pytest.mark.parametrize("stretch", ["length", "1"])
def test_a_curved_boundary_under_a_map(tmp_path, stretch):
    """The mean of the Dirichlet values over the moved obstacle, by a sum over its edges."""
    job = write_job(
        tmp_path, CHANNEL, mesh={"file": str(ROOT / "jobs/earlier/channel.msh")},
        geometry=[{"map": ["length*x", f"{stretch}*y"]}],
        dirichlet=[{"on": "obstacle", "value": "(x - 1.2)^2"}],
        outputs={"outlet": {"field": "state", "on": "obstacle"}},
    )  # fmt: skip
    model = FullOrderModel(job)
    solution, edges = model.solve([100, 1.4]), model._assembled.problem.mesh.facet_tags["obstacle"]
    lengths = np.linalg.norm(np.diff(solution.points[edges], axis=1)[:, 0], axis=1)
    expected = np.average(solution.fields["state"][0, edges].mean(axis=1), weights=lengths)
    assert solution.values["outlet"] == pytest.approx(expected, 1e-10)
