"""This module projects the cost, the norms and the outputs onto trial spaces."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from wrom.algebra.expression import ONE, Expr
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.online.amplitudes import AmplitudeMap
from wrom.online.names import COEFFICIENTS, QUANTITIES, SQUARES
from wrom.online.quantities import ReducedFunctionals
from wrom.operators.affine import AffineSum
from wrom.operators.control_space import ControlSpace
from wrom.operators.samples import Samples
from wrom.operators.system import Functionals, OptimalitySystem, OutputFunctional, SquaredNorm
from wrom.quantities.separation import TimeSeparation


@dataclass(frozen=True)
class TrialSpaces:
    """The trial spaces give each field's basis and place among the unknowns. A control's is α u.

    An explicit control adds `COEFFICIENTS`, whose basis is whole on every rank, and spans their
    distances from the nominal ones.
    """

    bases: Mapping[str, Floats]
    places: Mapping[str, slice]

    @property
    def size(self) -> int:
        return int(max(place.stop for place in self.places.values()))

    def width(self, separation: TimeSeparation) -> int:
        """Return the length of z, which holds the unknowns and then the data."""
        return self.size + len(separation.data)


def project_quantities(
    system: OptimalitySystem,
    functionals: Functionals,
    expansion: TrialSpaces,
    separation: TimeSeparation,
) -> ReducedFunctionals:
    """Project the functionals onto the trial spaces. The call is collective."""
    squares = [
        (k, theta, form)
        for k, name in enumerate(SQUARES)
        for part in functionals.squares[name]
        for theta, form in _squares(part, system, expansion, separation)
    ]
    squares += _of_readings(functionals.readings, expansion, separation)
    squares += _of_coefficients(system.control_space, expansion, separation)
    rows, lifting, problem = [], functionals.lifting, functionals.control.problem
    known: dict[int, tuple[AffineSum, Floats]] = {}  # the instants of a list share their rows
    for k, (name, output) in enumerate(functionals.outputs.items()):
        if problem.outputs[name].is_peak:
            continue
        if id(output.weights) not in known or output.start_weight:
            known[id(output.weights)] = output_rows(output, system, lifting, expansion, separation)
        by_step, at_start = known[id(output.weights)]
        own = by_step.map(output.step_weights.__matmul__)
        own += AffineSum([(ONE * output.start_weight, at_start)])
        rows += [(k, *term) for term in own]
    factors = [theta for _, theta, _ in squares] + [theta for _, theta, _ in rows]
    width = expansion.width(separation)
    return ReducedFunctionals(
        Tape.record([*separation.data, *factors, system.alpha], system.space.names),
        np.array([form for _, _, form in squares]),
        np.eye(len(SQUARES))[[k for k, _, _ in squares]],
        np.array([row for _, _, row in rows]).reshape(len(rows), width),
        np.eye(len(functionals.outputs))[[k for k, _, _ in rows]],
        optimizes=problem.control.costs_its_norm,
    )


def smooth_quantities(
    system: OptimalitySystem,
    functionals: Functionals,
    points: Floats,
    states: Floats,
    adjoints: Floats,
) -> dict[str, Floats]:
    """Return some solutions' quantities but the peaks, with those solutions as the trial spaces."""
    bases = {"state": states, "control": adjoints, "adjoint": adjoints}
    if space := system.control_space:
        bases[COEFFICIENTS] = np.array([*map(space.change, points, adjoints)])
    count = len(states)
    places = {name: slice(k * count, (k + 1) * count) for k, name in enumerate(bases)}
    separation = TimeSeparation(system, functionals, points)
    quantities = project_quantities(system, functionals, TrialSpaces(bases, places), separation)
    solutions = zip(points, states, adjoints, strict=True) if system.nonaffine else ()
    sums = [system.nonaffine.sums(point, (state, adjoint)) for point, state, adjoint in solutions]
    unknowns = np.tile(np.eye(count), len(bases))
    answers = quantities(points, unknowns, np.array(sums) if sums else None).answers
    return dict(zip((*QUANTITIES, *functionals.outputs), answers.T, strict=True))


def gap_rows(
    matrix: Floats, offsets: AffineSum, expansion: TrialSpaces, separation: TimeSeparation
) -> Floats:
    """Return the rows (gaps, z) of gaps that have this `matrix` (gaps, state's modes)."""
    rows = np.zeros((len(matrix), expansion.width(separation)))
    rows[:, expansion.places["state"]] = matrix
    of_data = separation.profiles(offsets.thetas)[:, 0]
    rows[:, expansion.size :] = offsets.stacked(len(matrix)).T @ of_data
    return rows


def project_amplitudes(
    system: OptimalitySystem,
    functionals: Functionals,
    expansion: TrialSpaces,
    separation: TimeSeparation,
) -> AmplitudeMap | None:
    """Project the actuators' amplitudes, if there are any. The call is collective."""
    control, space, terms = functionals.control.problem.control, system.control_space, []
    if not (control.optimizes and control.amplitude_count):
        return None
    if space:
        by_mode = np.array([space.to_values @ each for each in expansion.bases[COEFFICIENTS]])
        by_mode = by_mode.reshape(-1, control.amplitude_count, system.time.steps)
        terms = [(k, system.alpha, each) for k, each in enumerate(by_mode.swapaxes(0, 1))]
    for k, sensor in enumerate(system.actuation.sensors):
        for theta, vector in sensor:
            by_stage = total(system.index_map.comm, vector @ expansion.bases["adjoint"])
            terms += [(k, a, by_stage * profile) for a, profile in separation(theta)]
    rows, time = np.zeros((len(terms), system.time.steps, expansion.size)), system.time
    for row, (_, _, by_stage) in zip(rows, terms, strict=True):
        row[:, expansion.places[COEFFICIENTS if space else "adjoint"]] = time.at_instants(
            by_stage
        ).T
    thetas = Tape.record([theta / system.alpha for _, theta, _ in terms], system.space.names)
    owners = np.eye(control.amplitude_count)[[k for k, _, _ in terms]]
    return AmplitudeMap(
        thetas, rows, owners, time.instants, functionals.amplitude_map, time.start, control.names
    )


