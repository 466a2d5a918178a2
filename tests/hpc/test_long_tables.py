"""`wrom eval --points` on tables that it works through piece by piece."""

import errno
import io
import json
import tracemalloc
import warnings
from contextlib import redirect_stdout

import numpy as np
import pytest

import wrom
from linear_problems import problem
from support import write_job
from wrom.base import limits
from wrom.sampling.tables import read_points
from wrom_hpc import run_job
from wrom_hpc.cli import column_file
from wrom_hpc.cli.arguments import build_parser
from wrom_hpc.cli.column_file import ColumnFile
from wrom_hpc.cli.commands import eval as eval_command
from wrom_hpc.tables import to_json

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    place = tmp_path_factory.mktemp("actuators")
    study = {"training": {"samples": 4}, "reduction": {"modes": 2}, "test": {"samples": 2}}
    job = write_job(place, problem(["actuators"], 2, True) | study, accuracy={"check": False})
    run_job(job, place / "run", report=False, quiet=True)
    return place / "run"


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(column_file, "_IN_MEMORY", 100)
    monkeypatch.setattr(column_file, "_AT_ONCE", 300)
    monkeypatch.setattr(eval_command, "_AMPLITUDES_AT_ONCE", 5000)
    monkeypatch.setattr("wrom.online.system._BATCH_NUMBERS", 1)


def table_of(path, rows):
    points = np.random.default_rng(0).uniform(0.5, 1.5, rows)
    np.savetxt(path, points, header="m", comments="")
    return points


def evaluate(stream, *words):
    with redirect_stdout(stream):
        arguments = build_parser().parse_args(["eval", *map(str, words)])
        eval_command.execute(arguments).printer(stream)


def test_pieces_add_up_to_the_whole_table(tmp_path, folder, small_pieces):
    points, model = table_of(path := tmp_path / "t.csv", 700), wrom.load_model(folder)
    with warnings.catch_warnings(record=True, action="always") as caught:
        evaluate(text := io.StringIO(), folder, "--points", path, "--schedule", tmp_path / "s.csv")
    evaluate(data := io.StringIO(), folder, "--points", path, "--json")
    columns, expected = json.loads(data.getvalue()), model.evaluate(points[:, None])
    header, *rows = (line.split(",") for line in text.getvalue().splitlines())
    assert header == list(columns) and columns["m"] == points.tolist()
    assert columns["cost"] == expected["cost"].tolist()
    amplitudes = np.array(rows, float)[:, 1 + len(expected) :]
    assert amplitudes == pytest.approx(model.amplitudes(points[:, None]).reshape(700, -1))
    applied = model.schedule(points[:, None]).values
    written = np.loadtxt(tmp_path / "s.csv", delimiter=",", skiprows=1)
    assert np.array_equal(written[:, 0], np.repeat(1 + np.arange(700), applied.shape[2]))
    assert written[:, 3:] == pytest.approx(applied.swapaxes(1, 2).reshape(len(written), -1))
    poor = expected["error_estimate"][expected["error_estimate"] > 0.01]
    [remark] = (str(each.message) for each in caught if "is poor" in str(each.message))
    assert f"at {len(poor)} of 700 points" in remark and f"reach {poor.max():.2g}" in remark


def test_json_is_printed_as_any_other(small_pieces):
    columns = {'a "μ"': np.arange(700) / 7, "b": np.resize([np.nan, -np.inf, 1e-300, -0.0], 700)}
    table = ColumnFile(700)
    for start in (0, 350):
        table.put(start, {name: each[start : start + 350] for name, each in columns.items()})
    table.print_json(text := io.StringIO())
    assert text.getvalue() == to_json({name: each.tolist() for name, each in columns.items()})


@pytest.mark.parametrize("flags", [["--json"], ["--schedule", "s.csv"]], ids=str)
def test_memory_grows_only_by_the_points(tmp_path, folder, small_pieces, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)

    def peak(rows):
        table_of("t.csv", rows)
        with open("out", "w") as stream:
            tracemalloc.start()
            try:
                evaluate(stream, folder, "--points", "t.csv", *flags)
                return tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()

    peak(10)  # loads the modules
    assert peak(3000) - peak(1000) < 2000 * 25  # the bytes of a row in the file


def test_an_error_leaves_no_half_of_any_table(tmp_path, folder, small_pieces, monkeypatch):
    table_of(path := tmp_path / "t.csv", 700)
    (schedule := tmp_path / "s.csv").write_text(earlier := "point,start,end,amplitude_1\n")
    words, text = (folder, "--points", path, "--schedule", schedule), io.StringIO()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("wrom.base.files.sync", full)
    with pytest.raises(OSError, match="No space"):
        evaluate(text, *words)
    path.write_text(path.read_text() + "x\n")
    with pytest.raises(wrom.InputError, match="line 702, column m: 'x'"):
        evaluate(text, *words)
    assert not text.getvalue() and schedule.read_text() == earlier
    assert {each.name for each in tmp_path.iterdir()} == {"s.csv", "t.csv"}


def test_an_endless_line_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_LINE_CHARACTERS", 50)
    (tmp_path / "t.csv").write_text("m\n1\n" + "1," * 40 + "\n2\n")
    with pytest.raises(wrom.InputError, match="line 3 has more than 50 characters"):
        read_points(tmp_path / "t.csv", ["m"])
