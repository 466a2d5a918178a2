"""Series, definitions, a later start and a saved initial state, in whole jobs."""

import numpy as np
import pytest

from engineering import forward, line, solved, values, write_flow_series
from support import advice, write_job, wrom_command, wrom_json
from wrom import FullOrderModel, InputError
from wrom.mesh.box import box_mesh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def tank(folder, table, time, **series):
    """Pose a stirred tank, whose state is the integral of the series `rain`."""
    (folder / "rain.csv").write_text(table)
    return forward(
        line(1),
        {"diffusion": 1, "source": "rain"},
        series={"rain": {"file": str(folder / "rain.csv"), **series}},
        time=time,
        outputs={"level": {"field": "state", "time": "final"}},
    )


TIGHT = "accuracy={tolerance=1e-3, of=['level']}"
DATED = "Date;Rain [mm/s]\n01.03.2024 00:00;1,5\n01.03.2024 06:00;0,5\n02.03.2024 00:00;2,0\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "time", "series", "exact"),
    [
        ("t,rain\n0,1\n0.3,4\n1,0\n", {"end": 1}, {}, 0.75 + 1.4),
        ("t,rain\n0,1\n0.3,4\n1,0\n", {"end": 1}, {"between": "hold"}, 0.3 + 2.8),
        ("t,rain\n0,1\n0.3,4\n1,0\n", {"start": 0.3, "end": 1}, {}, 1.4),
        ("t,rain\n0,1\n0.25,3\n", {"start": -1, "end": 2}, {"period": 0.5}, 6),
        ("t,rain\n0,1\n0.3,\n1,3\n", {"end": 1}, {"max_gap": 1}, 2),
        (DATED, {"end": 86400}, {}, 21600 + 1.25 * 64800),
        (DATED, {"end": 64800}, {"origin": "2024-03-01 06:00"}, 1.25 * 64800),
    ],
    ids=str,
)
def test_a_tank_gathers_the_integral_of_a_series(tmp_path, table, time, series, exact):
    job = tank(tmp_path, table, time | {"steps": 2}, **series)
    assert values(job, (), TIGHT)["level"] == pytest.approx(exact, rel=1e-3)


def test_a_storm_of_one_row_in_a_year_is_not_stepped_over(tmp_path):
    rain = 0.01 + 50.0 * (np.arange(8761) == 5123)
    table = "t,rain\n" + "".join(f"{3600 * k},{each}\n" for k, each in enumerate(rain))
    job = tank(tmp_path, table, {"end": 3600 * 8760, "steps": 12})
    solution = solved(job, (), TIGHT)
    assert solution.values["level"] == pytest.approx(3600 * (87.6 + 50), rel=1e-3)
    assert len(solution.times) < 200
    assert "the steps miss 100% of the variation" in str(advice(write_job(tmp_path, job)))


@pytest.mark.parametrize(
    ("table", "end", "message"),
    [
        (
            "t,rain\n0,1\n1,NA\n2,1\n",
            2,
            "line 3: there is a gap: rain has no value at .*max_gap = 2",
        ),
        ("t,rain\n0,1\n2,1\n", 3, "the job needs .*3, but the rows go from .*0 to .*2"),
        (DATED, 90000, "the job needs .*2024-03-02.01:00"),
        ("t,a,b\n0,1,1\n2,1,1\n", 2, "rain"),
    ],
)
def test_a_table_that_does_not_serve_is_named(tmp_path, table, end, message):
    with pytest.raises(InputError, match=f"series.rain: .*{message}"):
        FullOrderModel(tank(tmp_path, table, {"end": end, "steps": 2}))


def test_rows_beyond_the_period_get_a_warning(tmp_path):
    job = tank(tmp_path, "t,rain\n0,1\n1,2\n2,1\n3,5\n", {"end": 4, "steps": 8}, period=2)
    assert "1 row(s) lie beyond the period of 2" in str(advice(write_job(tmp_path, job)))


