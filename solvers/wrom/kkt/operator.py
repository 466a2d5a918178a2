"""The KKT operator is the optimality system at one parameter point, in matrices of a step's size.

The unknowns are y and p/√α, side by side at each node. Step j reads

    steps_j x_j - from_previous_j s_{j-1} - from_next_j s_{j+1} = load_j

where s holds the time rule's running sums: the state's forward, and the adjoint's backward.
Under the discrete adjoint, its sum is of each later step's own product with `from_next`.
Steps with the same length and coefficients share their matrices.
"""

from functools import partial

import numpy as np

from wrom.algebra.expression import Expr
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats, Indices
from wrom.base.parallel import anywhere, total
from wrom.errors import SolveError
from wrom.kkt.nonlocal_terms import NonlocalTerms
from wrom.kkt.sampled_terms import SampledTerms
from wrom.kkt.space_time import ADJOINT, STATE, SpaceTimeVector, to_running_sums
from wrom.kkt.step_matrix import STEP_BLOCKS, StepCoupling, StepMatrix
from wrom.operators.affine import AffineSum, LoadEvaluator, MatrixEvaluator
from wrom.operators.control_space import ControlProgram
from wrom.operators.nonaffine import StateAdjoint
from wrom.operators.system import OptimalitySystem


class _ScaledBlocks:
    """These are the steps' blocks in the scaled unknowns, with fixed rows and columns emptied."""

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
        firsts = np.unique(system.distinct_steps, return_index=True)[1]
        steps = {name: values[firsts] for name, values in time.symbols.items()}
        size, names = len(index_map.rows), system.space.names
        self._shape = (len(firsts), size)
        self._sums = {k: MatrixEvaluator(each, size, names, steps) for k, each in parts.items()}
        self._fixed = np.flatnonzero(~system.free_entries)
        self._identity = index_map.diagonal[self._fixed]

    def __call__(self, point: Floats) -> dict[str, Floats]:
        blocks = {name: each(point) for name, each in self._sums.items()}
        for name, entries in blocks.items():
            entries[:, self._fixed] = self._identity if name in ("state", "adjoint") else 0
        return {name: np.broadcast_to(entries, self._shape) for name, entries in blocks.items()}


