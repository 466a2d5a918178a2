"""Write readings.csv, in place of field work: the spill's exact solution, with sensors' noise."""

import csv

import numpy as np

TRUE = {"speed": 0.37, "dispersion": 55.0, "decay": 2.5e-5}
NOISE = 2.0
STATIONS = {"bridge": (2000, range(2700, 7201, 900)), "weir": (5000, range(9000, 16201, 1800))}


def concentration(x, t, speed, dispersion, decay):
    variance = 500**2 + 2 * dispersion * t
    return (
        100 * 500 / np.sqrt(variance) * np.exp(-((x - speed * t) ** 2) / 2 / variance - decay * t)
    )


if __name__ == "__main__":
    random = np.random.default_rng(0)
    with open("readings.csv", "w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["station", "t", "value", "noise"])
        for station, (x, times) in STATIONS.items():
            for t in times:
                value = concentration(x, t, **TRUE) + random.normal(0, NOISE)
                table.writerow([station, t, f"{value:.2f}", NOISE])
