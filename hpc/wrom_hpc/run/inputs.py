"""A run keeps a mesh that Python gave as a value, so that its folder stands alone."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from wrom.base.files import write_atomically
from wrom.errors import InputError
from wrom.job.file import INPUT_MESH, Job
from wrom.mesh.files import read_mesh
from wrom.mesh.formats.gmsh_text import gmsh_text
from wrom.mesh.mesh import Mesh
from wrom.mesh.polynomials import field_names
from wrom_hpc.run.folder import RunFolder

_NOISE = 1e-8  # of a field's size


def keep_mesh(job: Job, folder: RunFolder) -> None:
    if job.mesh:
        write_atomically(folder.path / INPUT_MESH, gmsh_text(job.mesh.mesh))


def with_kept_fields(job: Job, folder: RunFolder) -> Job:
    """Take the folder's copy of each field that differs from the job's by a solver's noise alone.

    A script that computes its flow again, perhaps on other ranks, then resumes its run.
    """
    if not job.mesh:
        return job
    with suppress(InputError):
        mesh, kept = job.mesh.mesh, read_mesh(folder.path / INPUT_MESH)
        if kept.digest() == mesh.digest():
            fields = _without_noise(mesh, kept, "fields")
            on_cells = _without_noise(mesh, kept, "cell_fields")
            mesh = replace(mesh, fields=fields, cell_fields=on_cells)
            return replace(job, mesh=replace(job.mesh, mesh=mesh))
    return job


def _without_noise(mesh: Mesh, kept: Mesh, kind: str) -> dict[str, np.ndarray]:
    new, old = dict(getattr(mesh, kind)), getattr(kept, kind)
    names = field_names(new)
    for name in set(names.values()):
        keys = [key for key in new if names[key] == name]
        if all(key in old and old[key].shape == new[key].shape for key in keys):
            gap = max(np.abs(new[key] - old[key]).max() for key in keys)
            if gap <= _NOISE * max(np.abs(new[key]).max() for key in keys):
                new |= {key: old[key] for key in keys}
    return new
