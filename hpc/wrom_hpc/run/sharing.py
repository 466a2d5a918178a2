"""This stage finds one control for all parameters, and turns the job into one under it."""

import io
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from wrom.base.files import write_atomically
from wrom.base.parallel import on_root
from wrom.job.file import Job
from wrom.online.model import TrainedModel
from wrom.sampling.rules import STATISTICS_STREAM, law_quadrature
from wrom.shared.admissible import AdmissibleControls
from wrom.shared.optimizer import Optimizer
from wrom.shared.risk import Risk
from wrom.shared.search import Search, SearchRound
from wrom_hpc.console import percent_text
from wrom_hpc.paraview import Steps, write_for_paraview, write_from_ranks
from wrom_hpc.run.adapting import adapt_study, keys_for_mesh
from wrom_hpc.run.claim import before_deriving
from wrom_hpc.run.fingerprint import SHARED, adapted_entry, without_sampling
from wrom_hpc.run.folder import RunFolder
from wrom_hpc.run.groups import RankGroups
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.study import Study, prepare
from wrom_hpc.run.trials import trying

_TOLERANCE_SHARE = 0.1  # of the job's tolerance, or of 1%
_FRESH_SAMPLES = 20_000
_NONLINEAR_SAMPLES = 128  # by default, as each round solves them all
_WHOLE_TABLE = 2048  # up to so many rows, the objective is by default that of them all
_OVERFITTED = 0.02
_SMALL_GAP = 1e-5  # a smaller share left to gain is not worth a mention
_MODEL_SAMPLES, _SAMPLES_A_MODE = 100, 4  # the model under the control needs no more


@dataclass(frozen=True)
class SharedOptimum:
    """A shared optimum is the one control for all parameters, with the rounds that found it."""

    own: Study  # in which each point has its own control, on the mesh of the search
    identity: str
    risk: Risk  # over the training points
    rounds: list[SearchRound]

    @property
    def name(self) -> str:
        return f"CVaR at {self.risk.level:g}" if self.risk.level else "mean"

    def record(self) -> dict[str, Any]:
        last, is_linear = self.rounds[-1], self.own.problem.has_quadratic_misfit
        # A nonlinear problem's scenarios are among its picked points.
        solves = [len(each.picked) + len(each.scenarios) * is_linear for each in self.rounds[:-1]]
        return {
            "risk": self.name,
            "objective": last.objective,
            "confirmed": last.confirmed,
            "gap": last.gap if np.isfinite(last.gap) else None,
            "samples": len(self.risk.weights),
            "rounds": len(self.rounds) - 1,
            "full_order_solves": sum(solves),
            "reduced_evaluations": last.evaluations,
            "basis": last.vectors,
        }

    def checked(
        self, model: TrainedModel, model_error: float
    ) -> tuple[dict[str, float], str | None]:
        """Return the objective on fresh samples by the model under the control, and any warning."""
        size = _FRESH_SAMPLES // (10 if model.truncated().newton else 1)
        costs = model.evaluate(model.space.draw(size, 0, STATISTICS_STREAM, 3))["cost"]
        fresh, error = Risk(np.full(size, 1 / size), self.risk.level).exact(costs)
        fitted, remark = self.rounds[-1].objective, None
        if fresh - fitted > max(_OVERFITTED * fresh, 3 * error + model_error * fresh):
            remark = (
                f"the shared control is overfitted: the {self.name} of its cost is {fitted:.4g} on "
                f"its {len(self.risk.weights)} samples and {fresh:.4g} on fresh ones; raise "
                "training.samples"
            )
        return {"fresh_objective": fresh, "fresh_error": error, "fresh_samples": size}, remark


