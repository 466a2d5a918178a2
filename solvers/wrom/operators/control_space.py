"""An explicit control has coefficients of its own, which the adjoint gives through a program.

They are an array (coefficients, own steps), whole on every rank. The program minimises the
control's cost less ∫ u R(p), within its bounds and its budget.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from wrom.algebra.expression import Expr
from wrom.base.arrays import Floats, Mask
from wrom.base.parallel import total
from wrom.errors import SolveError
from wrom.operators.affine import AffineSum, tabulator
from wrom.operators.index_map import IndexMap, flat
from wrom.problem.problem import Problem
from wrom.programs.box import BoxProgram, Budget, Solve, factored

_FEW = 200  # coefficients of a step, for which all steps are factored together
_ROUNDING = 1e-12


@dataclass(frozen=True)
class CostTerm:
    """A cost term is θ/2 times the quadratic form of the Kronecker product of two matrices."""

    theta: Expr
    in_space: Any
    in_time: Any
    from_nominal: bool = False  # whether it is taken of the distance from the nominal control

    def apply(self, coefficients: Floats) -> Floats:
        return np.asarray(self.in_space @ coefficients @ self.in_time)

    def gram(self, controls: Floats) -> Floats:
        """Return its form on some controls (controls, coefficients, own steps), without θ."""
        return np.asarray(
            flat(controls) @ flat(np.reshape([*map(self.apply, controls)], controls.shape)).T
        )


@dataclass(frozen=True)
class Bound:
    """A bound holds for the marked coefficients. Its `sign` is 1 for an upper bound."""

    sign: int
    values: AffineSum  # of (coefficients, own steps)
    applies: Mask


@dataclass(frozen=True)
class ControlSpace:
    """A control space holds an explicit control's loads, cost and bounds, all affine in μ.

    Under sparsity the unknowns are two parts that are not negative, of which `signed` takes the
    difference. The L¹ norm is then linear.
    """

    problem: Problem
    index_map: IndexMap
    loads: AffineSum  # of sparse matrices (owned nodes, unknowns), whose θ may hold the time
    at_nodes: AffineSum  # likewise, for the control's field
    signed: Any  # a sparse matrix (coefficients, unknowns)
    to_values: Any  # a sparse matrix (values, unknowns), to the amplitudes or the nodal values
    spread: Any  # a sparse matrix (own steps, steps): the identity, or ones for an initial state
    lengths: Floats  # of its own steps
    costs: Sequence[CostTerm]
    norm: Sequence[CostTerm]  # whose forms add up to ‖u‖²
    integrals: AffineSum  # of (coefficients,)
    nominal: AffineSum  # of (unknowns, own steps)
    bounds: Sequence[Bound]
    _last: list["ControlProgram"] = field(default_factory=list, init=False, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.signed.shape[1], len(self.lengths)

    @property
    def is_split(self) -> bool:
        return bool(self.signed.shape[1] > self.signed.shape[0])

    @property
    def linear_cost(self) -> AffineSum:
        """Return the slopes (unknowns, own steps) of the cost of sparsity."""
        sizes = self.integrals.map(lambda each: np.outer(each @ abs(self.signed), self.lengths))
        return sizes * self.problem.control.limits.sparsity

    @property
    def spending(self) -> AffineSum:
        """Return the slopes (unknowns, own steps) of the integral that a budget limits."""
        return self.integrals.map(lambda each: np.outer(each @ self.signed, self.lengths))

    def at(self, point: Floats) -> "ControlProgram":
        """Return the program at a parameter point. The last one is kept, with its factors."""
        if not (self._last and np.array_equal(self._last[0].point, point)):
            self._last[:] = [ControlProgram(self, point.copy())]
        return self._last[0]

    def change(self, point: Floats, adjoint: Floats) -> Floats:
        """Return an adjoint's control less the nominal one. The call is collective."""
        return np.asarray(self.at(point)(adjoint) - self.at(point).nominal)

    def summed(self, terms: AffineSum, point: Floats, shape: tuple[int, ...]) -> Floats:
        thetas = self.problem.space.table(terms.thetas, point[None])[0]
        return np.asarray(np.tensordot(thetas, terms.stacked(*shape), 1))

    def box(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the lower and the upper bounds (unknowns, own steps)."""
        shape = (self.signed.shape[0], len(self.lengths))
        ends = {sign: np.full(shape, sign * np.inf) for sign in (-1, 1)}
        for each in self.bounds:
            ends[each.sign][each.applies] = self.summed(each.values, point, shape)[each.applies]
        lower, upper = ends[-1], ends[1]
        crossed = lower > upper  # as the coefficients of curved bounds may, where those touch
        lower[crossed] = upper[crossed] = (lower[crossed] + upper[crossed]) / 2
        if not self.is_split:
            return lower, upper
        return np.vstack([lower, -upper]).clip(min=0), np.vstack([upper, -lower]).clip(min=0)

    def budget(self, point: Floats) -> Budget | None:
        """Return any budget, or raise `SolveError` if even the least control passes it."""
        if (stated := self.problem.control.pricing.budget) is None:
            return None
        row = self.summed(self.spending, point, self.shape).ravel()
        most = self.problem.space.table([stated], point[None]).item()
        spent = row * np.where(row > 0, *map(np.ravel, self.box(point)))
        if spent.sum() - most > _ROUNDING * np.abs(spent).sum():
            raise SolveError(
                f"control.budget cannot be met: at its lower bounds the control's integral is "
                f"{spent.sum():.6g}, and the budget is {most:.6g}"
            )
        return Budget(row, most)

    @cached_property
    def stacked_loads(self) -> Any:
        """Return the loads' matrices side by side, as (owned nodes, terms · unknowns)."""
        blank = sparse.csr_array((len(self.index_map.owned), 0))
        return sparse.hstack([blank, *(each for _, each in self.loads)], "csr")

    @cached_property
    def load_thetas(self) -> Any:
        """Return the function that takes a point to the loads' θ, as (steps, terms)."""
        return tabulator(self.loads.thetas, self.problem.space.names, self.problem.time.symbols)


class ControlProgram:
    """A control program gives the control that answers an adjoint, at one parameter point."""

    def __init__(self, space: ControlSpace, point: Floats) -> None:
        self.space, self.point, costs = space, point, space.costs
        self.thetas = space.load_thetas(point).T
        self.nominal = space.summed(space.nominal, point, space.shape)
        factors = space.problem.space.table([each.theta for each in costs], point[None])[0]
        terms = list(zip(factors, costs, strict=True))
        hessian = sum(a * sparse.kron(k.in_space, k.in_time, "csr") for a, k in terms)
        to_nominal = sum(a * k.apply(self.nominal) for a, k in terms if k.from_nominal)
        #: This is the program's load where the adjoint is zero.
        self.own_load: Floats = to_nominal - space.summed(space.linear_cost, point, space.shape)
        is_large = space.shape[0] > _FEW and space.shape[1] > 1
        inverse = _by_modes_in_time(terms, space.lengths) if is_large else factored(hessian)
        lower, upper = map(np.ravel, space.box(point))
        self.box = BoxProgram(hessian, inverse, lower, upper, space.budget(point))

    def __call__(self, adjoint: Floats) -> Floats:
        """Return the control for an adjoint (owned nodes, steps). The call is collective."""
        load = self.own_load + self.sensed(adjoint)
        return self.box.solve(load.ravel()).reshape(load.shape)

    def slope(self, change: Floats) -> Floats:
        """Return how the last control moves with a change in the program's load."""
        return self.box.slope(change.ravel()).reshape(change.shape)

    def load(self, control: Floats) -> Floats:
        """Return what a control adds to the load (owned nodes, steps) of the state's equation."""
        by_term = self.thetas[:, None] * (control @ self.space.spread)
        return np.asarray(self.space.stacked_loads @ by_term.reshape(-1, by_term.shape[2]))

    def sensed(self, adjoint: Floats) -> Floats:
        """Return the derivative of ∫ u R(p) by the control. The call is collective."""
        space, steps = self.space, adjoint.shape[1]
        by_term = (space.stacked_loads.T @ adjoint).reshape(-1, space.shape[0], steps)
        own = np.einsum("qcs,qs->cs", by_term, self.thetas) @ space.spread.T
        return total(space.index_map.comm, own * space.problem.time.mean_step)

    def load_matrix(self) -> Any:
        """Return `load` as a sparse matrix (owned nodes · steps, unknowns · own steps)."""
        space = self.space
        shape = (len(space.index_map.owned) * space.spread.shape[1], np.prod(space.shape))
        pairs = zip(space.loads, self.thetas, strict=True)
        parts = (sparse.kron(k, (space.spread * a).T, "csr") for (_, k), a in pairs)
        return sum(parts, sparse.csr_array(shape))


def _by_modes_in_time(terms: Sequence[tuple[float, CostTerm]], lengths: Floats) -> Solve:
    """Invert the cost's matrix in the modes of its rate, each of which is a problem in space."""
    rates = [each.in_time.toarray() for _, each in terms if each.in_time.nnz > len(lengths)]
    modes = eigh(rates[0], np.diag(lengths))[1] if rates else np.diag(lengths**-0.5)
    factors = np.array([a * np.vecdot(modes.T, (k.in_time @ modes).T) for a, k in terms]).T
    inverses = [
        factored(sum(a * each.in_space for a, (_, each) in zip(own, terms, strict=True)))
        for own in factors[: None if rates else 1]
    ]

    def solve(load: Floats) -> Floats:
        by_mode = load.reshape(-1, len(lengths)) @ modes
        if not rates:
            return np.ravel(inverses[0](by_mode) @ modes.T)
        solved = [inverse(each) for inverse, each in zip(inverses, by_mode.T, strict=True)]
        return np.ravel(np.transpose(solved) @ modes.T)

    return solve
