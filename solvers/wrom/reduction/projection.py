"""The reduced system is a Galerkin projection, with a random sketch of the full-order residual."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from wrom.algebra.expression import ONE, Expr
from wrom.algebra.tape import Tape
from wrom.base.arrays import FIELDS, Floats, random_signs
from wrom.base.parallel import total
from wrom.online.names import COEFFICIENTS
from wrom.online.system import SKETCH_ROWS, ReducedSystem
from wrom.operators.affine import AffineSum
from wrom.operators.control_space import ControlSpace
from wrom.operators.index_map import flat
from wrom.operators.products import AffineOperator, NodalControl, outer_products
from wrom.operators.samples import Samples
from wrom.operators.system import Functionals, OptimalitySystem
from wrom.quantities.forms import TrialSpaces, project_amplitudes, project_quantities
from wrom.quantities.separation import TimeSeparation
from wrom.reduction.spaces import Bases, basis_names

UNKNOWNS = ("control", "state", "adjoint")  # this order lets LU go without pivoting


class _Tests(NamedTuple):
    """These are an equation's test vectors, and their rows in the reduced matrix."""

    vectors: Floats
    rows: np.ndarray


def project(
    truth: OptimalitySystem,
    systems: Mapping[str, OptimalitySystem],
    functionals: Functionals,
    bases: Bases,
    spaces: str,
    separation: TimeSeparation,
) -> list[ReducedSystem]:
    """Project each method's system in `systems`, and sketch the residual of `truth` for all.

    Rows hold the gradient, state and adjoint equations, those of an explicit control's
    coefficients, and then the first three's sketches. Calls are collective.
    """
    control = functionals.control.problem.control
    names = basis_names(spaces, control)
    trial = {f: bases.vectors[name] for f, name in names.items()}
    apart = names["control"] == "control"
    blocks = {name: names[name] for name in UNKNOWNS}
    if bases.coefficients is not None:
        blocks[COEFFICIENTS], trial[COEFFICIENTS] = COEFFICIENTS, bases.coefficients
    sizes = np.column_stack([bases.sizes[each] for each in blocks.values()])
    sizes[:, 0] *= apart  # or α u is p itself
    ends = [0, *accumulate(sizes[-1])]
    places = {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(blocks)}
    expansion = TrialSpaces(trial, places if apart else places | {"control": places["adjoint"]})
    size, sketches = expansion.size, _sketches(truth, functionals)
    sketched = {f: np.arange(SKETCH_ROWS) + size + k * SKETCH_ROWS for k, f in enumerate(UNKNOWNS)}
    galerkin = {name: np.arange(size)[places[name]] for name in FIELDS}
    assembly = _Assembly(truth, expansion, separation, functionals.control)

    both = {
        f: _Tests(np.concatenate([trial[f], sketches[f]]), np.append(galerkin[f], sketched[f]))
        for f in ("state", "adjoint")
    }
    matrix, load = assembly.equations(truth, both)
    del both
    stiffness = {theta: np.diag(array)[ends[1] : ends[3]].mean() for theta, array in matrix}
    is_sketch = np.arange(assembly.rows) >= size
    gap = AffineSum.fixed(truth.index_map.diagonal * 1.0)
    gradient, given = assembly.gradient(gap, _Tests(sketches["control"], sketched["control"]))
    mass = functionals.control_mass
    if not control.is_scaled_adjoint:
        mass = AffineSum.fixed(functionals.products["control"].entries)
    fixed = control.optimizes and all(theta == ONE for theta, _ in functionals.control.of_adjoint)
    if space := truth.control_space:
        fixed = all(theta == ONE for theta in (space.at_nodes * truth.alpha).thetas)
    condensable = apart and fixed and len(mass) == 1
    if apart:
        mass = AffineSum((ONE, entries) for _, entries in mass) if condensable else mass
        galerkin_rows = assembly.gradient(
            mass, _Tests(trial["control"] * truth.time.scales, galerkin["control"])
        )
        gradient, given = gradient + galerkin_rows[0], given + galerkin_rows[1]
    quantities = project_quantities(truth, functionals, expansion, separation)

    reduced: list[ReducedSystem] = []
    for method, system in systems.items():
        if reduced and system is systems[reduced[-1].method]:
            reduced.append(replace(reduced[-1], method=method))
            continue
        own_matrix, own_load = matrix, load
        if system is not truth:
            tests = {f: _Tests(trial[f], galerkin[f]) for f in ("state", "adjoint")}
            own_matrix, own_load = assembly.equations(system, tests)
            own_matrix += matrix * AffineSum.fixed(is_sketch[:, None])
            own_load += load.map(lambda array: array * is_sketch)
        own_matrix, own_load = own_matrix + gradient, own_load + given
        reduced.append(
            ReducedSystem(
                method=method,
                spaces=spaces,
                bases=names,
                sizes=sizes,
                condensable=condensable,
                thetas=Tape.record(own_matrix.thetas + own_load.thetas, truth.space.names),
                matrices=own_matrix.stacked(assembly.rows, size),
                loads=own_load.stacked(assembly.rows),
                stiffness=np.array([stiffness.get(theta, 0.0) for theta in own_matrix.thetas]),
                quantities=quantities,
                amplitudes=project_amplitudes(truth, functionals, expansion, separation),
                calibration=np.ones((len(sizes), 3)),
            )
        )
    return reduced


