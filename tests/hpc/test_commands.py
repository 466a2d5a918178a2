"""The command line, in real processes."""

import csv
import io
import json
import os
import pty
import subprocess

import numpy as np
import pytest

import wrom
from support import CHANNEL, ROOT, UNSTEADY, command, read_csv, write_job, wrom_command, wrom_json
from wrom_hpc import load_fields, run_job
from wrom_hpc.launch import environment_for_children
from wrom_hpc.store.adios import adios2

AT = ("--at", "peclet=120", "--at", "length=1.3")


def read_vtx(path, name):
    """Through ADIOS2's own reader. Vertices come sorted by position."""
    with adios2.FileReader(str(path)) as reader:
        assert name in str(reader.read_attribute("vtk.xml"))
        steps = range(reader.num_steps())
        times, points, values = (
            np.array([reader.read(key, step_selection=[k, 1]) for k in steps])
            for key in ("step", "geometry", name)
        )
    order = np.lexsort(points[0].round(9).T)
    return times.ravel(), points[0, order, :2], values.reshape(len(steps), -1)[:, order]


def at_vertices(values, degree):
    """Of `read_vtx`'s values on the 12 by 6 box."""
    grid = values.reshape(len(values), 6 * degree + 1, 12 * degree + 1)
    return grid[:, ::degree, ::degree].reshape(len(values), -1)


def test_new_lists_writes_and_never_overwrites(tmp_path):
    assert {"graetz-steady", "run.sbatch"} < set(wrom_json("new")["examples"])
    assert wrom_command("new", "pollutant", cwd=tmp_path, ranks=2).stdout.count("wrote") == 1
    assert (tmp_path / "channel.msh").read_bytes() == (
        ROOT / "jobs/earlier/channel.msh"
    ).read_bytes()
    (tmp_path / "pollutant.toml").write_text("mine")
    assert "already exists" in wrom_command("new", "pollutant", cwd=tmp_path, status=2).stderr
    assert (tmp_path / "pollutant.toml").read_text() == "mine"
    assert "did you mean 'duct'" in wrom_command("new", "dukt", status=2).stderr


@pytest.mark.slow
def test_check_forecasts_what_a_run_then_uses(tmp_path):
    job = write_job(
        tmp_path, UNSTEADY, mesh={"box": [[0, 0], [2, 1]], "cells": [48, 24]}, time={"steps": 10}
    )
    forecast = wrom_json("check", job, ranks=2)
    assert (forecast["unknowns"], forecast["solves"]) == (3 * 49 * 25 * 10, 19)
    assert list(tmp_path.iterdir()) == [job]
    done = wrom_command("run", job, cwd=tmp_path, ranks=2)
    assert done.stderr.count("snapshots: 14 of 14") == 1 and "\x1b" not in done.stderr
    assert done.stdout.count("offline-online") == 1
    used = sum(path.stat().st_size for path in (tmp_path / "job-run").rglob("*") if path.is_file())
    assert 0.5 < forecast["disk_bytes"] / used < 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["check", "run"])
def test_a_reader_that_leaves_stops_no_command(tmp_path, name):
    reader, writer = os.pipe()
    os.close(reader)
    words, env = command(name, write_job(tmp_path, CHANNEL)), environment_for_children()
    done = subprocess.run(words, stdout=writer, stderr=writer, cwd=tmp_path, env=env)
    os.close(writer)
    assert done.returncode == 0
    assert (tmp_path / "job-run" / "report.html").exists() == (name == "run")


@pytest.mark.slow
def test_a_terminal_gets_a_bar_even_through_mpiexec(tmp_path):
    screen, terminal = pty.openpty()
    words = command("run", write_job(tmp_path, CHANNEL), "--no-report", ranks=2)
    env = environment_for_children() | {"TERM": "xterm"}
    with subprocess.Popen(
        words, stdin=subprocess.DEVNULL, stdout=terminal, stderr=terminal, cwd=tmp_path, env=env
    ):
        os.close(terminal)
        shown = b""
        try:
            while chunk := os.read(screen, 4096):
                shown += chunk
        except OSError:  # the last writer has closed it
            os.close(screen)
    assert b"\x1b[" in shown and b"/14" in shown


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("run", "--set", "equation.difusion=1"), "job.toml: equation.difusion: unknown key"),
        (("run", "--ranks-per-solve", "3"), "--ranks-per-solve must lie between 1 and the 2"),
        (("solve", "--at", "peclet=100"), "--at: no value is given for length"),
        (("check", "--frobnicate"), "unrecognized arguments"),
    ],
)
def test_bad_input_gets_one_message_from_two_ranks(tmp_path, words, cause):
    job = write_job(tmp_path, CHANNEL)
    done = wrom_command(words[0], job, *words[1:], ranks=2, status=2, cwd=tmp_path)
    assert done.stderr.count("error:") == 1 and cause in done.stderr and not done.stdout
    assert list(tmp_path.iterdir()) == [job]


