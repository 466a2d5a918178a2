"""This module is the public interface of a reduced model. docs/python.md is its manual."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wrom.base.arguments import wrong_argument
from wrom.base.arrays import Floats
from wrom.errors import InputError
from wrom.online.amplitudes import Schedule
from wrom.online.file import model_from_bytes, model_to_bytes, read_model
from wrom.online.model import TrainedModel
from wrom.online.statistics import DEFAULT_SAMPLES, Communicator, StatisticsRequest, monte_carlo
from wrom.sampling.weighted_rows import checked_weights


class ReducedModel:
    """A `ReducedModel` answers quickly at any parameters. Get one from `wrom.load_model`."""

    def __init__(self, trained: TrainedModel) -> None:
        self._trained = trained

    def __repr__(self) -> str:
        return f"<ReducedModel of {', '.join(self.parameters)}: {self.rule}, {self.modes} modes>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the model as its file's bytes, since what the kernel holds cannot be copied."""
        return _from_bytes, (model_to_bytes(self._trained),)

    @property
    def parameters(self) -> tuple[str, ...]:
        return self._trained.parameters

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return self._trained.space.ranges

    @property
    def modes(self) -> int:
        return self._trained.modes

    @property
    def outputs(self) -> tuple[str, ...]:
        """Return the names in the job's `[outputs]`."""
        return self._trained.outputs

    @property
    def keys(self) -> tuple[str, ...]:
        """Return the keys of `evaluate`'s result."""
        return self._trained.keys

    @property
    def rule(self) -> str:
        return self._trained.rule

    def evaluate(
        self,
        parameters: Mapping[str, Any] | Sequence[Any] | Floats,
        modes: int | None = None,
        *,
        spaces: str | None = None,
        method: str | None = None,
    ) -> dict[str, Any]:
        """Return the cost, the norms, the job's outputs and the error estimates, by name.

        `parameters` maps names to numbers or to arrays, or is an array whose last axis follows
        `self.parameters`. One point gives floats; many give arrays.
        """
        return self._trained.evaluate(parameters, modes, spaces=spaces, method=method)

    def gradient(
        self,
        parameters: Mapping[str, Any] | Sequence[Any] | Floats,
        modes: int | None = None,
        *,
        spaces: str | None = None,
        method: str | None = None,
    ) -> dict[str, Floats]:
        """Return the exact derivatives of the cost, the norms and the outputs, by name.

        Each is (parameters,) for one point, and (points, parameters) for many.
        """
        return self._trained.gradient(parameters, modes, spaces=spaces, method=method)

    def amplitudes(
        self,
        parameters: Mapping[str, Any] | Sequence[Any] | Floats,
        modes: int | None = None,
        *,
        spaces: str | None = None,
        method: str | None = None,
    ) -> Floats:
        """Give the actuators' values at the steps' ends. `schedule` has those to apply.

        The result is (actuators,), or (actuators, steps). Many points add a first axis.
        """
        points = self._trained.checked(parameters, stacklevel=3)
        return self._trained.amplitudes(points, self._trained.truncated(modes, spaces, method))

    def schedule(
        self,
        parameters: Mapping[str, Any] | Sequence[Any] | Floats,
        modes: int | None = None,
        *,
        spaces: str | None = None,
        method: str | None = None,
    ) -> Schedule:
        """Give the amplitudes that the optimum applies, each over one step.

        `times` is (steps + 1,), and `values` (actuators, steps), with a first axis for many points.
        """
        points = self._trained.checked(parameters, stacklevel=3)
        return self._trained.schedule(points, self._trained.truncated(modes, spaces, method))


def _from_bytes(data: bytes) -> ReducedModel:
    return ReducedModel(model_from_bytes(data))


def load_model(path: str | os.PathLike[str]) -> ReducedModel:
    """Read a model file, or the one model of a run folder. Raise `InputError` if it is damaged."""
    trained = read_model(path)
    if trained.accuracy.shortfall:
        warnings.warn(f"{path}: {trained.accuracy.shortfall}", stacklevel=2)
    return ReducedModel(trained)


def statistics(
    model: ReducedModel,
    samples: int = DEFAULT_SAMPLES,
    *,
    seed: int = 0,
    modes: int | None = None,
    spaces: str | None = None,
    method: str | None = None,
    exceed: Mapping[str, float | Sequence[float]] | None = None,
    sobol_samples: int | None = None,
    comm: Communicator | None = None,
    cvar: float | Sequence[float] = (),
    points: Mapping[str, Any] | Sequence[Any] | Floats | None = None,
    weights: Sequence[float] | Floats | None = None,
) -> dict[str, dict[str, Any]]:
    """Return what `wrom uq --json` prints. With an mpi4py `comm`, the call is collective.

    `points`, as `evaluate` takes them and with any `weights`, stand in place of the model's law.
    """
    if not isinstance(model, ReducedModel):
        raise InputError(f"expected a model from wrom.load_model, not {model!r:.80}")
    if comm is not None and not hasattr(comm, "allreduce"):
        raise wrong_argument("comm", "an mpi4py communicator", comm)
    if not isinstance(exceed := exceed or {}, Mapping):
        raise wrong_argument("exceed", "a dict of thresholds by name", exceed)
    trained, rows = model._trained, None
    if points is not None:
        if not len(table := np.atleast_2d(trained.checked(points, stacklevel=3))):
            raise InputError("points: there are none")
        given = None if weights is None else np.array(_numbers("weights", weights))
        rows = table, checked_weights(given, len(table))
    elif weights is not None:
        raise InputError("weights need points")
    request = StatisticsRequest(
        _whole("samples", samples),
        _whole("seed", seed),
        None if sobol_samples is None else _whole("sobol_samples", sobol_samples),
        {name: _numbers(f"exceed[{name!r}]", each) for name, each in exceed.items()},
        cvar=_numbers("cvar", cvar),
        rows=rows,
    )
    return monte_carlo(trained, trained.truncated(modes, spaces, method), request, comm).quantities


def _whole(name: str, value: Any) -> int:
    """Convert a count, which may be written as 1e5, to an integer."""
    try:
        return int(value)
    except (TypeError, ValueError, OverflowError):
        raise wrong_argument(name, "a whole number", value) from None


def _numbers(name: str, value: Any) -> list[float]:
    try:
        return [float(each) for each in np.atleast_1d(np.array(value, dtype=float)).tolist()]
    except (TypeError, ValueError):
        raise wrong_argument(name, "a number or a list of numbers", value) from None
