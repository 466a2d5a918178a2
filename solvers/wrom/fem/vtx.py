"""This module writes fields for ParaView, in ADIOS2's VTX format."""

from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path

from dolfinx import fem, io

from wrom.base.arrays import Floats, Indices
from wrom.base.stack import MPI
from wrom.fem.kernels import serial_space
from wrom.mesh.dofmap import DofMap


def write_vtx(
    path: Path,
    points: Floats,
    cells: Indices,
    nodes: DofMap,
    steps: Iterable[tuple[float, Mapping[str, Floats]]],
) -> None:
    """Write fields over the nodes time by time, from this rank alone.

    `points` are the vertices, and `cells` list them in the order to write.
    """
    steps = iter(steps)
    first = next(steps)
    space, node_of_dof = serial_space(points, cells, nodes.of(cells), nodes.degree)
    functions = {name: fem.Function(space, name=name) for name in first[1]}
    with io.VTXWriter(MPI.COMM_SELF, path, list(functions.values()), "BP5") as writer:
        for time, fields in chain([first], steps):
            for name, function in functions.items():
                function.x.array[:] = fields[name][node_of_dof]
            writer.write(time)
