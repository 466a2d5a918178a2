"""Start a run again if its scheme proves unstable, so that it remains one discrete problem."""

from collections.abc import Callable
from dataclasses import replace

from wrom.base.parallel import on_root
from wrom.errors import located
from wrom.fem.scheme import Scheme
from wrom.job.file import Job
from wrom.kkt.stability import UnstableError
from wrom.mesh.mesh import Mesh
from wrom.schemes.choice import scheme_of
from wrom_hpc.run.progress import Progress


def until_stable[T](attempt: Callable[[Scheme], T], job: Job, mesh: Mesh, progress: Progress) -> T:
    """Call `attempt` collectively, with a gentler scheme after each `UnstableError`."""
    world, folder, console = progress.world, progress.folder, progress.console
    with located(job.path):
        scheme = scheme_of(job.tables, mesh)
    if not scheme.keeps_delta and (delta := on_root(world, folder.lowered_delta)):
        console.warn(f"going on with delta = {delta:g}, to which this folder's run lowered it")
        scheme = replace(scheme, delta=delta)
    if on_root(world, folder.has_built_a_model):  # Keep the solves that its models were made of.
        scheme = replace(scheme, keeps_delta=True)
    while True:
        try:
            return attempt(scheme)
        except UnstableError as error:
            if not (gentler := scheme.with_half_delta()):
                raise
            scheme = gentler
            console.warn(f"{error.finding}; starting again with delta = {scheme.delta:g}")
            world.Barrier()  # every rank has closed its stream
            on_root(world, folder.discard_solves)
