"""A model in its users' loops: single calls, gradients, batches of fields, and a server."""

import http.client
import json
import socket
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import get_context
from urllib.parse import urlsplit
from urllib.request import urlopen

import numpy as np
import pytest

import wrom
from support import (
    CHANNEL,
    FIXTURES,
    gradient_by_differences,
    need_peer,
    serving,
    write_job,
    wrom_command,
)
from wrom.native import _kernel
from wrom_hpc import ReducedFields, load_fields, run_job

POINTS = np.array([[35.0, 0.9], [120.0, 1.1], [190.0, 1.35]])
CHOICES = [{}, {"modes": 1}, {"modes": 7, "spaces": "compact", "method": "offline-only"}]


@pytest.mark.parametrize("instructions", _kernel.instruction_sets())
def test_the_kernel_gives_one_point_what_numpy_gives_many(trained, instructions):
    model = wrom.load_model(trained)
    _kernel.use(instructions)
    try:
        for choice in CHOICES:
            many = model.evaluate(POINTS, **choice)
            key = [choice.get(name) for name in ("modes", "spaces", "method")]
            single_point = model._trained._variant(*key).single_point
            named = dict(zip(model.parameters[::-1], POINTS[1, ::-1], strict=True))
            for given in (POINTS[1], [120, 1.1], (120.0, 1.1), named):
                one = single_point(given)
                assert list(one) == list(many)
                for name, values in many.items():
                    close = 1e-3 if "error" in name else 1e-9  # a residual loses digits
                    assert one[name] == pytest.approx(values[1], rel=close, nan_ok=True), name
    finally:
        _kernel.use(_kernel.instruction_sets()[0])


def test_other_forms_of_a_point_take_the_general_path(trained):
    model = wrom.load_model(trained)
    cost = model.evaluate([120, 1.25])["cost"]
    for given in (
        np.float32([120, 1.25]),
        np.array([120, 0, 1.25])[::2],
        np.array([120, 1.25], ">f8"),
    ):
        assert model.evaluate(given)["cost"] == pytest.approx(cost, rel=1e-9)
    for given in ([120], [120, np.nan], [10**400, 1], b"ab", {"peclet": 120, "width": 1}, None):
        with pytest.raises(wrom.InputError):
            model.evaluate(given)
    with pytest.warns(wrom.OutOfRangeWarning):
        model.evaluate([120, 1.5])


def test_threads_and_processes_can_share_a_model(trained):
    model = wrom.load_model(trained)
    points = np.tile(POINTS, (100, 1))
    expected = [model.evaluate(point)["cost"] for point in points]
    with ThreadPoolExecutor(4) as pool:
        assert [each["cost"] for each in pool.map(model.evaluate, points)] == expected
    with get_context("spawn").Pool(1) as processes:
        assert processes.apply(model.evaluate, [points[0]])["cost"] == expected[0]


@pytest.mark.parametrize("choice", CHOICES)
def test_gradients_are_the_limits_of_differences(trained, choice):
    model = wrom.load_model(trained)
    many = model.gradient(POINTS, **choice)
    assert list(many) == ["cost", "state_l2", "control_l2", *model.outputs]
    for k, point in enumerate(POINTS):
        expected = gradient_by_differences(model, point, **choice)
        for name, one in model.gradient(point, **choice).items():
            size = np.abs(expected[name] * point).max()
            assert one * point == pytest.approx(expected[name] * point, abs=1e-5 * size), name
            assert many[name][k] * point == pytest.approx(one * point, abs=1e-7 * size)


def test_a_model_of_the_first_format_has_gradients():
    model = wrom.load_model(FIXTURES / "format-1")
    point = np.array([0.3 * low + 0.7 * high for low, high in model.ranges.values()])
    expected = gradient_by_differences(model, point)["cost"]
    assert model.gradient(point)["cost"] == pytest.approx(expected, rel=1e-5)


def test_fields_in_batches_match_single_and_full_order_ones(trained):
    many = ReducedFields(trained).evaluate(POINTS)
    one = load_fields(trained, POINTS[1])
    full = wrom.FullOrderModel(trained / "job.toml").fields(POINTS[1])
    for name in ("state", "control", "adjoint", "points"):
        batched, size = getattr(many, name), np.abs(getattr(full, name)).max()
        assert batched.shape == (3, *getattr(one, name).shape)
        assert batched[1] == pytest.approx(getattr(one, name), abs=1e-8 * size)
        assert batched[1] == pytest.approx(getattr(full, name), abs=1e-3 * size)
    assert (full.cells == many.cells).all()
    assert full.times == pytest.approx(many.times)


