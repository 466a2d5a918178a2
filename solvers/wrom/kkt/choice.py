"""This module chooses the methods that a solve tries in turn. docs/method.md outlines them."""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

from wrom.job import schema
from wrom.kkt.footprint import INEXACT, TYPICAL_TERMS, SolveSize, replicated_bytes
from wrom.mesh.mesh import Mesh

USABLE = 0.8  # of the memory
#: Inexact steps are faster once exact factors take more bytes than this, by dimension.
_INEXACT_ABOVE = {1: inf, 2: 10e6, 3: 15e6}
#: Where a sweep lacks some terms, it gives way to whole factors of so many bytes after so many
#: iterations, which take about as long.
_QUICK_FACTORS, _TRIAL = 1.5e9, 150
MOST_FACTORISATIONS = 100  # on several ranks, each takes communicators


class Layout(NamedTuple):
    """A layout says how the control reaches what is observed."""

    from_afar: bool  # as `OptimalitySystem.acts_from_afar`
    actuated: bool
    #: Whether a controlled system with the discrete adjoint has terms that no step's matrix holds.
    is_nonlocal: bool = False


_OVERLAPPING = Layout(from_afar=False, actuated=False)


@dataclass(frozen=True)
class SolverChoice:
    """A solver choice names a method for the optimality system, and how it solves a time step."""

    name: str
    blocks: str  # a value of `solver.blocks`, or "direct"
    on_trial: bool = False  # it gives way to the next if its steps are poor, or by `patience`
    triangular: bool = False  # whether its sweep solves the fields apart
    shapes: int = 0  # the most that a coarse space may have
    restart: int = 0  # the most vectors of both fields that GMRES may keep
    factorisations: int = 1  # the most that it keeps, where the steps differ
    patience: int = 0  # if not 0, the iterations after which a trial ends without a warning

    @property
    def learns(self) -> bool:
        """Tell whether a good initial guess spares the method work."""
        return self.name == "sweep" or self.blocks in INEXACT


def choices(
    size: SolveSize, settings: schema.Solver, memory: float, layout: Layout = _OVERLAPPING
) -> list[SolverChoice]:
    """List the methods to try: the preferred one, then fallbacks that fit in `memory` a rank."""
    direct = SolverChoice("direct", "direct")
    if settings.method == "direct":
        return [direct]
    room, steady = USABLE * memory * size.ranks, size.steps == 1
    may_factor = layout.is_nonlocal and is_automatic(settings)
    whole = size.solver_bytes("direct") if may_factor else inf
    if whole < room and (steady or size.dimension == 1):
        return [direct]
    blocks: str = settings.blocks
    if steady and settings.method == "krylov" and blocks not in INEXACT:
        blocks = "iterative"
    elif blocks == "auto":
        blocks = _fastest(size)
        if size.solver_bytes(blocks) > max(room, size.solver_bytes("iterative")):
            blocks = "iterative"

    # A user's options for the steps are written for both fields.
    own_steps = any(key.lstrip("-").startswith("step_") for key in settings.petsc)
    # Where the control acts on what is observed, the coupled sweep takes far fewer iterations.
    apart = layout.from_afar and not (steady or own_steps)
    restart = int(min(500 if apart else 150, room / 6 / size.vector_bytes))

    def stepping(name: str, kind: str, *, on_trial: bool = False) -> SolverChoice:
        spare = room - size.solver_bytes(kind)
        factorisations = int(min(max(1, spare / 2 / size.step_bytes(kind)), MOST_FACTORISATIONS))
        shapes = 0 if steady else size.shapes_within(max(0, spare) / 4, kind)
        # Unless it spans all nodes, a coarse space overrates what a distant free control can do.
        shapes *= not apart or layout.actuated or shapes >= size.nodes
        shapes *= not (apart and layout.is_nonlocal)
        return SolverChoice(name, kind, on_trial, apart, shapes, restart, factorisations)

    first = stepping("sweep" if blocks not in INEXACT and not steady else blocks, blocks)
    if whole < min(room, _QUICK_FACTORS):
        return [replace(stepping("sweep", "lu"), on_trial=True, patience=_TRIAL), direct]
    # In 2D, exact factors are the better ones unless the flow or the short steps dominate.
    tries = settings.blocks == "auto" and blocks != "iterative" and not steady and _is_large(size)
    trial = [stepping("iterative", "iterative", on_trial=True)] * tries
    unpivoted = blocks in INEXACT or (blocks == "lu" and size.held_whole)
    fallbacks = [*[stepping("pivoted sweep", "mumps")] * (unpivoted and not steady), direct]
    return [*trial, first, *(each for each in fallbacks if size.solver_bytes(each.blocks) < room)]


def is_automatic(settings: schema.Solver) -> bool:
    """Tell whether the settings leave wrom free to choose any exact method."""
    return settings.method == "auto" and settings.blocks in ("auto", "lu")


def main_blocks(size: SolveSize, settings: schema.Solver, memory: float) -> str:
    """Return the `blocks` of the first choice that is not on trial."""
    return next(each.blocks for each in choices(size, settings, memory) if not each.on_trial)


def rank_bytes(
    mesh: Mesh,
    size: SolveSize,
    settings: schema.Solver,
    memory: float = inf,
    terms: int = TYPICAL_TERMS,
) -> float:
    """Return the memory that each rank needs for one solve by the first choice not on trial."""
    solver = size.solver_bytes(main_blocks(size, settings, memory))
    shared = replicated_bytes(mesh, size.degree, size.ranks)
    return shared + (size.assembly_bytes(terms) + solver) / size.ranks


def _is_large(size: SolveSize) -> bool:
    return size.factor_bytes > _INEXACT_ABOVE[size.dimension]


def _fastest(size: SolveSize) -> str:
    if not _is_large(size):
        return "lu"
    if size.dimension == 3:
        return "iterative"
    return "schwarz" if size.ranks > 1 and size.steps > 1 else "lu"
