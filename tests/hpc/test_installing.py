"""Which requirements a build from source states, in small environments that imitate real ones."""

import json
import os
import platform
import shutil
import subprocess
import sys
import tomllib
import venv
from functools import reduce
from operator import getitem
from pathlib import Path

import packaging
import pytest
import yaml

import wrom
from support import ROOT

[SETTINGS] = [
    table
    for table in tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["dynamic-metadata"]
    if "stack" in table
]
EVERYTHING = [SETTINGS["stack"], *SETTINGS["packages"]]
SITE_STACK = {"dolfinx": "0.11.0", "mpi4py": "4.1.2", "petsc4py": "3.25.5", "slepc4py": "3.25.1"}
SITE_STACK |= {"numpy": "2.2.4", "h5py": "3.16.0"}
DISTRIBUTIONS = {"dolfinx": "fenics_dolfinx", "dolfinx_solver": "dolfinx_solver_real"}
#: A build backend that notes what wrom's plug-in answers, and then ends the installation.
BACKEND = """
import json, os
from wrom_build import Requirements

def prepare_metadata_for_build_wheel(*_, **__):
    plug_in = Requirements()
    plug_in.build_state(os.environ.get("BUILD_STATE", "metadata_wheel"))
    try:
        answer = plug_in.dynamic_metadata(json.load(open("settings.json")), {})["dependencies"]
    except SystemExit as refusal:
        answer = str(refusal)
    with open("answer.json", "w") as file:
        json.dump(answer, file)
    raise SystemExit(1)
"""
needs_the_wheels = pytest.mark.skipif(platform.machine() != "x86_64", reason="no wheels here")


def add(folder, modules, installer="conda", tag="linux_x86_64"):
    """Puts modules of these versions there. Without an installer they have no metadata."""
    for name, version in modules.items():
        (folder / name).mkdir(parents=True)
        (folder / name / "__init__.py").write_text(f"__version__ = {version!r}")
        if installer:
            listed = DISTRIBUTIONS.get(name, name)
            (record := folder / f"{listed}-{version}.dist-info").mkdir()
            text = f"Metadata-Version: 2.1\nName: {listed}\nVersion: {version}\n"
            (record / "METADATA").write_text(text)
            (record / "INSTALLER").write_text(installer)
            (record / "WHEEL").write_text(f"Tag: py3-none-{tag}")


class Target:
    """An empty virtual environment, and a project that asks wrom's plug-in about it."""

    def __init__(self, folder):
        self.prefix, self.project = folder / "env", folder / "project"
        venv.create(self.prefix, symlinks=True)
        [self.packages] = self.prefix.glob("lib/*/site-packages")
        shutil.copytree(ROOT / "hpc" / "wrom_build", self.project / "wrom_build")
        shutil.copytree(Path(packaging.__file__).parent, self.project / "packaging")
        (self.project / "backend.py").write_text(BACKEND)
        (self.project / "settings.json").write_text(json.dumps(SETTINGS))
        (self.project / "pyproject.toml").write_text(
            '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]'
        )

    def under_pip(self, *flags, **variables):
        """The requirements, or the text of the refusal, under the real pip's build isolation."""
        pip = [sys.executable, "-m", "pip", "--python", self.prefix / "bin" / "python"]
        return self._answer([*pip, "install", "--no-index", *flags, "."], variables)

    def requirements(self, **variables):
        """The same, sooner: the environment's Python stands in for pip, and starts the hook."""
        hook = "import backend; backend.prepare_metadata_for_build_wheel()"
        start = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {hook!r}])"
        words = [self.prefix / "bin" / "python", "-c", start]
        return self._answer(words, {"PIP_BUILD_TRACKER": ""} | variables)

    def _answer(self, words, variables):
        own = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "WROM_SITE_STACK")}
        done = subprocess.run(words, cwd=self.project, env=own | variables, capture_output=True)
        answer = self.project / "answer.json"
        assert answer.exists(), done.stderr.decode()
        found = json.loads(answer.read_text())
        answer.unlink()
        return found


@pytest.fixture
def target(tmp_path):
    return Target(tmp_path)


def all_but(*names):
    return [each for each in SETTINGS["packages"] if not each.startswith(names)]


