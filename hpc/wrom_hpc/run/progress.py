"""Track how far one attempt at a run has got, and when it must stop."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from wrom.base.files import write_atomically
from wrom.base.parallel import on_root
from wrom.base.stack import Comm, log_stage
from wrom_hpc.console import Console
from wrom_hpc.run.folder import RunFolder
from wrom_hpc.run.stopping import Stopped, StopRequest
from wrom_hpc.tables import to_json

_SOLVING = ("snapshots", "test_solves")
STAGES = ("setup", "accuracy", "control", *_SOLVING, "pod", "projection", "test", "report")


class Progress:
    """`Progress` times and records a run's stages. All methods are collective over `world`."""

    def __init__(
        self, folder: RunFolder, world: Comm, console: Console, watch: StopRequest
    ) -> None:
        self.folder, self.world, self.console, self.watch = folder, world, console, watch
        self.seconds: dict[str, float] = defaultdict(float)
        self.advanced = False  # whether this attempt has stored anything yet

    @contextmanager
    def stage(self, name: str, detail: str = "") -> Iterator[None]:
        """Time a stage, up to the moment that its last rank is done."""
        start = time.perf_counter()
        self.note("running", f"{name} {detail}".strip())
        with log_stage(f"wrom {name}"):
            yield
        self.world.Barrier()
        self.seconds[name] += time.perf_counter() - start

    def end_setup(self) -> None:
        """Count as set-up all the time so far that no stage has taken."""
        elapsed = time.perf_counter() - self.console.start
        self.seconds["setup"] += elapsed - sum(self.seconds.values())

    def note(self, state: str, stage: str) -> None:
        """Write the state and the stage to the run folder, for `wrom status`."""
        text = to_json({"state": state, "stage": stage, "ranks": self.world.size})
        on_root(self.world, lambda: write_atomically(self.folder.progress, text, lasting=False))

    def stop_reason(self) -> str | None:
        """Return the reason to stop, if any. A time limit waits until something is stored."""
        reason = self.watch.reason
        if reason and not reason.startswith("SIG") and not self.advanced:
            reason = None
        return next(filter(None, self.world.allgather(reason)), None)

    def stop_if_asked(self) -> None:
        if reason := self.stop_reason():
            raise Stopped(f"stopped by {reason}; the same command resumes {self.folder.path}")
