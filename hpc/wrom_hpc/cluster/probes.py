"""Test with small real tasks that a stack's parts work together. All probes are collective."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from wrom.base.eigen import eigenpairs, own_rows
from wrom.base.parallel import on_root, total
from wrom.base.stack import MPI, Comm, PETSc
from wrom.errors import WromError
from wrom.job.file import load_job
from wrom.kkt.solver import KKTSolver
from wrom.native import _kernel
from wrom.online.dense import solve_affine, solve_with_lapack
from wrom.solving.assembled import AssembledJob
from wrom_hpc.locks import acquire
from wrom_hpc.store.adios import open_writer, read_block, reading, write_block

# y = 1 + x solves this exactly, with no control, and P1 holds it.
_JOB = """
mesh = { box = [[0, 0], [1, 1]], cells = [8, 8] }
equation = { diffusion = 0.01, velocity = [1, 0.5], source = 1 }
dirichlet = [{ on = "all", value = "1 + x" }]
objective = { target = "1 + x", alpha = 0.01 }
time = { end = 1, steps = 3, initial = "1 + x" }
"""


def probes(comm: Comm, scratch: Path) -> dict[str, Callable[[], str]]:
    """Return probes that give a remark or raise. All ranks see the empty folder `scratch`."""
    solvers = {
        "DOLFINx and PETSc": "solver.blocks=lu",
        "MUMPS": "solver.method=direct",
        "iterative blocks": "solver.blocks=iterative",
        "SuperLU_DIST (optional)": "solver.blocks=superlu_dist",
    }
    return {
        "MPI": partial(_mpi, comm),
        **{name: partial(_solve, comm, scratch, setting) for name, setting in solvers.items()},
        "SLEPc": partial(_slepc, comm),
        "ADIOS2": partial(_adios, comm, scratch),
        "file locks (optional)": partial(_locks, comm, scratch),
        "native kernel": _native,
    }


def way_round(probe: str) -> str:
    """Return advice on how to work around a probe that hangs."""
    network = "with MPICH, try the other of MPIR_CVAR_CH4_NETMOD=ofi and ucx"
    return {
        "SLEPc": f'set solver.petsc = {{ pod_eps_type = "lapack" }} in the job or, {network}',
        "MUMPS": f"keep --ranks-per-solve within one host or, {network}",
        "SuperLU_DIST (optional)": "leave solver.blocks at its default",
        "ADIOS2": "run from a folder on another shared file system",
        "file locks (optional)": "run from a folder on another shared file system",
    }.get(probe, f"check that the hosts reach each other or, {network}")


def _agree(error: float, what: str) -> str:
    if not error < 1e-9:
        raise WromError(f"{what} is off by {error:.1e}")
    return f"{what} is right to {error:.0e}"


def _mpi(comm: Comm) -> str:
    _agree(abs(total(comm, comm.rank + 1.0).item() - comm.size * (comm.size + 1) / 2), "a sum")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise WromError("wrom needs PETSc with real scalars in double precision")
    return f"{comm.size} rank(s); PETSc has {np.dtype(PETSc.IntType).itemsize * 8}-bit indices"


def _solve(comm: Comm, scratch: Path, setting: str) -> str:
    on_root(comm, lambda: (scratch / "job.toml").write_text(_JOB))
    assembled = AssembledJob(load_job(scratch / "job.toml", [setting]), comm)
    problem, system = assembled.problem, assembled.discretization.system
    with KKTSolver(system, assembled.job.tables.solver, fallbacks=False) as solver:
        solution = solver.solve(np.empty(0))
    exact = ((1 + problem.mesh.points[:, 0]) * system.free)[system.index_map.slice, None]
    return _agree(np.sqrt(total(comm, ((solution.state - exact) ** 2).sum())).item(), "a solve")


def _slepc(comm: Comm) -> str:
    n = 200
    matrix = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    values, _ = eigenpairs(comm, matrix[own_rows(n, comm)], 1, prefix="pod_")
    exact = 2 + 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    return _agree(np.abs(values - exact).max(), "a spectrum")


def _adios(comm: Comm, scratch: Path) -> str:
    """Test ADIOS2, and that the folder is shared: each rank reads what its neighbour wrote."""
    with open_writer(scratch / f"{comm.rank}.bp") as stream:
        write_block(stream, "values", np.arange(5.0) + comm.rank, (5,), (0,))
    comm.Barrier()
    other, found = (comm.rank + 1) % comm.size, np.empty(5)
    with reading(scratch / f"{other}.bp") as reader:
        read_block(reader, "values", found, (0,))
    return _agree(np.abs(found - np.arange(5) - other).max(), "a neighbour's file")


def _locks(comm: Comm, scratch: Path) -> str:
    """Test that every rank on every host sees a lock that the first rank holds."""
    with ExitStack() as held:
        on_root(comm, lambda: acquire(held.enter_context((scratch / "lock").open("w"))))
        with (scratch / "lock").open("a") as again:
            blind = comm.allgather(MPI.Get_processor_name() * acquire(again))
    if any(blind):
        raise WromError(f"{max(blind)} does not see a lock, so two runs could share a folder")
    return "a second run on one folder will be refused"


def _native() -> str:
    random = np.random.default_rng(0)
    matrices = random.random((12, 2, 12))
    thetas = random.random((9, 2))
    loads = random.random((9, 12))
    matrices += 12 * np.eye(12)[:, None]
    expected = [solve_with_lapack(matrices, *each) for each in zip(thetas, loads, strict=True)]
    error = np.abs(solve_affine(matrices, thetas, loads) - expected).max()
    return f"{_kernel.instruction_sets()[0]}; {_agree(error, 'a batch')}"
