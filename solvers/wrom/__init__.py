"""wrom builds weighted reduced models for advection-dominated optimal control with random inputs.

The names exported here are the public API; every module below is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from wrom.base.network import choose_network
from wrom.errors import InputError, SolveError, WromError
from wrom.online.model import OutOfRangeWarning
from wrom.reduced import ReducedModel, load_model, statistics

if TYPE_CHECKING:
    from wrom.fem.from_dolfinx import from_dolfinx
    from wrom.full_order import FullOrderModel

choose_network()

__version__ = "0.3.0"
#: These names load MPI, PETSc and DOLFINx, which a reduced model does without.
_LATE = {"FullOrderModel": "wrom.full_order", "from_dolfinx": "wrom.fem.from_dolfinx"}

__all__ = [
    "FullOrderModel",
    "InputError",
    "OutOfRangeWarning",
    "ReducedModel",
    "SolveError",
    "WromError",
    "from_dolfinx",
    "load_model",
    "statistics",
]


def __getattr__(name: str) -> Any:
    if name in _LATE:
        return getattr(import_module(_LATE[name]), name)
    raise AttributeError(f"module 'wrom' has no attribute {name!r}")
