"""A discrete problem consists of its optimality system, its norms and its functionals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from wrom.algebra.expression import Expr
from wrom.base.arrays import Floats, Indices, Mask
from wrom.base.parallel import anywhere, total
from wrom.online.proximal_map import ProximalMap
from wrom.operators.affine import AffineSum
from wrom.operators.control_space import ControlSpace
from wrom.operators.index_map import IndexMap, flat
from wrom.operators.nonaffine import NonAffineOperator, StateAdjoint
from wrom.operators.products import Actuation, Linear, NodalControl
from wrom.operators.samples import Samples
from wrom.problem.time import TimeGrid
from wrom.sampling.space import ParameterSpace

#: These fields of an `OptimalitySystem` are affine sums. The first six make each step's matrix.
STEP_MATRICES: tuple[str, ...] = ("state_mass", "state_operator", "control")
STEP_MATRICES += ("adjoint_mass", "adjoint_operator", "observation")
BLOCKS = (*STEP_MATRICES, "state_load", "adjoint_load", "terminal")


@dataclass(frozen=True)
class OptimalitySystem:
    """The optimality system couples the stages Y_j of the state, less its lifting, and P_j of p:

        state_mass ∂t Y_j + state_operator Y_j - control P_j/α = state_load_j
        -adjoint_mass ∂t P_j + adjoint_operator P_j + observation Y_j = adjoint_load_j

    `time.rule` gives the derivatives on steps of the mean length, from y = 0 at the start and
    p = 0 at the end. Any block may vary in time, and all but the masses hold `time.scale`. The
    equations hold at the `free` nodes; y and p vanish at the others. The loads hold the lifting
    and the initial state.
    """

    index_map: IndexMap
    space: ParameterSpace
    time: TimeGrid
    free: Mask  # all nodes, not only the owned ones
    downwind: Indices  # the owned nodes, from 0, sorted along the flow's main axis
    alpha: Expr
    state_mass: AffineSum
    state_operator: AffineSum
    control: AffineSum
    state_load: AffineSum
    adjoint_mass: AffineSum
    adjoint_operator: AffineSum
    observation: AffineSum
    adjoint_load: AffineSum
    #: These reach beyond a node's neighbours, or beyond the next step.
    terminal: AffineSum  # it adds ω_j/Δt terminal Σ ω_i Y_i to the adjoint's, for `final_weights` ω
    actuation: Actuation  # it is empty without actuators
    #: A limited control is one of the non-affine terms, in place of its terms above.
    nonaffine: NonAffineOperator
    #: Whether the adjoint's equation is the exact transpose of the state's. Each step's mass matrix
    #: then multiplies its own P_j, before the running sum is taken.
    is_transposed: bool = False
    control_space: ControlSpace | None = None  # an explicit control takes the place of P_j/α
    readings: Samples | None = None  # they add ½ Σ weight gap² to the cost
    limits: Samples | None = None  # no gap may be positive
    #: For hard limits, this gives the cost and the state's range, from a point and its solution.
    sizes: Callable[[Floats, StateAdjoint], tuple[float, float]] | None = None

    @property
    def is_nonlinear(self) -> bool:
        """Tell whether it takes Newton's method."""
        return bool(self.nonaffine or self.limits or self.is_held)

    @property
    def is_held(self) -> bool:
        """Tell whether it has an explicit control that is no linear function of the adjoint."""
        return bool(self.control_space and self.control_space.problem.control.is_held)

    @property
    def tangent_blocks(self) -> frozenset[tuple[int, int]]:
        """Return the pairs (equation, field) whose steps' matrices change with Newton's steps.

        A limit's tangent is among them where a step's own control can answer it.
        """
        return self.nonaffine.blocks | {(1, 0)} if self._holds_limits else self.nonaffine.blocks

    @property
    def has_tangents(self) -> bool:
        return bool(self.nonaffine) or self._holds_limits

    @property
    def _holds_limits(self) -> bool:
        return bool(self.limits and not self.control_space)

    def uncoupled(self) -> "OptimalitySystem":
        """Return the state's equation with no control, and the adjoint's with nothing observed."""
        parts = [k for k in self.nonaffine.parts if (0, 1) not in k.blocks and k.integrand.of_state]
        nothing = dict.fromkeys(("control", "observation", "adjoint_load", "terminal"), AffineSum())
        return replace(
            self,
            actuation=Actuation(self.actuation.problem, self.index_map),
            nonaffine=replace(self.nonaffine, parts=parts),
            control_space=None,
            readings=None,
            limits=None,
            **nothing,  # type: ignore[arg-type]
        )

    @cached_property
    def distinct_steps(self) -> Indices:
        """Number the steps from 0, so that those with the same affine matrices share a number."""
        thetas = (a for name in STEP_MATRICES for a in getattr(self, name).thetas)
        return self.time.distinct_steps(thetas)

    @cached_property
    def free_entries(self) -> Mask:
        """Mark the matrix entries that link two free nodes."""
        return np.asarray(self.free[self.index_map.rows] & self.free[self.index_map.columns])

    @property
    def has_constant_mass(self) -> bool:
        return not any(a.in_time for a in (*self.state_mass.thetas, *self.adjoint_mass.thetas))

    @cached_property
    def acts_from_afar(self) -> bool:
        """Tell, collectively, whether there is a control, and no node of it is observed too."""
        if self.control_space:  # no step holds any of it
            return True
        both = bool((self._reach(self.control, (0, 1)) & self.observed).any())
        controlled = bool(len(self.control) or self.actuation or self.nonaffine.drives)
        return controlled and not anywhere(self.index_map.comm, both)

    @property
    def observed(self) -> Mask:
        """Mark the owned nodes in whose adjoint equation the state appears."""
        found = self._reach(self.observation, (1, 0))
        for each in (k for k in (self.readings, self.limits) if k):
            found[each.in_space.indices[each.in_space.indices < len(found)]] = True
        return found

    def _reach(self, terms: AffineSum, block: tuple[int, int]) -> Mask:
        index_map, rows = self.index_map, self.nonaffine.reach(block)
        for _, entries in terms:
            rows[index_map.rows[entries != 0] - index_map.owned.start] = True
        return rows

    @property
    def is_local(self) -> bool:
        """Tell, collectively, whether the steps' matrices and their couplings are all of it."""
        others = len(self.terminal) or self.actuation or self.control_space or self.readings
        return not others and (not self.limits or self.limits.is_local)


