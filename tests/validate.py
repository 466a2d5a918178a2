"""The long checks of docs/validation.md: python tests/validate.py JOBS [CHECK...]

JOBS is a folder with the four cases. It prints Markdown tables.
"""

import os
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

from model_checks import aquifer, estimate, fields, greedy, joint, layouts, moments, shared, tails
from solver_checks import flows, robustness, stability
from wrom_hpc.console import markdown

if __name__ == "__main__":
    known = (
        estimate,
        moments,
        tails,
        layouts,
        robustness,
        stability,
        flows,
        greedy,
        shared,
        fields,
        aquifer,
        joint,
    )
    checks = {check.__name__: check for check in known}
    with tempfile.TemporaryDirectory() as name:
        for chosen in sys.argv[2:] or checks:
            markdown(checks[chosen](Path(sys.argv[1]), Path(name)), chosen)
