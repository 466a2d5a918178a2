"""This package is wrom's service layer: it handles runs, their folders, reports and clusters.

The names exported here are the public API; every module below is private. They load late,
so that the command line can limit BLAS threads before NumPy starts them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wrom_hpc.pipeline import run_job
    from wrom_hpc.reduced_fields import ReducedFields, load_fields
    from wrom_hpc.run.stopping import Stopped

_HOMES = {
    "ReducedFields": "reduced_fields",
    "load_fields": "reduced_fields",
    "run_job": "pipeline",
    "Stopped": "run.stopping",
}
__all__ = ["ReducedFields", "Stopped", "load_fields", "run_job"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'wrom_hpc' has no attribute {name!r}")
    return getattr(import_module(f"wrom_hpc.{_HOMES[name]}"), name)
