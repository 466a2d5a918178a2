"""What a job's words mean: the name `state`, vectors by region, time, and numbers by constants."""

import meshio
import numpy as np
import pytest

from support import CHANNEL, UNSTEADY, advice, faulty, write_job, wrom_command
from wrom import FullOrderModel, InputError
from wrom.job.file import load_job
from wrom.schemes.choice import scheme_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DECAY = {
    "mesh": {"box": [[0, 0], [1, 1]], "cells": [2, 2]},
    "equation": {"diffusion": 1},
    "control": {"given": 0},
    "time": {"end": 1, "steps": 40, "initial": 1},
    "outputs": {"last": {"field": "state", "time": "final"}},
}


def square_with(folder, **fields):
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 0]]
    cells = [("triangle", [[k, (k + 1) % 4, 4] for k in range(4)])]
    data = {name: np.array([value] * 5, dtype=float) for name, value in fields.items()}
    meshio.write(folder / "square.vtu", meshio.Mesh(points, cells, data))
    return {"file": "square.vtu"}


def values_of(folder, tables, **changes):
    return FullOrderModel(write_job(folder, tables, **changes)).solve().values


@pytest.mark.slow
def test_a_restart_from_wroms_own_file_stays_nonlinear(tmp_path):
    job, first = faulty("restart-freezes-nonlinearity"), tmp_path / "first.vtu"
    wrom_command("solve", job, "--fields", first)
    with pytest.warns(UserWarning, match="`state` is the unknown here"):
        model = FullOrderModel(job, [f"mesh.file={first}", "time.initial=state"])
    whole = FullOrderModel(job, ["time.end=2", "time.steps=20"]).solve().values["mean"]
    assert model.solve().values["mean"] == pytest.approx(whole, rel=3e-3)


def test_another_programs_field_named_state_is_never_taken_without_a_word(tmp_path):
    tables = DECAY | {"mesh": square_with(tmp_path, state=3)}
    with pytest.raises(InputError, match=r"equation.reaction: .*solved_state.*mesh_state"):
        values_of(tmp_path, tables, equation={"reaction": "state"})
    both = values_of(tmp_path, tables, equation={"reaction": "mesh_state*solved_state"})
    assert both["last"] == pytest.approx(1 / (1 + 3), rel=1e-3)
    # A job of the first release, which knew no unknown by that name.
    old = {"control": None, "objective": {"target": 0, "alpha": 1e12}}
    with pytest.warns(UserWarning, match="`state` is the mesh's field here"):
        found = values_of(tmp_path, tables, equation={"source": "state"}, **old)
    assert found["last"] == pytest.approx(1 + 3)


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        ({"velocity": [[{"region": "all", "value": "state"}], 0]}, "accurate"),
        (
            {"source": [{"region": "all", "value": 1}, {"region": "x > 1", "value": "-state"}]},
            "accurate",
        ),
        ({"reaction": "t"}, "accurate"),
        ({"source": [{"region": "state", "value": "estate + state_1"}]}, "paper"),
    ],
)
def test_the_state_selects_the_accurate_scheme_wherever_it_stands(tmp_path, equation, expected):
    assert scheme_of(load_job(faulty("state-by-region-gets-paper")).tables).name == "accurate"
    job = load_job(write_job(tmp_path, CHANNEL, equation=equation))
    assert scheme_of(job.tables).name == expected


def test_a_velocity_by_region_may_name_a_field(tmp_path):
    """The state is x/2."""
    tables = DECAY | {"mesh": square_with(tmp_path, U=[2, 0, 0]), "time": None}
    tables["dirichlet"] = [{"on": "all", "value": "x/2"}]
    for later in ([], [{"region": "x > 0.7", "value": [2, 1]}]):
        velocity = [{"region": "all", "value": "U"}, *later]
        found = values_of(tmp_path, tables, equation={"velocity": velocity, "source": 1})
        assert found["last"] == pytest.approx(0.25)
    with pytest.raises(InputError, match=r"equation.velocity: .*did you mean 'U'"):
        values_of(tmp_path, tables, equation={"velocity": [{"region": "all", "value": "u"}]})


@pytest.mark.parametrize(
    "equation",
    [{"reaction": "1 + t"}, {"source": "-(1 + t)*state"}, {"reaction": "t", "source": "-state"}],
)
def test_a_reaction_may_change_with_time_however_it_is_written(tmp_path, equation):
    found = values_of(tmp_path, DECAY, equation=equation)["last"]
    assert found == pytest.approx(np.exp(-1.5), rel=2e-3)


def test_so_may_a_robin_coefficient(tmp_path):
    """With so much diffusion the state is uniform, and the square's perimeter is 4."""
    robin = [{"on": "all", "coefficient": "t/2", "value": 0}]
    found = values_of(tmp_path, DECAY, equation={"diffusion": 1e4}, robin=robin)["last"]
    assert found == pytest.approx(np.exp(-1), rel=2e-3)


def test_a_number_may_be_an_expression_of_constants(tmp_path):
    job = write_job(
        tmp_path, UNSTEADY, constants={"hour": 3600, "day": "24*hour", "width": 2},
        time={"end": "2*day", "steps": "2*day/hour"},
        mesh={"box": [[0, 0], ["width", "width/2"]], "cells": ["6*width", 6]},
        outputs={"outlet": {"field": "state", "at": ["width", 0.5], "time": "day"}},
    )  # fmt: skip
    tables = load_job(job, ["constants.hour=60"]).tables
    assert (tables.time.end, tables.time.steps, tables.outputs["outlet"].time) == (2880, 48, 1440)
    assert (tables.mesh.box[1], tables.mesh.cells) == ([2, 1], [12, 6])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("control.upper=[300, 200, 100]", "one value, which holds for every actuator"),
        ("control.lower=['-t', 0]", "one value, which holds for every actuator"),
        ("observation=[{region='x > 1', upper=0.5}]", "bounds on the state are stated as"),
        ("outputs.outlet.max=1", "bounds on the state are stated as"),
        ("control.bounds=[0, 1]", "bounds: the control's bounds are control.lower"),
        ("outputs.outlet.time=last", "mean, final, max, min"),
        ("parameters.length={distribution='weibull', mean=1, std=1}", "unknown distribution"),
        ("random_fields.k={covariance='spherical'}", "k.covariance: unknown choice 'spherical'"),
        ("objective.alpha=1 + t", "'t' .* may not appear in .*alpha"),
        ("time.end=2*length", "time.end: .*expression of constants.*unknown name 'length'"),
        ("time.steps=7/2", "time.steps: expected a whole number, not 3.5"),
    ],
)
def test_a_message_names_the_true_cause(tmp_path, override, message):
    with pytest.raises(InputError, match=message):
        FullOrderModel(write_job(tmp_path, UNSTEADY), [override])


@pytest.mark.parametrize(
    ("overrides", "remarks"),
    [
        ([], []),
        (["mesh.cells=[7, 6]"], []),
        (["mesh.box=[[0, 0], [3, 1]]", "mesh.cells=[12, 4]"], ["covers only 33%"]),
        (["control.region=y < 0.25"], ["only 50% of the place of the control"]),
        (["mesh.box=[[0.5, 0], [1.5, 1]]", "dirichlet.0.on=x == 0.5"], ["only 50%", "only 50%"]),
    ],
)
def test_a_given_control_that_fits_its_place_only_in_part_is_told(overrides, remarks):
    found = [k for k in advice(faulty("given-control-partial-cover"), *overrides) if "given" in k]
    assert len(found) == len(remarks)
    assert all(remark in each for remark, each in zip(remarks, found, strict=True))
