"""Laws of two parameters a and b with closed forms, and a job whose outputs are those two."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from support import write_job
from wrom.job.file import load_job
from wrom.reading.parameters import parameter_space

#: The state is a (1 - x) + b x.
ROD = {
    "mesh": {"box": [[0], [1]], "cells": [4]},
    "equation": {"diffusion": 1},
    "dirichlet": [{"on": "x == 0", "value": "a"}, {"on": "x == 1", "value": "b"}],
    "control": {"given": 0},
    "accuracy": {"check": False},
    "training": {"samples": 6},
    "reduction": {"modes": 2},
    "test": {"samples": 3},
    "outputs": {
        name: {"field": "state", "at": [x]}
        for name, x in (("left", 0), ("middle", 0.5), ("right", 1))
    },
}


def normal(mean, std):
    return {"distribution": "normal", "mean": mean, "std": std}


def log_normal(mean, std):
    return {"distribution": "log-normal", "mean": mean, "std": std}


def scale(mean, std):
    """Return the deviation of a log-normal variable's logarithm."""
    return np.sqrt(np.log1p((std / mean) ** 2))


def write_rows(path, rows, weights=None, names="a,b"):
    table = rows if weights is None else np.column_stack([rows, weights])
    header = names + ",weight" * (weights is not None)
    np.savetxt(path, table, delimiter=",", header=header, comments="")
    return path


def banana(count):
    random = np.random.default_rng(count)
    a = random.normal(size=count)
    rows = np.column_stack([300 + 2 * a, 5 + a + a**2 + 0.2 * random.normal(size=count)])
    return rows, random.exponential(size=count)


@dataclass(frozen=True)
class Law:
    a: dict
    b: dict
    means: tuple
    deviations: tuple
    correlation: float
    stated: float = 0.0  # the copula's correlation
    rows: tuple = field(default=(), repr=False)

    @classmethod
    def of_rows(cls, rows, weights, b=None):
        """With a law `b` of mean 5 and deviation 1, the table has only a."""
        covariance = np.cov(rows.T, aweights=weights, ddof=0)
        means, deviations = np.average(rows, 0, weights), np.sqrt(covariance.diagonal())
        if b:
            return cls(
                {}, b, (means[0], 5), (deviations[0], 1), 0, rows=(rows[:, :1], weights, "a")
            )
        return cls(
            {}, {}, means, deviations, covariance[0, 1] / deviations.prod(), rows=(rows, weights)
        )

    def job(self, folder, tables=ROD, **changes):
        law = {"correlations": [["a", "b", self.stated]]} if self.stated else {}
        if self.rows:
            law = {"samples": write_rows(Path(folder) / "rows.csv", *self.rows).name}
        return write_job(folder, tables, parameters={"a": self.a, "b": self.b}, law=law, **changes)

    def space(self, folder):
        return parameter_space(load_job(self.job(folder)))


WIDE, NARROW = scale(2, 1), scale(5, 1.5)
LAWS = {
    "independent": Law(normal(300, 2), log_normal(2, 1), (300, 2), (2, 1), 0),
    "normal": Law(normal(300, 2), normal(-1, 3), (300, -1), (2, 3), 0.95, 0.95),
    "log-normal": Law(
        log_normal(2, 1),
        log_normal(5, 1.5),
        (2, 5),
        (1, 1.5),
        np.expm1(-0.7 * WIDE * NARROW) / (0.5 * 0.3),
        -0.7,
    ),
    "mixed": Law(normal(0, 1), log_normal(2, 1), (0, 2), (1, 1), 0.8 * WIDE / 0.5, 0.8),
    "uniform": Law(
        {"range": [0, 1]},
        {"range": [2, 4]},
        (0.5, 3),
        (12**-0.5, 3**-0.5),
        6 / np.pi * np.arcsin(0.9 / 2),
        0.9,
    ),
    "few rows": Law.of_rows(*banana(5)),
    "many rows": Law.of_rows(*banana(3000)),
    "rows and a law": Law.of_rows(*banana(40), normal(5, 1)),
}
