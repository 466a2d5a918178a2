"""Find the environment that pip or uv is installing into, which both hide from a build."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from wrom_build.choice import UnsuitableEnvironmentError
from wrom_build.survey import Environment, Module

#: Installers overwrite these variables to isolate a build.
_OVERWRITTEN = ("PATH", "PYTHONPATH", "PYTHONNOUSERSITE", "VIRTUAL_ENV", "CONDA_PREFIX")


@dataclass(frozen=True)
class Installation:
    """An `Installation` is a running pip or uv command, and the Python that it installs for."""

    words: Sequence[str]
    variables: dict[str, str]
    folder: Path
    python: str

    @property
    def skips_requirements(self) -> bool:
        return "--no-deps" in self.words or "--no-dependencies" in self.words

    def survey(self, modules: Sequence[str]) -> Environment:
        """Ask the target Python, started as the user would, which of the modules it has."""
        words = [self.python, str(Path(__file__).with_name("survey.py")), *modules]
        found = json.loads(_last_line(words, self.variables, self.folder))
        described = {name: Module(**each) for name, each in found.pop("modules").items()}
        return Environment(described, **found)


def running_installation() -> Installation | None:
    """Return the command behind this build, or None if the build is for no environment."""
    by_pip = "PIP_BUILD_TRACKER" in os.environ
    parent = Path(f"/proc/{os.getppid()}")
    try:
        words = _entries(parent / "cmdline")
        original = dict(each.partition("=")[::2] for each in _entries(parent / "environ"))
        program, folder = (parent / "exe").resolve(), (parent / "cwd").resolve()
    except OSError:  # Without Linux's /proc, the user's own PYTHONPATH cannot be recovered.
        return Installation([], _restored({}), Path.cwd(), sys.executable) if by_pip else None
    variables = _restored(original)
    if program.name == "uv":
        if "pip" not in words:
            return None  # `uv build` gives a portable wheel.
        find = [str(program), "python", "find", "--no-project", *_choice_of_python(words)]
        return Installation(words, variables, folder, _last_line(find, variables, folder))
    if not by_pip:
        return None  # `python -m build` gives a portable wheel.
    # pip installs for the Python that runs it, but may build in a virtual environment of its own.
    command = str(folder / words[0]) if os.sep in words[0] else words[0]
    python = shutil.which(command, path=variables.get("PATH"))
    is_pips = python is not None and Path(python).resolve() == program
    return Installation(words, variables, folder, python if python and is_pips else sys.executable)


def _entries(path: Path) -> list[str]:
    return os.fsdecode(path.read_bytes()).split("\0")


def _restored(original: dict[str, str]) -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if name not in _OVERWRITTEN}
    return kept | {name: original[name] for name in _OVERWRITTEN if name in original}


def _choice_of_python(words: Sequence[str]) -> list[str]:
    """Return the words of a `uv pip` command that choose its Python, for `uv python find`."""
    chosen = [word for word in words if word == "--system"]
    for position, word in enumerate(words):
        if word in ("--python", "-p"):
            chosen.append(words[position + 1])
        elif word.startswith(("--python=", "-p")):
            chosen.append(word.removeprefix("--python").removeprefix("-p").removeprefix("="))
    return chosen


def _last_line(words: Sequence[str], variables: dict[str, str], folder: Path) -> str:
    """Run a command and return its last line, as a site's start-up files may print first."""
    done = subprocess.run(words, env=variables, cwd=folder, capture_output=True, text=True)
    if done.returncode or not done.stdout.strip():
        raise UnsuitableEnvironmentError(f"it cannot be examined: {done.stderr.strip()}")
    return done.stdout.strip().splitlines()[-1]
