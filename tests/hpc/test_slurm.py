"""Batch scripts, and a real private cluster where SLURM is installed."""

import contextlib
import json
import os
import signal
import subprocess
import time

import pytest

import kills
from cluster import private_cluster
from support import (
    CHANNEL,
    ROOT,
    UNSTEADY,
    has_open_mpi,
    read_csv,
    write_job,
    wrom_command,
    wrom_json,
)
from wrom import InputError
from wrom_hpc.cluster import slurm
from wrom_hpc.launch import WROM, environment_for_ranks

AWKWARD = 'it\'s a "job" $(touch ran) #1 100%'


@pytest.fixture(scope="module")
def cluster():
    with private_cluster():
        yield


def state(job):
    text = subprocess.check_output(["scontrol", "--oneliner", "show", "job", job], text=True)
    return dict(word.split("=", 1) for word in text.split() if "=" in word)


def wait_for(condition, seconds=400):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def finish(job):
    wait_for(lambda: state(job)["JobState"] in ("COMPLETED", "FAILED", "TIMEOUT", "CANCELLED"))
    assert state(job)["JobState"] == "COMPLETED"


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("5", 300), ("5:30", 330), ("1:00:05", 3605), ("2-3", 183600), ("1-0:01", 86460)],
)
def test_time_limits(text, seconds):
    assert slurm.limit_in_seconds(text) == seconds


@pytest.mark.parametrize(
    "site",
    [
        slurm.SlurmSettings("soon"),
        slurm.SlurmSettings("5", partition="a\ntouch ran"),
        slurm.SlurmSettings("5", options=["x;y=1"]),
    ],
)
def test_what_cannot_be_quoted_is_refused(site):
    with pytest.raises(InputError):
        slurm.script(site, {}, [])


@pytest.mark.slow
def test_a_dry_run_prints_a_script_whose_words_stay_words(tmp_path):
    job = write_job(tmp_path, CHANNEL, name=AWKWARD)
    flags = (
        "--launcher",
        "printf '%s\\n'",
        "--setup",
        "echo ready",
        "--set",
        "equation.source=2*x > 1",
    )
    script = wrom_command(
        "submit", job, "--dry-run", "--nodes", 2, "--tasks", 8, *flags, cwd=tmp_path
    ).stdout
    assert "#SBATCH --nodes=2\n#SBATCH --ntasks=8\n" in script
    with subprocess.Popen(
        ["bash", "-c", script], stdout=subprocess.PIPE, text=True, process_group=0
    ) as shell:
        words = shell.communicate()[0].splitlines()
    with contextlib.suppress(ProcessLookupError):  # the timer's sleep, which SLURM would end
        os.killpg(shell.pid, signal.SIGKILL)
    assert words[:7] == ["ready", *WROM, "run", str(job), "--set=equation.source=2*x > 1"]
    assert list(tmp_path.iterdir()) == [job]
    assert (
        "alpha"
        in wrom_command("submit", job, "--set", "objective.alpha=0", status=2, cwd=tmp_path).stderr
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("restarts", "stores", "expected"), [(0, 1, "requeue 7\n"), (1, 1, ""), (0, 0, "")]
)
def test_a_job_that_outlasts_its_warning_is_requeued_if_it_got_somewhere(
    tmp_path, restarts, stores, expected
):
    (tmp_path / "snapshots").mkdir()
    stand_in = "scontrol() { echo $* >&3; }; exec 3>&1; SLURM_JOB_ID=7"
    work = f"sleep 0.05; echo solve >{tmp_path}/snapshots/0001-00000.journal; " * stores + "sleep 3"
    script = "\n".join([stand_in, *slurm.requeueing(work, 1, 2, tmp_path)])
    env = os.environ | {"SLURM_RESTART_COUNT": str(restarts)}
    assert subprocess.check_output(["bash", "-c", script], text=True, env=env) == expected


@pytest.mark.parametrize(
    ("written", "counts"),
    [
        ("shared/round-0123-4.npz", True),
        ("shared/adaptation/levels.json", True),
        ("shared/mesh.msh", False),  # Every attempt writes this again.
    ],
)
def test_the_search_for_a_shared_control_counts_as_getting_somewhere(tmp_path, written, counts):
    (tmp_path / written).parent.mkdir(parents=True)
    (tmp_path / written).write_text("stored")
    [advanced] = [k for k in slurm.requeueing("", 1, 2, tmp_path) if k.startswith("advanced()")]
    done = subprocess.run(["bash", "-c", f"began=0; {advanced}; advanced"], capture_output=True)
    assert (done.returncode == 0) == counts


@pytest.mark.parametrize(
    ("vendor", "wheel", "start"),
    [
        ("MPICH", True, "srun --mpi=pmi2 --kill-on-bad-exit=1"),
        ("MPICH", False, "srun --kill-on-bad-exit=1"),
        ("Cray MPICH", True, "srun --kill-on-bad-exit=1"),
    ],
)
def test_only_the_wheel_is_forced_to_a_plug_in(monkeypatch, vendor, wheel, start):
    from wrom.base.stack import MPI

    monkeypatch.setattr(MPI, "get_vendor", lambda: (vendor, (8, 1, 0)))
    monkeypatch.setattr(slurm, "uses_the_wheel", lambda: wheel)
    assert slurm.launcher(slurm.SlurmSettings("5")) == start


def test_open_mpi_may_oversubscribe_only_outside_an_allocation(monkeypatch):
    policy = "PRTE_MCA_rmaps_default_mapping_policy"
    for name in (policy, "SLURM_JOB_ID"):
        monkeypatch.delenv(name, raising=False)
    assert policy in environment_for_ranks()
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert policy not in environment_for_ranks()


