"""This module defines the parameters' laws. SciPy is imported late, as evaluation needs none."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from wrom.base.arrays import Floats


@dataclass(frozen=True)
class Distribution:
    """A `Distribution` is the probability law of one parameter, with a density on [low, high]."""

    low: float
    high: float
    is_logarithmic: ClassVar[bool] = False  # whether its shape is simplest in the logarithm

    def density(self, x: Floats) -> Floats:
        raise NotImplementedError

    def cumulative(self, x: Floats) -> Floats:
        raise NotImplementedError

    def quantile(self, u: Floats) -> Floats:
        raise NotImplementedError

    def tempered(self) -> "Distribution":
        """Return the law whose density is proportional to the cube root of this one's."""
        raise NotImplementedError

    def gauss(self, count: int) -> tuple[Floats, Floats]:
        """Return nodes and weights that give the mean of any polynomial below degree 2·count."""
        raise NotImplementedError

    def stretch(self, u: Floats) -> Floats:
        """Map [0, 1] linearly onto the range."""
        return np.clip(self.low * (1 - u) + self.high * u, self.low, self.high)


@dataclass(frozen=True)
class Beta(Distribution):
    """`Beta` is the Beta law stretched onto the range, which is uniform for a = b = 1."""

    a: float = 1.0
    b: float = 1.0

    def density(self, x: Floats) -> Floats:
        from scipy.special import betaln, xlog1py, xlogy

        width = self.high - self.low
        u = (x - self.low) / width
        logarithm = xlogy(self.a - 1, u) + xlog1py(self.b - 1, -u) - betaln(self.a, self.b)
        return np.asarray(np.exp(logarithm) / width)

    def cumulative(self, x: Floats) -> Floats:
        from scipy.special import betainc

        return np.asarray(betainc(self.a, self.b, (x - self.low) / (self.high - self.low)))

    def quantile(self, u: Floats) -> Floats:
        from scipy.special import betaincinv

        return self.stretch(u if self.a == self.b == 1 else betaincinv(self.a, self.b, u))

    def tempered(self) -> "Beta":
        return Beta(self.low, self.high, (self.a + 2) / 3, (self.b + 2) / 3)

    def gauss(self, count: int) -> tuple[Floats, Floats]:
        from scipy.special import roots_jacobi

        nodes, weights = roots_jacobi(count, self.b - 1, self.a - 1)
        return self.stretch((nodes + 1) / 2), weights / weights.sum()


@dataclass(frozen=True)
class PowerLaw(Distribution):
    """A `PowerLaw` has a density ∝ x^(power - 1). Power 0 gives the log-uniform law."""

    power: float = 0.0
    is_logarithmic = True

    def density(self, x: Floats) -> Floats:
        p = self.power
        mass = (self.high**p - self.low**p) / p if p else np.log(self.high / self.low)
        return np.asarray(x ** (p - 1) / mass)

    def cumulative(self, x: Floats) -> Floats:
        if p := self.power:
            return np.asarray((x**p - self.low**p) / (self.high**p - self.low**p))
        return np.asarray(np.log(x / self.low) / np.log(self.high / self.low))

    def quantile(self, u: Floats) -> Floats:
        if p := self.power:
            x = (self.low**p * (1 - u) + self.high**p * u) ** (1 / p)
        else:
            x = self.low * (self.high / self.low) ** u
        return np.asarray(np.clip(x, self.low, self.high))

    def tempered(self) -> "PowerLaw":
        return PowerLaw(self.low, self.high, (self.power + 2) / 3)

    def gauss(self, count: int) -> tuple[Floats, Floats]:
        return _gauss_of_density(self, np.geomspace(self.low, self.high, 41), count)


@dataclass(frozen=True)
class Normal(Distribution):
    """`Normal` is a normal law truncated to the range."""

    mean: float = 0.0
    std: float = 1.0

    def _law(self) -> Any:
        from scipy.stats import truncnorm

        ends = [(end - self.mean) / self.std for end in (self.low, self.high)]
        return truncnorm(*ends, loc=self.mean, scale=self.std)

    def density(self, x: Floats) -> Floats:
        return np.asarray(self._law().pdf(x))

    def cumulative(self, x: Floats) -> Floats:
        return np.asarray(self._law().cdf(x))

    def quantile(self, u: Floats) -> Floats:
        return np.asarray(np.clip(self._law().ppf(u), self.low, self.high))

    def tempered(self) -> "Normal":
        return Normal(self.low, self.high, self.mean, self.std * 3**0.5)

    def gauss(self, count: int) -> tuple[Floats, Floats]:
        peak = min(max(self.mean, self.low), self.high)
        reach = 36 * self.std  # the density underflows beyond
        ends = max(self.low, peak - reach), min(self.high, peak + reach)
        return _gauss_of_density(self, np.linspace(*ends, 41), count)


@dataclass(frozen=True)
class LogNormal(Distribution):
    """A log-normal parameter's logarithm has a truncated normal law, in which grids are laid."""

    location: float = 0.0
    scale: float = 1.0
    is_logarithmic = True

    @property
    def of_logarithm(self) -> Normal:
        return Normal(float(np.log(self.low)), float(np.log(self.high)), self.location, self.scale)

    def density(self, x: Floats) -> Floats:
        law = self.of_logarithm
        return np.asarray(law.density(np.log(x).clip(law.low, law.high)) / x)

    def cumulative(self, x: Floats) -> Floats:
        return self.of_logarithm.cumulative(np.log(x))

    def quantile(self, u: Floats) -> Floats:
        return np.asarray(np.exp(self.of_logarithm.quantile(u)).clip(self.low, self.high))

    def tempered(self) -> "LogNormal":
        """Temper the logarithm's law. The parameter's own would leave out the small values."""
        return LogNormal(self.low, self.high, self.location, self.of_logarithm.tempered().std)


LAWS: dict[str, type[Distribution]] = {
    law.__name__: law for law in (Beta, PowerLaw, Normal, LogNormal)
}


def _gauss_of_density(law: Distribution, edges: Floats, count: int) -> tuple[Floats, Floats]:
    """Find a Gauss rule by Golub and Welsch (1969), from a fine composite rule between `edges`."""
    from scipy.linalg import eigh_tridiagonal
    from scipy.special import roots_legendre

    unit, unit_weights = roots_legendre(count + 30)
    widths = np.diff(edges)[:, None]
    x = (edges[:-1, None] + widths * (unit + 1) / 2).ravel()
    current = np.sqrt((widths * unit_weights).ravel() * law.density(x))
    current /= np.linalg.norm(current)
    centre = current @ (x * current)
    x -= centre
    previous, diagonal, beside = 0 * current, [], [0.0]
    for _ in range(count):
        diagonal.append(current @ (x * current))
        following = (x - diagonal[-1]) * current - beside[-1] * previous
        beside.append(float(np.linalg.norm(following)))
        previous, current = current, following / beside[-1]
    nodes, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))
    return np.clip(nodes + centre, law.low, law.high), vectors[0] ** 2
