"""This module estimates the memory of a solve from its size, in bytes summed over its ranks."""

import math
from dataclasses import dataclass

import numpy as np

from wrom.mesh.mesh import Mesh
from wrom.operators.system import BLOCKS, OptimalitySystem
from wrom.problem.time import TimeGrid

#: These `solver.blocks` approximate a step: by incomplete factors, or by Schwarz with whole ones.
INEXACT = ("iterative", "schwarz")
TYPICAL_TERMS = 30  # as `count_terms` finds them
_SMALL_FACTORS, _COARSE_FACTORS = 100e6, 1e9
_FEW_SHAPES, _QUICK_FLOPS = 150, 3e10
#: A matrix row has about this many entries, by dimension and degree.
_LINKS = {1: (3, 4, 5), 2: (7, 11.5, 17), 3: (14.5, 27.5, 46)}
_RANKS_A_HOST = 8
_BLOCK = 36.0  # four numbers and an index


@dataclass(frozen=True)
class SolveSize:
    """A solve's size predicts its memory, and sets the defaults of the inexact solvers."""

    nodes: int
    dimension: int
    degree: int
    steps: int
    ranks: int
    further_matrices: int = 0  # the step matrices beyond the first, where the steps differ

    @classmethod
    def of(cls, system: OptimalitySystem) -> "SolveSize":
        index_map = system.index_map
        degree, steps = index_map.dofmap.degree, system.time.steps
        further = int(system.distinct_steps.max()) + steps * system.has_tangents
        return cls(index_map.size, index_map.dimension, degree, steps, index_map.comm.size, further)

    @classmethod
    def on(cls, mesh: Mesh, degree: int, time: TimeGrid, ranks: int) -> "SolveSize":
        """Estimate the size from a mesh alone. The number of nodes comes out a little high."""
        d = mesh.dimension
        nodes = min(len(mesh.points) * degree**d, len(mesh.cells) * math.comb(d + degree, d))
        distinct = time.steps if time.varies else len(np.unique(time.scales))
        return cls(nodes, d, degree, time.steps, ranks, distinct - 1)

    @property
    def links(self) -> float:
        """Return the number of entries in one matrix."""
        return self.nodes * _LINKS[self.dimension][self.degree - 1]

    @property
    def vector_bytes(self) -> float:
        return 16.0 * self.nodes * self.steps

    @property
    def first_restart(self) -> int:
        """Return the number of vectors that GMRES keeps on inexact steps, unless it needs more."""
        return int(min(150, max(16, 300e6 * self.ranks / self.vector_bytes)))

    @property
    def factor_bytes(self) -> float:
        """Return the size of one LU factorisation of a step's matrix, with nested dissection."""
        n = self.nodes
        if self.dimension == 1:
            return 2 * _BLOCK * self.links
        return _BLOCK * (3.2 * n * math.log2(n + 1) if self.dimension == 2 else 15 * n ** (4 / 3))

    @property
    def held_whole(self) -> bool:
        """Tell whether each rank of a group keeps all of an exact LU, which is faster if small."""
        return self.ranks == 1 or self.factor_bytes <= _SMALL_FACTORS

    @property
    def fill_levels(self) -> int:
        # More fill costs more than it saves, and for degree 3 in 3D it can be unstable.
        return 4 if self.dimension < 3 else 3 - self.degree  # the k of ILU(k)

    @property
    def boosts(self) -> tuple[float, ...]:
        """Return the shares by which the diagonal is raised before ILU (Manteuffel, 1980).

        On stretched tetrahedra the factors may be unstable, and then the next one is tried.
        """
        return (0.0,) if self.dimension < 3 else (0.0, 0.03, 0.1)[self.degree > 2 :]

    @property
    def overlap(self) -> int:
        """Return Schwarz's overlap in layers of cells, which adds about a sixth to each part.

        A thinner overlap costs many more sweeps, and a thicker one saves hardly any.
        """
        width = (self.nodes / self.ranks) ** (1 / self.dimension) / self.degree
        faces = min(2 * self.dimension, math.log2(max(2, self.ranks)))
        return max(2 if self.dimension < 3 or self.degree == 1 else 1, round(width / faces / 6))

    def shapes_within(self, allowed: float, blocks: str) -> int:
        """Return how many shapes a coarse space may have, whose factors one rank holds.

        Solving on them may take about as long as a sweep, unless all nodes are soon factored.
        """
        in_factors = math.sqrt(min(allowed / self.ranks, _COARSE_FACTORS) / (64 * self.steps))
        worth = max(_FEW_SHAPES, math.sqrt(self.step_bytes(blocks) / self.ranks / 48))
        if 17 * self.nodes**3 * self.steps < _QUICK_FLOPS:
            worth = self.nodes
        return int(min(in_factors, worth, min(allowed, 1e12) / (8 * self.nodes), self.nodes))

    def assembly_bytes(self, terms: int = TYPICAL_TERMS) -> float:
        """Return the size of the pattern, the affine matrices, and the functionals' matrices."""
        return self.links * (100 + 12 * terms)

    def step_bytes(self, blocks: str) -> float:
        """Return the size of one step's factors."""
        if blocks == "iterative":
            return (5 if self.fill_levels else 3) * _BLOCK * self.links
        return self.factor_bytes * (self.ranks if blocks == "lu" and self.held_whole else 1)

    def solver_bytes(self, blocks: str) -> float:
        """Return a solver's memory, for a value of `solver.blocks` or for "direct"."""
        operator = self.links * (200 + 130 * self.further_matrices)
        if blocks == "direct":
            # Time adds a dimension to the separators, until the steps outnumber the mesh's width.
            thickness = min(self.steps, self.nodes ** (1 / self.dimension))
            return operator + self.factor_bytes * self.steps * max(2.0, 0.6 * thickness)
        factors = self.step_bytes(blocks) * (1 if self.steps == 1 else 2)
        restart = min(self.first_restart, 150 if self.steps == 1 else 30)
        vectors = 14 + (restart if blocks in INEXACT else 16)
        return operator + factors + self.vector_bytes * vectors


def replicated_bytes(mesh: Mesh, degree: int, ranks: int) -> float:
    """Return the libraries' size, and a rank's share of the mesh and the nodes of a group.

    Each host holds one copy of those, so the share is larger where a host has fewer of the ranks.
    """
    whole = len(mesh.cells) * (250 + 25 * math.comb(mesh.dimension + degree, degree))
    return 200e6 + whole / min(ranks, _RANKS_A_HOST)


def count_terms(system: OptimalitySystem) -> int:
    """Count the system's affine matrices, and its loads by their share of a matrix's size."""
    held = [getattr(system, name) for name in BLOCKS]
    loads = len(system.state_load) + len(system.adjoint_load)
    return sum(map(len, held)) - loads + loads // 7