class _Assembly:
    """The assembly projects one block at a time, into terms of the reduced matrix's full size."""

    def __init__(
        self,
        truth: OptimalitySystem,
        expansion: TrialSpaces,
        separation: TimeSeparation,
        control: NodalControl,
    ) -> None:
        self._index_map, self._time = truth.index_map, truth.time  # every method's system has these
        self._expansion, self._separation = expansion, separation
        self._control, self._is_scaled_adjoint = control, control.problem.control.is_scaled_adjoint
        self._is_transposed = truth.is_transposed
        self.rows = expansion.size + len(FIELDS) * SKETCH_ROWS

    def equations(
        self, system: OptimalitySystem, tests: Mapping[str, _Tests]
    ) -> tuple[AffineSum, AffineSum]:
        """Project the state and adjoint equations. `tests` has each one's vectors and rows."""
        state, adjoint = tests["state"], tests["adjoint"]
        # Any other control's unknowns only follow the adjoint's, to give its field.
        driver = "control" if self._is_scaled_adjoint else "adjoint"
        maps = outer_products(self._index_map, system.actuation.loads, system.actuation.sensors)
        maps = [] if system.actuation.proximal_map else maps  # limits make them non-affine
        actuated = self._mapped(maps, state, "adjoint", self._time.scales)
        terminal = [(theta, partial(self._at_the_end, each)) for theta, each in system.terminal]
        matrix = AffineSum.sum([
            self._block(system.state_operator, state, "state", system.state_mass),
            self._block(system.control * -(system.alpha**-1), state, driver),
            actuated * -(system.alpha**-1),
            self._mapped(terminal, adjoint, "state"),
            self._block(system.observation, adjoint, "state"),
            self._block(system.adjoint_operator, adjoint, "adjoint", system.adjoint_mass),
        ])  # fmt: skip
        load = self._load(system.state_load, state) + self._load(system.adjoint_load, adjoint)
        if system.readings:
            matrix, load = self._with_readings(system.readings, adjoint, matrix, load)
        if system.control_space:
            matrix, load = self._with_explicit_control(system.control_space, state, matrix, load)
        return matrix, load

    def _with_readings(
        self, readings: Samples, tests: _Tests, matrix: AffineSum, load: AffineSum
    ) -> tuple[AffineSum, AffineSum]:
        comm, place = self._index_map.comm, self._expansion.places["state"]
        tested = readings(tests.vectors) * readings.counted / self._time.mean_step
        states = readings(self._expansion.bases["state"])
        for theta, weights in readings.weights:
            matrix += self._placed(
                theta, tests.rows, place, total(comm, tested * weights @ states.T)
            )
            for other, offsets in readings.offsets:
                load -= self._placed(
                    theta * other, tests.rows, None, total(comm, tested @ (weights * offsets))
                )
        return matrix, load

    def _with_explicit_control(
        self, space: ControlSpace, tests: _Tests, matrix: AffineSum, load: AffineSum
    ) -> tuple[AffineSum, AffineSum]:
        """Add the control to the state's equation, and the equation of its coefficients.

        Those are the distance from the nominal control. The equation is scaled as the others are.
        """
        expansion, mean_step = self._expansion, self._time.mean_step
        modes, place = expansion.bases[COEFFICIENTS], expansion.places[COEFFICIENTS]
        controls, count = np.concatenate([modes, space.nominal.stacked(*space.shape)]), len(modes)
        rows = np.arange(place.start, place.stop)
        nominal = list(enumerate(space.nominal.thetas, count))
        adjoints = expansion.places["adjoint"]
        for theta, block in self._on_controls(space.loads, tests, controls, space.spread):
            matrix -= self._placed(theta, tests.rows, place, block[:, :count])
            # The state's equation is tested with the adjoint's own basis.
            matrix -= self._placed(
                theta, rows, adjoints, block[: adjoints.stop - adjoints.start, :count].T
            )
            load += AffineSum.sum(
                self._placed(theta * a, tests.rows, None, block[:, k]) for k, a in nominal
            )
        for term in space.costs:
            gram = term.gram(controls)[:count] / mean_step
            matrix += self._placed(term.theta, rows, place, gram[:, :count])
            for k, a in () if term.from_nominal else nominal:
                load -= self._placed(term.theta * a, rows, None, gram[:, k])
        for theta, slopes in space.linear_cost:
            load -= self._placed(theta, rows, None, np.tensordot(modes, slopes) / mean_step)
        return matrix, load

    def _on_controls(
        self, matrices: AffineSum, tests: _Tests, controls: Floats, spread: Any
    ) -> Iterator[tuple[Expr, Floats]]:
        """Give the blocks (tests, controls) of matrices that take coefficients to the nodes."""
        by_step = (controls.reshape(-1, controls.shape[2]) @ spread).reshape(
            *controls.shape[:2], self._time.steps
        )
        for theta, matrix in matrices:
            pulled = np.array([matrix.T @ each for each in tests.vectors]).reshape(
                -1, *by_step.shape[1:]
            )
            for a, profile in self._separation(theta):
                yield a, total(self._index_map.comm, flat(pulled) @ flat(by_step * profile).T)

    def _placed(
        self, theta: Expr, rows: np.ndarray, columns: slice | None, block: Floats
    ) -> AffineSum:
        """Return a term of the matrix, or with no `columns` of the load, that holds one block."""
        array = np.zeros((self.rows, self._expansion.size) if columns else self.rows)
        array[(rows, columns) if columns else rows] = block
        return AffineSum([(theta, array)])

    def gradient(self, mass: AffineSum, tests: _Tests) -> tuple[AffineSum, AffineSum]:
        """Project the gradient equation, mass (α u - p) = 0 or the like, as matrix and load."""
        matrix = self._block(mass, tests, "control")
        if self._is_scaled_adjoint:
            return matrix - self._block(mass, tests, "adjoint"), AffineSum()
        [(_, entries)] = mass
        weighted = _Tests(self._index_map.multiply(entries, tests.vectors), tests.rows)
        matrix -= self._mapped(self._control.of_adjoint, weighted, "adjoint")
        if space := self._control.space:
            modes, place = self._expansion.bases[COEFFICIENTS], self._expansion.places[COEFFICIENTS]
            fields = space.at_nodes * self._control.problem.alpha
            for theta, block in self._on_controls(fields, weighted, modes, space.spread):
                matrix -= self._placed(theta, tests.rows, place, block)
        return matrix, self._load(self._control.given, weighted)

    def _mapped(
        self, maps: AffineOperator, tests: _Tests, field: str, scales: Floats | float = 1.0
    ) -> AffineSum:
        trial = self._expansion.bases[field] * scales
        return AffineSum.sum(self._tested(a, linear(trial), tests, field) for a, linear in maps)

    def _tested(self, theta: Expr, action: Floats, tests: _Tests, field: str) -> AffineSum:
        """Test θ times an operator's action on a field's basis, and put the blocks in place."""
        pairs, index_map = self._separation(theta), self._index_map
        if len(pairs) > 1:  # the steps' own products then serve all terms
            left, right = (np.moveaxis(each, 2, 0).copy() for each in (tests.vectors, action))
            profiles = np.array([profile for _, profile in pairs])
            blocks = total(index_map.comm, np.tensordot(profiles, left @ right.swapaxes(1, 2), 1))
        else:
            weighted = (action * each if theta.in_time else action for _, each in pairs)
            blocks = np.array([index_map.dots(tests.vectors, each) for each in weighted])
        arrays = np.zeros((len(pairs), self.rows, self._expansion.size))
        for array, block in zip(arrays, blocks, strict=True):
            array[tests.rows, self._expansion.places[field]] = block
        return AffineSum(zip((a for a, _ in pairs), arrays, strict=True))

    def _block(
        self, operator: AffineSum, tests: _Tests, field: str, mass: AffineSum | None = None
    ) -> AffineSum:
        """Project `operator` + `mass` ∂t, where time runs forward for the state, else backward."""
        index_map, time, mass = self._index_map, self._time, mass or AffineSum()
        trial, direction = self._expansion.bases[field], 1 if field == "state" else -1
        if field == "adjoint" and self._is_transposed:
            return self._transposed_block(operator, tests, mass)
        ghosts, couplings = index_map.ghosts(trial), dict(mass * time.coupling)
        if couplings:
            before = np.zeros(trial.shape)  # the running sums up to the step before
            before.T[::direction][1:] = time.rule.sums(trial.T[::direction])[:-1]
            ghosts_before = index_map.ghosts(before)
        terms = AffineSum()
        for theta, entries in operator + mass * time.rate:
            action = index_map.multiply(entries, trial, ghosts)
            if theta in couplings:
                action -= index_map.multiply(couplings[theta], before, ghosts_before)
            terms += self._tested(theta, action, tests, field)
        return terms

    def _transposed_block(self, operator: AffineSum, tests: _Tests, mass: AffineSum) -> AffineSum:
        """Project on the discrete adjoint, whose running sums are moved onto the test vectors."""
        time, trial = self._time, self._expansion.bases["adjoint"]
        before = np.zeros(tests.vectors.shape)
        before.T[1:] = time.rule.sums(tests.vectors.T)[:-1]
        rates = _Tests(time.rate * tests.vectors - time.coupling * before, tests.rows)
        return AffineSum.sum(
            self._tested(theta, self._index_map.multiply(entries, trial), own, "adjoint")
            for terms, own in ((operator, tests), (mass, rates))
            for theta, entries in terms
        )

    def _load(self, load: AffineSum, tests: _Tests) -> AffineSum:
        index_map = self._index_map
        by_step = np.zeros((len(load), self.rows, self._time.steps))
        products = total(index_map.comm, load.stacked(len(index_map.owned)) @ tests.vectors)
        by_step[:, tests.rows] = products.transpose(1, 0, 2)
        return AffineSum(
            (a, array @ profile)
            for theta, array in zip(load.thetas, by_step, strict=True)
            for a, profile in self._separation(theta)
        )

    def _at_the_end(self, entries: Floats, states: Floats) -> Floats:
        weights = self._time.final_weights
        observed = self._index_map.multiply(entries, states @ weights[:, None])
        return observed * weights / self._time.mean_step


def _sketches(system: OptimalitySystem, functionals: Functionals) -> dict[str, Floats]:
    """Return random test vectors, the same on any rank count, whose products estimate a norm.

    The control's give the L² norm of a field; the others the dual H¹ norm of a residual's
    finest scales, where the error of a reduced solution lies.
    """
    index_map, random = system.index_map, np.random.default_rng(0)
    sketches = {}
    for field in FIELDS:
        weights = functionals.products[field].entries[index_map.diagonal]
        scale = np.sqrt(weights) if field == "control" else weights**-0.5
        scale = scale * system.free[index_map.slice] / np.sqrt(SKETCH_ROWS)
        in_space = np.array(
            [random_signs(random, index_map.size, index_map.owned) for _ in range(SKETCH_ROWS)]
        )
        weight = system.time.scales ** (0.5 if field == "control" else -0.5)
        in_time = random.choice([-1.0, 1.0], (SKETCH_ROWS, system.time.steps)) * weight
        sketches[field] = (in_space * scale)[:, :, None] * in_time[:, None, :]
    return sketches