def _of_readings(
    readings: Samples | None, expansion: TrialSpaces, separation: TimeSeparation
) -> Iterator[tuple[int, Expr, Floats]]:
    if not readings:
        return
    rows = gap_rows(readings(expansion.bases["state"]).T, readings.offsets, expansion, separation)
    for theta, weights in readings.weights:
        form = rows.T * (weights * readings.counted) @ rows
        yield SQUARES.index("misfit"), theta, total(readings.index_map.comm, form)


def _of_coefficients(
    space: ControlSpace | None, expansion: TrialSpaces, separation: TimeSeparation
) -> Iterator[tuple[int, Expr, Floats]]:
    """Give the forms of twice an explicit control's cost, and of ‖α u‖²."""
    if not space:
        return
    controls, to_z = _controls(space, expansion, separation)
    changes = to_z * (np.arange(to_z.shape[1]) < expansion.size)
    misfit = SQUARES.index("misfit")
    one = np.append(np.zeros(expansion.size), separation.profiles([ONE])[0, 0])
    for term in space.costs:
        own = changes if term.from_nominal else to_z
        yield misfit, term.theta, own.T @ term.gram(controls) @ own
    for theta, slopes in space.linear_cost:
        form = np.outer(np.tensordot(controls, slopes) @ to_z, one)
        yield misfit, theta, form + form.T
    for term in space.norm:
        theta = term.theta * space.problem.alpha**2
        yield SQUARES.index("control_l2"), theta, to_z.T @ term.gram(controls) @ to_z


def _controls(
    space: ControlSpace, expansion: TrialSpaces, separation: TimeSeparation
) -> tuple[Floats, Floats]:
    """Return the modes and the nominal control's terms, and the matrix of their factors in z."""
    modes, nominal = expansion.bases[COEFFICIENTS], space.nominal
    to_z = np.zeros((len(modes) + len(nominal), expansion.width(separation)))
    to_z[: len(modes), expansion.places[COEFFICIENTS]] = np.eye(len(modes))
    to_z[len(modes) :, expansion.size :] = separation.profiles(nominal.thetas)[:, 0]
    return np.concatenate([modes, nominal.stacked(*space.shape)]), to_z


def _squares(
    part: SquaredNorm, system: OptimalitySystem, expansion: TrialSpaces, separation: TimeSeparation
) -> Iterator[tuple[Expr, Floats]]:
    """Give a squared norm's quadratic forms, one for each separated term of its θ."""
    index_map, basis, lengths = system.index_map, expansion.bases[part.field], system.time.lengths
    profiles, pairs = separation.profiles(part.data), separation(part.theta)
    if part.final:
        basis, profiles = basis @ system.time.final_weights[:, None], profiles[:, :1]
        lengths, pairs = np.ones(1), [(part.theta, np.ones(1))]
    own, data = expansion.places[part.field], slice(expansion.size, None)
    product, crossed = part.matrix(basis), total(index_map.comm, part.cross @ basis)
    gram_profiles = np.tensordot(part.gram, profiles, 1)
    for theta, profile in pairs:
        form = np.zeros((expansion.size + profiles.shape[2],) * 2)
        weights, out = lengths * profile, None if pairs[1:] else product
        weighted = profiles * weights[:, None]
        form[own, own] = index_map.dots(basis, np.multiply(product, weights, out=out))
        form[own, data] = np.tensordot(crossed, weighted)
        form[data, own] = form[own, data].T
        form[data, data] = np.tensordot(weighted, gram_profiles, ([0, 1], [0, 1]))
        yield theta, form


def output_rows(
    output: OutputFunctional,
    system: OptimalitySystem,
    lifting: AffineSum,
    expansion: TrialSpaces,
    separation: TimeSeparation,
) -> tuple[AffineSum, Floats]:
    """Return a linear output's rows (steps, z) by θ, and its row at the start, collectively."""
    comm, rows, size = system.index_map.comm, [], expansion.size
    for field, terms in output.weights.items():
        offset = lifting if field == "state" else AffineSum()
        profiles = separation.profiles(offset.thetas)
        lifted = offset.stacked(len(system.index_map.owned))
        for theta, weights in terms:
            by_step = np.zeros((system.time.steps, expansion.width(separation)))
            if field == COEFFICIENTS and (space := system.control_space):
                controls, to_z = _controls(space, expansion, separation)
                by_step = (weights @ controls @ space.spread).T @ to_z
            else:
                by_step[:, expansion.places[field]] = total(
                    comm, weights @ expansion.bases[field]
                ).T
                by_step[:, size:] = np.tensordot(total(comm, lifted @ weights), profiles, 1)
            rows += [(a, by_step * profile[:, None]) for a, profile in separation(theta)]

    def of_numbers(terms: AffineSum) -> Floats:
        own = np.tensordot(terms.stacked(), separation.profiles(terms.thetas), 1)
        return np.pad(own, ((0, 0), (size, 0)))

    rows += [(ONE, of_numbers(output.given))] * bool(len(output.given))
    return AffineSum(rows), of_numbers(output.at_start)[0]