@pytest.mark.slow
def test_a_schedule_that_is_read_back_as_a_series_gives_the_same_state(tmp_path):
    tables = {
        "mesh": line(8),
        "equation": {"diffusion": 0.1, "velocity": ["cos(3*t)"]},
        "dirichlet": [{"on": "all", "value": 0}],
        "control": {"actuators": ["x"]},
        "objective": {"target": 1, "alpha": 0.01},
        "time": {"start": 2, "end": 3, "steps": 7},
    }
    best = wrom_json("solve", write_job(tmp_path, tables), "--schedule", tmp_path / "plan.csv")
    series = {"a": {"file": str(tmp_path / "plan.csv"), "column": "amplitude_1", "between": "hold"}}
    found = values(tables | {"series": series, "control": {"given": "a*x"}})
    assert found["state_l2"] == pytest.approx(best["state_l2"], rel=1e-8)


def test_definitions_build_on_each_other():
    job = forward(
        line(4),
        {"diffusion": "soft", "velocity": "wind", "source": "2*soft + wind_x*(1 - 2*x)"},
        parameters={"k": {"range": [1, 2]}},
        definitions={"half": "k/2", "soft": "half^2", "wind": ["half*x"], "bump": "x*(1 - x)"},
        dirichlet=[{"on": "all", "value": "bump + k"}],
        outputs={"c": {"field": "state", "at": [0.3]}},
    )
    assert values(job, [1.5])["c"] == pytest.approx(1.71, rel=1e-10)


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        ({"a": "b", "b": "a"}, "definitions.a"),
        ({"a": "nothing"}, "definitions.a: unknown name 'nothing'"),
        ({"a": 1, "k": 2}, "k"),
        ({"a0": "x", **{f"a{k + 1}": f"sin(a{k}) + cos(a{k})" for k in range(90)}}, "limit"),
    ],
    ids=["loop", "unknown", "taken", "huge"],
)
def test_bad_definitions_are_named(definitions, message):
    job = forward(line(), {"diffusion": 1, "reaction": 1, "source": [*definitions][-1]})
    with pytest.raises(InputError, match=message):
        FullOrderModel(job | {"definitions": definitions, "parameters": {"k": {"range": [1, 2]}}})


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "cells"), [("bp", 8), ("xdmf", 8), ("bp", 2)])
def test_a_solve_goes_on_from_an_earlier_ones_last_state(tmp_path, suffix, cells):
    """A mode decays as exp(-2π² γ t). The second job may start from a coarser mesh."""
    tables = forward(
        {"box": [[0, 0], [1, 1]], "cells": [8, 8]},
        {"diffusion": "0.02*t"},
        dirichlet=[{"on": "all", "value": 0}],
        time={"start": 1, "end": 2, "steps": 20, "initial": "sin(pi*x)*sin(pi*y)"},
        outputs={"c": {"field": "state", "at": [0.5, 0.5], "time": "final"}},
    )
    wrom_command("solve", write_job(tmp_path, tables), "--fields", tmp_path / f"a.{suffix}")
    tables["time"] |= {"start": 2, "end": 3, "initial": {"file": str(tmp_path / f"a.{suffix}")}}
    found = values(tables, (), f"mesh.cells=[{cells}, {cells}]", "accuracy.absolute={c=2e-4}")
    assert found["c"] == pytest.approx(np.exp(-0.16 * np.pi**2), abs=5e-4)


def test_a_flow_from_a_series_of_fields_is_that_of_its_formula(tmp_path):
    mesh, times = box_mesh([[0, 0], [1, 1]], [5, 5]), np.linspace(0, 1, 21)
    path = write_flow_series(tmp_path, mesh, times, lambda x, y, t: (1 - 2 * t + y * t, x * t))
    job = forward(
        {"box": [[0, 0], [1, 1]], "cells": [5, 5]},
        {"diffusion": 0.05, "velocity": "wind", "source": 1},
        series={"wind": {"file": str(path)}},
        dirichlet=[{"on": "all", "value": 0}],
        time={"end": 1, "steps": 8},
    )
    true = values(job, (), "equation.velocity=['1 - 2*t + y*t', 'x*t']")
    with pytest.warns(UserWarning, match="its 21 instants are compressed to 2 fields"):
        assert FullOrderModel(job).solve().values["cost"] == pytest.approx(true["cost"], rel=2e-3)
