"""The sweeps stay few wherever the control lies, and reach the direct solver's answer."""

from pathlib import Path

import numpy as np
import pytest

from wrom import FullOrderModel
from wrom.kkt.block_tridiagonal import BlockRow, BlockTridiagonal
from wrom.kkt.coarse_space import CoarseSpace
from wrom.kkt.operator import KKTOperator
from wrom.kkt.solver import KKTSolver
from wrom.kkt.space_time import SpaceTimeVector
from wrom.kkt.step_recipe import StepRecipe
from wrom.kkt.step_solver import StepSolver

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CASES = Path(__file__).parents[2] / "hpc" / "benchmarks" / "cases"
POINTS = {"duct": [1.5, 65, 1], "outfall": [15, 1e-5], "pipe": [0.03], "square": [2e4, 1.2]}
UPSTREAM = ("control.on=0.2 < x < 0.8", "objective.region=x > 2.4")
SMALL_DUCT = ("mesh.cells=[12, 4, 4]", "solver.blocks=iterative", "stabilization.delta=0")
UNEQUAL = "time={instants=[0.01, 0.05, 0.2, 0.5, 0.9, 1.2, 1.8, 2.1, 2.9, 3]}"


def posed(case, *settings):
    assembled = FullOrderModel(CASES / f"{case}.toml", settings)._assembled
    point = np.array(POINTS[case.partition("-")[0]], dtype=float)
    return assembled.discretization.system, assembled.job.tables.solver, point


def solved(case, *settings):
    system, chosen, point = posed(case, *settings)
    with KKTSolver(system, chosen, fallbacks=False) as solver:
        return solver.solve(point)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "settings", "most"),
    [
        ("outfall", ("mesh.cells=[20, 3]",), 60),
        ("outfall", ("mesh.cells=[20, 3]", "time.steps=48"), 60),
        ("pipe", ("mesh.cells=[10, 7]", "time.steps=15"), 60),
        ("duct", (*SMALL_DUCT, "equation.diffusion=0.01", "objective.alpha=1e-3"), 100),
        ("duct", (*SMALL_DUCT, "equation.diffusion=0.01", "objective.alpha=1e-6"), 100),
        ("duct", (*SMALL_DUCT, "objective.alpha=1e-6", "solver.blocks=lu"), 100),
        ("duct", ("mesh.cells=[6, 2, 2]", *UPSTREAM, UNEQUAL, "objective.alpha=1e-6"), 100),
        ("duct", ("mesh.cells=[20, 4, 4]", *UPSTREAM, "objective.alpha=1e-4"), 100),
        ("square-unsteady", ("mesh.cells=[24, 24]", "control.region=y < 0.3"), 60),
    ],
)
def test_a_distant_control_needs_few_sweeps_and_no_fallback(case, settings, most):
    found, direct = solved(case, *settings), solved(case, *settings, "solver.method=direct")
    assert found.iterations <= most
    for mine, true in ((found.state, direct.state), (found.adjoint, direct.adjoint)):
        assert np.linalg.norm(mine - true) < 1e-6 * np.linalg.norm(true)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        ("mesh.cells=[20, 4, 4]",),
        ("mesh.cells=[12, 4, 4]", "solver.blocks=iterative"),
        # This scheme's τ holds 1/√α, which for a flux depends on the unit of length.
        ("mesh.cells=[6, 2, 2]", "discretization.scheme=accurate", "stabilization.delta=0"),
    ],
    ids=["exact", "inexact", "accurate"],
)
@pytest.mark.parametrize("controlled", [(0.2, 0.8), (0.5, 2.6)], ids=["apart", "overlapping"])
def test_kilometres_days_and_300_kelvins_leave_the_answer_as_it_is(settings, controlled):
    def state(length, time, zero):
        across, first, last = f"(y/{length})*(1 - y/{length})", *controlled
        profile = f"{across}*{across.replace('y', 'z')}"
        found = solved(
            "duct",
            *settings,
            f"mesh.box=[[0, 0, 0], [{3 * length}, {length}, {length}]]",
            f"equation.diffusion={length**2 / time}/peclet",
            f"equation.velocity=['{16 * length / time}*speed*{profile}', 0, 0]",
            f"dirichlet=[{{on='x == 0', value='{zero} + inflow*(1 - exp(-4*t/{time}))'}}]",
            f"control.on={first * length} < x < {last * length}",
            f"objective.region=x > {2.4 * length}",
            f"objective.target={zero + 0.3}",
            f"objective.alpha={1e-4 * time**2 / length}",
            f"time.end={3 * time}",
            f"time.initial={zero}",
            "outputs={}",
        )
        return found.state - zero * (found.state != 0), found.iterations  # lifted nodes hold 0

    (plain, few), (real, many) = state(1, 1, 0), state(1000, 86400, 300)
    assert real == pytest.approx(plain, abs=1e-6)
    assert many <= 1.5 * few


