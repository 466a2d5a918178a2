"""Hold what a run finds for each sampling rule, and write the tables of all rules."""

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wrom.base.arrays import FIELDS, Floats
from wrom.base.files import write_atomically
from wrom.sampling.rules import TrainingSet
from wrom_hpc.tables import read_json, write_csv, write_records

STATISTICS = ("mean", "geometric_mean", "rms", "max")
NO_SPACES = "pod"  # in the `spaces` column of projection errors


@dataclass(frozen=True)
class RuleResult:
    """A `RuleResult` holds the spectra, test errors and speed-ups of one sampling rule's models."""

    rule: str
    identity: str
    snapshots: int
    modes: dict[str, int]
    spectrum: dict[str, list[float]]
    errors: list[dict[str, Any]]  # rows of errors.csv
    speedups: list[dict[str, Any]]  # rows of speedups.csv
    tested: list[list[float]]  # the job's test points that were solved
    test_errors: list[float]  # the default model's largest field error at each, at its largest N
    test_estimates: list[float]
    #: This is each quantity's largest relative error at `tested`, if the model knows of the PDE.
    quantity_errors: dict[str, float] = dataclasses.field(default_factory=dict)
    #: This has the number (`sites`) and `error` of the default model's empirical quadrature points.
    quadrature: dict[str, float] = dataclasses.field(default_factory=dict)
    #: These are those largest errors as shares of the ones allowed, and `Accuracy.typical`.
    used: dict[str, float] = dataclasses.field(default_factory=dict)
    typical: dict[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    #: These are the test points at which a reduced Newton method fails, and which errors leave out.
    unsolved: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    #: These say how often each limit is broken, unless every point's own control keeps them all.
    breaches: list[dict[str, Any]] = dataclasses.field(default_factory=list)

    @property
    def levels(self) -> int:
        return max(self.modes.values())

    @property
    def unsolved_count(self) -> int:
        """Return at how many of the job's test points the default model has no answer."""
        first = self.speedups[0]
        wanted = {"method": first["method"], "spaces": first["spaces"], "test_set": "job"}
        return sum(wanted.items() <= each.items() for each in self.unsolved)

    def curve(
        self, field: str, statistic: str, method: str, spaces: str, test_set: str = "job"
    ) -> Floats:
        """Return a statistic of one field's errors, for N = 1, 2, ..."""
        wanted = {"field": field, "method": method, "spaces": spaces, "test_set": test_set}
        return np.array([row[statistic] for row in self.errors if wanted.items() <= row.items()])

    def worst_field(self, statistic: str, method: str, spaces: str) -> Floats:
        curves = [self.curve(field, statistic, method, spaces) for field in FIELDS]
        return np.asarray(np.max(curves, axis=0))

    def timing(self, method: str, spaces: str, modes: int) -> dict[str, Any]:
        wanted = {"method": method, "spaces": spaces, "modes": modes}
        return next(row for row in self.speedups if wanted.items() <= row.items())

    def save(self, path: Path) -> None:
        write_atomically(path, json.dumps(asdict(self)))

    @classmethod
    def load(cls, path: Path) -> "RuleResult | None":
        try:
            return cls(**read_json(path))
        except TypeError:
            return None


def error_statistics(errors: Floats) -> dict[str, float]:
    """Return the `STATISTICS` of the errors. A failed reduced solve counts as infinite."""
    errors = np.where(np.isnan(errors), np.inf, errors)
    with np.errstate(over="ignore"):
        logarithms = np.log(errors.clip(min=1e-17))  # one exact zero must not decide the mean
        rms = np.sqrt((errors**2).mean())
        values = (errors.mean(), np.exp(logarithms.mean()), rms, errors.max())
    return dict(zip(STATISTICS, map(float, values), strict=True))


def headlines(results: Sequence[RuleResult]) -> list[dict[str, Any]]:
    """Return each model's geometric-mean errors, worst error and speed-up at its largest N."""
    rows = []
    for result in results:
        for timing in (row for row in result.speedups if row["modes"] == result.levels):
            variant = (timing["method"], timing["spaces"])
            typical = {f: float(result.curve(f, "geometric_mean", *variant)[-1]) for f in FIELDS}
            worst = float(result.worst_field("max", *variant)[-1])
            rows.append(timing | {"geometric_mean": typical, "max": worst})
    return rows


def write_samples(folder: Path, names: Sequence[str], training: Sequence[TrainingSet]) -> None:
    rows = (
        [each.rule, *point, weight]
        for each in training
        for point, weight in zip(each.points.tolist(), each.weights.tolist(), strict=True)
    )
    write_csv(folder / "samples.csv", ["rule", *names, "weight"], rows)


def write_results(folder: Path, results: Sequence[RuleResult]) -> None:
    spectrum = (
        (result.rule, field, index, value)
        for result in results
        for field, values in result.spectrum.items()
        for index, value in enumerate(values, start=1)
    )
    write_csv(folder / "spectrum.csv", ["rule", "field", "index", "singular_value"], spectrum)
    write_records(folder / "errors.csv", [row for result in results for row in result.errors])
    write_records(folder / "speedups.csv", [row for result in results for row in result.speedups])
