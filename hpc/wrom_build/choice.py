"""Choose the requirements that complete an environment and overwrite none of its stack.

The stack is DOLFINx with its PETSc, SLEPc and MPI. It comes either from binary wheels, or from
the computing site, which here includes conda.
"""

from __future__ import annotations

from collections.abc import Sequence

from packaging.requirements import Requirement
from packaging.version import InvalidVersion, Version

from wrom_build.survey import Environment, Module

_BINDINGS = ("mpi4py", "petsc4py", "slepc4py")
_OR_ELSE = "or install wrom in a new virtual environment that sees none of this"


class UnsuitableEnvironmentError(Exception):
    """This error says why wrom would not work in the environment, or would harm it."""


def modules_to_survey(packages: Sequence[str]) -> list[str]:
    return ["dolfinx", "dolfinx_solver", *_BINDINGS, *map(_module_name, packages)]


def requirements_for(
    found: Environment,
    stack: str,
    site_stack: str,
    packages: Sequence[str],
    *,
    needs_site_stack: bool = False,
) -> list[str]:
    """Return what to install, given the stack's wheel `stack` and the other `packages`.

    `site_stack` states the versions of a site's own DOLFINx that wrom works with.
    """
    dolfinx, wheel = found.modules.get("dolfinx"), found.modules.get("dolfinx_solver")
    if dolfinx is None:
        if needs_site_stack:
            raise UnsuitableEnvironmentError(
                "WROM_SITE_STACK is 1, but this Python has no DOLFINx; load the site's first"
            )
        if (marker := Requirement(stack).marker) is None or marker.evaluate():
            _check_room_for_wheels(found)
    elif not (wheel and wheel.is_listed and wheel.is_inside and wheel.folder == dolfinx.folder):
        _check_site_stack(found, site_stack)
        return _missing_beside_site_stack(found, packages)
    # pip would write over a package that it cannot see.
    unseen = {name for name, module in found.modules.items() if not module.is_listed}
    return [stack, *(each for each in packages if _module_name(each) not in unseen)]


def _check_room_for_wheels(found: Environment) -> None:
    # The wheel of mpi4py works with any MPI, whereas the stack's wheel holds the other bindings.
    clashes = [
        f"{name} in {module.folder}"
        for name, module in found.modules.items()
        if name in _BINDINGS and not (name == "mpi4py" and module.is_binary_wheel)
    ]
    clashes += [found.other_mpi] if found.other_mpi else []
    if clashes:
        raise UnsuitableEnvironmentError(
            f"it has no DOLFINx, and the wheels of DOLFINx and MPICH would clash with its "
            f"{' and '.join(clashes)}. Add the DOLFINx that goes with that (conda-forge calls it "
            f"fenics-dolfinx), {_OR_ELSE}"
        )


def _check_site_stack(found: Environment, stack: str) -> None:
    dolfinx = found.modules["dolfinx"]
    if not _satisfies(dolfinx, stack):
        raise UnsuitableEnvironmentError(
            f"it has DOLFINx {dolfinx.version} in {dolfinx.folder}, and wrom needs "
            f"{Requirement(stack).specifier}. Load or install such a version, {_OR_ELSE}"
        )
    if lacking := [name for name in _BINDINGS if name not in found.modules]:
        raise UnsuitableEnvironmentError(
            f"it has DOLFINx in {dolfinx.folder}, but no {' and no '.join(lacking)}. Add that "
            f"from where DOLFINx came, {_OR_ELSE}"
        )


def _missing_beside_site_stack(found: Environment, packages: Sequence[str]) -> list[str]:
    """Return only the missing packages, so that a forced reinstall touches no others."""
    missing = []
    for requirement in packages:
        name = _module_name(requirement)
        module = found.modules.get(name)
        if module and _satisfies(module, requirement):
            continue
        if module and (name == "numpy" or not _can_be_superseded(module)):
            raise UnsuitableEnvironmentError(
                f"it has {name} {module.version} in {module.folder}, and wrom needs "
                f"{requirement}. Upgrade it by the means that installed it, {_OR_ELSE}"
            )
        missing.append(requirement)
    # The stack was built for its NumPy, which a new SciPy or Matplotlib must not replace.
    if missing and (numpy := found.modules.get("numpy")) and numpy.is_listed:
        missing.append(f"numpy=={numpy.version}")
    return missing


def _can_be_superseded(module: Module) -> bool:
    """Tell whether a newer copy would be used, and overwrite no other installer's files."""
    return module.is_from_pip if module.is_inside else not module.is_on_pythonpath


def _satisfies(module: Module, requirement: str) -> bool:
    """Check the version. An unreadable one passes, as wrom checks again on loading the stack."""
    try:
        release = Version(module.version or "").base_version  # Sites build development versions.
    except InvalidVersion:
        return True
    return Requirement(requirement).specifier.contains(release)


def _module_name(requirement: str) -> str:
    return Requirement(requirement).name.replace("-", "_")
