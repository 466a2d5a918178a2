"""The reduced system is a Galerkin projection, with a random sketch of the full-order residual."""

from collections.abc import Mapping
from functools import partial
from itertools import accumulate

import numpy as np

from wrom.algebra.expression import ONE
from wrom.algebra.tape import Tape
from wrom.base.arrays import FIELDS, Floats
from wrom.base.parallel import total
from wrom.online.system import SKETCH_ROWS, ReducedSystem
from wrom.operators.affine import AffineSum
from wrom.operators.products import AffineOperator, NodalControl, outer_products
from wrom.operators.system import Functionals, OptimalitySystem
from wrom.quantities.forms import TrialSpaces, project_amplitudes, project_quantities
from wrom.quantities.separation import TimeSeparation
from wrom.reduction.spaces import Bases, basis_names

UNKNOWNS = ("control", "state", "adjoint")  # this order lets LU go without pivoting


def project(
    truth: OptimalitySystem,
    systems: Mapping[str, OptimalitySystem],
    functionals: Functionals,
    bases: Bases,
    spaces: str,
    separation: TimeSeparation,
) -> list[ReducedSystem]:
    """Project each method's system in `systems`, and sketch the residual of `truth` for all.

    Rows hold the gradient, state and adjoint equations, then their sketches. Calls are collective.
    """
    control = functionals.control.problem.control
    names = basis_names(spaces, control)
    trial = {f: bases.vectors[name] for f, name in names.items()}
    apart = names["control"] == "control"
    sizes = np.column_stack([bases.sizes[names[name]] for name in UNKNOWNS])
    sizes[:, 0] *= apart  # or α u is p itself
    ends = [0, *accumulate(sizes[-1])]
    places = {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(UNKNOWNS)}
    expansion = TrialSpaces(trial, places if apart else places | {"control": places["adjoint"]})
    size, sketches = expansion.size, _sketches(truth, functionals)
    sketched = {
        name: np.arange(SKETCH_ROWS) + size + k * SKETCH_ROWS for k, name in enumerate(UNKNOWNS)
    }
    galerkin = {name: np.arange(size)[places[name]] for name in FIELDS}
    assembly = _Assembly(
        expansion, size + len(FIELDS) * SKETCH_ROWS, separation, functionals.control
    )

    both = {
        name: (
            np.concatenate([trial[name], sketches[name]]),
            np.append(galerkin[name], sketched[name]),
        )
        for name in ("state", "adjoint")
    }
    matrix, load = assembly.equations(truth, both)
    del both
    stiffness = {theta: np.diag(array)[ends[1] :].mean() for theta, array in matrix}
    is_sketch = np.arange(assembly.rows) >= size
    gap = AffineSum.fixed((truth.index_map.rows == truth.index_map.columns) * 1.0)
    gradient, given = assembly.gradient(truth, gap, sketches["control"], sketched["control"])
    mass = (
        functionals.control_mass
        if control.is_adjoint
        else AffineSum.fixed(functionals.products["control"].entries)
    )
    fixed = control.optimizes and all(theta == ONE for theta, _ in functionals.control.of_adjoint)
    condensable = apart and fixed and len(mass) == 1
    if apart:
        mass = AffineSum((ONE, entries) for _, entries in mass) if condensable else mass
        galerkin_rows = assembly.gradient(
            truth, mass, trial["control"] * truth.time.scales, galerkin["control"]
        )
        gradient, given = gradient + galerkin_rows[0], given + galerkin_rows[1]
    quantities = project_quantities(truth, functionals, expansion, separation)

    reduced = []
    for method, system in systems.items():
        own_matrix, own_load = matrix, load
        if system is not truth:
            tests = {name: (trial[name], galerkin[name]) for name in ("state", "adjoint")}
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
                amplitudes=project_amplitudes(truth, expansion),
                calibration=np.ones((len(sizes), 3)),
            )
        )
    return reduced


