"""This package holds the finite elements, and is the only one that imports DOLFINx and UFL."""

from wrom.base.stack import require_version  # the stack must load before DOLFINx

# isort: split
import dolfinx

require_version("DOLFINx", dolfinx.__version__, "0.10", below="0.12")
