"""A control that is made of actuators is u = Σ a_i(t) s_i(x), for given shapes s_i."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wrom.algebra.derivative import AXIS_MARK
from wrom.algebra.expression import ADJOINT, ONE, STATE, TIME, Expr, add, symbol
from wrom.base.arrays import Floats
from wrom.controls.bases import amplitude_basis
from wrom.controls.limits import control_cost, keys_of, limited, proximal_map
from wrom.fem.control import ControlBasis, ControlOutput, DiscreteControl
from wrom.fem.sampled import SampledCoefficients
from wrom.online.proximal_map import ProximalMap
from wrom.operators.affine import AffineSum, VectorsEvaluator, by_theta
from wrom.operators.integrands import Integrand
from wrom.operators.nonaffine import NonAffineTerm
from wrom.operators.products import Actuation, NodalControl, outer_products
from wrom.operators.quadrature_points import QuadraturePoints
from wrom.operators.system import SquaredNorm
from wrom.problem.control import Control
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient, probes_of


@dataclass(frozen=True, kw_only=True)
class ShapedControl(Control):
    """A shaped control has fixed shapes s_i, whose amplitudes a subclass finds."""

    shapes: Sequence[Coefficient]
    has_few_modes = True

    @property
    def amplitude_count(self) -> int:
        return len(self.shapes)

    def shapes_at_nodes(self, discrete: DiscreteControl) -> list[AffineSum]:
        return [*map(discrete.at_nodes, self.shapes)]

    def field(
        self, discrete: DiscreteControl, point: Floats, adjoint: Floats, *, at_stages: bool
    ) -> Floats:
        problem, shapes = discrete.problem, self.shapes_at_nodes(discrete)
        amplitudes = self.amplitudes(discrete, point, adjoint, at_stages=at_stages)
        assert amplitudes is not None
        times = {TIME: problem.time.times if at_stages else problem.time.instants}
        by_step = VectorsEvaluator(shapes, len(discrete.free), problem.space.names, times)(point)
        return np.asarray((amplitudes.T[:, None] @ by_step)[:, 0].T)

    def gain(self, problem: Problem) -> float:
        """Return the largest ∫ s_i², from a sample of the cells."""
        at = probes_of(self.where, problem.mesh)
        sampled = SampledCoefficients(problem, at.thinned(20_000), problem.space.box_sample(1))
        sizes = problem.mesh.volumes[sampled.cell_points.cells] * sampled.volume_ratio
        sizes *= len(at.holders) / len(sampled.cell_points)
        sizes *= sampled(problem.circumference.expression) if problem.circumference else 1
        squares = (np.vecdot(sampled(each.expression) ** 2, sizes) for each in self.shapes)
        return float(max(each.max() for each in squares))

    def basis(self, discrete: DiscreteControl, test: Expr) -> ControlBasis:
        return amplitude_basis(discrete, self.shapes, test)


@dataclass(frozen=True, kw_only=True)
class Actuators(ShapedControl):
    """These amplitudes cost α/2 Σ a_i², so a_i = ∫ s_i R(p) / α within any limits."""

    def coefficients(self) -> list[Coefficient]:
        return [*self.shapes, *self.limits.bounds]

    def actuation(self, discrete: DiscreteControl, test: Expr) -> Actuation:
        problem, free = discrete.problem, AffineSum.fixed(discrete.free)
        return Actuation(
            problem,
            discrete.index_map,
            [discrete.vector(each, test) * free for each in self.shapes],
            self._sensors(discrete),
            self.amplitude_map(discrete),
        )

    def amplitude_map(self, discrete: DiscreteControl) -> ProximalMap | None:
        if not self.limits:
            return None
        return proximal_map(discrete.problem, self.limits, lambda _: np.empty((0, 1)))

    def amplitudes(
        self, discrete: DiscreteControl, point: Floats, adjoint: Floats, *, at_stages: bool
    ) -> Floats:
        actuation = self.actuation(discrete, discrete.response)
        return actuation.amplitudes(point, adjoint, at_stages=at_stages)

    def nonaffine_terms(self, discrete: DiscreteControl, test: Expr) -> Iterator[NonAffineTerm]:
        """Give the limits' term. An actuator is a quadrature point with a sensor and a load."""
        if not self.limits:
            return
        problem = discrete.problem
        owned = len(discrete.free)
        actuation = self.actuation(discrete, test)
        shapes, data, by_step = dict[str, Floats](), dict[str, Floats](), {}

        def channels(field: str, vectors: Sequence[AffineSum]) -> Iterator[tuple[str, Expr]]:
            for theta, rows in by_theta(vectors, owned):
                shapes[name := f"{field}{AXIS_MARK}{len(shapes)}"] = rows[None]
                yield name, theta

        def integrate(factors: Mapping[tuple[str, ...], Floats], _chunk: slice) -> Floats:
            loads = (shapes[name].swapaxes(1, 2) @ each for (name,), each in factors.items())
            return np.asarray(sum(loads))

        sensed = add(symbol(name) * theta for name, theta in channels(ADJOINT, actuation.sensors))
        amplitude = limited(problem, self.limits, sensed)
        tests = {name: -amplitude * theta for name, theta in channels(STATE, actuation.loads)}
        sums = control_cost(problem, amplitude, ONE)
        for output in discrete.outputs:
            in_time = f"#step weight {output.column}"
            integrals, by_step[in_time] = [], output.step_weights
            weighted = [weighted_integral(discrete, output, each) for each in self.shapes]
            for theta, values in by_theta(weighted):
                data[name := f"#{len(data)}"] = values[None]
                integrals.append(theta * symbol(name))
            sums[output.column] = amplitude * add(integrals) * symbol(in_time) * output.scale
        points = QuadraturePoints(
            np.arange(owned)[None],
            lambda channel, chunk: shapes[channel][chunk],
            integrate,
            np.ones((1, len(self.shapes))),
            counted=np.array([discrete.index_map.comm.rank == 0]),
            labels=np.zeros(1, dtype=np.int64),
            entries=None,
        )
        yield NonAffineTerm(Integrand(keys_of(self.limits), tests, sums), points, data, by_step)

    def nodal(self, discrete: DiscreteControl) -> NodalControl:
        shapes = self.shapes_at_nodes(discrete)
        maps = outer_products(discrete.index_map, shapes, self._sensors(discrete))
        return NodalControl(discrete.problem, maps, AffineSum())

    def squared_norm(self, discrete: DiscreteControl) -> list[SquaredNorm]:
        sensors = self._sensors(discrete)
        no_data = ((), np.empty((0, len(discrete.free))), np.empty((0, 0)))
        products = [] if self.limits else outer_products(discrete.index_map, sensors, sensors)
        return [SquaredNorm("adjoint", theta, each, *no_data) for theta, each in products]

    def integral(
        self, discrete: DiscreteControl, output: ControlOutput
    ) -> tuple[dict[str, AffineSum], AffineSum]:
        pairs = () if self.limits else zip(self.shapes, self._sensors(discrete), strict=True)
        vectors = (weighted_integral(discrete, output, shape) * sensor for shape, sensor in pairs)
        return {"adjoint": AffineSum.sum(vectors) * self.alpha**-1}, AffineSum()

    def _sensors(self, discrete: DiscreteControl) -> list[AffineSum]:
        """Return, for each actuator, the vector whose product with p is α times its amplitude."""
        return [discrete.vector(each, discrete.response) for each in self.shapes]


def weighted_integral(
    discrete: DiscreteControl, output: ControlOutput, shape: Coefficient
) -> AffineSum:
    """Return ∫ weight · shape over the region, boundary or point of an output."""
    weight = output.weight
    return discrete.assembler.integral(output.where, lambda b: b.evaluate(weight) * b.sample(shape))
