"""Print as JSON what an environment holds of the modules that are named as arguments.

The environment's own Python runs this file, so it uses nothing but the standard library.
"""

from __future__ import annotations

import json
import os
import site
import subprocess
import sys
import sysconfig
from dataclasses import asdict, dataclass
from importlib.metadata import Distribution, distributions
from importlib.util import find_spec
from pathlib import Path

_OTHER_NAMES = {"dolfinx": "fenics-dolfinx", "dolfinx_solver": "dolfinx-solver-real"}
_SECONDS_TO_IMPORT = 60


@dataclass(frozen=True)
class Module:
    """A `Module` describes an importable module. Its `version` is None if that is unknown."""

    folder: str
    version: str | None
    is_listed: bool  # It has the metadata by which installers see it.
    is_from_pip: bool  # pip or uv installed it, and so may remove it.
    is_binary_wheel: bool  # It was built for any Linux, and not against this machine's libraries.
    is_inside: bool  # It lies where this environment's installs go.
    is_on_pythonpath: bool  # It would hide a copy that is installed.


@dataclass(frozen=True)
class Environment:
    """An `Environment` lists the modules that a Python has, and any MPI that would clash."""

    modules: dict[str, Module]
    other_mpi: str | None  # MPICH's wheel would overwrite this file, which is not that wheel's.


def _module(name: str) -> Module | None:
    spec = find_spec(name)
    if spec is None or spec.origin is None:  # A folder that an uninstall left behind has no origin.
        return None
    folder = Path(spec.origin).parents[1 if spec.submodule_search_locations else 0].resolve()
    listed = _distribution(_OTHER_NAMES.get(name, name), folder)

    def record(file: str) -> str:
        return (listed.read_text(file) or "").strip() if listed else ""

    own = (sysconfig.get_path("purelib"), sysconfig.get_path("platlib"), site.getusersitepackages())
    in_front = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    return Module(
        folder=str(folder),
        version=listed.version if listed else _version_by_import(name),
        is_listed=listed is not None,
        is_from_pip=record("INSTALLER") in ("pip", "uv"),
        is_binary_wheel="manylinux" in record("WHEEL") and record("INSTALLER") != "conda",
        is_inside=folder in (Path(each).resolve() for each in own),
        is_on_pythonpath=folder in (Path(each).resolve() for each in in_front),
    )


def _distribution(name: str, folder: Path | str) -> Distribution | None:
    return next(iter(distributions(name=name, path=[str(folder)])), None)


def _version_by_import(name: str) -> str | None:
    """Import the module in another process, without starting MPI: a login node may forbid it."""
    words = [sys.executable, "-B", "-c", f"import {name}; print({name}.__version__)"]
    variables = {**os.environ, "MPI4PY_RC_INITIALIZE": "0"}
    try:
        done = subprocess.run(
            words, env=variables, capture_output=True, text=True, timeout=_SECONDS_TO_IMPORT
        )
    except subprocess.TimeoutExpired:
        return None
    return done.stdout.split()[-1] if done.returncode == 0 and done.stdout.strip() else None


def _other_mpi() -> str | None:
    if _distribution("mpich", sysconfig.get_path("platlib")):
        return None
    prefix = Path(sysconfig.get_path("data"))
    files = ("bin/mpiexec", "bin/mpirun", "bin/mpicc", "lib/libmpi.so", "lib/libmpi.so.12")
    return next((str(prefix / each) for each in files if os.path.lexists(prefix / each)), None)


if __name__ == "__main__":
    present = {name: module for name in sys.argv[1:] if (module := _module(name))}
    print(json.dumps(asdict(Environment(present, _other_mpi()))))