def test_unconnected_copies_are_noticed(tmp_path):
    env = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"}
    done = wrom_command("run", write_job(tmp_path, CHANNEL), env=env, status=2, cwd=tmp_path)
    assert "4 unconnected copies" in done.stderr and "srun --mpi=pmi2" in done.stderr


@pytest.mark.slow
def test_solve_and_eval_agree_and_write_the_same_fields(trained, tmp_path):
    noisy = ("--set", "solver.petsc.kkt_ksp_monitor=")
    full = wrom_json(
        "solve", trained / "job.toml", *AT, *noisy, "--fields", tmp_path / "f.bp", ranks=2
    )
    reduced = wrom_json("eval", trained, *AT, "--fields", tmp_path / "r.bp")
    degree = 2 if reduced.pop("cost_error", None) else 1
    assert reduced.pop("error_estimate") < 1e-4 and full["iterations"] > 1
    # The accurate scheme's fields are sharper, so the same modes leave more of them.
    assert reduced == pytest.approx(
        {key: full[key] for key in reduced}, rel=1e-6 * 50 ** (degree - 1), abs=1e-7 * (degree - 1)
    )
    arrays = load_fields(trained, [120, 1.3])
    order = np.lexsort(arrays.points.round(9).T)
    for name in ("state", "control", "adjoint"):
        for path in ("f.bp", "r.bp"):
            times, points, values = read_vtx(tmp_path / path, name)
            assert len(points) == (12 * degree + 1) * (6 * degree + 1)
            points, values = at_vertices(points.T, degree).T, at_vertices(values, degree)
            assert times == pytest.approx([0.3, 0.6, 0.9, 1.2, 1.5])
            assert points == pytest.approx(arrays.points[order]) and points.max() == pytest.approx(
                2.3
            )
            assert values == pytest.approx(getattr(arrays, name)[:, order], abs=1e-4)
    assert (
        "no ADIOS2 file"
        in wrom_command("eval", trained, *AT, "--fields", tmp_path, status=2).stderr
    )


def test_eval_of_a_table_from_a_copied_model(trained, tmp_path):
    (tmp_path / "m.wrom").write_bytes((trained / "models/tempered.wrom").read_bytes())
    (tmp_path / "p.csv").write_text("Length;Peclet\n1,1;50\n1,2;500\n", encoding="utf-16")
    done = wrom_command("eval", "m.wrom", "--points", "p.csv", "--modes", 7, cwd=tmp_path, ranks=2)
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    expected = wrom.load_model(trained).evaluate([50, 1.1], 7) | {"peclet": 50, "length": 1.1}
    assert len(rows) == 2 and {k: float(v) for k, v in rows[0].items()} == pytest.approx(expected)
    assert done.stderr.count("peclet = 500 lies outside") == 1
    done = wrom_command(
        "eval", "m.wrom", *AT, "--modes", 1, "--fields", "f.bp", cwd=tmp_path, status=2
    )
    assert "the model is poor here" in done.stderr
    assert "need the run's bases" in done.stderr


def test_an_outputs_name_is_no_formula_in_a_table(tmp_path):
    job = write_job(tmp_path, CHANNEL, outputs={'=1+1,"x"': {"field": "state"}})
    run_job(job, tmp_path / "run", report=False, quiet=True)
    done = wrom_command("eval", tmp_path / "run", "--points", tmp_path / "run/samples.csv")
    assert '\'=1+1,"x"' in next(csv.reader(io.StringIO(done.stdout)))