class _Assembly:
    """The assembly projects one block at a time, into terms of the reduced matrix's full size."""

    def __init__(
        self, expansion: TrialSpaces, rows: int, separation: TimeSeparation, control: NodalControl
    ) -> None:
        self._expansion = expansion
        self.rows = rows
        self._separation = separation
        self._control = control
        self._is_adjoint = control.problem.control.is_adjoint

    def equations(
        self, system: OptimalitySystem, tests: Mapping[str, tuple[Floats, np.ndarray]]
    ) -> tuple[AffineSum, AffineSum]:
        """Project the state and adjoint equations. `tests` has each one's vectors and rows."""
        state, adjoint = tests["state"], tests["adjoint"]
        # Any other control's unknowns only follow the adjoint's, to give its field.
        driver = "control" if self._is_adjoint else "adjoint"
        actuation = outer_products(
            system.index_map, system.actuation.loads, system.actuation.sensors
        )
        actuation = [] if system.actuation.proximal_map else actuation  # limits make it non-affine
        actuated = self._mapped(system, actuation, *state, "adjoint", system.time.scales)
        terminal = [(theta, partial(_at_the_end, system, each)) for theta, each in system.terminal]
        matrix = AffineSum.sum([
            self._block(system, system.state_operator, *state, "state", system.state_mass),
            self._block(system, system.control * -(system.alpha**-1), *state, driver),
            actuated * -(system.alpha**-1),
            self._mapped(system, terminal, *adjoint, "state"),
            self._block(system, system.observation, *adjoint, "state"),
            self._block(
                system, system.adjoint_operator, *adjoint, "adjoint", system.adjoint_mass
            ),
        ])  # fmt: skip
        load = self._load(system, system.state_load, *state)
        return matrix, load + self._load(system, system.adjoint_load, *adjoint)

    def gradient(
        self, system: OptimalitySystem, mass: AffineSum, tests: Floats, rows: np.ndarray
    ) -> tuple[AffineSum, AffineSum]:
        """Project the gradient equation, mass (α u - p) = 0 or the like, as matrix and load."""
        matrix, control = self._block(system, mass, tests, rows, "control"), self._control
        if self._is_adjoint:
            return matrix - self._block(system, mass, tests, rows, "adjoint"), AffineSum()
        [(_, entries)] = mass
        weighted = system.index_map.multiply(entries, tests)
        matrix -= self._mapped(system, control.of_adjoint, weighted, rows, "adjoint")
        return matrix, self._load(system, control.given, weighted, rows)

    def _mapped(
        self,
        system: OptimalitySystem,
        maps: AffineOperator,
        tests: Floats,
        rows: np.ndarray,
        field: str,
        scales: Floats | float = 1.0,
    ) -> AffineSum:
        trial = self._expansion.bases[field] * scales
        return AffineSum(
            (theta, self._placed(system.index_map.dots(tests, linear(trial)), rows, field))
            for theta, linear in maps
        )

    def _placed(self, block: Floats, rows: np.ndarray, field: str) -> Floats:
        array = np.zeros((self.rows, self._expansion.size))
        array[rows, self._expansion.places[field]] = block
        return array

    def _block(
        self,
        system: OptimalitySystem,
        operator: AffineSum,
        tests: Floats,
        rows: np.ndarray,
        field: str,
        mass: AffineSum | None = None,
    ) -> AffineSum:
        """Project `operator` + `mass` ∂t, where time runs forward for the state, else backward."""
        index_map, time, mass = system.index_map, system.time, mass or AffineSum()
        trial, direction = self._expansion.bases[field], 1 if field == "state" else -1
        ghosts, couplings = index_map.ghosts(trial), dict(mass * time.coupling)
        if couplings:
            before = np.zeros(trial.shape)  # the running sums up to the step before
            before.T[::direction][1:] = time.rule.sums(trial.T[::direction])[:-1]
            ghosts_before = index_map.ghosts(before)
        terms = []
        for theta, entries in operator + mass * time.rate:
            action = index_map.multiply(entries, trial, ghosts)
            if theta in couplings:
                action -= index_map.multiply(couplings[theta], before, ghosts_before)
            for a, profile in self._separation(theta):
                weighted = action * profile if theta.in_time else action
                terms.append((a, self._placed(index_map.dots(tests, weighted), rows, field)))
        return AffineSum(terms)

    def _load(
        self, system: OptimalitySystem, load: AffineSum, tests: Floats, rows: np.ndarray
    ) -> AffineSum:
        index_map = system.index_map
        by_step = np.zeros((len(load), self.rows, system.time.steps))
        products = total(index_map.comm, load.stacked(len(index_map.owned)) @ tests)
        by_step[:, rows] = products.transpose(1, 0, 2)
        return AffineSum(
            (a, array @ profile)
            for theta, array in zip(load.thetas, by_step, strict=True)
            for a, profile in self._separation(theta)
        )


def _at_the_end(system: OptimalitySystem, entries: Floats, states: Floats) -> Floats:
    weights = system.time.final_weights
    return (
        system.index_map.multiply(entries, states @ weights[:, None])
        * weights
        / system.time.mean_step
    )


def _sketches(system: OptimalitySystem, functionals: Functionals) -> dict[str, Floats]:
    """Return random test vectors, the same on any rank count, whose products estimate a norm.

    The control's give the L² norm of a field; the others the dual H¹ norm of a residual's
    finest scales, where the error of a reduced solution lies.
    """
    index_map, random = system.index_map, np.random.default_rng(0)
    diagonal, sketches = index_map.rows == index_map.columns, {}
    for field in FIELDS:
        weights = functionals.products[field].entries[diagonal]
        scale = np.sqrt(weights) if field == "control" else weights**-0.5
        scale = scale * system.free[index_map.slice] / np.sqrt(SKETCH_ROWS)
        in_space = random.choice([-1.0, 1.0], (SKETCH_ROWS, index_map.size))[:, index_map.slice]
        weight = system.time.scales ** (0.5 if field == "control" else -0.5)
        in_time = random.choice([-1.0, 1.0], (SKETCH_ROWS, system.time.steps)) * weight
        sketches[field] = (in_space * scale)[:, :, None] * in_time[:, None, :]
    return sketches
