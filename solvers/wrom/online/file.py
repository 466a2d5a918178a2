"""This module reads and writes model files, of numbers and JSON alone; see docs/formats.md."""

import io
import json
import os
import struct
from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from wrom.algebra.operations import DataOperation
from wrom.base.arguments import as_path
from wrom.base.files import read_bytes, write_atomically
from wrom.errors import InputError, located
from wrom.online.accuracy import Accuracy
from wrom.online.amplitudes import AmplitudeMap, Schedule
from wrom.online.flow import FlowCoefficient, ReducedFlow
from wrom.online.inequalities import ReducedInequalities
from wrom.online.model import TrainedModel
from wrom.online.names import BASES
from wrom.online.peaks import InTime, ReducedPeak
from wrom.online.proximal_map import ProximalMap
from wrom.online.quadrature import EmpiricalQuadrature, ReducedTerm
from wrom.online.quantities import ReducedFunctionals
from wrom.online.stabilizations import Rectification, VanishingViscosity
from wrom.online.system import ReducedSystem
from wrom.online.tapes import described_tape, read_tape
from wrom.sampling.distributions import LAWS
from wrom.sampling.joint import GaussianCopula, JointLaw, TableLaw
from wrom.sampling.space import ParameterSpace

FORMAT = 3
SUFFIX = ".wrom"
_MAGIC = b"WROM\r\n\x1a\n"  # a transfer in text mode damages these bytes first
_HEADER = struct.Struct(f"<{len(_MAGIC)}sI32s")
_LARGEST = 8_000_000_000
_SYSTEM_ARRAYS = ("sizes", "matrices", "loads", "stiffness", "calibration")
_QUANTITY_ARRAYS = ("squares", "square_owners", "rows", "row_owners")
_AMPLITUDE_ARRAYS = ("rows", "owners", "instants")
_STABILIZATIONS: dict[str, Any] = {"viscosity": VanishingViscosity, "rectification": Rectification}
_JOINT_ARRAYS = {"GaussianCopula": ("correlations",), "TableLaw": ("rows", "weights")}
_FLOW_TAPES = ("resistance", "factors")
_FLOW_ARRAYS = ("data", "entries", "matrices", "loads", "central", "readings")
_INEQUALITY_ARRAYS = ("rows", "bounds", "of_state", "compliance", "allowance")
_PART_ARRAYS = ("fields", "reads", "tests", "sums", "channels", "data", "weights")


def write_model(model: TrainedModel, path: Path) -> None:
    write_atomically(path, model_to_bytes(model))


def model_to_bytes(model: TrainedModel) -> bytes:
    schedule, flows = model.given_schedule, _flows_in(model)
    description = {
        "rule": model.rule,
        "identity": model.identity,
        "parameters": [
            {"name": name, "law": type(law).__name__, "values": asdict(law)}
            for name, law in model.space.laws.items()
        ],
        "joint_laws": [{"names": k.names, "law": type(k).__name__} for k in model.space.joint],
        "outputs": model.outputs,
        "accuracy": asdict(model.accuracy),
        "given_schedule": schedule
        and {k: np.asarray(v).tolist() for k, v in vars(schedule).items()},
        "systems": [*map(_described, model.systems)],
        "flows": [{k: described_tape(getattr(each, k)) for k in _FLOW_TAPES} for each in flows],
    }
    arrays: dict[str, Any] = {"description": np.frombuffer(json.dumps(description).encode(), "u1")}
    for k, joint in enumerate(model.space.joint):
        names = _JOINT_ARRAYS[type(joint).__name__]
        arrays |= {f"law_{k}_{name}": getattr(joint, name) for name in names}
    for k, system in enumerate(model.systems):
        arrays |= {f"{k}.{name}": array for name, array in _arrays(system)}
    for k, flow in enumerate(flows):
        arrays |= {f"flow_{k}_{name}": getattr(flow, name) for name in _FLOW_ARRAYS}
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    payload = buffer.getvalue()
    return _HEADER.pack(_MAGIC, FORMAT, sha256(payload).digest()) + payload


def _flows_in(model: TrainedModel) -> list[ReducedFlow]:
    tapes = [each for system in model.systems for each in (system.thetas, system.quantities.thetas)]
    tapes += [part.tape for k in model.systems if k.quadrature for part in k.quadrature.parts]
    held = (each for tape in tapes for each in tape.data_operations)
    return [*{k.flow.name: k.flow for k in held if isinstance(k, FlowCoefficient)}.values()]


