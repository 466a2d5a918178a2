"""A folder goes on after its manifest is damaged, and after a shared control's samples change."""

import json
import shutil
import tomllib

import pytest

import wrom
from support import ROOT, write_job
from wrom_hpc import Stopped, load_fields, run_job
from wrom_hpc.run import earlier, study
from wrom_hpc.tables import read_record, write_record

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LINEAR = tomllib.loads("""
parameters = { pe = { range = [20, 100] }, ang = { range = [0.2, 0.7] } }
mesh = { box = [[0, 0], [1, 1]], cells = [4, 4] }
equation = { diffusion = "1/pe", velocity = ["cos(ang)", "sin(ang)"] }
dirichlet = [{ on = "x == 0 or y == 0", value = "sin(pi*y)" }]
objective = { region = "x > 0.5", target = 0.5, alpha = 0.01 }
accuracy = { tolerance = 0.2 }
test = { samples = 2 }
""")
CHANGES = {
    "linear": {},
    "nonlinear": {"equation": {"source": "-0.1*state**3"}, "training": {"samples": 4}},
    "shared": {
        "control": {"lower": -0.5, "upper": 0.5, "shared": True},
        "training": {"rule": "halton", "samples": 4},
    },
}


def run(job, folder=None, *overrides, **options):
    return run_job(job, folder, overrides, report=False, quiet=True, **options)


def cost(folder):
    return wrom.load_model(folder).evaluate([50, 0.4])["cost"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Gives a copy of the finished run of a kind, which is made when it is first asked for."""
    store = tmp_path_factory.mktemp("finished")

    def copy(kind, folder):
        if not (store / kind).exists():
            run(write_job(store, LINEAR, name=f"{kind}-job", **CHANGES[kind]), store / kind)
        return shutil.copytree(store / kind, folder / "run")

    return copy


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "left"),
    [("linear", '{\n  "wrom_run_format'), ("nonlinear", ""), ("shared", None), ("linear", "{}")],
)
def test_a_folders_own_job_mends_its_manifest(tmp_path, finished, kind, left):
    folder = finished(kind, tmp_path)
    manifest, before = folder / "run.json", cost(folder)
    whole = json.loads(manifest.read_text())
    manifest.unlink() if left is None else manifest.write_text(left)
    with pytest.raises(wrom.InputError, match=r"run\.json is damaged"):
        run(folder / "job.toml", folder, "objective.alpha=1")
    assert run(folder / "job.toml")["solves"]["computed"] == 0
    assert json.loads(manifest.read_text()) == whole
    assert cost(folder) == before


def test_a_repair_that_was_cut_short_goes_on(tmp_path, finished):
    folder = finished("linear", tmp_path)
    manifest = json.loads((folder / "run.json").read_text())
    del manifest["problem"]["the adapted mesh"]
    (folder / "run.json").write_text(json.dumps(manifest))
    assert run(folder)["solves"]["computed"] == 0


def test_solves_that_nothing_vouches_for_are_not_used(tmp_path, finished):
    folder = finished("linear", tmp_path)
    for name in ("run.json", "adaptation/levels.json"):
        (folder / name).write_text("")
    summary = run(folder)
    assert summary["solves"]["reused"] == 0
    assert any("made again" in each for each in summary["warnings"])
    assert list(folder.glob("earlier/snapshots-1/*.journal"))


@pytest.mark.slow
@pytest.mark.parametrize("as_released", [False, True])
def test_more_samples_keep_the_mesh_and_the_earlier_control(tmp_path, finished, as_released):
    folder = finished("shared", tmp_path)
    job, before = shutil.copy(folder / "job.toml", tmp_path / "first.toml"), cost(folder)
    [mesh] = folder.glob("shared/adaptation/mesh-*.msh")
    if as_released:  # Release 0.2 tied this record to the training keys too.
        entries = json.loads((folder / "run.json").read_text())["problem"]
        del entries["the adapted mesh"], entries["the shared control"]
        unsampled = {k: v for k, v in entries.items() if not k.startswith("training")}
        levels = mesh.with_name("levels.json")
        write_record(levels, entries, read_record(levels, unsampled))
    adapted_at = mesh.stat().st_mtime_ns
    if as_released:
        with pytest.raises(Stopped):
            run(job, folder, "training.samples=8", max_time=0)
    else:
        assert run(job, folder, "training.samples=8")["shared_control"]["samples"] == 8
        assert cost(folder) != before
    assert mesh.stat().st_mtime_ns == adapted_at
    [kept] = folder.glob("earlier/*")
    assert cost(kept) == before and load_fields(kept, [50, 0.4]).state.any()
    assert run(job, folder)["solves"]["computed"] == 0
    assert cost(folder) == before
    with pytest.raises(wrom.InputError, match=r"another problem: objective\.alpha"):
        run(job, folder, "objective.alpha=1")


@pytest.mark.slow
def test_stating_the_usual_rule_is_a_change_except_to_a_released_folder(tmp_path, monkeypatch):
    changes = CHANGES["shared"] | {"training": {"samples": 4}}
    job, folder = write_job(tmp_path, LINEAR, **changes), tmp_path / "run"
    usual, fingerprint = "training.rule=monte-carlo", study.fingerprint

    def as_released(*arguments):
        return {k: v for k, v in fingerprint(*arguments).items() if k != "training.rule"}

    greedy = run(job, folder)["shared_control"]["objective"]
    assert run(job, folder, usual)["shared_control"]["objective"] != greedy
    with monkeypatch.context() as patch:
        patch.setattr(study, "fingerprint", as_released)
        run(job, tmp_path / "released", usual)
    assert run(job, tmp_path / "released", usual)["solves"]["computed"] == 0


def test_a_released_folder_takes_another_law_even_after_a_kill_midway(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "tests/release_2/folders/shared", tmp_path / "run")
    job = shutil.copy(folder / "job.toml", tmp_path / "first.toml")
    law = ("parameters.m.distribution=beta", "parameters.m.shape=[2, 5]")
    control, move = (folder / "control.npz").read_bytes(), earlier._move

    def move_half(names, source, target):
        move(names[:-2], source, target)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(earlier, "_move", move_half)
        run(job, folder, *law)
    assert run(job, folder, *law)["solves"]["reused"] == 0
    [kept] = folder.glob("earlier/*")
    assert (kept / "control.npz").read_bytes() == control != (folder / "control.npz").read_bytes()
    assert run(job, folder)["solves"]["computed"] == 0


def test_a_refusal_names_the_table_that_has_changed_the_ranges(tmp_path):
    table, folder = tmp_path / "rows.csv", tmp_path / "run"
    job = LINEAR | {"parameters": {"pe": {}, "ang": {}}, "law": {"samples": str(table)}}
    job |= {"accuracy": {"check": False}, "training": {"samples": 3}}
    table.write_text("pe,ang\n20,0.2\n50,0.7\n100,0.4\n")
    run(job, folder)
    with pytest.raises(wrom.InputError, match=r"is now 1\. Choose another folder"):
        run(job, folder, "objective.alpha=1")
    table.write_text("pe,ang\n20,0.2\n50,0.7\n90,0.4\n")
    named = r"pe\.range\[1\] was 100 and is now 90\. The table .*rows\.csv \(law\.samples\)"
    with pytest.raises(wrom.InputError, match=named):
        run(job, folder)
