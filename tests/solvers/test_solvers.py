import re

import numpy as np
import pytest

from support import CHANNEL, UNSTEADY, write_job
from wrom import FullOrderModel, InputError, OutOfRangeWarning, SolveError
from wrom.fem import element_assembler
from wrom.job.schema import Solver
from wrom.kkt import choice, footprint
from wrom.kkt.solver import KKTSolver


def solver_for(folder, tables, *overrides, remembered=0, fallbacks=False):
    model = FullOrderModel(write_job(folder, tables), overrides)
    system, settings = model._assembled.discretization.system, model._assembled.job.tables.solver
    return KKTSolver(system, settings, remembered=remembered, fallbacks=fallbacks)


def distance(found, expected):
    pairs = ((found.state, expected.state), (found.adjoint, expected.adjoint))
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [10, 300])
@pytest.mark.parametrize("alpha", [1, 1e-4, 1e-8])
def test_the_sweep_is_robust(tmp_path, alpha, steps):
    settings = [f"objective.alpha={alpha}", f"time.steps={steps}", "time.end=3"]
    with (
        solver_for(tmp_path, UNSTEADY, *settings) as sweep,
        solver_for(tmp_path, UNSTEADY, *settings, "solver.method=direct") as direct,
    ):
        for point in np.array([[1, 1.2], [1e3, 0.9], [1e6, 1.2]]):
            found = sweep.solve(point)
            assert found.method == "sweep" and found.residual <= 1e-12
            assert distance(found, direct.solve(point)) < 1e-7


@pytest.mark.parametrize("tables", [CHANNEL, UNSTEADY], ids=["steady", "unsteady"])
def test_warm_starts_change_the_work_and_not_the_answer(tmp_path, tables):
    points = np.column_stack([np.linspace(100, 110, 30), np.linspace(1, 1.1, 30)])
    with (
        solver_for(tmp_path, tables, remembered=30) as warm,
        solver_for(tmp_path, tables, "solver.warm_start=false", remembered=30) as cold,
    ):
        pairs = [(warm.solve(point), cold.solve(point)) for point in points]
    assert max(distance(*pair) for pair in pairs) < 1e-9
    with_help, alone = (sum(each.iterations for each in side) for side in zip(*pairs, strict=True))
    # Steady solves trade factorisations, one iteration each, for cheaper iterations.
    assert with_help < alone / 3 if "time" in tables else with_help > alone == 30


@pytest.mark.parametrize("tables", [CHANNEL, UNSTEADY], ids=["steady", "unsteady"])
def test_warm_starts_stay_accurate_for_a_tiny_alpha(tmp_path, tables):
    points = np.column_stack([np.linspace(100, 101, 12), np.linspace(1, 1.01, 12)])
    with (
        solver_for(tmp_path, tables, "objective.alpha=1e-8", remembered=30) as warm,
        solver_for(tmp_path, tables, "objective.alpha=1e-8", "solver.method=direct") as direct,
    ):
        assert max(distance(warm.solve(point), direct.solve(point)) for point in points) < 1e-7


def test_a_solve_that_does_not_converge_falls_back_or_is_reported(tmp_path):
    point = np.array([100, 1.2])
    with solver_for(tmp_path, UNSTEADY, "solver.max_iterations=1", fallbacks=True) as solver:
        with pytest.warns(UserWarning, match="going on with the") as said:
            assert {solver.solve(point + k).method for k in (0, 0.01, 0.02, 0.03)} == {"direct"}
        assert len(said) == 2 and "the direct method" in str(said[1].message)
        assert solver._methods.names[0] == "direct"
    with (
        solver_for(tmp_path, UNSTEADY, "solver.max_iterations=1") as solver,
        pytest.raises(SolveError, match=r"peclet = 100, length = 1.2.*relative residual"),
    ):
        solver.solve(point)


def test_the_true_residual_overrules_petscs_own_verdict(tmp_path):
    with (
        solver_for(tmp_path, CHANNEL, "solver.petsc.step_pc_type=jacobi") as solver,
        pytest.raises(SolveError, match="relative residual"),
    ):
        solver.solve(np.array([100, 1.2]))


@pytest.mark.parametrize("option", ["step_pc_type", "kkt_ksp_type"])
def test_a_wrong_petsc_option_is_bad_input(tmp_path, option):
    with (
        solver_for(tmp_path, UNSTEADY, f"solver.petsc.{option}=nonsense") as solver,
        pytest.raises(InputError, match=r"solver\.petsc.*nonsense"),
    ):
        solver.solve(np.array([100, 1.2]))