@pytest.mark.slow
def test_a_bare_environment_gets_the_wheels_also_a_second_time(target):
    (target.packages / "dolfinx" / "__pycache__").mkdir(parents=True)  # left by an uninstall
    add(target.packages, {"mpi4py": "4.1.2", "mpich": "5.0.2"}, "pip", "manylinux_2_5_x86_64")
    (target.prefix / "bin" / "mpiexec").touch()
    assert target.under_pip() == EVERYTHING
    shutil.rmtree(target.packages / "dolfinx")
    add(target.packages, {"dolfinx_solver": "0.10.0"}, "pip")
    add(target.packages, {"dolfinx": "0.10.0", "petsc4py": "3.24", "slepc4py": "3.24"}, None)
    assert target.requirements() == EVERYTHING


@pytest.mark.slow
@pytest.mark.parametrize("place", ["conda", "PYTHONPATH", "pth"])
def test_a_sites_stack_is_seen_through_pips_isolation(target, tmp_path, place):
    folder = target.packages if place == "conda" else tmp_path / "site"
    add(folder, SITE_STACK | {"dolfinx": "0.10.0" if place == "pth" else "0.11.0"})
    add(folder, {"adios2": "2.12.1"}, installer=None)
    if place == "pth":
        (target.packages / "site.pth").write_text(str(folder))
    variables = {"PYTHONPATH": str(folder)} if place == "PYTHONPATH" else {}
    assert target.under_pip(**variables) == [*all_but("adios2", "h5py", "numpy"), "numpy==2.2.4"]


def test_only_what_a_sites_stack_lacks_is_added_and_an_sdist_states_all(target):
    add(target.packages, SITE_STACK | {"dolfinx": "0.11.0.dev0"})
    add(target.packages, {"rich": "12.0"}, "pip")
    assert target.requirements() == [*all_but("h5py", "numpy"), "numpy==2.2.4"]
    assert target.requirements(BUILD_STATE="sdist") == EVERYTHING


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modules", "installer", "words"),
    [
        (SITE_STACK | {"dolfinx": "0.9.0"}, "conda", "it has DOLFINx 0.9.0"),
        (SITE_STACK | {"dolfinx": "0.12.0.dev0"}, None, "it has DOLFINx 0.12.0.dev0"),
        (SITE_STACK | {"numpy": "1.26.4"}, "pip", "it has numpy 1.26.4"),
        (SITE_STACK | {"adios2": "2.10.2"}, None, "it has adios2 2.10.2"),
        ({"dolfinx": "0.11.0", "mpi4py": "4.1"}, "conda", "no petsc4py and no slepc4py"),
        pytest.param({"mpi4py": "4.1.2"}, "pip", "clash with its mpi4py", marks=needs_the_wheels),
        pytest.param({"petsc4py": "3.25"}, "conda", "its petsc4py", marks=needs_the_wheels),
    ],
)
def test_an_unsuitable_environment_is_refused(target, modules, installer, words):
    add(target.packages, modules, installer)
    refusal = target.requirements()
    assert words in refusal and "Nothing has been changed" in refusal


@pytest.mark.slow
@needs_the_wheels
def test_another_mpis_launcher_is_kept_and_no_deps_still_installs(target):
    assert "this Python has no DOLFINx" in target.requirements(WROM_SITE_STACK="1")
    (target.prefix / "bin" / "mpirun").touch()
    assert "bin/mpirun" in target.requirements()
    assert target.under_pip("--no-deps") == []


def test_condas_files_and_the_citation_agree_with_the_package():
    def listed(path, *keys):
        table = yaml.safe_load((ROOT / path).read_text())
        return reduce(getitem, keys, table)

    wanted = {each.lower() for each in (SETTINGS["site_stack"], *SETTINGS["packages"])}
    for names in (
        listed("environment.yml", "dependencies"),
        listed("hpc/conda/recipe.yaml", "requirements", "run"),
    ):
        assert wanted <= {each.replace(" ", "").replace("-base", "") for each in names}
    assert listed("hpc/conda/recipe.yaml", "context", "version") == wrom.__version__
    assert listed("CITATION.cff", "version") == wrom.__version__
