"""Control the heat that a Stokes flow carries off a hot pipe: mpirun -n 2 python jobs/stokes.py

DOLFINx solves -Δv + ∇p = 0 and div v = 0 in a channel round the pipe, with Taylor-Hood elements.
The flow is linear in its mean speed, so one solve serves for all speeds. wrom then finds the
cooling behind the pipe that keeps the outflow at the temperature of the inflow. Units are SI.
Arguments are overrides of the job, such as accuracy.tolerance=0.05.
"""

import sys

import wrom  # it chooses the network, so it comes before MPI
import wrom_hpc

# isort: split
from mpi4py import MPI

# isort: split
import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

LENGTH, HEIGHT, CENTRE, RADIUS, SPACING = 0.3, 0.1, np.array([0.08, 0.05]), 0.015, 0.005
INLET, OUTLET, WALLS, PIPE = 1, 2, 3, 4


def channel(comm: MPI.Comm) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """Triangulate a grid and three rings round the pipe, and tag the boundary."""
    axes = (np.linspace(0, size, round(size / SPACING) + 1) for size in (LENGTH, HEIGHT))
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    parts = [grid[np.linalg.norm(grid - CENTRE, axis=1) > RADIUS + 1.8 * SPACING]]
    for ring in range(3):
        angles = 2 * np.pi * (np.arange(40) + ring / 2) / 40
        radius = RADIUS + 0.55 * ring * SPACING
        parts.append(CENTRE + radius * np.column_stack([np.cos(angles), np.sin(angles)]))
    points = np.vstack(parts)
    cells = Delaunay(points).simplices.astype(np.int64)
    cells = cells[np.linalg.norm(points[cells].mean(axis=1) - CENTRE, axis=1) > RADIUS]
    given = slice(0 if comm.rank else None)  # rank 0 hands the mesh in
    geometry = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    domain = mesh.create_mesh(comm, cells[given], geometry, points[given])

    domain.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(domain.topology)
    x, y, _ = mesh.compute_midpoints(domain, 1, facets).T
    sides = [np.isclose(x, 0), np.isclose(x, LENGTH), np.isclose(y * (HEIGHT - y), 0)]
    values = np.select(sides, [INLET, OUTLET, WALLS], PIPE).astype(np.int32)
    return domain, mesh.meshtags(domain, 1, facets, values)


def stokes_flow(domain: mesh.Mesh, tags: mesh.MeshTags) -> fem.Function:
    """Return the velocity for a parabolic inflow whose mean is 1."""
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    space = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
    velocities, _ = space.sub(0).collapse()
    data = fem.Function(velocities)
    data.interpolate(lambda x: [6 * x[1] * (HEIGHT - x[1]) / HEIGHT**2 * (x[0] < 1e-9), 0 * x[0]])
    held = tags.indices[tags.values != OUTLET]
    dofs = fem.locate_dofs_topological((space.sub(0), velocities), 1, held)
    (v, p), (w, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    problem = dolfinx.fem.petsc.LinearProblem(
        (ufl.inner(ufl.grad(v), ufl.grad(w)) - p * ufl.div(w) - q * ufl.div(v)) * ufl.dx,
        fem.Constant(domain, 0.0) * q * ufl.dx,
        bcs=[fem.dirichletbc(data, dofs, space.sub(0))],
        petsc_options_prefix="stokes_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    )
    return problem.solve().sub(0).collapse()


domain, tags = channel(MPI.COMM_WORLD)
job = {
    "mesh": wrom.from_dolfinx(domain, facet_tags=tags, fields={"flow": stokes_flow(domain, tags)}),
    "curve": [{"on": PIPE, "where": f"hypot(x - {CENTRE[0]}, y - {CENTRE[1]}) - {RADIUS}"}],
    "parameters": {
        "speed": {"range": [5e-4, 2e-3], "distribution": "log-uniform"},
        "pipe": {"range": [320, 360], "distribution": "beta", "shape": [4, 4]},
    },
    "equation": {"diffusion": 5e-7, "velocity": ["speed*flow_x", "speed*flow_y"]},
    "dirichlet": [{"on": INLET, "value": 290}, {"on": PIPE, "value": "pipe"}],
    "control": {"region": "0.14 < x < 0.2"},  # in kelvins a second
    "objective": {"region": "x > 0.24", "target": 290, "alpha": 200},
    "accuracy": {"tolerance": 0.01},
    "outputs": {"outflow": {"field": "state", "on": OUTLET}},
}
wrom_hpc.run_job(job, "stokes-run", sys.argv[1:])

if MPI.COMM_WORLD.rank == 0:
    point = {"speed": 1e-3, "pipe": 340}
    answer = wrom.load_model("stokes-run").evaluate(point)
    control = wrom_hpc.ReducedFields("stokes-run").function(point, "control")
    cooling = -fem.assemble_scalar(fem.form(control * ufl.dx))
    print(f"cost {answer['cost']:.4g}, outflow at {answer['outflow']:.2f} K")
    print(f"the cooling adds up to {cooling:.3g} K m²/s")