def _described(system: ReducedSystem) -> dict[str, Any]:
    amplitudes, quadrature = system.amplitudes, system.quadrature
    proximal_map = amplitudes and amplitudes.proximal_map
    return {
        "method": system.method,
        "spaces": system.spaces,
        "bases": system.bases,
        "condensable": system.condensable,
        "stabilizations": [key for key in _STABILIZATIONS if getattr(system, key)],
        "optimizes": system.quantities.optimizes,
        "amplitude_thetas": amplitudes and described_tape(amplitudes.thetas),
        "amplitude_start": amplitudes and amplitudes.start,
        "amplitude_names": amplitudes and amplitudes.names,
        "amplitude_data": proximal_map and proximal_map.data.tolist(),
        "inequality_thetas": system.inequalities and described_tape(system.inequalities.thetas),
        "amplitude_limiter": proximal_map and described_tape(proximal_map.tape),
        "thetas": described_tape(system.thetas),
        "quantity_thetas": described_tape(system.quantities.thetas),
        "peaks": [
            {
                "output": k.output,
                "sign": k.sign,
                "extreme": k.in_time.extreme,
                "span": k.in_time.span,
            }
            for k in system.quantities.peaks
        ],
        "parts": quadrature and [described_tape(part.tape) for part in quadrature.parts],
    }


def _arrays(system: ReducedSystem) -> Iterator[tuple[str, Any]]:
    owners: list[tuple[str, Any, tuple[str, ...]]] = [
        ("", system, _SYSTEM_ARRAYS),
        ("", system.quantities, _QUANTITY_ARRAYS),
        ("amplitude_", system.amplitudes, _AMPLITUDE_ARRAYS),
        ("", system.quadrature, ("points", "starts")),
        ("inequality_", system.inequalities, _INEQUALITY_ARRAYS),
        *(
            (f"{key}_", getattr(system, key), _fields(kind))
            for key, kind in _STABILIZATIONS.items()
        ),
    ]
    parts = system.quadrature.parts if system.quadrature else ()
    owners += [(f"part_{k}_", part, _PART_ARRAYS) for k, part in enumerate(parts)]
    for k, peak in enumerate(system.quantities.peaks):
        owners += [
            (f"peak_{k}_", peak, ("rows", "starts")),
            (f"peak_{k}_", peak.in_time, ("times", "weights")),
        ]
    for prefix, owner, names in owners:
        yield from ((prefix + name, getattr(owner, name)) for name in names if owner)


def _fields(kind: Any) -> tuple[str, ...]:
    return tuple(each.name for each in fields(kind))


def find_model(path: str | os.PathLike[str]) -> Path:
    """Return the path of a model file as it is, or find the one model of a run folder."""
    path = as_path("path", path)
    if not path.is_dir():
        return path
    found = sorted([*path.glob(f"models/*{SUFFIX}"), *path.glob(f"*{SUFFIX}")])
    if len(found) != 1:
        choices = f"; name one of {', '.join(map(str, found))}" if found else ""
        raise InputError(f"{path}: the folder holds {len(found) or 'no'} models{choices}")
    return found[0]


def read_model(path: str | os.PathLike[str]) -> TrainedModel:
    path = find_model(path)
    with located(path):
        return model_from_bytes(read_bytes(path, _LARGEST))


def model_from_bytes(data: bytes) -> TrainedModel:
    if not data.startswith(_MAGIC[:4]):
        raise InputError("this is not a wrom model file")
    magic, version, checksum = _HEADER.unpack(data[: _HEADER.size].ljust(_HEADER.size, b"\0"))
    if magic == _MAGIC and version > FORMAT:
        raise InputError(
            f"the model has format {version}, newer than this wrom's {FORMAT}; upgrade wrom"
        )
    payload = data[_HEADER.size :]
    if not version or (magic, checksum) != (_MAGIC, sha256(payload).digest()):
        raise InputError("the model file is damaged: its checksum does not match; copy it again")
    try:
        with np.load(io.BytesIO(payload), allow_pickle=False) as arrays:
            description = json.loads(arrays["description"].tobytes())
            if version == 1:
                return _model(*_from_format_1(description, arrays))
            return _model(description, arrays)
    except (KeyError, ValueError, TypeError, IndexError, OSError, EOFError) as error:
        raise InputError(f"the model file is damaged: {error!r}") from None


