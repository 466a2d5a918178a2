"""The reduced model against full-order solves, and its file."""

import hashlib
import io
import re
import struct
import subprocess
import sys

import numpy as np
import pytest

import wrom
import wrom_hpc
from support import CHANNEL, FIXTURES, ROOT, errors_of, write_job
from wrom import InputError, OutOfRangeWarning
from wrom.online.file import find_model, read_model
from wrom_hpc import load_fields
from wrom_hpc.fields import open_bases


@pytest.fixture(scope="module")
def model(trained):
    return wrom.load_model(trained)


@pytest.fixture(scope="module")
def full(trained):
    return wrom.FullOrderModel(trained / "job.toml")


@pytest.fixture(scope="module")
def roughness(model):
    """The accurate scheme's fields are sharper, so the same modes leave more of them."""
    return 50 if "cost_error" in model.keys else 1


@pytest.mark.slow
@pytest.mark.parametrize("spaces", ["aggregated", "compact"])
def test_answers_and_fields_match_the_full_order_solve(trained, model, full, spaces, roughness):
    at = {"length": 1.21, "peclet": 131.0}
    exact, found = full.solve(at), model.evaluate(at, spaces=spaces)
    for key in ("cost", "state_l2", "control_l2", *model.outputs):
        assert found[key] == pytest.approx(exact.values[key], rel=1e-6 * roughness), key
    fields, order = load_fields(trained, at, spaces=spaces), np.argsort(exact.vertices)
    assert fields.points == pytest.approx(exact.points[order])
    for name, values in exact.fields.items():
        assert (
            np.abs(getattr(fields, name) - values[:, order]).max()
            < 1e-5 * roughness * np.abs(values).max()
        )


def true_errors(trained, full, point, modes, spaces):
    """Formed directly from the fields, with the norms' own matrices."""
    assembled, point = full._assembled, np.array(point, dtype=float)
    model, time = read_model(trained), assembled.problem.time
    exact = assembled.solve(point).fields
    series = open_bases(find_model(trained), model, model.system(spaces), None).series
    steps = [fields for _, fields in series(model.truncated(modes, spaces), point)]
    to_stages, errors = np.linalg.inv(time.at_instants(np.eye(time.steps))), {}
    for name, product in assembled.discretization.functionals.products.items():
        gap = np.column_stack([each[name] for each in steps]) - exact[name]
        errors[name] = np.divide(*product.norms(np.array([gap, exact[name]]) @ to_stages))
    return errors


@pytest.mark.slow
@pytest.mark.parametrize("spaces", ["aggregated", "compact"])
def test_the_table_of_errors_holds_the_true_errors(trained, model, full, spaces):
    from wrom.sampling.rules import TEST_STREAM

    points = model._trained.space.draw(20, 0, TEST_STREAM)
    for modes in (3, 22):
        direct = [true_errors(trained, full, point, modes, spaces) for point in points]
        for field in direct[0]:
            key = ("tempered", "offline-online", spaces, "job", str(modes), field)
            worst = max(each[field] for each in direct)
            assert errors_of(trained, "max")[key] == pytest.approx(worst, rel=1e-4)


def test_offline_online_follows_the_projection_and_offline_only_does_not(trained, roughness):
    errors = errors_of(trained)
    for field in ("state", "control", "adjoint"):
        best, online, only = (
            errors["tempered", method, spaces, "job", "22", field]
            for method, spaces in (
                ("projection", "pod"),
                ("offline-online", "aggregated"),
                ("offline-only", "aggregated"),
            )
        )  # fmt: skip
        assert online < 10 * best < 1e-5 * roughness and only > max(1e-2 / roughness, 100 * online)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::wrom.OutOfRangeWarning")
def test_the_estimate_on_fresh_and_far_points(trained, model, full):
    for point in [*model._trained.space.uniform().draw(6, 99), [3, 1], [100, 4], [1e4, 0.3]]:
        for modes in (4, 22):
            true = max(true_errors(trained, full, point, modes, "aggregated").values())
            assert 0.1 < model.evaluate(point, modes)["error_estimate"] / true < 10


def test_batches_equal_single_calls(model):
    points = model._trained.space.draw(19, 5)
    by_rows = model.evaluate(points, 9)
    by_names = model.evaluate({"length": points[:, 1], "peclet": points[:, 0]}, 9)
    for k, point in enumerate(points):
        for key, value in model.evaluate(point, 9).items():
            assert isinstance(value, float)
            assert by_rows[key][k] == by_names[key][k] == pytest.approx(value, rel=1e-7)


def test_bad_arguments(model):
    with pytest.warns(OutOfRangeWarning, match=r"length = 2 lies outside its range \[0.8, 1.4\]"):
        model.evaluate([100, 2])
    for arguments, cause in (
        (({"peclet": 100},), "no value is given for length"),
        (({"peclet": 100, "lenght": 1},), "did you mean 'length'"),
        (([100, np.nan],), "not a finite number"),
        (([1, 2, 3],), "shape"),
        (([100, 1], 23), "from 1 to 22"),
        (([100, 1], 2.5), "whole number"),
    ):
        with pytest.raises(InputError, match=cause):
            model.evaluate(*arguments)


def test_evaluating_needs_nothing_but_numpy(trained):
    script = (
        "import sys, wrom\n"
        f"print(wrom.load_model({str(trained)!r}).evaluate([100, 1])['cost'])\n"
        "print(*{name.partition('.')[0] for name in sys.modules})"
    )
    cost, *loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    heavy = {"mpi4py", "petsc4py", "slepc4py", "dolfinx", "adios2", "scipy", "pydantic"}
    assert float(cost) > 0 and not heavy & set(loaded)


def test_damaged_and_newer_files_are_refused(trained, tmp_path):
    data, path = (trained / "models/tempered.wrom").read_bytes(), tmp_path / "m.wrom"
    spots = [5, 20, *np.random.default_rng(0).integers(44, len(data), 10)]
    flipped = [data[:k] + bytes([data[k] ^ 1]) + data[k + 1 :] for k in spots]
    for content, cause in (
        *((each, "damaged") for each in (*flipped, data[:-1], data[:10], data + b"\0")),
        (data[:8] + struct.pack("<I", 4) + data[12:], "format 4, newer"),
        (data[:8] + struct.pack("<I", 1) + data[12:], "damaged"),
        (b"", "not a wrom model"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            wrom.load_model(path)


def test_a_pickle_inside_a_model_is_never_loaded(trained, tmp_path):
    class Touches:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    buffer = io.BytesIO()
    np.savez(buffer, description=np.array([Touches()], dtype=object))
    header = (trained / "models/tempered.wrom").read_bytes()[:12]
    (tmp_path / "m.wrom").write_bytes(
        header + hashlib.sha256(buffer.getvalue()).digest() + buffer.getvalue()
    )
    with pytest.raises(InputError, match="damaged"):
        wrom.load_model(tmp_path / "m.wrom")
    assert not (tmp_path / "ran").exists()


def test_the_public_names_are_those_of_the_manual(tmp_path):
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    full = wrom.FullOrderModel(write_job(tmp_path, CHANNEL))
    holders = (full, full.solve([100, 1]), wrom.load_model(FIXTURES / "format-1"))
    names = [name for each in holders for name in dir(each) if not name.startswith("_")]
    assert {"evaluate", "solve", "fields"} < set(names)
    for name in (*names, *wrom.__all__, *wrom_hpc.__all__):
        assert re.search(rf"[`.]{name}[`(]", manual), name
