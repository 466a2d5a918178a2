"""Warn of the points at which a model's own estimates of its errors are large."""

import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from wrom.online.model import TrainedModel
from wrom.online.names import DOUBTFUL, ESTIMATE, FIELD_GOALS, error_key


class Doubts:
    """Doubts add up over batches. Under a tolerance, field errors count if `fields` are wanted."""

    def __init__(self, model: TrainedModel, *, fields: bool) -> None:
        self._model, self._fields, self._points, self._advice = model, fields, 0, ""
        self._poor, self._largest = Counter[str](), dict[str, float]()

    def add(self, answers: Mapping[str, Any]) -> None:
        """Take note of the answers at one point, or of columns of them."""
        self._points += np.size(answers["cost"])
        limits = self._model.accuracy.limits(answers, self._model.outputs)
        for name, limit in limits.items():
            whose = "its cost's error" if name == "cost" else f"the error of {name}"
            self._count(f"{whose} against the PDE", answers[error_key(name)], limit)
        if (self._fields and not limits.keys() >= set(FIELD_GOALS)) or not limits:
            self._advice = ", or train with more modes or samples" * (not limits)
            self._count("its fields' relative error", answers[ESTIMATE], DOUBTFUL)

    def warn(self) -> None:
        if remark := self._model.accuracy.remark():
            warnings.warn(remark, stacklevel=1)
        for what, count in (+self._poor).items():
            where = f"at {count:,} of {self._points:,} points" if self._points > 1 else "here"
            warnings.warn(
                f"the model is poor {where}: {what} may reach {self._largest[what]:.2g}. "
                f"Use `wrom solve`{self._advice}",
                stacklevel=1,
            )

    def _count(self, what: str, found: Any, bound: Any) -> None:
        errors = np.atleast_1d(found)
        self._poor[what] += int(np.count_nonzero(~(errors <= bound)))
        self._largest[what] = errors.max(initial=self._largest.get(what, -np.inf))
