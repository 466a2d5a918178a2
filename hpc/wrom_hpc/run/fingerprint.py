"""A fingerprint is all of a job that defines the discrete problem, and so its stored solves."""

import re
from hashlib import sha256
from typing import Any

import numpy as np

from wrom.accuracy.goal import AccuracyGoal
from wrom.algebra.parser import RESERVED
from wrom.fem.scheme import Scheme
from wrom.job import schema
from wrom.job.file import Job
from wrom.mesh.polynomials import field_names
from wrom.online.names import family_of
from wrom.problem.problem import Problem

type Fingerprint = dict[str, str]

#: A stage derives these entries from the job, so they are known only after the folder is claimed.
ADAPTED, SHARED = "the adapted mesh", "the shared control"
_DERIVED_FOR = {"accuracy.of[0]": ADAPTED, "control.shared": SHARED}
_TABLES = (
    *("constants", "random_fields", "definitions", "geometry", "flow", "equation", "time"),
    *("dirichlet", "neumann", "robin", "control", "objective", "observation", "limit"),
)


def fingerprint(
    job: Job, problem: Problem, scheme: Scheme, goal: AccuracyGoal | None
) -> Fingerprint:
    """Return job keys and values. The laws count only for an adapted mesh or a shared control."""
    tables, mesh = job.tables, problem.mesh
    described = tables.model_dump(include=set(_TABLES), exclude_defaults=True)
    described["stabilization"] = {"delta": scheme.delta}
    described.get("flow", {}).pop("tolerance", None)  # it is the reduced flow's
    described["mesh"] = tables.mesh.model_dump(include={"axis", "periodic"}, exclude_defaults=True)
    described |= scheme.fingerprint_keys
    ranges = {name: {"range": list(problem.space.ranges[name])} for name in tables.parameters}
    described["parameters"] = ranges
    if goal:
        described["accuracy"] = goal.described()
        described |= tables.model_dump(
            include={
                "parameters": True,
                "curve": True,
                "outputs": {*goal.of, *map(family_of, goal.of)},
            },
            exclude_defaults=True,
        )
    if tables.control.shared:
        described |= tables.model_dump(include={"parameters", "training"}, exclude_defaults=True)
        if goal:  # A tolerance has defaults of its own, so to state the usual ones is a change.
            stated = tables.training.model_dump(include={"rule", "samples"}, exclude_unset=True)
            described["training"] = described.get("training", {}) | stated
    if goal or tables.control.shared:
        stated = described.get("parameters", {})
        described["parameters"] = {name: stated.get(name, {}) | ranges[name] for name in ranges}
        described["law"] = problem.space.digests
    if isinstance(given := tables.control.given, schema.FromFile):
        digest = sha256(job.file(given.file).read_bytes()).hexdigest()
        described["control"]["given"] = f"a file of hash {digest[:16]}"
    for table in described.get("observation", ()):
        table.pop("file", None)  # its digest stands for it
    if problem.approximations:
        described["interpolation"] = {"tolerance": tables.interpolation.tolerance}
    if tables.time and isinstance(tables.time.initial, schema.FromFile):
        del described["time"]["initial"]
    entries = dict(_flattened("", described)) | dict(problem.digests)
    entries["the parameters' order"] = ", ".join(problem.space.names)
    sizes = f"{len(mesh.points)} vertices, {len(mesh.cells)} cells"
    entries["mesh"] = f"{sizes}, hash {mesh.digest()[:16]}"
    tags = {f"cells {tag}": np.unique(cells) for tag, cells in mesh.cell_tags.items()}
    tags |= {f"facets {tag}": mesh.find_facets(rows) for tag, rows in mesh.facet_tags.items()}
    # Extras count only where they are used: a reader that finds more must disown no stored solve.
    unused = mesh.extra_tags - problem.used_tags
    tags = {key: each for key, each in tags.items() if key.partition(" ")[2] not in unused}
    words = set(re.findall(r"\w+", " ".join(entries.values())))
    words -= {*problem.space.names, *tables.random_fields, *mesh.fields, *RESERVED}
    on_cells = {
        key: mesh.cell_fields[key]
        for key, k in field_names(mesh.cell_fields).items()
        if words & {k, f"{k}_x", f"{k}_y", f"{k}_z"}
    }
    for name, arrays in (("tags", tags), ("fields", mesh.fields), ("data on cells", on_cells)):
        if arrays:
            content = b"".join(key.encode() + arrays[key].tobytes() for key in sorted(arrays))
            entries[f"the mesh's {name}"] = f"hash {sha256(content).hexdigest()[:16]}"
    return entries


def adapted_entry(problem: Problem) -> Fingerprint:
    """Return the entry for the mesh and the steps that a tolerance has led to."""
    mesh, steps = problem.mesh, problem.time.steps
    return {ADAPTED: f"{len(mesh.cells)} cells, hash {mesh.digest()[:16]}, {steps} step(s)"}


def as_given(entries: Fingerprint) -> Fingerprint:
    """Return the entries that follow from the job alone."""
    return {key: value for key, value in entries.items() if key not in (ADAPTED, SHARED)}


def derived_keys(entries: Fingerprint) -> list[str]:
    """Return the keys that a run of this job adds before it stores a solve."""
    return [derived for key, derived in _DERIVED_FOR.items() if key in entries]


def without_sampling(entries: Fingerprint) -> Fingerprint:
    """Return the job's entries, less those that only pick the points a shared control is fit to.

    These are the training keys, and the laws unless a mesh is adapted to them.
    """
    training, laws = r"training\.", r"law\.|parameters\.[^.]+\.(?!range\[)"
    pattern = training if ADAPTED in derived_keys(entries) else f"{training}|{laws}"
    return {key: value for key, value in as_given(entries).items() if not re.match(pattern, key)}


def differences(stored: Fingerprint, current: Fingerprint) -> list[str]:
    return [
        f"{key} was {stored.get(key, 'not set')} and is now {current.get(key, 'not set')}"
        for key in dict.fromkeys([*current, *stored])
        if stored.get(key) != current.get(key)
    ]


def _flattened(key: str, value: Any) -> list[tuple[str, str]]:
    if isinstance(value, dict):
        inner = [(f"{key}.{name}".lstrip("."), item) for name, item in value.items()]
    elif isinstance(value, list):
        inner = [(f"{key}[{index}]", item) for index, item in enumerate(value)]
    elif isinstance(value, str):  # spaces matter only between words
        return [(key, re.sub(r" ?(\W) ?", r"\1", " ".join(value.split())))]
    else:
        return [(key, repr(float(value)).removesuffix(".0"))]
    return [entry for name, item in inner for entry in _flattened(name, item)]