class KKTOperator:
    """The operator applies the system at the point of its last `move_to`. Calls are collective."""

    def __init__(self, system: OptimalitySystem) -> None:
        self.system, names, owned = system, system.space.names, len(system.index_map.owned)
        self._blocks, distinct = _ScaledBlocks(system), system.distinct_steps
        loads = (system.state_load, system.adjoint_load * system.alpha**-0.5)
        self._loads = [LoadEvaluator(each, owned, names, system.time.symbols) for each in loads]
        self._alpha = Tape.record([system.alpha], names)
        self.point, self.alpha, self._linearized = np.empty(0), 1.0, 0
        self.entries: dict[str, Floats] = {}  # by block: (distinct steps, entries)
        self._filled: bytes | None = None  # the point whose entries the matrices hold
        self.load, self._scratch, self._sums = (SpaceTimeVector(system) for _ in range(3))
        self.matrices = [StepMatrix(system) for _ in range(distinct.max() + 1)]
        self._affine_steps = [self.matrices[k].matrix for k in distinct]
        self._tangents = [StepMatrix(system) for _ in distinct if system.has_tangents]
        self.steps = [each.matrix for each in self._tangents] or self._affine_steps
        self._varying: dict[str, Floats] = {}  # (entries, steps): what non-affine terms add
        self.version = b""  # it changes with the matrices
        self.settled = False  # whether they differ only a little from the last ones
        self.nonlocal_terms, self.sampled_terms = NonlocalTerms(system), SampledTerms(system)
        #: With a constant mass matrix, the order of sum and product makes no difference.
        self.sums_products = system.is_transposed and not system.has_constant_mass
        self.from_previous = StepCoupling(system, STATE)
        self.from_next = StepCoupling(system, ADJOINT)

    def move_to(self, point: Floats) -> None:
        """Sum the affine terms at a point. At the same point again, only the loads are renewed."""
        self.point, self.alpha = point, self._alpha.table(point[None]).item()
        self.version, self._varying, self.settled = point.tobytes(), {}, False
        if moved := self._filled != self.version:
            self._filled = None
            self.entries = self._blocks(point)
        for field, load in enumerate(self._loads):
            self.load.array[:, :, field] = load(point)
        nonlocal_arrays = self.nonlocal_terms.move_to(point, self.alpha)
        self.load.array[..., ADJOINT] += (
            np.transpose(self.sampled_terms.move_to(point)) / self.alpha**0.5
        )
        if self.system.control_space and not self.system.is_held:
            program = self.control_program
            self.load.array[..., STATE] += program.load(program.slope(program.own_load)).T
        arrays = (self.load.array, *self.entries.values(), *nonlocal_arrays)
        if anywhere(self.system.index_map.comm, not all(np.isfinite(k).all() for k in arrays)):
            raise SolveError("a coefficient is not finite")
        if moved:
            self._filled = self.version
            for k, matrix in enumerate(self.matrices):
                matrix.fill(
                    {name: entries[k] for name, entries in self.entries.items()}.__getitem__
                )
            if self.system.time.steps > 1:
                self.from_previous.fill(self.entries["previous"])
                self.from_next.fill(self.entries["next"])

    @property
    def control_program(self) -> ControlProgram:
        return self.nonlocal_terms.program

    def nonlinear_terms(self, fields: StateAdjoint, ease: float) -> StateAdjoint:
        """Return what the two equations have beyond their affine part."""
        state, adjoint = self.system.nonaffine.residual(self.point, fields, ease)
        if self.system.is_held:
            state = state - self.control_program.load(self.control_program(fields[ADJOINT]))
        return state, adjoint + self.sampled_terms.of_limits(fields[STATE])

    def linearize(
        self, fields: StateAdjoint, ease: float, *, settled: bool, damp: float = 0
    ) -> None:
        """Take in the tangents of the non-affine terms, until the next call or point."""
        system, index_map, scales = self.system, self.system.index_map, (1, self.alpha**0.5)
        with np.errstate(all="ignore"):
            tangents = system.nonaffine.tangents(self.point, fields, ease, damp)
        if (of_limits := self.sampled_terms.linearize(fields[STATE])) is not None:
            tangents[1, 0] = tangents.get((1, 0), 0) + of_limits
        if anywhere(index_map.comm, not all(np.isfinite(k).all() for k in tangents.values())):
            raise SolveError("a derivative is not finite")
        free = system.free_entries[:, None]
        self._varying = {
            STEP_BLOCKS[2 * row + column]: entries * (free * (scales[column] / scales[row]))
            for (row, column), entries in tangents.items()
        }
        for step, matrix in enumerate(self._tangents):
            matrix.fill(partial(self.block, steps=step))
        self.nonlocal_terms.linearize(fields[ADJOINT], self.alpha, ease)
        self._linearized += 1
        self.version, self.settled = str(self._linearized).encode(), settled

    def block(self, name: str, steps: int | Indices) -> Floats:
        """Return a block's entries with its tangent, at one step or in a row for each of some."""
        affine = self.entries[name][self.system.distinct_steps[steps]]
        return affine + self._varying[name].T[steps] if name in self._varying else affine

    def first_alike(self, name: str, step: int) -> int:
        """Return the first step whose `block` of that name is known to be this step's."""
        distinct = self.system.distinct_steps
        if name in self._varying:
            return step
        return int((distinct == distinct[step]).argmax()) if self.entries[name].strides[0] else 0

    def mean_block(self, name: str, steps: Indices | slice = slice(None)) -> Floats:
        """Return the mean of `block` over some steps."""
        counts = np.bincount(self.system.distinct_steps[steps], minlength=len(self.matrices))
        mean = sum(self.entries[name][k] * (n / counts.sum()) for k, n in enumerate(counts) if n)
        if name in self._varying:
            mean = mean + self._varying[name][:, steps].mean(axis=1)
        return np.asarray(mean)

    def pack(self, pair: StateAdjoint, result: SpaceTimeVector) -> None:
        """Put two fields, or the loads of the two equations, into `result` in the scaled form."""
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
        """Put A solution into `result`. If `affine`, A is taken without the tangents."""
        x = sums = solution.steps()
        if (rule := self.system.time.rule).carry:
            to_running_sums(rule, solution.array, self._sums.array)
            sums = self._sums.steps()
        self._scratch.array[:] = 0
        matrices = self._affine_steps if affine else self.steps
        for j, coupled in enumerate(self._scratch.steps()):
            matrices[j].mult(x[j], result.steps()[j])
            if j > 0:
                self.from_previous.steps[j].multAdd(sums[j - 1], coupled, coupled)
            if j + 1 < len(x) and self.sums_products:
                self.from_next.steps[j + 1].multAdd(x[j + 1], coupled, coupled)
            elif j + 1 < len(x):
                self.from_next.steps[j].multAdd(sums[j + 1], coupled, coupled)
        if self.sums_products:
            rule.sums(backward := self._scratch.array[::-1, :, ADJOINT], out=backward)
        result.array -= self._scratch.array
        self.nonlocal_terms.add_product(*solution.fields(), result.fields(), affine=affine)
        if self.system.readings or self.system.limits:
            sampled = self.sampled_terms.product(solution.fields()[STATE].T, affine=affine)
            result.array[..., ADJOINT] += np.transpose(sampled) / self.alpha**0.5

    def observed(self, state: Floats) -> Floats:
        """Return what a state (steps, owned nodes) adds to the discrete adjoint's rows."""
        system, found = self.system, np.zeros_like(state)
        if "observation" in self._varying:
            for j, each in enumerate(state[:, None, :, None]):
                found[j] = system.index_map.multiply(self.block("observation", j), each).ravel()
        elif len(system.observation):
            found += self._product(self.entries["observation"], state)
        found += np.transpose(self.sampled_terms.product(state.T)) / self.alpha**0.5
        return found

    def amplification(self) -> float:
        """Estimate how much further than usual the residual of the adjoint's rows must fall.

        Where nothing is observed, what is left in those rows reaches the state through
        u = p/α, and so grows as T²/α. Up to 1,000 the tolerance's own margin covers that.
        """
        sizes = [np.abs(self.mean_block(name)).sum() for name in ("control", "previous")]
        control, mass = total(self.system.index_map.comm, np.array(sizes))
        if not mass:
            return 1.0
        time = self.system.time
        return max(1.0, float(time.duration * time.coupling * control / mass) ** 2 / 1e3)

    def balance(self, solution: SpaceTimeVector) -> float:
        """Return the ratio of the misfit that drives the adjoint to the whole load, at most 1."""
        observed = self._product(self.entries["observation"], solution.array[..., STATE])
        misfit, load = observed - self.load.array[..., ADJOINT], self.load.norm()
        self.nonlocal_terms.add_product(*solution.fields(), (self._scratch.fields()[STATE], misfit))
        size = float(np.sqrt(self.system.index_map.dot(misfit, misfit)))
        return min(1.0, size / load) if size and load else 1.0

    def round_off(self, solution: SpaceTimeVector) -> float:
        """Return the residual that rounding alone leaves, ε ‖ |step| |x| ‖."""
        squares, (state, adjoint) = 0.0, solution.fields()
        others: list[Floats | float] = [0.0, 0.0]
        if self.system.control_space:
            others[STATE] = np.abs(self.nonlocal_terms.actuated(np.abs(adjoint)))
        others[ADJOINT] = np.transpose(self.sampled_terms.rounding(state.T)) / self.alpha**0.5
        for names, other in zip((STEP_BLOCKS[:2], STEP_BLOCKS[2:]), others, strict=True):
            pairs = zip(names, solution.fields(), strict=True)
            rows = sum(self._product(np.abs(self.entries[k]), np.abs(x)) for k, x in pairs) + other
            squares += float(np.vdot(rows, rows))
        return float(np.finfo(float).eps * np.sqrt(total(self.system.index_map.comm, squares)))

    def destroy(self) -> None:
        couplings = (self.from_previous, self.from_next)
        vectors = (self.load, self._scratch, self._sums)
        for group in (self.matrices, self._tangents, couplings, vectors):
            for each in group:
                each.destroy()

    def _product(self, entries: Floats, field: Floats) -> Floats:
        """Multiply a field (steps, owned nodes) by a block (distinct steps, entries)."""
        product = np.empty(field.shape)
        for k, own in enumerate(entries):
            steps = self.system.distinct_steps == k
            product[steps] = self.system.index_map.multiply(own, field[steps].T[None])[0].T
        return product
