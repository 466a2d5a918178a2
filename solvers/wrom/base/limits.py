"""This module sets the sizes past which input is refused at once. All lie well above real use."""

JOB_BYTES = 1_000_000
TABLE_BYTES = 1_000_000_000
EXPRESSION_CHARACTERS = 10_000
EXPRESSION_NESTING = 50
AFFINE_TERMS = 2_000
LOAD_TERMS = 50_000
PARAMETERS = 200
ACTUATORS = 100
MESH_CELLS = 20_000_000
MESH_BYTES = 4_000_000_000
TIME_STEPS = 100_000
SAMPLES = 100_000
NODES_PER_AXIS = 1_000
MODES = 1_000
LEAST_TOLERANCE = 1e-7  # against the PDE; the cost's own rounding is not far below
