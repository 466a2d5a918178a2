"""A scheme that cannot estimate its own error is compared with a reference scheme that can."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wrom.base.stack import Comm
from wrom.fem.scheme import Scheme
from wrom.job.file import Job
from wrom.online.accuracy import sizes_of
from wrom.solving.assembled import AssembledJob


def reference_job(job: Job, scheme: Scheme, comm: Comm, changes: Mapping[str, Any]) -> AssembledJob:
    return AssembledJob(job.with_keys({**scheme.reference, **changes}), comm)


def distances(values: Mapping[str, float], reference: Mapping[str, float]) -> dict[str, float]:
    """Return each quantity's distance from its reference value, relative to that value."""
    sizes = sizes_of({name: np.array([value]) for name, value in reference.items()})
    return {name: abs(values[name] - reference[name]) / sizes[name].item() for name in reference}