@pytest.mark.filterwarnings("ignore:schwarz")
def test_the_outer_methods_restart_and_limit_are_the_users(tmp_path, capfd):
    for option in ("kkt_ksp_gmres_restart=3", "kkt_ksp_max_it=2"):
        settings = (f"solver.petsc.{option}", "solver.petsc.kkt_ksp_view=", "solver.blocks=schwarz")
        with solver_for(tmp_path, UNSTEADY, *settings, fallbacks=True) as solver:
            solver.solve(np.array([100, 1.2]))
        cycles = re.findall(r"\(kkt_\).*?maximum iterations=(\d+)", capfd.readouterr().out, re.S)
        assert max(map(int, cycles)) == int(option[-1])


def test_points_outside_the_range(tmp_path):
    model = FullOrderModel(write_job(tmp_path, CHANNEL))
    with pytest.warns(OutOfRangeWarning, match="peclet = 500"):
        assert model.solve({"peclet": 500, "length": 1}).values["residual"] < 1e-12
    with pytest.raises(InputError, match="diffusion: the value must be positive"):
        model.solve({"peclet": -5, "length": 1})


@pytest.mark.parametrize(
    ("size", "memory", "expected"),
    [
        ((2000, 2, 1, 30, 1), 8e9, ["lu", "mumps", "direct"]),
        ((40_000, 2, 1, 30, 1), 8e9, ["iterative", "lu", "mumps"]),
        ((40_000, 2, 1, 30, 2), 8e9, ["iterative", "schwarz", "mumps"]),
        ((40_000, 2, 2, 1, 1), 8e9, ["lu", "direct"]),
        ((4_000_000, 2, 1, 30, 1), 8e9, ["iterative"]),
        ((45_000, 3, 1, 15, 1), 2e9, ["iterative"]),
        ((45_000, 3, 1, 1, 1), 8e9, ["iterative", "direct"]),
    ],
)
def test_the_choice_follows_size_group_and_memory(size, memory, expected):
    found = choice.choices(footprint.SolveSize(*size), Solver(), memory)
    assert [each.blocks for each in found] == expected


@pytest.mark.filterwarnings("error:.*going on with")
@pytest.mark.parametrize(("peclet", "method"), [(1e3, "iterative"), (0.1, "sweep")])
def test_incomplete_factors_give_way_where_they_are_poor(tmp_path, monkeypatch, peclet, method):
    monkeypatch.setitem(choice._INEXACT_ABOVE, 2, 0)
    point, mesh = np.array([peclet, 1.2]), "mesh.cells=[60, 30]"
    with (
        solver_for(tmp_path, UNSTEADY, mesh) as chosen,
        solver_for(tmp_path, UNSTEADY, mesh, "solver.blocks=lu") as exact,
    ):
        found = chosen.solve(point)
        assert found.method == method and distance(found, exact.solve(point)) < 1e-8


def test_short_cycles_of_gmres_lengthen_and_reach_the_same_answer(tmp_path, monkeypatch):
    monkeypatch.setattr(footprint.SolveSize, "first_restart", 2)
    point, small = np.array([100, 1.2]), "objective.alpha=1e-4"
    with (
        solver_for(tmp_path, UNSTEADY, small, "solver.blocks=iterative") as inexact,
        solver_for(tmp_path, UNSTEADY, small, "solver.method=direct") as direct,
    ):
        assert distance(inexact.solve(point), direct.solve(point)) < 1e-8


@pytest.mark.parametrize("scheme", ["paper", "accurate"])
def test_the_chunks_of_cells_change_nothing(tmp_path, monkeypatch, scheme):
    job = write_job(tmp_path, UNSTEADY, discretization={"scheme": scheme}, time={"initial": "x"})
    whole = FullOrderModel(job).solve([100, 1.2]).values
    for on_facet in (False, True):
        assembler = element_assembler.element_assembler(
            2, 1 + (scheme == "accurate"), on_facet=on_facet, interior=False
        )
        _ = assembler._target
        monkeypatch.setattr(assembler, "capacity", 5)
    found = FullOrderModel(job).solve([100, 1.2]).values
    for name in ("cost", "state_l2", "control_l2", "outlet"):
        assert found[name] == pytest.approx(whole[name], rel=1e-10)
