"""The optimality system at one parameter point, as three matrices of one step's size.

The unknowns are y and p/√α, side by side at each node. Step j reads

    step x_j - from_previous s_{j-1} - from_next s_{j+1} = load_j

where s holds the time rule's running sums: the state's forward, and the adjoint's backward.
"""

from typing import NamedTuple

import numpy as np

from wrom.algebra.expression import Expr
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.base.parallel import anywhere, total
from wrom.base.stack import PETSc
from wrom.errors import SolveError
from wrom.kkt.nonlocal_terms import NonlocalTerms
from wrom.kkt.step_matrix import STEP_BLOCKS, StepMatrix
from wrom.operators.affine import AffineSum, LoadEvaluator, MatrixEvaluator
from wrom.operators.nonaffine import StateAdjoint
from wrom.operators.system import OptimalitySystem
from wrom.problem.time import TimeRule

STATE, ADJOINT = 0, 1


class BlockPosition(NamedTuple):
    """Where a block lies in the banded form of the whole system."""

    block: str
    row: int  # a field
    column: int
    offset: int  # the column's step, less the row's
    factor: float


def banded_form(rule: TimeRule) -> list[BlockPosition]:
    """From each equation, take `carry` times that of the step before it, in its own direction.

    The running sums then drop out, and only neighbouring steps are coupled.
    """
    within = [BlockPosition(name, *divmod(k, 2), 0, 1) for k, name in enumerate(STEP_BLOCKS)]
    couplings = [
        BlockPosition("previous", STATE, STATE, -1, -1),
        BlockPosition("next", ADJOINT, ADJOINT, 1, -1),
    ]
    carried = [
        each._replace(offset=couplings[each.row].offset, factor=-rule.carry) for each in within
    ]
    return [each for each in (*within, *couplings, *carried) if each.factor]


def banded_rows(rule: TimeRule, rows: Floats) -> Floats:
    """A right-hand side (steps, nodes, 2), as the banded form needs it."""
    if not rule.carry:
        return rows
    banded = rows.copy()
    banded[1:, :, STATE] -= rule.carry * rows[:-1, :, STATE]
    banded[:-1, :, ADJOINT] -= rule.carry * rows[1:, :, ADJOINT]
    return banded


class SpaceTimeVector:
    """An array (steps, owned nodes, 2), and a PETSc vector that views each step."""

    def __init__(self, system: OptimalitySystem, array: Floats | None = None) -> None:
        index_map = system.index_map
        self._comm = index_map.comm
        self.array = (
            np.zeros((system.time.steps, len(index_map.owned), 2)) if array is None else array
        )
        sizes = (2 * len(index_map.owned), 2 * index_map.size)
        self._views = [
            PETSc.Vec().createWithArray(step.ravel(), sizes, 2, index_map.comm)
            for step in self.array
        ]

    def steps(self) -> list[PETSc.Vec]:
        return self._views

    def norm(self) -> float:
        return float(np.sqrt(total(self._comm, float(np.vdot(self.array, self.array)))))

    def destroy(self) -> None:
        for view in self._views:
            view.destroy()


def _fields(both: SpaceTimeVector) -> tuple[Floats, Floats]:
    return both.array[..., STATE], both.array[..., ADJOINT]


class _ScaledBlocks:
    """The blocks by name, in the scaled unknowns, with fixed rows and columns emptied."""

    def __init__(self, system: OptimalitySystem) -> None:
        index_map, time, coupling = system.index_map, system.time, system.alpha**-0.5
        parts: dict[str, list[tuple[AffineSum, Expr | float]]] = {
            "state": [(system.state_operator, 1), (system.state_mass, time.rate)],
            "control": [(system.control, -coupling)],
            "observation": [(system.observation, coupling)],
            "adjoint": [(system.adjoint_operator, 1), (system.adjoint_mass, time.rate)],
            "previous": [(system.state_mass, time.coupling)],
            "next": [(system.adjoint_mass, time.coupling)],
        }
        size, names = len(index_map.rows), system.space.names
        self._sums = {name: MatrixEvaluator(each, size, names) for name, each in parts.items()}
        self._fixed = np.flatnonzero(
            ~(system.free[index_map.rows] & system.free[index_map.columns])
        )
        self._identity = index_map.rows[self._fixed] == index_map.columns[self._fixed]

    def __call__(self, point: Floats) -> dict[str, Floats]:
        blocks = {name: each(point) for name, each in self._sums.items()}
        for name, entries in blocks.items():
            entries[self._fixed] = self._identity if name in ("state", "adjoint") else 0
        return blocks


