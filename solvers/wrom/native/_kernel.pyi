import numpy as np

from wrom.base.arrays import Floats

type Encoded = tuple[int, Floats, np.ndarray, np.ndarray]  # a tape

def solve(matrices: Floats, thetas: Floats, loads: Floats, result: Floats, /) -> list[int]:
    """Solve as `solve_affine` does into `result`, and return the points that need pivoting."""

def part(
    tape: Encoded, channels: Floats, data: Floats, weights: Floats, /, *indices: np.ndarray
) -> object:
    """Build a non-affine term. `_for_the_kernel` in `online/newton.py` lists the `indices`."""

def inequalities(
    rows: Floats, spans: np.ndarray, compliance: Floats, slack: Floats, most: Floats, /
) -> object:
    """Build linear inequalities, as `programs/dense.py` describes them."""

def project(x: Floats, multipliers: Floats, bounds: Floats, inequalities: object, /) -> bool:
    """Move x to the nearest point that keeps the inequalities, and tell whether there is one."""

def solve_nonlinear(
    matrices: Floats,
    thetas: Floats,
    loads: Floats,
    result: Floats,
    points: Floats,
    scales: Floats,
    checks: Floats,
    sums: Floats,
    strategy: int,
    bounds: Floats,
    inequalities: object,
    /,
    *parts: object,
) -> None: ...
def linear_model(
    thetas: Encoded, factors: Encoded, /, *rest: np.ndarray | float | Encoded
) -> object:
    """Build a linear model for `answer`. `online/single_point.py` lists the other arguments."""

def answer(
    model: object, names: tuple[str, ...], keys: tuple[str, ...], parameters: object, /
) -> dict[str, float] | None:
    """Answer at one plain point within the ranges that needs no pivoting, or else return None."""

def multiply(
    offsets: np.ndarray, columns: np.ndarray, entries: Floats, vectors: Floats, result: Floats, /
) -> None:
    """Fill `result` with a CSR matrix times each time step of the vectors."""

def add_rows(places: np.ndarray, values: Floats, target: Floats, /) -> None: ...
def operations() -> list[str]:
    """List the operations that a tape can hold, in the order of their codes."""

def instruction_sets() -> list[str]:
    """List the instruction sets that this processor supports, the best first."""

def use(instruction_set: str, /) -> None: ...