def test_the_real_client_gets_answers_and_derivatives(trained):
    need_peer("umbridge")
    import umbridge

    model, point = wrom.load_model(trained), [120.0, 1.1]
    answers, slopes = model.evaluate(point, 5), model.gradient(point)
    jacobian, sens = np.array(list(slopes.values())), np.linspace(-1, 1, len(slopes))
    with serving(trained) as url:
        assert url.startswith("http://127.0.0.1:")
        nonlocal_terms = umbridge.HTTPModel(url, "forward")
        assert (nonlocal_terms.get_input_sizes(), nonlocal_terms.get_output_sizes()) == (
            [2],
            [len(slopes)],
        )
        assert nonlocal_terms([point], {"modes": 5}) == [[answers[name] for name in slopes]]
        assert nonlocal_terms.gradient(0, 0, [point], list(sens)) == pytest.approx(sens @ jacobian)
        assert nonlocal_terms.apply_jacobian(0, 0, [point], [3, 1]) == pytest.approx(
            jacobian @ [3, 1]
        )
        assert not nonlocal_terms.supports_apply_hessian()
        with pytest.raises(Exception, match="one finite number for each of peclet, length"):
            nonlocal_terms([[1.0]])


def post(url, path, body):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=20)
    connection.request("POST", path, json.dumps(body) if isinstance(body, dict) else body)
    with connection.getresponse() as reply:
        found = reply.status, json.load(reply)
    connection.close()
    return found


def test_a_warning_is_a_header_and_whole_numbers_may_have_a_point(tmp_path):
    tables = CHANNEL | {"accuracy": {"check": False}, "test": {"samples": 1}}
    job = write_job(tmp_path, tables, training={"samples": 4}, reduction={"modes": 4})
    job.write_text(job.read_text().replace("length", "μ").replace(".μ]", '."μ"]'))
    run_job(job, tmp_path / "run", report=False, quiet=True)
    inside = {"name": "forward", "input": [[100, 1]], "outWrt": 0.0, "inWrt": 0.0}
    inside |= {"sens": [1], "vec": [1, 0], "config": {"modes": 3.0}}
    with serving(tmp_path / "run", "--output", "cost") as url:
        cost = wrom.load_model(tmp_path / "run").evaluate([100, 1], 3)["cost"]
        assert post(url, "/Evaluate", inside) == (200, {"output": [[cost]]})
        assert post(url, "/Evaluate", inside | {"config": {"modes": 2.5}})[0] == 400
        for path in ("/Evaluate", "/Gradient", "/ApplyJacobian"):
            for point, warns in (([100, 1.5], True), ([100, 1], False)):
                with urlopen(url + path, json.dumps(inside | {"input": [point]}).encode()) as reply:
                    assert list(json.load(reply)) == ["output"]
                    assert ("outside its range" in reply.headers.get("Wrom-Warning", "")) == warns


def test_a_bad_request_is_refused_and_the_server_goes_on():
    model = wrom.load_model(FIXTURES / "format-1")
    point = [high for _, high in model.ranges.values()]
    good = {"name": "mine", "input": [point], "outWrt": 0, "inWrt": 0, "sens": [1, 0]}
    bad = [
        ("/Evaluate", b"{", 400, "not JSON"),
        ("/Evaluate", b"\xff\xfe\xfd", 400, "not JSON"),
        ("/Evaluate", b"[" * 90_000, 400, "not JSON"),
        ("/Evaluate", b"[]", 400, "JSON object"),
        ("/Evaluate", b" " * 20_000_000, 413, "the limit is 100,000"),
        ("/Evaluate", iter([b"{}"]), 411, "Content-Length"),
        ("/Evaluate", good | {"name": "yours"}, 400, "named 'mine'"),
        ("/Evaluate", good | {"input": point}, 400, "one vector"),
        *(
            ("/Evaluate", good | {"input": [[value, *point[1:]]]}, 400, "finite number")
            for value in (np.nan, "1", True, [1], 10**400)
        ),
        ("/Evaluate", good | {"config": {"mode": 2}}, 400, "modes"),
        ("/Evaluate", good | {"config": {"modes": [2]}}, 400, "of type int"),
        ("/Evaluate", good | {"config": {"modes": 999}}, 400, "from 1 to"),
        ("/Gradient", good | {"inWrt": 1}, 400, "inWrt must be 0"),
        ("/Gradient", good | {"sens": [1, 1]}, 400, "no derivative"),
        ("/ApplyHessian", good, 400, "second derivatives"),
        ("/Evalute", good, 404, "/Evaluate"),
    ]
    flags = ("--name", "mine", "--output", "cost", "--output", "error_estimate")
    with serving(FIXTURES / "format-1", *flags) as url:
        address = urlsplit(url)
        with socket.create_connection((address.hostname, address.port)) as stalled:
            stalled.sendall(b"POST /Evaluate HTTP/1.1\r\nContent-Length: 50\r\n\r\n{")
            for path, body, status, words in bad:
                found, reply = post(url, path, body)
                assert found == status, words
                assert words in reply["error"]["message"]
            assert post(url, "/Gradient", good)[1]["output"] == list(model.gradient(point)["cost"])
        beyond = good | {"input": [[1.01 * each for each in point]]}
        assert list(post(url, "/Evaluate", beyond)[1]) == ["output"]
        taken = wrom_command("serve", FIXTURES / "format-1", "--port", address.port, status=2)
        assert "cannot listen" in taken.stderr
