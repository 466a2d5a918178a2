"""The keys and the names that a job states, and not their values, choose its scheme.

So a constant that is set to 0 does not change the scheme.
"""

import re
from typing import Any

from wrom.algebra.parser import names_in
from wrom.job.schema import Tables


def uses(tables: Tables, value: Any, names: set[str]) -> bool:
    """Tell whether a dumped value holds any of the names, perhaps by way of definitions."""
    definitions = tables.model_dump(include={"definitions"})["definitions"]
    waiting, seen = _words(value), set[str]()
    while waiting:
        seen.add(word := waiting.pop())
        for name in {word, re.sub(r"_[xyz]$", "", word)}:
            waiting |= ({"t"} if name in tables.series else _words(definitions.get(name))) - seen
    return bool(names & seen)


def keys_for_either_scheme(tables: Tables) -> list[str]:
    """List the stated keys that get the accurate scheme, unless the paper's is named."""
    stated = {
        "equation.capacity": tables.equation.states("capacity"),
        "mesh.axis": tables.mesh.axis is not None,
        "time.instants": bool(tables.time and tables.time.instants),
    }
    return [key for key, found in stated.items() if found]


def keys_for_an_explicit_control(tables: Tables) -> list[str]:
    """List the stated keys under which the control is no pointwise function of the adjoint."""
    control, objective = tables.control, tables.objective
    own = ("lower", "upper", "alpha", "nominal")
    stated = {
        "control.kind": control.kind == "initial",
        "control.budget": control.budget is not None,
        "objective.rate": objective.rate is not None,
        "objective.smoothness": objective.smoothness is not None,
        "control.actuators": any(k.states(key) for k in control.entries for key in own),
        "control.nominal": bool(control.actuators) and control.nominal is not None,
        "limit": bool(control.actuators and tables.limit),
    }
    return [key for key, found in stated.items() if found]


def keys_for_the_discrete_adjoint(tables: Tables) -> list[str]:
    """List the stated keys under which the adjoint's equation is the state's exact transpose."""
    stated = {
        "limit": bool(tables.limit),
        "control.nominal": tables.control.nominal is not None,
        "observation": any(k.file or isinstance(k.time, float) for k in tables.observation),
    }
    return [key for key, found in stated.items() if found] + keys_for_an_explicit_control(tables)


def keys_beyond_the_paper(tables: Tables) -> list[str]:
    """List the stated keys that pose a problem which the paper's scheme does not treat."""
    control, equation = tables.control, tables.equation.model_dump(exclude={"source"})
    beyond = {key: uses(tables, value, {"t"}) for key, value in equation.items()}
    beyond["diffusion"] |= tables.equation.has_tensor
    stated = {
        "flow": tables.flow is not None,
        **{f"equation.{key}": found for key, found in beyond.items()},
        "mesh.periodic": bool(tables.mesh.periodic),
        "robin": bool(tables.robin),
        "observation": bool(tables.observation),
        "control.kind": control.kind != "flux",
        "control.actuators": control.actuators is not None,
        "control.given": control.given is not None,
        "control.lower": control.lower is not None,
        "control.upper": control.upper is not None,
        "control.shared": control.shared,
        "objective.sparsity": tables.objective.sparsity is not None,
        **{f"outputs.{k}.weight": each.states("weight") for k, each in tables.outputs.items()},
        **{f"outputs.{k}.kind": each.kind == "flux" for k, each in tables.outputs.items()},
    }
    return [key for key, found in stated.items() if found] + keys_for_the_discrete_adjoint(tables)


def _words(value: Any) -> set[str]:
    """Return the words of a dumped value, which may go by axis and by region."""
    if isinstance(value, str):
        return names_in(value)
    if isinstance(value, dict):
        return _words(value["value"])
    return set[str]().union(*map(_words, value)) if isinstance(value, list) else set()
