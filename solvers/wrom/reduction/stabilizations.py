"""An online stabilisation's constants are fitted for every N, on the training set alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.base.stack import Comm
from wrom.errors import InputError
from wrom.online.dense import solve_affine
from wrom.online.names import RECTIFIED, VISCOUS
from wrom.online.stabilizations import Rectification, RidgeRegression, VanishingViscosity
from wrom.online.system import ReducedSystem, TruncatedSystem
from wrom.operators.affine import AffineSum
from wrom.operators.system import InnerProduct, OptimalitySystem

_EXPONENTS = (0.25, 0.5, 1.0, 2.0)
_DECADES = np.arange(-4.0, 2.0)  # of the viscous term's size, over the system's own
_STEPS, _MOVES = (1, 0.5, 0.25, 0.125), 4  # in decades, and the most that are taken of each
_RIDGES = 10.0 ** np.arange(-22, 1)
_MOST_POINTS = 200  # the heaviest, at which each trial viscosity is solved


@dataclass(frozen=True)
class Projections:
    """These are the snapshots' points and weights, and the reduced unknowns nearest to each."""

    points: Floats
    weights: Floats
    unknowns: Floats

    def scales(self, solver: TruncatedSystem) -> Floats:
        """Return for each used unknown its field's size, as a root mean square."""
        squares = self.weights @ self.unknowns**2 / self.weights.sum()
        counts = solver.system.sizes[-1]
        by_field = [each.sum() or 1 for each in np.split(squares, np.cumsum(counts)[:-1])]
        return np.asarray(np.repeat(np.sqrt(by_field), counts)[solver.used])


def check_methods(methods: Sequence[str], system: OptimalitySystem) -> None:
    for method in (k for k in methods if k in (RECTIFIED, VISCOUS) and system.is_nonlinear):
        raise InputError(
            f"stabilization.online: {method!r} serves only linear problems with affine terms, and "
            "no bounds or limits; use 'offline-online'"
        )


def rectified(plain: ReducedSystem, snapshots: Projections, comm: Comm) -> ReducedSystem:
    """Choose each N's ridge by leaving out one snapshot at a time. The call is collective."""

    def best_ridge(solver: TruncatedSystem) -> list[float]:
        targets = snapshots.unknowns[:, solver.used] / snapshots.scales(solver)
        fit = RidgeRegression(solver.unknowns(snapshots.points), targets, snapshots.weights)

        def error(ridge: float) -> float:
            # R is folded into the cost's quadratic forms, whose rounding grows with its square.
            rounding = np.finfo(float).eps * fit.gain(ridge) ** 2 / snapshots.weights.sum() ** 0.5
            return float(np.linalg.norm(fit.left_out(ridge)) + rounding)

        return [min(_RIDGES, key=error)]

    ridges = _for_every_n(best_ridge, 1, plain, comm)[:, 0]
    found = Rectification(snapshots.points, snapshots.weights, snapshots.unknowns, ridges)
    return replace(plain, rectification=found)


def with_viscosity(
    plain: ReducedSystem,
    snapshots: Projections,
    modes: Sequence[Floats],
    products: tuple[InnerProduct, InnerProduct],
    lifting: AffineSum,
) -> ReducedSystem:
    """Choose each N's ν and s for the least weighted error, collectively.

    The `modes` are the state's and the adjoint's, and the `products` the stiffness and the mass.
    The `lifting` has space-time vectors, and factors of the parameters alone.
    """
    most = max(map(len, modes))
    stiffnesses, masses = (
        np.array([np.pad(inner(each, each), (0, most - len(each))) for each in modes])
        for inner in products
    )
    liftings = products[0](lifting.stacked(*modes[0].shape[1:]), modes[0])
    thetas = Tape.record([*plain.thetas.expressions, *lifting.thetas], plain.thetas.inputs)
    plain = replace(plain, thetas=thetas, loads=np.pad(plain.loads, ((0, len(lifting)), (0, 0))))
    viscosity = VanishingViscosity(stiffnesses, masses, liftings, np.empty((0, 2)))
    heaviest = np.argsort(-snapshots.weights, kind="stable")[:_MOST_POINTS]
    tried = Projections(*(each[heaviest] for each in vars(snapshots).values()))
    constants = _for_every_n(
        lambda solver: _best_viscosity(solver, viscosity, tried),
        2,
        plain,
        products[0].index_map.comm,
    )
    return replace(plain, viscosity=replace(viscosity, constants=constants))


def _best_viscosity(
    solver: TruncatedSystem, viscosity: VanishingViscosity, snapshots: Projections
) -> list[float]:
    """Search a grid of whole decades, and then walk downhill from its best in shrinking steps."""
    size, terms = len(solver.used), solver.matrices.shape[1]
    thetas = solver.system.thetas.table(snapshots.points)
    of_lifting = thetas[:, thetas.shape[1] - len(viscosity.liftings) :]
    loads, thetas = thetas[:, terms:] @ solver.loads[:, :size], thetas[:, :terms]
    targets, scales = snapshots.unknowns[:, solver.used], snapshots.scales(solver)
    own = (thetas.mean(axis=0) @ solver.matrices[:size])[solver.places[0], solver.places[0]]
    added = {s: viscosity.terms(solver.places, size, s) for s in _EXPONENTS}
    unit = np.linalg.norm(own) / (
        np.linalg.norm(viscosity.stiffnesses[0, : len(own), : len(own)]) or 1
    )

    def error(constants: tuple[float, float]) -> float:
        matrices = solver.matrices[:size].copy()
        matrix, lifted = (unit * 10 ** constants[0] * each for each in added[constants[1]])
        matrices[:, solver.constant_term] += matrix
        misfits = (solve_affine(matrices, thetas, loads + of_lifting @ lifted) - targets) / scales
        return float(np.nan_to_num(snapshots.weights @ np.vecdot(misfits, misfits), nan=np.inf))

    errors = {each: error(each) for each in product(_DECADES, _EXPONENTS)}
    for step in np.repeat(_STEPS, _MOVES):
        decades, s = min(errors, key=errors.__getitem__)
        errors |= {
            k: error(k) for k in ((decades - step, s), (decades + step, s)) if k not in errors
        }
    errors[-np.inf, 1] = error((-np.inf, 1))
    decades, exponent = min(errors, key=errors.__getitem__)
    return [unit * 10**decades, exponent]


def _for_every_n(
    fit: Callable[[TruncatedSystem], list[float]], count: int, plain: ReducedSystem, comm: Comm
) -> Floats:
    """Share the N among the ranks, and return the `count` constants of each."""
    constants = np.zeros((len(plain.sizes), count))
    with np.errstate(all="ignore"):
        for level in range(comm.rank, len(constants), comm.size):
            constants[level] = fit(TruncatedSystem(plain, level + 1))
    return total(comm, constants)
