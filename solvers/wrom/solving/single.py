"""These collective functions make one full-order solve, and evaluate its quantities."""

import warnings

import numpy as np

from wrom.base.arrays import Floats
from wrom.fem.discretization import Discretization
from wrom.fem.scheme import Scheme
from wrom.job import schema
from wrom.kkt.solver import KKTSolver, Solution
from wrom.kkt.stability import UnstableError
from wrom.quantities.forms import smooth_quantities


def solve_stably(
    discretization: Discretization, settings: schema.Solver, point: Floats
) -> tuple[Solution, float]:
    """Return the solution and the δ that it took: the scheme's own, or a lower, stable one."""
    scheme, unstable = discretization.scheme, None
    while True:
        system = discretization.system_with(scheme.delta)
        try:
            with KKTSolver(system, settings, unstabilized=discretization.unstabilized) as solver:
                solution = solver.solve(point)
        except UnstableError as error:
            scheme, unstable = gentler_scheme(scheme, error), unstable or error.finding
            continue
        warn_of_lowering(unstable, scheme)
        return solution, scheme.delta


def gentler_scheme(scheme: Scheme, error: UnstableError) -> Scheme:
    """Return the scheme with a lower δ, or raise `error` if there is none."""
    if not (gentler := scheme.with_half_delta()):
        raise error
    return gentler


def warn_of_lowering(finding: str | None, scheme: Scheme) -> None:
    """Warn once that δ was lowered, however many halvings it took."""
    if finding:
        warnings.warn(f"{finding}; solving with delta = {scheme.delta:g} instead", stacklevel=6)


def quantities_of(
    discretization: Discretization, point: Floats, solution: Solution
) -> dict[str, float]:
    states, adjoints = solution.state[None], solution.adjoint[None]
    columns = quantity_table(discretization, point[None], states, adjoints)
    return {name: column.item() for name, column in columns.items()}


def quantity_table(
    discretization: Discretization, points: Floats, states: Floats, adjoints: Floats
) -> dict[str, Floats]:
    """Return several solutions' quantities, each as a column."""
    system, functionals = discretization.system, discretization.functionals
    table = smooth_quantities(system, functionals, points, states, adjoints)
    for name, peak in discretization.peaks.items():
        found = map(peak.at, points, zip(states, adjoints, strict=True))
        table[name] = np.array([each.value for each in found])
    return table