def share(
    given: Study, level: float, ranks: RankGroups, progress: Progress
) -> tuple[Study, SharedOptimum]:
    """Find the control, resuming any stored rounds, and return its study. All ranks call this."""
    world, folder, own = ranks.world, progress.folder, given
    on_root(world, lambda: folder.sharing.mkdir(exist_ok=True))
    if given.goal:  # the mesh that suits each point's own control suits the shared one too
        unsampled = replace(given, fingerprint=without_sampling(given.fingerprint))
        own, _ = adapt_study(unsampled, given, RunFolder(folder.sharing), ranks, progress)
    plan, seed = given.plan, given.job.tables.training.seed
    samples = plan.most_samples
    if not given.job.tables.training.states("samples"):
        if not own.problem.has_quadratic_misfit:
            samples = min(samples, _NONLINEAR_SAMPLES * (2 if own.problem.hard_limits else 1))
        elif plan.space.all_rows(_WHOLE_TABLE):
            samples = _WHOLE_TABLE
    points, weights = law_quadrature(plan.training[0].rule, plan.space, samples, seed)
    risk = Risk(weights, level)
    identity = sha256(repr(given.fingerprint | adapted_entry(own.problem)).encode()).hexdigest()
    tolerance = _TOLERANCE_SHARE * given.job.tables.accuracy.fineness
    rounds = on_root(world, lambda: list(_stored(folder, identity)))
    if not (rounds and rounds[-1].last):
        before_deriving(progress)
    with trying(own, ranks, folder.sharing / "solves", identity) as trials:
        controls = AdmissibleControls(trials.forward, points)
        optimizer = Optimizer(controls, risk, world)
        found = Search(trials.forward, optimizer, points, tolerance, trials.solve, seed).rounds(
            rounds
        )
        while not (rounds and rounds[-1].last):
            progress.stop_if_asked()
            with progress.stage("control"):
                rounds.append(last := next(found))
                on_root(world, partial(_store, _path(folder, identity, len(rounds) - 1), last))
            if last.vectors:
                progress.advanced = True
                progress.console.say(_describe(last))
    last = rounds[-1]
    if not last.confirmed:
        progress.console.warn(f"the shared control is not confirmed as optimal: {_describe(last)}")
    on_root(world, lambda: controls.table(last.coefficients).write(folder.control))
    job = _under_control(own, folder)
    study = prepare(job, given.scheme, ranks, own.problem.mesh_with_fields())
    _publish(study, folder, on_mesh=given.goal is not None)
    digest = sha256(last.coefficients.tobytes()).hexdigest()[:16]
    fingerprint = given.fingerprint | {SHARED: f"hash {digest}"}
    study = replace(study, fingerprint=fingerprint, lowered=given.lowered)
    return study, SharedOptimum(own, identity, risk, rounds)


def _describe(last: SearchRound) -> str:
    error = last.error
    check = f", which the round before had to {percent_text(error)}" if np.isfinite(error) else ""
    left = f"; at most {percent_text(last.gap)} is left to gain on them" * (last.gap > _SMALL_GAP)
    objective = f"the objective is {last.objective:.6g}"
    return f"control: with {last.vectors} vectors {objective}{check}{left}"


def _under_control(own: Study, folder: RunFolder) -> Job:
    changes: dict[str, Any] = {
        "control.shared": None,
        "objective.risk": None,
        "control.given": {"file": str(folder.control.resolve())},
    }
    if not own.goal:
        most = max(_MODEL_SAMPLES, _SAMPLES_A_MODE * own.plan.truncations["state"].modes)
        changes["training.samples"] = min(own.plan.most_samples, most)
    return own.job.with_keys(changes)


def _publish(study: Study, folder: RunFolder, *, on_mesh: bool) -> None:
    """Write a job under the control, and the control for ParaView at the median parameters."""
    discretization, space = study.compressing, study.problem.space
    problem, index_map = discretization.problem, discretization.index_map
    median = space.median
    nothing = np.zeros((len(index_map.owned), problem.time.steps))
    unfolded = discretization.unfolded
    control = {"control": unfolded(discretization.fields(median, nothing, nothing)["control"])}

    def write(steps: Steps) -> None:
        changes: dict[str, Any] = {"control.given.file": folder.control.name}
        changes |= keys_for_mesh(f"{folder.sharing.name}/mesh.msh") if on_mesh else {}
        write_atomically(folder.path / "given.toml", study.job.as_toml(changes, folder.path))
        moved = problem.placement(median)
        write_for_paraview(folder.control.with_suffix(".xdmf"), moved, unfolded.nodes, steps)

    write_from_ranks(index_map.comm, problem.time.instants, control, write)


def _path(folder: RunFolder, identity: str, number: int) -> Path:
    return folder.sharing / f"round-{identity[:12]}-{number}.npz"


def _store(path: Path, found: SearchRound) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **vars(found))
    write_atomically(path, buffer.getvalue())


def _stored(folder: RunFolder, identity: str) -> Iterator[SearchRound]:
    """Give the stored rounds, up to the first that is missing or damaged."""
    for number in count():
        try:
            with np.load(io.BytesIO(_path(folder, identity, number).read_bytes())) as arrays:
                fields: Any = {k: each if each.ndim else each.item() for k, each in arrays.items()}
            yield SearchRound(**fields)
        except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile):
            return