@pytest.mark.skipif(has_open_mpi(), reason="it breaks MPI by a setting of MPICH's")
def test_submitting_where_mpi_may_not_start(tmp_path):
    job, env = write_job(tmp_path, CHANNEL), {"MPIR_CVAR_CH4_NETMOD": "none-such"}
    done = wrom_command("submit", job, "--dry-run", env=env, cwd=tmp_path)
    assert "MPI does not start here" in done.stderr and "--mpi=pmi2" in done.stdout
    wrong = wrom_command(
        "submit", job, "--dry-run", "--set", "mesh.cels=1", env=env, status=2, cwd=tmp_path
    )
    assert "unknown key" in wrong.stderr


@pytest.mark.slow
@pytest.mark.slurm
def test_flags_beat_the_environment_and_a_killed_job_ends_and_can_be_requeued(tmp_path, cluster):
    job = write_job(tmp_path, UNSTEADY, training={"samples": 20_000})
    env = {"SBATCH_TIMELIMIT": "50", "SBATCH_PARTITION": "other", "SBATCH_ACCOUNT": "theirs"}
    flags = ("--tasks", 2, "--time", 20, "--partition", "main", "--account", "mine", "--no-report")
    number = wrom_json("submit", job, *flags, env=env, cwd=tmp_path)["job_id"]
    assert [state(number)[key] for key in ("TimeLimit", "Account")] == ["00:20:00", "mine"]
    folder = tmp_path / "job-run"
    wait_for(lambda: kills.stored(folder) > 0 or state(number)["JobState"] == "FAILED")
    os.kill(int((folder / ".wrom-lock").read_text().split()[1]), signal.SIGKILL)
    wait_for(lambda: state(number)["JobState"] == "FAILED")
    assert state(number)["Restarts"] == "0"

    # Under the same number, it must not meet what the killed ranks left on the node.
    write_job(tmp_path, UNSTEADY)
    subprocess.run(["scontrol", "requeue", number], check=True)
    finish(number)
    assert state(number)["Restarts"] == "1"


@pytest.mark.slow
@pytest.mark.slurm
def test_a_job_is_stopped_by_its_signal_requeued_and_finishes(tmp_path, cluster):
    job = write_job(tmp_path, UNSTEADY, name=AWKWARD, training={"samples": 90_000})
    folder = tmp_path / AWKWARD
    # The first attempt is too long for its time limit on any machine; the second is made short.
    # SLURM signals up to 30 s early: this leaves the ranks 10 s to start and listen.
    flags = ("--tasks", 2, "--time", 3, "--warning", 140, "--account", AWKWARD, "--no-report")
    number = wrom_json("submit", job, "-o", folder, *flags, cwd=tmp_path)["job_id"]
    wait_for(lambda: (folder / "job.toml").exists() or state(number)["JobState"] == "FAILED")
    write_job(tmp_path, UNSTEADY, name=AWKWARD)
    wait_for(lambda: state(number)["Restarts"] == "1" or state(number)["JobState"] == "FAILED")
    finish(number)
    [log] = tmp_path.glob("*.out")
    cause = "" if has_open_mpi() else "SIGUSR1"  # Without a job step, the run's own clock stops it.
    assert f"stopped by {cause}" in log.read_text() and not (tmp_path / "ran").exists()
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["state"], summary["ranks"]) == ("finished", 2)
    assert kills.stored(folder) >= 19


@pytest.mark.slow
@pytest.mark.slurm
def test_plain_srun_is_caught(tmp_path, cluster):
    words = ["srun", "-n", "2", *WROM, "run", write_job(tmp_path, CHANNEL)]
    done = subprocess.run(words, capture_output=True, text=True, cwd=tmp_path, timeout=300)
    assert done.returncode == 2 and done.stderr.count("unconnected copies") == 1


@pytest.mark.slow
@pytest.mark.slurm
def test_the_points_of_one_solve_as_jobs(tmp_path, cluster):
    flags = ("--ranks", "1,2", "--mode", "weak-mesh", "--cells-per-rank", 400, "--slurm")
    finish(wrom_json("scale", write_job(tmp_path, CHANNEL), *flags, cwd=tmp_path)["job_ids"][-1])
    rows = read_csv(tmp_path / "job-scaling/weak-mesh.csv")
    assert [int(row["cells"]) for row in rows] == pytest.approx([400, 800], rel=0.02)


@pytest.mark.slow
@pytest.mark.slurm
def test_scaling_points_as_jobs_and_the_shipped_scripts(tmp_path, cluster):
    job = write_job(tmp_path, CHANNEL)
    flags = ("--ranks", "1,2", "--mode", "strong", "--slurm")
    finish(wrom_json("scale", job, *flags, cwd=tmp_path)["job_ids"][-1])
    assert {row["ranks"] for row in read_csv(tmp_path / "job-scaling/scaling.csv")} == {"1", "2"}
    for script, *words in (("run", "--no-report"), ("scale", "--mode", "weak")):
        sbatch = ["sbatch", "--parsable", ROOT / f"jobs/{script}.sbatch", job, *words]
        finish(subprocess.check_output(sbatch, text=True, cwd=tmp_path).strip())
    assert json.loads((tmp_path / "job-run/summary.json").read_text())["ranks"] == 2
    assert read_csv(tmp_path / "job-scaling/scaling.csv")[-1]["solves"] == "38"