def test_ten_times_the_steps_take_at_most_half_as_many_sweeps_again():
    few, many = (
        solved("square-unsteady", f"time.steps={n}", "mesh.cells=[24, 24]") for n in (30, 300)
    )
    assert many.iterations <= 1.5 * few.iterations


def test_a_step_too_diffusive_for_plain_ilu_takes_no_more_sweeps_than_exact_ones_need():
    settings = ("mesh.cells=[18, 12, 12]", "equation.diffusion=0.3", "time.steps=5")
    inexact, exact = (solved("duct", *settings, f"solver.blocks={k}") for k in ("iterative", "lu"))
    assert inexact.iterations <= 1.5 * exact.iterations
    assert inexact.state == pytest.approx(exact.state, abs=1e-9)


@pytest.mark.parametrize("better", [{"modified": True}, {"multigrid": True}], ids=str)
def test_modification_and_coarse_levels_beat_plain_ilu_on_a_long_diffusive_step(better):
    system, _, point = posed(
        "duct", "mesh.cells=[24, 16, 16]", "equation.diffusion=0.1", "time.steps=2"
    )
    operator, rates = KKTOperator(system), []
    operator.move_to(point)
    for changes in ({}, better):
        solver = StepSolver(operator, StepRecipe("iterative", **changes))
        solver.refresh(operator.mean_block)
        rates.append(solver.contraction())
        solver.destroy()
    operator.destroy()
    assert rates[1] < 0.9 * rates[0]


@pytest.mark.parametrize(
    "settings",
    [
        (),
        ("discretization.scheme=accurate", UNEQUAL),
        (
            "discretization.scheme=accurate",
            "observation=[{region='x > 1', target=1, time='final'}]",
        ),
        ("discretization.scheme=accurate", "control={actuators=['x < 1', 'y']}"),
    ],
    ids=["euler", "unequal", "final", "actuators"],
)
def test_a_coarse_space_of_all_shapes_inverts_the_operator(settings):
    system, _, point = posed("duct", "mesh.cells=[3, 1, 1]", *settings)
    operator, random = KKTOperator(system), np.random.default_rng(1)
    operator.move_to(point)
    coarse = CoarseSpace(operator, int(system.free.sum()))
    true, load, found = (SpaceTimeVector(system) for _ in range(3))
    while not coarse.is_full:
        true.array[:] = random.normal(size=true.array.shape) * system.free[:, None]
        coarse.learn(true)
    coarse.refresh()
    operator.multiply(true, load)
    coarse.add_correction(load, found)
    assert found.array == pytest.approx(true.array, abs=1e-7)


def test_block_elimination_agrees_with_a_dense_solve():
    random, steps, size = np.random.default_rng(0), 4, 3
    dense, rows = np.zeros((steps, 2 * size, steps + 1, 2, size)), []
    for step in range(steps):
        earlier, later, last = random.normal(size=(3, 2 * size, size))
        own = random.normal(size=(2 * size, 2 * size)) + 6 * np.eye(2 * size)
        dense[step, :, step] = own.reshape(2 * size, 2, size)
        dense[step, :, step - 1, 0] += earlier  # the extra step takes what lies beyond the ends
        dense[step, :, step + 1, 1] += later
        dense[step, :, steps - 1, 0] += last
        rows.append(BlockRow(earlier, own, later, last))
    loads = random.normal(size=(steps, 2 * size))
    expected = np.linalg.solve(dense[:, :, :steps].reshape(loads.size, -1), loads.ravel())
    assert BlockTridiagonal(rows, steps).solve(loads).ravel() == pytest.approx(expected)
