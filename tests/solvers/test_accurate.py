"""The accurate scheme against converged values, exact solutions and its own requirements."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from random_problems import coarse_unsteady
from support import ACCURATE, CHANNEL, CONVERGED, ROOT, UNSTEADY, advice, write_job
from wrom import FullOrderModel, InputError, SolveError
from wrom.algebra.tape import Tape
from wrom.fem.assembler import Assembler
from wrom.fem.discretization import Discretization
from wrom.job.file import load_job
from wrom.kkt.solver import KKTSolver
from wrom.schemes.bounded_tau import BoundedTau
from wrom.schemes.choice import scheme_of
from wrom.schemes.inflow import InflowCoefficient, outflow_of
from wrom.solving.single import solve_stably


@pytest.mark.slow
@pytest.mark.parametrize("name", CONVERGED)
def test_the_papers_problems_reach_their_converged_values(name):
    point, converged = CONVERGED[name]
    [job] = (ROOT / "jobs" / "paper").glob(
        f"{name}-beta-{'10-10' if 'square' in name else '5-3'}.toml"
    )
    model = FullOrderModel(job, ["discretization.scheme=accurate", "solver.tolerance=1e-6"])
    values = model.solve(point).values
    assert {key: values[key] for key in converged} == pytest.approx(converged, rel=0.01)


def test_supg_does_no_harm_where_diffusion_dominates(tmp_path):
    """Plain Galerkin of degree 1 with strong data, extrapolated, gives the converged cost."""
    tables = {
        "mesh": {"box": [[0, 0], [2.5, 1]], "cells": [100, 40]},
        "equation": {"diffusion": "1/15", "velocity": ["y*(1-y)", 0]},
        "dirichlet": [
            {"on": "x < 1", "value": 1},
            {"on": "x > 1 and (y == 0 or y == 1)", "value": 2},
        ],
        "objective": {
            "region": "0.3 < y < 0.7 and (0.2 < x < 0.8 or x > 1.2)",
            "target": "where(x < 1, 0.6, 1.8)",
            "alpha": 0.01,
        },
    }
    job = write_job(tmp_path, tables)

    def cost(*overrides):
        return FullOrderModel(job, overrides).solve().values["cost"]

    # The jump in the data makes that converge with order 1.
    coarse, fine = (
        cost("stabilization.delta=0", f"mesh.cells=[{5 * n}, {2 * n}]") for n in (20, 40)
    )
    for degree in (1, 2):
        assert cost(f"discretization.degree={degree}") == pytest.approx(2 * fine - coarse, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_coarse_problems_are_stable_with_the_default_delta(tmp_path, seed):
    """`tests/validate.py` tries 300."""
    job = write_job(tmp_path, coarse_unsteady(seed, open_inflow=seed % 2))
    with warnings.catch_warnings(action="ignore"):
        found, idle = (FullOrderModel(job, each).solve() for each in ([], ["objective.alpha=1e9"]))
    assert found.values["stabilization_delta"] == idle.values["stabilization_delta"] == 1
    assert np.abs(idle.fields["state"]).max() < 3  # the data lie between 0 and 1
    # Doing nothing cannot beat the optimum, but τ holds α, so the two are discretised unalike.
    assert found.values["cost"] <= 1.25 * idle.values["cost"] + 1e-12


def test_too_large_a_delta_is_still_caught(tmp_path):
    job = write_job(
        tmp_path, UNSTEADY | ACCURATE, dirichlet=[{"on": "all", "value": 1}],
        equation={"diffusion": 1e-6, "velocity": ["y - 0.5", "1 - x"]},
        time={"steps": 60}, objective={"alpha": 1},
    )  # fmt: skip
    assert FullOrderModel(job).solve([100, 1]).values["stabilization_delta"] == 1
    with pytest.raises(SolveError, match="unstable"):
        FullOrderModel(job, ["stabilization.delta=30"]).solve([100, 1])


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1, 1e-3, 1e-6])
def test_the_sweep_and_its_warm_starts_find_the_direct_solution(tmp_path, alpha):
    job = write_job(
        tmp_path, UNSTEADY | ACCURATE, objective={"alpha": alpha}, time={"initial": "x*y"}
    )
    assembled = FullOrderModel(job)._assembled
    system, settings = assembled.discretization.system, assembled.job.tables.solver
    direct = settings.model_copy(update={"method": "direct"})
    with (
        KKTSolver(system, settings, fallbacks=False, remembered=20) as sweep,
        KKTSolver(system, direct, fallbacks=False) as exact,
    ):
        iterations = []
        for point in np.linspace([100, 1], [104, 1.04], 12):
            found, expected = sweep.solve(point), exact.solve(point)
            assert found.method == "sweep"
            assert found.state == pytest.approx(expected.state, abs=1e-7)
            iterations.append(found.iterations)
    assert iterations[-1] < iterations[0] / 2


@pytest.mark.parametrize(
    "velocity", [["x - 1", "0.5 - y"], ["length - 1.1", 0], ["length*y", "1 - x"], [0, 0]]
)
def test_a_quadratic_state_is_found_exactly(tmp_path, velocity):
    """At every instant, whatever τ is, and with Dirichlet data that move."""
    state = "(x*x + x*y)*(1 + t)"
    moved = f"(({velocity[0]})*(2*x + y) + ({velocity[1]})*x - 2/peclet)*(1 + t)"
    job = write_job(
        tmp_path, UNSTEADY | ACCURATE, geometry=None, dirichlet=[{"on": "all", "value": state}],
        equation={"velocity": velocity, "source": f"x*x + x*y + {moved}"},
        objective={"target": state}, time={"initial": "x*x + x*y"},
        outputs={
            "outlet": {"field": "state", "at": [1.23, 0.45], "time": 0.7},
            "last": {"field": "state", "time": "final"},
        },
    )  # fmt: skip
    with warnings.catch_warnings(action="ignore"):
        solution = FullOrderModel(job).solve([100, 1.2])
    x, y = solution.points.T
    assert solution.times == pytest.approx([0.3, 0.6, 0.9, 1.2, 1.5])
    assert solution.fields["state"] == pytest.approx(
        np.outer(1 + solution.times, x * x + x * y), abs=1e-8
    )
    assert solution.values["outlet"] == pytest.approx(1.23 * (1.23 + 0.45) * 1.7)
    assert solution.values["last"] == pytest.approx((4 / 3 + 1 / 2) * 2.5)


def test_dirichlet_data_win_over_fluxes_and_controls(tmp_path):
    def cost(flux, control):
        job = write_job(
            tmp_path,
            CHANNEL | ACCURATE,
            neumann=[{"on": flux, "value": 0.1}],
            control={"on": control},
        )
        return FullOrderModel(job).solve([50, 1]).values["cost"]

    assert cost("y == 1", "x > 1") == pytest.approx(cost("y == 1 and x > 1", "x > 1 and y > 0"))
    with pytest.raises(InputError, match="lies on a Dirichlet boundary"):
        cost("y == 1", "y == 0")


def test_dirichlet_data_inside_the_domain(tmp_path):
    """They cut -u'' = 0 in two, with a kink between."""
    job = write_job(
        tmp_path, CHANNEL | ACCURATE, geometry=None, equation={"velocity": [0, 0]},
        dirichlet=[{"on": "x == 0 or x == 2", "value": 0}, {"on": "y == 0", "value": 1}],
        objective={"alpha": 1e12},
    )  # fmt: skip
    assembled = FullOrderModel(job)._assembled
    mesh, (ends, other) = assembled.problem.mesh, assembled.problem.dirichlet
    middle = mesh.facets[0][np.isclose(mesh.points[mesh.facets[0].vertices, 0], 1).all(axis=1)]
    problem = replace(assembled.problem, dirichlet=[ends, replace(other, facets=middle)])
    cut = Discretization(problem, assembled.scheme, assembled.discretization.index_map.comm)
    state = solve_stably(cut, assembled.job.tables.solver, np.array([50.0, 1]))[0].state
    assert state[cut.index_map.dofmap.of_vertices, 0] == pytest.approx(
        1 - abs(mesh.points[:, 0] - 1), abs=1e-8
    )


def test_a_flow_that_turns_only_beyond_the_range(tmp_path):
    tables = (
        CHANNEL
        | ACCURATE
        | {"equation": {"diffusion": "0.01/peclet", "velocity": [1, "length - 0.5"]}}
    )
    tables["dirichlet"] = [{"on": "all", "value": "y"}]
    with pytest.warns(UserWarning, match="outside its range"):
        found = FullOrderModel(write_job(tmp_path, tables, outputs=None, geometry=None)).solve(
            [100, 0.1]
        )
    wide = FullOrderModel(tmp_path / "job.toml", ["parameters.length.range=[0, 2]"]).solve(
        [100, 0.1]
    )
    assert found.values["cost"] == pytest.approx(wide.values["cost"], rel=1e-3)


def evaluated(terms, space, points, cell_points):
    return Tape.record(terms.thetas, space.names).table(points) @ terms.stacked(cell_points)


@pytest.mark.parametrize("place", ["obstacle", "all"])
def test_the_inflow_coefficient_is_never_too_small_nor_much_too_large(tmp_path, place):
    job = write_job(
        tmp_path, CHANNEL | ACCURATE, mesh={"file": str(ROOT / "jobs/earlier/channel.msh")},
        geometry=[{"map": ["length*x", "y"]}], dirichlet=[{"on": place, "value": 0}],
        equation={"velocity": ["cos(peclet/20)", "sin(peclet/20)"]}, outputs=None,
    )  # fmt: skip
    discretization = FullOrderModel(job)._assembled.discretization
    problem, points = discretization.problem, discretization.problem.space.uniform().draw(200, 1)
    facets = problem.dirichlet[0].facets
    [batch] = Assembler(problem, discretization.index_map).batches(facets, nanson=True)
    bound = InflowCoefficient(problem, facets)(batch)
    found, outflow = (
        evaluated(each, problem.space, points, len(batch.cell_points))
        for each in (bound, batch.evaluate(outflow_of(problem)))
    )
    excess = found - np.maximum(-outflow, 0)
    assert excess.min() > -1e-12 and excess.max() < 0.25 and len(bound) <= 15


@pytest.mark.parametrize("velocity", [["4*y*(1 - y)", 0], ["cos(3*length)", "sin(3*length)"]])
def test_tau_follows_its_formula_on_a_graded_mesh(tmp_path, velocity):
    job = write_job(
        tmp_path, CHANNEL | ACCURATE, mesh={"box": [[0, 0], [2, 1]], "cells": [24, 12]},
        parameters={"peclet": {"range": [1, 1e5]}}, equation={"velocity": velocity}, geometry=None,
    )  # fmt: skip
    with warnings.catch_warnings(action="ignore"):
        discretization = FullOrderModel(job)._assembled.discretization
    problem = discretization.problem
    mesh = replace(problem.mesh, points=problem.mesh.points * (0.1 + problem.mesh.points))
    problem = replace(problem, mesh=mesh, fields=replace(problem.fields, mesh=mesh))
    mesh.points[:, 1] /= 1.1
    [batch] = Assembler(problem, discretization.index_map).batches(problem.everywhere)
    tau, points = BoundedTau(problem, 2)(batch), problem.space.box_sample(40, seed=5)
    cell_points = batch.cell_points
    found, slopes = (
        evaluated(tau, problem.space, points, len(cell_points)),
        mesh.hat_gradients(cell_points.cells),
    )
    given = dict(zip(problem.space.names, points.T[:, :, None], strict=True))
    eta = np.stack(
        [batch.evaluator(each.expression, given) for each in problem.equation.velocity], axis=-1
    )
    flow = 2 * np.abs(np.einsum("psd,scd->psc", eta, slopes)).sum(axis=2)
    diffusion = 24 * 2 / 3 * (slopes**2).sum(axis=(1, 2)) / points[:, :1]
    ratio = found * np.sqrt(flow**2 + diffusion**2 + 100)
    assert len(tau) <= 5 and np.quantile(ratio, 0.99) < 2 and ratio.max() < 3
    assert np.quantile(ratio[flow > 3 * np.hypot(diffusion, 10)], 0.05) > 1 / 1.7


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ({}, ("paper", 1)),
        ({"scheme": "paper", "degree": 1}, ("paper", 1)),
        ({"scheme": "accurate"}, ("accurate", 2)),
        ({"degree": 1}, ("accurate", 1)),
    ],
)
def test_which_scheme_a_job_gets(tmp_path, table, expected):
    scheme = scheme_of(load_job(write_job(tmp_path, CHANNEL, discretization=table)).tables)
    assert (scheme.name, scheme.degree) == expected


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"scheme": "paper", "degree": 2}, r'job.toml: discretization.degree: .*"accurate"'),
        ({"scheme": "acurate"}, "did you mean 'accurate'"),
        ({"degree": 3}, "discretization.degree"),
    ],
)
def test_a_scheme_that_does_not_exist(tmp_path, table, cause):
    with pytest.raises(InputError, match=cause):
        FullOrderModel(write_job(tmp_path, CHANNEL, discretization=table))


def test_an_output_on_a_dirichlet_wall_is_warned_of(tmp_path):
    job = write_job(tmp_path, CHANNEL | ACCURATE)
    assert not advice(job)
    [remark] = advice(job, "outputs.outlet.on=y == 0")
    assert "outputs.outlet is taken on a Dirichlet boundary" in remark
