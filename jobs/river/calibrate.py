"""Sample the posterior of the river's parameters with emcee, and write it to posterior.csv."""

import csv

import emcee
import numpy as np
from scipy import stats

import wrom

WALKERS, STEPS, BURN_IN, THINNING = 32, 3000, 500, 20


def log_normal(mean, std):
    ratio = 1 + (std / mean) ** 2
    return stats.lognorm(np.sqrt(np.log(ratio)), scale=mean / np.sqrt(ratio))


PRIORS = [stats.norm(0.4, 0.03), log_normal(40, 12), log_normal(4e-5, 2e-5)]  # as in spill.toml
model = wrom.load_model("spill-run")
low, high = np.array([*model.ranges.values()]).T
with open("readings.csv", newline="") as file:
    readings = list(csv.DictReader(file))


def log_posterior(points):
    """Return the logarithm of the posterior's density at many points, up to a constant."""
    inside = ((low <= points) & (points <= high)).all(axis=1)
    points = points.clip(low, high)
    predicted = model.evaluate(points)
    found = sum(prior.logpdf(column) for prior, column in zip(PRIORS, points.T, strict=True))
    for row in readings:
        misfit = predicted[f"{row['station']}@{row['t']}"] - float(row["value"])
        found -= (misfit / float(row["noise"])) ** 2 / 2
    return np.where(inside, found, -np.inf)


if __name__ == "__main__":
    random = np.random.RandomState(0)
    start = np.column_stack([prior.rvs(WALKERS, random) for prior in PRIORS])
    sampler = emcee.EnsembleSampler(WALKERS, len(PRIORS), log_posterior, vectorize=True)
    sampler.run_mcmc(emcee.State(start, random_state=random.get_state()), STEPS)
    rows = sampler.get_chain(discard=BURN_IN, thin=THINNING, flat=True)
    np.savetxt("posterior.csv", rows, delimiter=",", header=",".join(model.parameters), comments="")
    for name, column in zip(model.parameters, rows.T, strict=True):
        print(
            "{}: 95% lie between {:.3g} and {:.3g}".format(
                name, *np.quantile(column, [0.025, 0.975])
            )
        )
    memory = sampler.get_autocorr_time(discard=BURN_IN).max()
    print(f"{len(rows):,} rows; the chains' autocorrelation time is {memory:.0f} steps")