@pytest.mark.slow
def test_uq_on_two_ranks_with_its_fields(trained, tmp_path):
    from wrom.sampling.rules import STATISTICS_STREAM

    flags = (
        "--samples",
        12,
        "--seed",
        4,
        "--exceed",
        "outlet=0.3",
        "--histograms",
        tmp_path / "h.svg",
    )
    found = wrom_json("uq", trained, *flags, "--fields", tmp_path / "u.bp", ranks=2)
    model = wrom.load_model(trained)
    points = model._trained.space.draw(12, 4, STATISTICS_STREAM, 0, 0)
    answers = model.evaluate(points)
    assert found["cost"]["mean"] == pytest.approx(answers["cost"].mean())
    assert found["outlet"]["exceedance"][0]["probability"] == (answers["outlet"] > 0.3).mean()
    fields = [load_fields(trained, point) for point in points]
    order = np.lexsort(fields[0].points.round(9).T)
    for name in ("state", "control"):
        samples = np.array([getattr(each, name)[:, order] for each in fields])
        mean, variance = (
            at_vertices(
                read_vtx(tmp_path / "u.bp", f"{name}_{moment}")[2], 1 + ("cost_error" in found)
            )
            for moment in ("mean", "variance")
        )
        assert mean == pytest.approx(samples.mean(axis=0))
        assert variance == pytest.approx(samples.var(axis=0, ddof=1))
    assert "<svg" in (tmp_path / "h.svg").read_text()
    assert "Sobol" in wrom_command("uq", trained, "--samples", 50).stdout


@pytest.mark.slow
def test_doctor_passes_a_sound_stack_and_fails_a_broken_one(tmp_path):
    assert all(each["ok"] for each in wrom_json("doctor", ranks=2, cwd=tmp_path)["checks"].values())
    broken = {"PETSC_OPTIONS": "-direct_pc_type jacobi"}
    done = wrom_command("doctor", "--json", env=broken, status=1, cwd=tmp_path)
    assert [name for name, each in json.loads(done.stdout)["checks"].items() if not each["ok"]] == [
        "MUMPS"
    ]
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_local_scaling_study(tmp_path):
    crowd = len(os.sched_getaffinity(0)) + 1
    ranks = "1,2,3" if crowd == 3 else "1,2"
    wrom_command(
        "scale", write_job(tmp_path, CHANNEL), "--ranks", ranks, "--mode", "weak", cwd=tmp_path
    )
    rows = [
        row for row in read_csv(tmp_path / "job-scaling/scaling.csv") if row["stage"] == "total"
    ]
    assert [int(row["solves"]) for row in rows] == [19 * int(row["ranks"]) for row in rows]
    assert [row["oversubscribed"] for row in rows] == [
        str(int(row["ranks"]) >= crowd) for row in rows
    ]
    assert float(rows[1]["efficiency"]) == pytest.approx(
        float(rows[0]["seconds"]) / float(rows[1]["seconds"])
    )
    assert (tmp_path / "job-scaling/weak-1.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("own", [None, "core"])
def test_a_scaling_study_lets_open_mpi_oversubscribe_unless_told_otherwise(tmp_path, own):
    policy = "PRTE_MCA_rmaps_default_mapping_policy"
    launcher = f"env -u {policy}" if own is None else f"env {policy}={own}"
    flags = ("--ranks", 1, "--launcher", f"sh -c 'printenv {policy}; exit 3'")
    words = [*launcher.split(), *command("scale", write_job(tmp_path, CHANNEL), *flags)]
    subprocess.run(words, cwd=tmp_path, capture_output=True)
    assert (tmp_path / "job-scaling/strong-1x1.log").read_text().split() == [
        own or ":oversubscribe"
    ]


def test_the_cost_model_recovers_a_known_law():
    from wrom_hpc.cluster.cost_model import project

    laws = {
        "setup": lambda p: 2.0,
        "snapshots": lambda p: 50 / p,
        "pod": lambda p: 8 / p + 0.3 * np.log2(p),
    }
    rows = [
        {"mode": "strong", "ranks": p, "ranks_per_solve": 1, "solves": 256, "stage": stage}
        | {"seconds": 99 if p == 8 else law(p), "oversubscribed": p == 8}
        for p in (1, 2, 4, 8)
        for stage, law in laws.items()
    ]
    last = {row["stage"]: row for row in project(rows) if row["ranks"] == 1024}
    assert last["total"]["seconds"] == pytest.approx(2 + 50 / 128 + laws["pod"](1024))
    assert (last["total"]["limiting_stage"], last["total"]["kind"]) == ("pod", "projection")
    assert project(rows[:3]) == []


@pytest.mark.slow
def test_a_solve_that_fits_no_rank_gets_a_group(tmp_path):
    job = write_job(tmp_path, UNSTEADY, mesh={"box": [[0, 0], [2, 1]], "cells": [160, 80]})
    roomy, tight = (wrom_json("check", job, "--ranks", 8, "--memory", k) for k in ("2G", "330M"))
    assert roomy["ranks_per_solve"] == 1 < tight["ranks_per_solve"] < 8
    assert tight["solve_memory_bytes"] < 330e6