@dataclass(frozen=True)
class InnerProduct:
    """This inner product of space-time vectors is Σ_j Δt_j u_jᵀ X v_j. Calls are collective."""

    index_map: IndexMap
    entries: Floats  # of X, times the mean Δt
    scales: Floats | None = None  # each Δt_j over that mean, if they differ

    def apply(self, vectors: Floats) -> Floats:
        product = self.index_map.multiply(self.entries, vectors)
        return product if self.scales is None else np.multiply(product, self.scales, out=product)

    def __call__(self, left: Floats, right: Floats) -> Floats:
        return self.index_map.dots(left, self.apply(right))

    def norms(self, vectors: Floats) -> Floats:
        squares = np.vecdot(flat(vectors), flat(self.apply(vectors)))
        return np.sqrt(total(self.index_map.comm, squares).clip(min=0))


@dataclass(frozen=True)
class SquaredNorm:
    """A squared norm is θ Σ_j Δt_j ‖v_j + Σ_k c_k(μ, t_j) d_k‖², for a field v and given d_k.

    If it is `final`, the last state stands for that sum over time.
    """

    field: str
    theta: Expr
    matrix: Linear  # the norm's
    data: Sequence[Expr]  # the c_k
    cross: Floats  # (data, owned nodes): products of the d_k with the shape functions
    gram: Floats  # (data, data): products of the d_k with each other
    final: bool = False


@dataclass(frozen=True)
class OutputFunctional:
    """An output is Σ_j step_weights_j (Σ weights · v_j + given), and its share of the start.

    The `weights` go by the field v: the state, the adjoint or α u.
    """

    weights: Mapping[str, AffineSum]
    given: AffineSum  # of numbers
    step_weights: Floats
    at_start: AffineSum = field(default_factory=AffineSum)  # of numbers: the initial state's output
    start_weight: float = 0.0


@dataclass(frozen=True)
class Functionals:
    """The functionals are what is asked of a solution: its cost, its norms and its outputs."""

    lifting: AffineSum  # the Dirichlet values at their nodes, and zero elsewhere
    control: NodalControl
    control_mass: AffineSum  # on the physical domain
    products: Mapping[str, InnerProduct]  # by field, on the reference domain
    squares: Mapping[str, Sequence[SquaredNorm]]  # with the keys of `online.names.SQUARES`
    outputs: Mapping[str, OutputFunctional]  # for a peak, the linear output that it is taken of
    initial: AffineSum  # the initial state at the nodes, if a peak needs it
    #: This gives the control at the stages, for a point and its adjoint.
    applied_control: Callable[[Floats, Floats], Floats]
    amplitude_map: ProximalMap | None  # what the actuators' amplitudes go through, if anything
    readings: Samples | None = None  # they add to the misfit
    excess: Samples | None = None  # the sites at which all limits are checked
