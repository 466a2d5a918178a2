"""The manual's snippets, run as they stand."""

import re
import shlex
import subprocess
import sys
import tomllib

import pytest

import wrom
from support import CHANNEL, ROOT, need_peer, serving, write_job, wrom_command, wrom_json
from wrom.job.file import load_job
from wrom_hpc.cli.arguments import build_parser


def snippets(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The README's run, on its first mesh."""
    folder = tmp_path_factory.mktemp("manual")
    wrom_command("new", "graetz-steady", cwd=folder)
    job = folder / "graetz-steady.toml"
    job.write_text(job.read_text().replace("tolerance = 0.01", "tolerance = 0.3"))
    wrom_command("run", job.name, "--no-report", cwd=folder)
    return folder


def run_python(code, folder):
    words = [sys.executable, "-c", code]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(snippets("docs/python.md", "python"))))
def test_the_python_snippets_run(example, number):
    code = snippets("docs/python.md", "python")[number]
    if "umbridge" not in code:
        run_python(code, example)
        return
    need_peer("umbridge")
    with serving(example / "graetz-steady-run") as url:
        run_python(code.replace("http://127.0.0.1:4242", url), example)


def commands(page):
    """The words of each call of wrom in the page's shell snippets."""
    lines = "".join(snippets(page, "sh")).replace("\\\n", " ").splitlines()
    calls = (shlex.split(line, comments=True) for line in lines)
    return [words[words.index("wrom") + 1 :] for words in calls if "wrom" in words]


def test_the_readmes_questions_are_answered(example):
    run, *questions = commands("README.md")
    assert (ROOT / run[1]).is_file()
    for words in questions:
        assert "cost" in wrom_command(*words, cwd=example).stdout


@pytest.mark.slow
def test_the_tutorial_gets_to_a_checked_answer(tmp_path):
    page = "docs/tutorial.md"
    for name, language in (
        ("channel.geo", "text"),
        ("logger.csv", "csv"),
        ("channel.toml", "toml"),
    ):
        (tmp_path / name).write_text(snippets(page, language)[0], encoding="utf-8")
    need_peer("gmsh")
    subprocess.run(["bash", "-c", snippets(page, "sh")[0]], cwd=tmp_path, check=True)
    found = {words[0]: wrom_json(*words, cwd=tmp_path) for words in commands(page)}
    for name in ("cost", "leaving"):
        assert found["eval"][name] == pytest.approx(found["solve"][name], rel=0.02)
    [printed] = re.findall(r"(?m)^leaving .*", snippets(page, "text")[1])
    leaving = found["run"]["answer"]["quantities"]["leaving"]
    assert [leaving[k] for k in ("typical", "mean")] == pytest.approx(
        [*map(float, printed.split()[1:3])], rel=2e-3
    )
    assert (tmp_path / "channel.xdmf").exists() and (tmp_path / "dose.csv").exists()
    [submit] = [each for each in commands("docs/clusters.md") if each[0] == "submit"]
    assert "--partition=compute" in wrom_command(*submit, cwd=tmp_path).stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted({p.stem for p in (ROOT / "docs/examples").glob("*.md")} - {"river", "stokes"})
)
def test_an_examples_commands_run(tmp_path, name):
    """On the first mesh and a few samples. Those with scripts have tests of their own."""
    small = ("accuracy={check=false}", "training.samples=6", "test.samples=2", "reduction.modes=4")
    for words in commands(f"docs/examples/{name}.md"):
        if words[0] == "run":
            words += ["--no-report", *(f"--set={each}" for each in small)]
        wrom_command(*words, cwd=tmp_path)
    assert wrom.load_model(tmp_path / f"{name}-run").modes <= 4


def test_the_other_pages_commands_parse():
    """They need a cluster or a long time; tests of their own run them on small jobs."""
    for words in commands("docs/clusters.md"):
        assert build_parser().parse_args(words).command == words[0]


def test_the_pieces_of_jobs_fit_into_a_job(tmp_path):
    pieces = [each for k in ("job-file", "accuracy") for each in snippets(f"docs/{k}.md", "toml")]
    for piece in map(tomllib.loads, pieces):
        tables = {"equation": piece} if "diffusion" in piece else piece
        load_job(write_job(tmp_path, CHANNEL, **tables))
    assert pieces


def test_every_link_leads_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]:
        text = page.read_text(encoding="utf-8")
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
                anchors = [re.sub(r"[^\w -]", "", k.lower()).replace(" ", "-") for k in titles]
                assert anchor in anchors, (page.name, anchor)
