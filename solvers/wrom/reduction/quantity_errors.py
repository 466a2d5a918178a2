"""A reduced model's quantities and fields are compared with those of full-order test solves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.online.names import QUANTITIES, norm_of
from wrom.online.system import ReducedSolutions, TruncatedSystem
from wrom.online.yardstick import Yardstick

_COVERED = 0.75  # the share of test points whose error the estimate reaches
_TELLING = 0.05  # the estimate reaches every error above this share of the tolerance


@dataclass(frozen=True)
class FieldProducts:
    """These L² products on the physical domain give a field's error from its coefficients."""

    thetas: Floats  # (tests, terms) of the mass matrix
    modes: Floats  # (terms, modes, modes)
    mixed: Floats  # (tests, modes)
    truths: Floats  # (tests,)
    units: Floats  # (tests,), which take a field's L² norm to the unit of its stated norm

    def errors(self, coefficients: Floats, tests: Indices | slice) -> Floats:
        count = coefficients.shape[1]
        own = np.vecdot(coefficients @ self.modes[:, :count, :count], coefficients).T
        squares = np.vecdot(own, self.thetas[tests]) + self.truths[tests]
        mixed = np.vecdot(coefficients, self.mixed[tests, :count])
        return np.asarray(np.sqrt(np.abs(squares - 2 * mixed)) * self.units[tests])


@dataclass(frozen=True)
class Truths:
    """`Truths` hold the full-order quantities at test points, and the means to compare fields."""

    points: Floats
    values: Mapping[str, Floats]  # the quantities, in the order of a model's
    known: Mapping[str, Yardstick]
    fields: Mapping[str, Mapping[str, FieldProducts]] = field(default_factory=dict)  # then by basis

    @property
    def names(self) -> list[str]:
        return [*self.values, *self.fields]

    def errors(
        self,
        solver: TruncatedSystem,
        answers: ReducedSolutions,
        tests: Indices | slice = slice(None),
    ) -> Floats:
        """Return the absolute errors (points, names) of the answers at some of the points."""
        columns = list(np.abs(answers.values - np.column_stack([*self.values.values()])[tests]).T)
        for name, by_basis in self.fields.items():
            coefficients = solver.coefficients(answers)[name]
            products = by_basis[solver.system.bases[name]]
            lifting = answers.data.shape[1] * (name == "state")
            columns.append(
                products.errors(coefficients[:, : coefficients.shape[1] - lifting], tests)
            )
        return np.asarray(np.nan_to_num(np.column_stack(columns), nan=np.inf, posinf=np.inf))

    def relative(self, errors: Floats) -> dict[str, Floats]:
        return {
            k: self._yardstick(k).relative(each, self._values(k))
            for k, each in zip(self.names, errors.T, strict=True)
        }

    def used(self, errors: Floats) -> dict[str, Floats]:
        """Return the errors as shares of those allowed."""
        return {
            k: self._yardstick(k).used(each, self._values(k))
            for k, each in zip(self.names, errors.T, strict=True)
        }

    def typical(self, answers: ReducedSolutions, among: slice) -> dict[str, Sequence[float]]:
        """Return `Accuracy.typical`, from the answers `among` the points drawn from the law."""
        found = {}
        for (name, true), own in zip(self.values.items(), answers.values.T, strict=True):
            apart = ((own - true) / self._yardstick(name).size(true))[among]
            solved = np.isfinite(apart)
            apart, indicators = apart[solved], answers.indicator[among][solved]
            if apart.any() and indicators.any():
                size = np.abs(apart).mean()
                lasting = abs(apart.mean()) + apart.std() / len(apart) ** 0.5
                found[name] = [float(size / indicators.mean()), float(min(1, lasting / size))]
        return dict(found)

    def _values(self, name: str) -> Floats:
        return self.values[norm_of(name, list(self.values)[len(QUANTITIES) :])]

    def _yardstick(self, name: str) -> Yardstick:
        return self.known.get(name) or Yardstick.of(self._values(name))


def error_factor(indicators: Floats, errors: Floats, *, covering: bool = False) -> float:
    """Fit the factor from the error indicator to a quantity's error.

    If it is `covering`, the errors are shares of a tolerance, and none that matters lies above.
    """
    usable = np.isfinite(errors) & (indicators > 0)
    ratios = errors[usable] / indicators[usable]
    factor = float(np.quantile(ratios, _COVERED)) if usable.any() else 1.0
    return float(ratios[errors[usable] > _TELLING].max(initial=factor)) if covering else factor