def scaled_loads(system: OptimalitySystem) -> tuple[AffineSum, AffineSum]:
    return system.state_load, system.adjoint_load * system.alpha**-0.5


class KKTOperator:
    """All methods are collective."""

    def __init__(self, system: OptimalitySystem) -> None:
        self.system, index_map = system, system.index_map
        names, owned = system.space.names, len(index_map.owned)
        self._blocks = _ScaledBlocks(system)
        self._loads = [
            LoadEvaluator(t, owned, names, system.time.times) for t in scaled_loads(system)
        ]
        self._alpha = Tape.record([system.alpha], names)
        self.point, self.alpha, self._linearized = np.empty(0), 1.0, 0
        self.entries: dict[str, Floats] = {}
        self._filled: bytes | None = None  # the point whose entries the matrices hold
        self.load, self._scratch, self._sums = (SpaceTimeVector(system) for _ in range(3))

        self.step_matrix = StepMatrix(system)
        self.step = self.step_matrix.matrix
        self._tangents = [StepMatrix(system) for _ in self.load.array if system.nonaffine]
        self.steps = [each.matrix for each in self._tangents] or [self.step] * system.time.steps
        self.varying: dict[str, Floats] = {}  # (entries, steps): what pointwise terms add
        self.version = b""  # it changes with the matrices
        self.settled = False  # whether they differ only a little from the last ones
        self.nonlocal_terms = NonlocalTerms(system)
        self.from_previous = Coupling(system, STATE)
        self.from_next = Coupling(system, ADJOINT)

    def move_to(self, point: Floats) -> None:
        """At the same point again, only the loads are renewed."""
        self.point, self.alpha = point, self._alpha.table(point[None]).item()
        self.version, self.varying, self.settled = point.tobytes(), {}, False
        if moved := self._filled != self.version:
            self._filled = None
            self.entries = self._blocks(point)
        for field, load in enumerate(self._loads):
            self.load.array[:, :, field] = load(point)
        self.nonlocal_terms.move_to(point)
        arrays = (
            self.load.array,
            *self.entries.values(),
            self.nonlocal_terms.terminal,
            self.nonlocal_terms.actuators,
        )
        finite = all(np.isfinite(each).all() for each in arrays)
        if anywhere(self.system.index_map.comm, not finite):
            raise SolveError("a coefficient is not finite")
        if moved:
            self._fill()

    def _fill(self) -> None:
        self._filled = self.version
        self.step_matrix.fill(self.entries)
        if self.system.time.steps > 1:
            self.from_previous.fill(self.entries["previous"])
            self.from_next.fill(self.entries["next"])

    def linearize(self, fields: StateAdjoint, ease: float, *, settled: bool) -> None:
        """Take in the tangents of the pointwise terms, until the next call or point."""
        system, scales = self.system, (1, self.alpha**0.5)
        with np.errstate(all="ignore"):
            tangents = system.nonaffine.tangents(self.point, fields, ease)
        if anywhere(
            system.index_map.comm, not all(np.isfinite(k).all() for k in tangents.values())
        ):
            raise SolveError("a derivative is not finite")
        free = (system.free[system.index_map.rows] & system.free[system.index_map.columns])[:, None]
        self.varying = {
            STEP_BLOCKS[2 * row + column]: entries * (free * (scales[column] / scales[row]))
            for (row, column), entries in tangents.items()
        }
        for step, matrix in enumerate(self._tangents):
            matrix.fill(
                self.entries | {k: self.entries[k] + v[:, step] for k, v in self.varying.items()}
            )
        self.nonlocal_terms.linearize(self.point, fields[1], self.alpha, ease)
        self._linearized += 1
        self.version, self.settled = str(self._linearized).encode(), settled

    def mean_entries(self, steps: slice = slice(None)) -> dict[str, Floats]:
        """The blocks, with the mean of their tangents over these steps."""
        means = {name: each[:, steps].mean(axis=1) for name, each in self.varying.items()}
        return self.entries | {name: self.entries[name] + each for name, each in means.items()}

    def pack(self, pair: StateAdjoint, result: SpaceTimeVector) -> None:
        """Fields and equations take the same scaling."""
        result.array[..., STATE] = pair[0].T
        result.array[..., ADJOINT] = pair[1].T * self.alpha**-0.5

    def unpack(self, packed: SpaceTimeVector) -> StateAdjoint:
        both = packed.array.T
        return both[STATE].copy(), np.multiply(both[ADJOINT], self.alpha**0.5, order="C")

    def residual(self, solution: SpaceTimeVector, result: SpaceTimeVector) -> float:
        """Put load - A solution into `result`, and return its norm."""
        self.multiply(solution, result)
        np.subtract(self.load.array, result.array, out=result.array)
        return result.norm()

    def multiply(
        self, solution: SpaceTimeVector, result: SpaceTimeVector, *, affine: bool = False
    ) -> None:
        """If `affine`, without the tangents."""
        x, sums = solution.steps(), self._running_sums(solution).steps()
        self._scratch.array[:] = 0
        for j, (within, coupled) in enumerate(
            zip(result.steps(), self._scratch.steps(), strict=True)
        ):
            (self.step if affine else self.steps[j]).mult(x[j], within)
            if j > 0:
                self.from_previous.matrix.multAdd(sums[j - 1], coupled, coupled)
            if j + 1 < len(x):
                self.from_next.matrix.multAdd(sums[j + 1], coupled, coupled)
        result.array -= self._scratch.array
        self.nonlocal_terms.add_product(*_fields(solution), _fields(result), affine=affine)

    def _running_sums(self, solution: SpaceTimeVector) -> SpaceTimeVector:
        rule = self.system.time.rule
        if not rule.carry:
            return solution
        for along in (np.s_[:, :, STATE], np.s_[::-1, :, ADJOINT]):
            rule.sums(solution.array[along], out=self._sums.array[along])
        return self._sums

    def amplification(self) -> float:
        """Roughly how much further than usual the adjoint rows' residual must fall.

        Where nothing is observed, what is left in those rows reaches the state through
        u = p/α, and so grows as T²/α. Up to 1,000 the tolerance's own margin covers that.
        """
        sizes = [np.abs(self.mean_entries()[name]).sum() for name in ("control", "previous")]
        control, mass = total(self.system.index_map.comm, np.array(sizes))
        if not mass:
            return 1.0
        time = self.system.time
        return max(1.0, float(time.end * time.coupling * control / mass) ** 2 / 1e3)

    def balance(self, solution: SpaceTimeVector) -> float:
        index_map, load = self.system.index_map, self.load.norm()
        [observed] = index_map.multiply(self.entries["observation"], solution.array.T[[STATE]])
        misfit = observed - self.load.array.T[ADJOINT]
        self.nonlocal_terms.add_product(
            *_fields(solution), (self._scratch.array[..., STATE], misfit.T)
        )
        size = float(np.sqrt(total(index_map.comm, float(np.vdot(misfit, misfit)))))
        return min(1.0, size / load) if size and load else 1.0

    def round_off(self, solution: SpaceTimeVector) -> float:
        """The residual that rounding alone leaves: ε ‖ |step| |x| ‖."""
        index_map, sizes = self.system.index_map, np.abs(solution.array).T
        squares = 0.0
        for names in (STEP_BLOCKS[:2], STEP_BLOCKS[2:]):
            parts = [
                index_map.multiply(np.abs(self.entries[name]), sizes[[field]])
                for field, name in enumerate(names)
            ]
            squares += float(((parts[0] + parts[1]) ** 2).sum())
        return float(np.finfo(float).eps * np.sqrt(total(index_map.comm, squares)))

    def destroy(self) -> None:
        couplings = (self.from_previous.matrix, self.from_next.matrix)
        for each in (self.step, *self._tangents, *couplings, self.load, self._scratch, self._sums):
            each.destroy()


class Coupling:
    """A matrix of one step's size that acts within one field."""

    def __init__(self, system: OptimalitySystem, field: int) -> None:
        index_map = system.index_map
        lengths = np.zeros((len(index_map.owned), 2), dtype=PETSc.IntType)
        lengths[:, field] = np.diff(index_map.offsets)
        self._offsets = np.cumulative_sum(
            lengths.ravel(), dtype=PETSc.IntType, include_initial=True
        )
        self._columns = (2 * index_map.columns + field).astype(PETSc.IntType)
        sizes = (lengths.size, 2 * index_map.size)
        pattern = (self._offsets, self._columns)
        self.matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=pattern, comm=index_map.comm)

    def fill(self, entries: Floats) -> None:
        self.matrix.setValuesCSR(self._offsets, self._columns, entries)
        self.matrix.assemble()
