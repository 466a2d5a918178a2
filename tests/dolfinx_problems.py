"""One problem, stated with expressions and again with DOLFINx's mesh, tags and Functions."""

import numpy as np

import wrom
from wrom.base.stack import MPI

# isort: split
import ufl
from dolfinx import fem, mesh

#: The flow has degree 2, the source degree 1, and the diffusion jumps between cells.
WRITTEN = {
    "parameters": {"m": {"range": [0.8, 1.3]}},
    "equation": {
        "diffusion": [{"region": "all", "value": "0.05*m"}, {"region": "x < 1", "value": "0.02*m"}],
        "velocity": ["4*y*(1 - y)", "0.1*x^2"],
        "source": "x + 2*y",
    },
    "dirichlet": [{"on": "x == 0", "value": 1}, {"on": "y == 0", "value": "m"}],
    "control": {"region": "x < 1"},
    "objective": {"target": 2, "alpha": 0.1},
    "discretization": {"scheme": "accurate"},
}


def box(comm, kind="triangle"):
    shape = mesh.CellType[kind]
    if kind in ("triangle", "quadrilateral"):
        return mesh.create_rectangle(comm, [[0, 0], [2, 1]], [8, 4], shape)
    return mesh.create_box(comm, [[0, 0, 0], [2, 1, 1]], [4, 2, 2], shape)


def interpolated(domain, element, values):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(values)
    return function


def tagged(domain, dimension, places):
    found = {k: mesh.locate_entities(domain, dimension, each) for k, each in places.items()}
    entities = np.concatenate(list(found.values()))
    values = np.repeat(list(found), [len(each) for each in found.values()]).astype(np.int32)
    return mesh.meshtags(domain, dimension, np.sort(entities), values[np.argsort(entities)])


def jobs(domain, family="Lagrange"):
    """Give the job with expressions, and that with tags and Functions."""
    d = domain.topology.dim
    cells = tagged(domain, d, {7: lambda x: x[0] < 1.001})
    facets = tagged(domain, d - 1, {1: lambda x: x[0] < 1e-9, 2: lambda x: x[1] < 1e-9})
    vector = (family, 2) if family == "BDM" else (family, 2, (d,))
    fields = {
        "flow": (
            vector,
            lambda x: np.array([4 * x[1] * (1 - x[1]), 0.1 * x[0] ** 2, 0 * x[0]])[:d],
        ),
        "heat": (("Lagrange", 1), lambda x: x[0] + 2 * x[1]),
        "k": (("DG", 0), lambda x: np.where(x[0] < 1, 0.02, 0.05)),
    }
    fields = {name: interpolated(domain, *each) for name, each in fields.items()}
    equation = WRITTEN["equation"] | {"velocity": [*WRITTEN["equation"]["velocity"], 0][:d]}
    return WRITTEN | {"mesh": wrom.from_dolfinx(domain), "equation": equation}, WRITTEN | {
        "mesh": wrom.from_dolfinx(domain, cells, facets, fields),
        "equation": {"diffusion": "m*k", "velocity": "flow", "source": "heat"},
        "dirichlet": [{"on": 1, "value": 1}, {"on": 2, "value": "m"}],
        "control": {"region": 7},
    }


def integral(function, integrand):
    """Have DOLFINx integrate an expression of a Function and of the coordinates."""
    domain = function.function_space.mesh
    form = fem.form(integrand(function, ufl.SpatialCoordinate(domain)) * ufl.dx(domain=domain))
    return domain.comm.allreduce(fem.assemble_scalar(form), op=MPI.SUM)