def _from_format_1(description: dict[str, Any], arrays: Any) -> tuple[dict[str, Any], Any]:
    """Upgrade format 1, which has no accuracy, only free controls, and no cost error's factor."""
    if "accuracy" in description:
        raise ValueError("its format number is not that of its content")
    calibrations = [name for name in arrays if name.endswith(".calibration")]
    widened = {name: np.pad(arrays[name], ((0, 0), (0, 1))) for name in calibrations}
    plain = {"optimizes": True, "amplitude_thetas": None, "parts": None}
    systems = [each | plain | {"bases": BASES[each["spaces"]]} for each in description["systems"]]
    return description | {"accuracy": {}, "systems": systems}, ChainMap(widened, arrays)


def _space(description: dict[str, Any], arrays: Any) -> ParameterSpace:
    laws = {each["name"]: LAWS[each["law"]](**each["values"]) for each in description["parameters"]}
    joint: list[JointLaw] = []
    for k, each in enumerate(description.get("joint_laws", ())):
        names = tuple(each["names"])
        own = {name: arrays[f"law_{k}_{name}"] for name in _JOINT_ARRAYS[each["law"]]}
        if each["law"] == TableLaw.__name__:
            joint.append(TableLaw(names, **own))
        else:
            joint.append(GaussianCopula(names, [laws[name] for name in names], **own))
    return ParameterSpace(laws, tuple(joint))


def _model(description: dict[str, Any], arrays: Any) -> TrainedModel:
    space, schedule = _space(description, arrays), description.get("given_schedule")
    known: dict[str, DataOperation] = {}
    for k, each in enumerate(description.get("flows", ())):
        tapes: dict[str, Any] = {key: read_tape(each[key]) for key in _FLOW_TAPES}
        flow = ReducedFlow(**tapes, **{name: arrays[f"flow_{k}_{name}"] for name in _FLOW_ARRAYS})
        known |= {str(op): op for op in flow.operations}
    return TrainedModel(
        description["rule"],
        space,
        tuple(description["outputs"]),
        [_system(each, arrays, k, space, known) for k, each in enumerate(description["systems"])],
        description["identity"],
        Accuracy(**description["accuracy"]),
        schedule
        and Schedule(
            np.array(schedule["times"]),
            np.array(schedule["values"]),
            tuple(schedule.get("names", ())),
        ),
    )


def _system(
    described: dict[str, Any],
    arrays: Any,
    k: int,
    space: ParameterSpace,
    known: Mapping[str, DataOperation],
) -> ReducedSystem:
    def named(names: tuple[str, ...], prefix: str = "") -> dict[str, Any]:
        return {name: arrays[f"{k}.{prefix}{name}"] for name in names}

    amplitudes = quadrature = inequalities = None
    if thetas := described.get("inequality_thetas"):
        inequalities = ReducedInequalities(
            read_tape(thetas), **named(_INEQUALITY_ARRAYS, "inequality_")
        )
    if thetas := described["amplitude_thetas"]:
        limits = described["amplitude_limiter"]
        data = np.array(described.get("amplitude_data") or np.empty((0, 1)))
        proximal_map = limits and ProximalMap(read_tape(limits), data)
        own = named(_AMPLITUDE_ARRAYS, "amplitude_")
        amplitudes = AmplitudeMap(
            read_tape(thetas),
            **own,
            proximal_map=proximal_map,
            start=described.get("amplitude_start", 0.0),
            names=tuple(described.get("amplitude_names", ())),
        )
    if described["parts"] is not None:
        parts = [
            ReducedTerm(read_tape(tape, known), **named(_PART_ARRAYS, f"part_{index}_"))
            for index, tape in enumerate(described["parts"])
        ]
        quadrature = EmpiricalQuadrature(space, parts, **named(("points", "starts")))
    peaks = []
    for index, each in enumerate(described.get("peaks", ())):
        own, prefix = {key: each[key] for key in ("output", "sign")}, f"peak_{index}_"
        in_time = InTime(
            **named(("times", "weights"), prefix), extreme=each["extreme"], span=tuple(each["span"])
        )
        peaks.append(ReducedPeak(**own, **named(("rows", "starts"), prefix), in_time=in_time))
    stabilizations = {
        key: _STABILIZATIONS[key](**named(_fields(_STABILIZATIONS[key]), f"{key}_"))
        for key in described.get("stabilizations", ())
    }
    return ReducedSystem(
        **stabilizations,
        **{key: described[key] for key in ("method", "spaces", "bases", "condensable")},
        amplitudes=amplitudes,
        quadrature=quadrature,
        inequalities=inequalities,
        thetas=read_tape(described["thetas"], known),
        quantities=ReducedFunctionals(
            read_tape(described["quantity_thetas"], known),
            **named(_QUANTITY_ARRAYS),
            optimizes=described["optimizes"],
            peaks=peaks,
        ),
        **named(_SYSTEM_ARRAYS),
    )
