"""Implement UM-Bridge 1.0, which turns a request's JSON into that of its reply."""

import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

import numpy as np

from wrom.base.arrays import Floats
from wrom.errors import InputError, unknown
from wrom.online.model import TrainedModel

type Message = dict[str, Any]

_CONFIG = {"modes": int, "spaces": str, "method": str}
_SUPPORT = {"Evaluate": True, "Gradient": True, "ApplyJacobian": True, "ApplyHessian": False}


@dataclass(frozen=True)
class Reply:
    """A `Reply` is a response's body, and a warning for which the body's schema has no key."""

    body: Message
    warning: str | None = None


class RefusedError(Exception):
    """This error refuses a request. `kind` is the protocol's name for the type of error."""

    def __init__(
        self, kind: str, message: str, status: HTTPStatus = HTTPStatus.BAD_REQUEST
    ) -> None:
        super().__init__(message)
        self.status, self.reply = status, Reply({"error": {"type": kind, "message": message}})


class UMBridgeModel:
    """This model answers UM-Bridge requests, from a vector of parameters to one of `keys`."""

    def __init__(
        self, model: TrainedModel, name: str, keys: Sequence[str], defaults: Mapping[str, Any]
    ) -> None:
        for key in (each for each in keys if each not in model.keys):
            raise unknown("output", key, model.keys)
        model.truncated(**defaults)
        self._model, self.name, self.keys, self._defaults = model, name, keys, defaults
        self._lock = threading.Lock()  # the filters of warnings are the whole process's
        self._routes: dict[str, Callable[[Message], Message]] = {
            "/ModelInfo": lambda _: {"support": _SUPPORT},
            "/InputSizes": lambda _: {"inputSizes": [len(model.parameters)]},
            "/OutputSizes": lambda _: {"outputSizes": [len(keys)]},
            "/Evaluate": self._evaluate,
            "/Gradient": self._gradient,
            "/ApplyJacobian": self._apply_jacobian,
        }

    def get(self, path: str) -> Reply:
        if path != "/Info":
            raise RefusedError("InvalidInput", "only /Info takes GET", HTTPStatus.NOT_FOUND)
        return Reply({"protocolVersion": 1.0, "models": [self.name]})

    def post(self, path: str, request: object) -> Reply:
        if path == "/ApplyHessian":
            raise RefusedError("UnsupportedFeature", "the model has no second derivatives")
        if path not in self._routes:
            message = str(unknown("path", path[:80], self._routes))
            raise RefusedError("InvalidInput", message, HTTPStatus.NOT_FOUND)
        if not isinstance(request, dict):
            raise RefusedError("InvalidInput", "the request must be a JSON object")
        if request.get("name") != self.name:
            raise RefusedError("ModelNotFound", f"the one model here is named {self.name!r}")
        with self._lock, warnings.catch_warnings(record=True, action="always") as caught:
            try:
                reply = self._routes[path](request)
            except InputError as error:
                raise RefusedError("InvalidInput", str(error)) from None
        return Reply(reply, str(caught[0].message) if caught else None)

    def _evaluate(self, request: Message) -> Message:
        answers = self._model.evaluate(self._point(request), **self._config(request))
        return {"output": [_finite(np.array([answers[key] for key in self.keys]))]}

    def _gradient(self, request: Message) -> Message:
        sens = _vector(request.get("sens"), "sens", self.keys)
        return {"output": _finite(sens[sens != 0] @ self._jacobian(request, sens != 0))}

    def _apply_jacobian(self, request: Message) -> Message:
        vec = _vector(request.get("vec"), "vec", self._model.parameters)
        return {"output": _finite(self._jacobian(request, [True] * len(self.keys)) @ vec)}

    def _jacobian(self, request: Message, wanted: Any) -> Floats:
        """Return the Jacobian's rows for the `wanted` keys."""
        for index in ("outWrt", "inWrt"):
            if request.get(index) != 0:
                raise InputError(f"{index} must be 0: there is one input vector and one output")
        found = self._model.gradient(self._point(request), **self._config(request))
        keys = [key for key, taken in zip(self.keys, wanted, strict=True) if taken]
        for key in (each for each in keys if each not in found):
            raise InputError(f"{key} is an estimate, and has no derivative")
        return np.reshape([found[key] for key in keys], (len(keys), len(self._model.parameters)))

    def _point(self, request: Message) -> Floats:
        vectors = request.get("input")
        if not isinstance(vectors, list) or len(vectors) != 1:
            raise InputError("input must be a list of one vector")
        return _vector(vectors[0], "input[0]", self._model.parameters)

    def _config(self, request: Message) -> Message:
        config = request.get("config") or {}
        if not isinstance(config, dict):
            raise InputError("config must be an object")
        config = {key: _whole_as_int(value) for key, value in config.items()}
        for key, value in config.items():
            if key not in _CONFIG:
                raise unknown("key of config", key[:80], _CONFIG)
            if type(value) is not _CONFIG[key]:
                raise InputError(f"config.{key} must be of type {_CONFIG[key].__name__}")
        return {**self._defaults, **config}


def _whole_as_int(value: object) -> object:
    """Turn a whole float into an int, since some JSON clients write 3 as 3.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _vector(given: object, where: str, names: Sequence[str]) -> Floats:
    if (
        not isinstance(given, list)
        or len(given) != len(names)
        or not all(type(each) in (int, float) and abs(each) < 1e308 for each in given)
    ):
        raise InputError(f"{where} must hold one finite number for each of {', '.join(names)}")
    return np.array(given, dtype=float)


def _finite(values: Floats) -> list[float]:
    """Return the values as a list, or refuse any that are not finite, as JSON has no NaN."""
    if not np.isfinite(values).all():
        message = "the model has no finite answer at this point"
        raise RefusedError("InvalidOutput", message, HTTPStatus.INTERNAL_SERVER_ERROR)
    return list(values.tolist())
