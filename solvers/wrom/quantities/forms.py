"""This module projects the cost, the norms and the outputs onto trial spaces."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from wrom.algebra.expression import ONE
from wrom.algebra.tape import Tape
from wrom.base.arrays import FIELDS, Floats
from wrom.base.parallel import total
from wrom.online.amplitudes import AmplitudeMap
from wrom.online.names import SQUARES
from wrom.online.quantities import ReducedFunctionals
from wrom.operators.affine import AffineSum
from wrom.operators.system import Functionals, OptimalitySystem, OutputFunctional, SquaredNorm
from wrom.quantities.separation import TimeSeparation


@dataclass(frozen=True)
class TrialSpaces:
    """The trial spaces give each field's basis and place among the unknowns. A control's is α u."""

    bases: Mapping[str, Floats]
    places: Mapping[str, slice]

    @property
    def size(self) -> int:
        return int(max(place.stop for place in self.places.values()))


def project_quantities(
    system: OptimalitySystem,
    functionals: Functionals,
    expansion: TrialSpaces,
    separation: TimeSeparation,
) -> ReducedFunctionals:
    """Project the functionals onto the trial spaces. The call is collective."""
    squares = [(k, part) for k, name in enumerate(SQUARES) for part in functionals.squares[name]]
    forms = [_square(part, system, expansion, separation) for _, part in squares]
    rows = [
        (k, theta, row)
        for k, output in enumerate(functionals.outputs.values())
        for theta, row in _rows(output, system, functionals.lifting, expansion, separation)
    ]
    factors = [part.theta for _, part in squares] + [theta for _, theta, _ in rows]
    width = expansion.size + len(separation.data)
    return ReducedFunctionals(
        Tape.record([*separation.data, *factors, system.alpha], system.space.names),
        np.array(forms),
        np.eye(len(SQUARES))[[k for k, _ in squares]],
        np.array([row for _, _, row in rows]).reshape(len(rows), width),
        np.eye(len(functionals.outputs))[[k for k, _, _ in rows]],
        optimizes=functionals.control.problem.control.optimizes,
    )


def project_amplitudes(system: OptimalitySystem, expansion: TrialSpaces) -> AmplitudeMap | None:
    """Project the actuators' amplitudes, if there are any. The call is collective."""
    if not system.actuation:
        return None
    terms = [(k, *term) for k, sensor in enumerate(system.actuation.sensors) for term in sensor]
    rows, time = np.zeros((len(terms), system.time.steps, expansion.size)), system.time
    for row, (_, _, sensor) in zip(rows, terms, strict=True):
        by_stage = total(system.index_map.comm, sensor @ expansion.bases["adjoint"])
        row[:, expansion.places["adjoint"]] = time.at_instants(by_stage).T
    thetas = Tape.record([theta / system.alpha for _, theta, _ in terms], system.space.names)
    owners = np.eye(len(system.actuation.sensors))[[k for k, _, _ in terms]]
    return AmplitudeMap(thetas, rows, owners, time.instants, system.actuation.proximal_map)


def as_expansion(states: Floats, adjoints: Floats) -> tuple[TrialSpaces, Floats]:
    """Return the trial spaces that some solutions span, and each solution's unknowns in them."""
    count, bases = len(states), {"state": states, "control": adjoints, "adjoint": adjoints}
    places = {name: slice(k * count, (k + 1) * count) for k, name in enumerate(FIELDS)}
    return TrialSpaces(bases, places), np.tile(np.eye(count), len(FIELDS))


def _square(
    part: SquaredNorm, system: OptimalitySystem, expansion: TrialSpaces, separation: TimeSeparation
) -> Floats:
    index_map, basis, lengths = system.index_map, expansion.bases[part.field], system.time.lengths
    profiles = separation.profiles(part.data)
    if part.final:
        basis, profiles = basis @ system.time.final_weights[:, None], profiles[:, :1]
        lengths = np.ones(1)
    own, data = expansion.places[part.field], slice(expansion.size, None)
    form = np.zeros((expansion.size + profiles.shape[2],) * 2)
    weighted = profiles * lengths[:, None]
    product = part.matrix(basis)
    form[own, own] = index_map.dots(basis, np.multiply(product, lengths, out=product))
    form[own, data] = np.tensordot(total(index_map.comm, part.cross @ basis), weighted)
    form[data, own] = form[own, data].T
    gram_profiles = np.tensordot(part.gram, profiles, 1)
    form[data, data] = np.tensordot(weighted, gram_profiles, ([0, 1], [0, 1]))
    return form


def _rows(
    output: OutputFunctional,
    system: OptimalitySystem,
    lifting: AffineSum,
    expansion: TrialSpaces,
    separation: TimeSeparation,
) -> AffineSum:
    comm, rows, size = system.index_map.comm, [], expansion.size
    basis, own = expansion.bases[output.field], expansion.places[output.field]
    lifting = lifting if output.field == "state" else AffineSum()
    profiles = separation.profiles(lifting.thetas)
    lifted = lifting.stacked(len(system.index_map.owned))
    for theta, weights in output.weights:
        by_step = np.zeros((size + len(separation.data), system.time.steps))
        by_step[own] = total(comm, weights @ basis)
        by_step[size:] = np.tensordot(total(comm, lifted @ weights), profiles, 1).T
        rows += [(a, by_step @ (output.step_weights * profile)) for a, profile in separation(theta)]
    for theta, value in output.given:
        [profile] = separation.profiles([theta])
        rows.append((ONE, np.append(np.zeros(size), value * output.step_weights @ profile)))
    return AffineSum(rows)
