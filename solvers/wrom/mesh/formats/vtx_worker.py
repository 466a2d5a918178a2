"""This program copies the last step of a VTX file: vtx_worker.py FILE FIELD COPY.npz

It runs on its own, and imports nothing of wrom's. `vtx.py` says why.
"""

import os
import sys
from contextlib import suppress
from typing import Any

import numpy as np

_GRID = ("geometry", "connectivity", "vtkGhostType")


def copy_last_step(path: str, field: str, copy: str) -> None:
    """Save the variables' names, and of those needed each block as `NAME/BLOCK`."""
    import adios2

    io = adios2.Adios().declare_io("wrom")
    # By default, ADIOS2 waits for a file that is cut short to grow.
    io.set_parameters({"OpenTimeoutSecs": "1", "Threads": "1"})
    io.add_transport("File", {"Library": "stdio"})
    with adios2.FileReader(io, path) as reader:
        known = reader.available_variables()
        arrays: dict[str, Any] = {"names": np.array(list(known), dtype=str)}
        for name in known.keys() & {"step", "types", field, *_GRID}:
            last = int(known[name]["AvailableStepsCount"]) - 1
            if name in ("step", "types"):
                arrays[name] = reader.read(name, step_selection=[last, 1])
                continue
            for block in range(len(reader.engine.blocks_info(name, last))):
                found = reader.read(name, block_id=block, step_selection=[last, 1])
                arrays[f"{name}/{block}"] = found
    with suppress(OSError):  # ADIOS2 leaves this for each stream read, whatever its settings.
        os.unlink(f"/tmp/{os.path.basename(path)}_{os.getpid():x}_profiling.json")
    np.savez(copy, **arrays)


if __name__ == "__main__":
    copy_last_step(*sys.argv[1:])
