"""A scheme: all that differs between two ways of discretising one problem."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from wrom.algebra.expression import Expr
from wrom.base.arrays import Floats, Mask
from wrom.fem.assembler import Assembler
from wrom.fem.batch import CellBatch, Operands
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.mesh import Facets, Mesh
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import IndexMap
from wrom.operators.nonaffine import NonAffineTerm
from wrom.problem.problem import Problem
from wrom.problem.statement import Integral
from wrom.problem.time import TimeRule
from wrom.problem.values import Support

_LOWEST_DELTA = 0.125


class BoundaryTerms(Protocol):
    """These are a scheme's terms on the boundary, for one problem and one index map."""

    free: Mask  # all nodes: those whose values are unknown
    lifting: AffineSum  # what is added to the unknowns to make the state
    data_test: Expr  # D(p): Dirichlet data g add ∫ g D(p) to the state's load
    flux_test: Expr  # R(p): a flux g adds ∫ g R(p) to it

    def integrals(self) -> Iterator[Integral]:
        """Give what the scheme adds to the Lagrangian."""

    def operands(self) -> Operands:
        """Give the values of the operands that those terms and the test functions hold."""

    def nonlinear_terms(self, assembler: Assembler, *, adjoint: bool) -> Iterator[NonAffineTerm]:
        """Give the stabilising terms that no Lagrangian has. The call is collective."""

    def impose(self, blocks: Mapping[str, AffineSum]) -> dict[str, AffineSum]:
        """Return the blocks of `OptimalitySystem` that fixed nodes change, collectively."""


@dataclass(frozen=True)
class DirichletMethod:
    """A Dirichlet method is one way to impose Dirichlet data: strongly, or weakly."""

    #: For the facets of each part, where its value is needed.
    cell_points: Callable[[Mesh, Sequence[Facets]], list[CellPoints]]
    #: Given those facets, what is left of a place for a flux or a control. It may be nothing.
    leaves: Callable[[Mesh, Sequence[Facets], Support], Support]
    terms: Callable[[Problem, IndexMap], BoundaryTerms]
    integrates: bool  # over facets


#: SUPG's τ for δ = 1, at the sites of a patch of cells.
type Tau = Callable[[CellBatch], AffineSum]


@dataclass(frozen=True)
class Scheme:
    """`wrom.schemes` builds these. Nothing else asks which one it has."""

    name: str
    summary: str  # for users
    degree: int
    time_rule: TimeRule
    dirichlet: DirichletMethod
    tau: Callable[[Problem, int], Tau]  # of the degree too
    advice: Callable[[Problem, "Scheme", Floats], list[str]]  # for those parameter points
    #: For a problem and a degree: that problem, with the choices that follow from its data.
    fitted: Callable[[Problem, int], Problem]
    delta: float
    keeps_delta: bool  # as it must where the job states one
    damping: float = 1.0  # the share that it takes of `DivergenceDamping`'s term
    holds_beyond_ranges: bool = True  # whether its terms serve for any parameters
    #: Job keys that name the scheme by which its error is measured, if it cannot do so itself.
    reference: Mapping[str, Any] = field(default_factory=dict)
    #: Job keys that set its solves apart from those of any other scheme, δ aside.
    marks: Mapping[str, Any] = field(default_factory=dict)

    def gentler(self) -> "Scheme | None":
        """What to try where the time stepping is unstable."""
        if self.keeps_delta or self.delta <= _LOWEST_DELTA:
            return None
        return replace(self, delta=self.delta / 2)
