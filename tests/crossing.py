"""Jobs that cross features at random, on several ranks: python tests/crossing.py FIRST LAST"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import wrom
from crossed_jobs import ALL, can_be_stated, crossed, is_slow, predicted_keys
from support import write_job, wrom_command, wrom_json

LAYOUTS = ((1, 1), (2, 1), (2, 2), (3, 3))  # ranks, and ranks a solve


def drawn(seed):
    """Give a job's features, and its layout of ranks."""
    random, labels = np.random.default_rng([seed, 21]), []
    for name in random.permutation(ALL)[: random.integers(4, 9)].tolist():
        labels += [name] * (can_be_stated([*labels, name]) and not is_slow([*labels, name]))
    return labels, LAYOUTS[random.integers(len(LAYOUTS))]


def key_of(refusal):
    """Give the key that a refusal names first."""
    return refusal.rpartition("job.toml: ")[2].partition(":")[0]


def compare_with_a_solve(run, labels):
    """Give the model's largest relative error at a fresh point, and assert that it is small."""
    stated = next(p for k in ("given", "adapted", "job") if (p := run / f"{k}.toml").exists())
    with warnings.catch_warnings(action="ignore"):
        model = wrom.load_model(run)
        point = [0.45 * low + 0.55 * high for low, high in model.ranges.values()]
        full = wrom.FullOrderModel(stated, ["accuracy={}"]).solve(point).values
    names, allowed = ("cost", "state_l2", *model.outputs), 0.01
    if goals := [k for k, by in (("cost", "tolerance"), ("state_l2", "absolute")) if by in labels]:
        names, allowed = goals, 0.025  # The modes may have half of the tolerance.
    # An output that nearly vanishes is held to a share of the state's size, which is about 1.
    sizes = {k: max(abs(full[k]), 0.1 * (k in model.outputs)) for k in names}
    methods = [None, *["rectified"] * ("stabilised" in labels)]
    answers = [model.evaluate(point, method=each) for each in methods]
    errors = {k: np.max([abs(each[k] - full[k]) / sizes[k] for each in answers]) for k in names}
    assert all(each < allowed for each in errors.values()), f"the model is off by {errors}"
    assert np.isfinite(model.gradient(point)["cost"]).all()
    return max(errors.values())


def try_job(labels, layout, folder, *flags):
    """Assert that a job is refused or works, as predicted. Give the refusal, or its error."""
    job, (ranks, group) = write_job(folder, crossed(labels, folder)), layout
    if keys := predicted_keys(labels):
        refusal = wrom_command("check", job, status=2).stderr
        assert key_of(refusal) in keys, f"not under {keys}: {refusal}"
        return refusal.strip().rpartition("job.toml: ")[2]
    wrom_json("run", job, "-o", folder / "run", "--ranks-per-solve", group, *flags, ranks=ranks)
    return compare_with_a_solve(folder / "run", labels)


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        start, (labels, layout) = time.perf_counter(), drawn(seed)
        with tempfile.TemporaryDirectory() as folder:
            try:
                outcome = try_job(labels, layout, Path(folder))
            except (AssertionError, wrom.WromError, subprocess.TimeoutExpired) as failure:
                outcome = f"FAILED: {str(failure)[-600:]}"
        seconds = time.perf_counter() - start
        print(seed, ", ".join(labels), layout, f"{seconds:.0f} s:", outcome, flush=True)
