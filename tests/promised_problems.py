"""Seeded random jobs with a tolerance, whose answers have closed forms.

Each is posed in numbers of order 1, and then in random units, at a random origin and offset.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from closed_forms import Exact
from wrom.mesh.formats.gmsh_text import gmsh_text
from wrom.mesh.mesh import build_mesh


@dataclass
class Case:
    family: str
    tables: dict
    #: This takes the parameters by name to the quantities, and any fields as functions of points.
    truth: Callable
    files: dict = field(default_factory=dict)


class Dice:
    def __init__(self, *seed):
        self.random = random = np.random.default_rng(seed)
        self.length, self.time, self.state = (self.log(1e-3, 1e4) for _ in range(3))
        self.offset = self.state * self.pick(0, 0, self.log(1, 1e3))
        self.origin = self.length * self.pick(0, 0, 1) * random.uniform(-300, 300, 3).round()

    def log(self, low, high):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def between(self, low, high):
        return float(self.random.uniform(low, high))

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def x(self, axis=0):
        """Give a coordinate of order 1, as text."""
        return f"(({'xyz'[axis]} - ({float(self.origin[axis])!r}))/{self.length!r})"

    def place(self, *coordinates):
        return (self.origin[: len(coordinates)] + self.length * np.array(coordinates)).tolist()

    def box(self, sides, cells):
        return {"box": [self.place(*[0] * len(sides)), self.place(*sides)], "cells": cells}

    def accuracy(self, names, most=1e-2, least=1e-3):
        of = self.random.choice(names, self.pick(1, 1, 2) if names[1:] else 1, replace=False)
        return {"tolerance": float(f"{self.log(least, most):.1e}"), "of": of.tolist()}

    def law(self, low, high):
        kind = self.pick("log-uniform", "log-uniform", "uniform", "beta", "normal")
        more = {
            "beta": {"shape": [self.between(1.5, 6), self.between(1.5, 6)]},
            "normal": {"mean": (low + high) / 2, "std": (high - low) / 7},
        }
        return {"distribution": kind, "range": [low, high], **more.get(kind, {})}


def channel(dice, *, law=False, d=2):
    """A steady flow along x crosses a band: a thin liner, source, sensor or control."""
    length, time, state, offset = dice.length, dice.time, dice.state, dice.offset
    width, wavy = dice.log(0.2, 2), d == 2 and dice.pick(True, False)
    band = dice.pick("", "", "source", "sensor", "control", *["liner"] * (not wavy))
    start = dice.between(0.1, 0.6)
    end = start + dice.log(1e-4 if band in ("liner", "source") else 1e-2, 0.3)
    fixed = {"pe": dice.log(1, 1e6 if d == 2 else 1e3), "a": dice.log(1e-4, 1)}
    sigma, inlet, outlet = dice.log(0.01, 3), dice.pick(0, dice.between(0, 2)), dice.between(0, 0.5)
    resists = dice.log(1e-3, 0.1) if band == "liner" else 1
    heat = (band == "source") / (end - start)
    laws = {}
    if law:
        laws["pe"] = dice.law(low := dice.log(1, 1e3), low * dice.log(3, 1e4))
        laws |= (
            {"a": dice.law(low := dice.log(1e-4, 1e-2), low * dice.log(3, 300))}
            if dice.pick(0, 1)
            else {}
        )
    pe, a = (name if name in laws else repr(fixed[name]) for name in ("pe", "a"))
    x, inside = dice.x(), f"{start!r} < {dice.x()} < {end!r}"
    shape = f"sin(pi*{dice.x(1)}/{width!r})" if wavy else "1"
    gauge = dice.pick(dice.between(0.05, 0.95), 1 - dice.log(0.3, 3) / max(fixed["pe"], 4))
    dosed = dice.between(start, end) if band == "control" else dice.between(0.02, 0.3)
    across = [width / 2] * (d - 1)
    tables = {
        "parameters": laws,
        "mesh": dice.box(
            [1, *[width] * (d - 1)],
            [dice.pick(3, 5, 8), *[dice.pick(2, 4) if d == 2 else 1] * (d - 1)],
        ),
        "equation": {
            "diffusion": f"{length**2 / time!r}/{pe}"
            + f"*where({inside}, {resists!r}, 1)" * (band == "liner"),
            "velocity": [length / time, *[0] * (d - 1)],
            "reaction": sigma / time,
            "source": f"{sigma * offset / time!r} + {state / time * heat!r}*({inside})*{shape}",
        },
        "dirichlet": [
            *[{"on": "all", "value": offset}] * wavy,
            {"on": f"{x} == 0", "value": f"{offset!r} + {state * inlet!r}*{shape}"},
            {"on": f"{x} == 1", "value": f"{offset!r} + {state * outlet!r}*{shape}"},
        ],
        "control": {"region": inside if band == "control" else "all"},
        "objective": {
            "region": inside if band == "sensor" else "all",
            "target": f"{offset!r} + {3 * state!r}*{shape}",
            "alpha": f"{a}*{time**2!r}",
        },
        "outputs": {
            "gauge": {"field": "state", "at": dice.place(gauge, *across)},
            "dose": {"field": "control", "at": dice.place(dosed, *across)},
            "mean": {"field": "state", "region": inside},
        },
    }
    names = [
        "cost",
        "cost",
        "control_l2",
        "gauge",
        "mean",
        *["dose"] * (band != "sensor" and not law),
    ]
    if band == "control" and gauge < start and not (inlet or offset):
        names.remove("gauge")  # nothing reaches it, and zero has no relative error
    names += ["state", "control"] * (d == 2)
    tables["accuracy"] = dice.accuracy(names, least=3e-3 if law or d == 3 else 3e-4)
    tables["accuracy"]["of"] = list(dict.fromkeys(tables["accuracy"]["of"]))
    if not law and dice.pick(0, 0, 0, 1):
        tables["accuracy"] = {"absolute": {"gauge": state * dice.log(1e-3, 3e-2)}}

    def truth(given):
        pe, a = (fixed | given).values()
        pieces, seen, acts = [], [], []
        for k, (low, high) in enumerate(pairwise([0, start, end, 1])):
            seen.append(k == 1 or band != "sensor")
            acts.append(k == 1 or band != "control")
            g = (resists if k == 1 else 1) / pe
            s = sigma + wavy * g * (np.pi / width) ** 2
            # The entries are y, γ y', p and γ p', with the control u = p/α.
            rows = [
                [0, 1 / g, 0, 0],
                [s, 1 / g, -acts[k] / a, 0],
                [0, 0, 0, 1 / g],
                [1 * seen[k], 0, s, -1 / g],
            ]
            pieces.append((low, high, rows, [0, -heat * (k == 1), 0, -3 * seen[k]]))
        exact = Exact(pieces, {0: inlet, 2: 0}, {0: outlet, 2: 0})
        misfit, u, one = ([1, 0, 0, 0], -3), ([0, 0, 1 / a, 0], 0), ([0, 0, 0, 0], 1)
        effort = sum(exact.integral(k, u, u) for k in range(3) if acts[k])
        missed = sum(exact.integral(k, misfit, misfit) for k in range(3) if seen[k])
        volume = length**d * width ** (d - 1) / (1 + wavy)
        mean = (
            exact.integral(1, ([1, 0, 0, 0], 0), one) / (end - start) * (2 / np.pi if wavy else 1)
        )

        def along(entry, points):
            own = (points - dice.origin[:d]) / length
            return exact.at(entry, own[:, 0].clip(0, 1)) * (
                np.sin(np.pi * own[:, 1] / width) if wavy else 1
            )

        return {
            "cost": state**2 * volume * (missed + a * effort) / 2,
            "control_l2": state / time * np.sqrt(volume * effort),
            "gauge": offset + state * float(exact.at(0, gauge)),
            "dose": state / time * float(exact.at(2, dosed)) / a,
            "mean": offset + state * mean,
            "state": lambda points: offset + state * along(0, points),
            "control": lambda points: state / time * along(2, points) / a,
        }

    return Case(f"channel, {'a law' if law else f'{d}D'}", tables, truth)


def history(dice, *, law=False):
    """One mode in space relaxes over a long time, under a pulse, a switch or a wave."""
    length, time, state, offset = dice.length, dice.time, dice.state, dice.offset
    wavy, horizon = dice.pick(True, False), dice.log(0.3, 300 if law else 3000)
    kind = dice.pick("", "pulse", "pulse", *["wave"] * (not law))
    start = horizon * dice.between(0.1, 0.6)
    end = start + horizon * dice.log(1e-4, 0.3)
    fixed = {"s": dice.log(0.1, 10), "a": dice.log(1e-3, 1)}
    initial, base, gamma = dice.pick(0, dice.log(1, 30)), dice.between(0.5, 3), dice.log(0.01, 1)
    pulse = (kind == "pulse") * dice.log(1, 10) * max(1, 1 / (end - start)) ** 0.5
    swing = (kind == "wave") * dice.between(0.2, 1) * base
    omega = 2 * np.pi * dice.log(1, 40) / horizon
    laws = {"s": dice.law(low := dice.log(0.05, 1), low * dice.log(3, 300))} if law else {}
    s, t = "s" if law else repr(fixed["s"]), f"(t/{time!r})"
    shape, steps = f"sin(pi*{dice.x()})" if wavy else "1", dice.pick(2, 5, 12)
    source = f"{base!r} + {pulse!r}*({start!r} < {t} < {end!r}) + {swing!r}*sin({omega!r}*{t})"
    when = horizon * dice.between(1 / steps, 1)
    middle = {"field": "state", "at": dice.place(0.5, 0.1)}
    tables = {
        "parameters": laws,
        "mesh": dice.box([1, 0.25], [dice.pick(2, 4), 1]),
        "equation": {
            "diffusion": gamma * length**2 / time,
            "reaction": f"{s}/{time!r}",
            "source": f"{s}*{offset / time!r} + {state / time!r}*({source})*{shape}",
        },
        "dirichlet": [{"on": f"{dice.x()} == 0 or {dice.x()} == 1", "value": offset}] * wavy,
        "time": {
            "end": horizon * time,
            "steps": steps,
            "initial": f"{offset!r} + {state * initial!r}*{shape}",
        },
        "objective": {"target": offset, "alpha": fixed["a"] * time**2},
        "outputs": {
            "final": middle | {"time": "final"},
            "mean": middle,
            "then": middle | {"time": when * time},
        },
        "accuracy": dice.accuracy(
            ["cost", "control_l2", "final", "mean", "then"], least=3e-3 if law else 1e-3
        ),
    }

    def truth(given):
        s, a = (fixed | given).values()
        rate = s + wavy * gamma * np.pi**2
        # The entries are y, p, and the wave's sine and cosine.
        rows = [[-rate, 1 / a, swing, 0], [1, rate, 0, 0], [0, 0, 0, omega], [0, 0, -omega, 0]]
        ends = pairwise([0, start, end, horizon])
        pieces = [(*each, rows, [base + pulse * (k == 1), 0, 0, 0]) for k, each in enumerate(ends)]
        exact = Exact(pieces, {0: initial, 2: 0, 3: 1}, {1: 0})
        y, u, one = ([1, 0, 0, 0], 0), ([0, 1 / a, 0, 0], 0), ([0, 0, 0, 0], 1)
        missed, effort, mean = (
            sum(exact.integral(k, *each) for k in range(3)) for each in ((y, y), (u, u), (y, one))
        )
        volume = length**2 * time * 0.25 / (1 + wavy)
        return {
            "cost": state**2 * volume * (missed + a * effort) / 2,
            "control_l2": state / time * np.sqrt(volume * effort),
            "final": offset + state * float(exact.at(0, horizon)),
            "then": offset + state * float(exact.at(0, when)),
            "mean": offset + state * mean / horizon,
        }

    return Case("history" + ", a law" * law, tables, truth)


def spot(dice):
    """Without walls or a flow, the state's mean is that of a narrow source over the reaction."""
    radius, centre = dice.log(3e-4, 3e-2), [dice.between(0.3, 0.7) for _ in range(2)]
    x, y = (f"({dice.x(k)} - {centre[k]!r})" for k in range(2))
    square, slope = f"({x}^2 + {y}^2)/{radius**2!r}", dice.between(-0.4, 0.4)
    source, mass = dice.pick(
        (f"exp(-{square})", np.pi * radius**2),
        (f"({square} < 1)", np.pi * radius**2),
        (f"max(0, 1 - {square})", np.pi * radius**2 / 2),
        (f"(1 < {square} < 1.21)", 0.21 * np.pi * radius**2),
        (f"(abs({x}) < {radius!r} and abs({y}) < {radius / 3!r})", 4 * radius**2 / 3),
        (f"(abs({x} - {slope!r}*{y} / 2) < {radius!r})", 2 * radius),
        (f"cosh(({x} - {slope!r}*{y} / 2)/{radius / 4!r})^-2", radius / 2),
    )
    tables = {
        "mesh": dice.box([1, 1], [dice.pick(2, 5, 8)] * 2),
        "equation": {
            "diffusion": dice.log(1e-3, 1) * dice.length**2 / dice.time,
            "reaction": 1 / dice.time,
            "source": f"{dice.offset / dice.time!r} + {dice.state / dice.time / mass!r}*{source}",
        },
        "control": {"given": 0},
        "outputs": {"mean": {"field": "state"}},
        "accuracy": dice.accuracy(["mean"]),
    }
    return Case("spot", tables, lambda _: {"mean": dice.offset + dice.state})


def ring_mesh(count, outer, scale=1.0, origin=(0, 0)):
    """Give a ring from the radius 1 to `outer`, with the tags "inner" and "outer"."""
    angles, k = 2 * np.pi * np.arange(count) / count, np.arange(count)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([radius * circle for radius in np.linspace(1, outer, 3)])
    wall = np.column_stack([k, np.roll(k, -1)])
    strip = np.vstack(
        [np.column_stack([wall, wall[:, 1] + count]), np.column_stack([k, wall + count])]
    )
    tags = {"inner": wall, "outer": wall + 2 * count}
    return build_mesh(origin + scale * points, np.vstack([strip, strip + count]), {}, tags, {})


def ring(dice):
    """A radial flow crosses a ring whose mesh is a coarse polygon, and whose curves are given."""
    outer, pe, x, y = dice.between(1.5, 4), dice.log(0.5, 2000), dice.x(0), dice.x(1)
    radius = outer * np.exp(-min(dice.between(0.5, 3) / pe, np.log(outer) / 2))
    count, square = dice.pick(10, 16, 24), f"({x}^2 + {y}^2)"
    angle = 2 * np.pi * dice.between(0, 1) * (radius < outer * np.cos(np.pi / count))
    speed = dice.length / dice.time
    tables = {
        "mesh": {"file": "ring.msh"},
        "curve": [
            {"on": "inner", "where": f"{square} - 1"},
            {"on": "outer", "where": f"hypot({x}, {y}) - {outer!r}"},
        ],
        "equation": {
            "diffusion": speed * dice.length / pe,
            "velocity": [f"{speed!r}*{k}/{square}" for k in (x, y)],
        },
        "dirichlet": [
            {"on": "inner", "value": dice.offset + dice.state},
            {"on": "outer", "value": dice.offset},
        ],
        "control": {"given": 0},
        "outputs": {
            "gauge": {
                "field": "state",
                "at": dice.place(radius * np.cos(angle), radius * np.sin(angle)),
            },
            "mean": {"field": "state"},
        },
        "accuracy": dice.accuracy(["gauge", "mean"], least=2e-3),
    }
    inner = outer**-pe
    within = 2 * (outer**2 - inner) / (pe + 2) / (outer**2 - 1)
    found = {"gauge": 1 - (radius / outer) ** pe, "mean": 1 - within}
    values = {name: dice.offset + dice.state * each / (1 - inner) for name, each in found.items()}
    files = {"ring.msh": gmsh_text(ring_mesh(count, outer, dice.length, dice.origin[:2]))}
    return Case("ring", tables, lambda _: values, files)


#: Of every twenty cases, so many are of each family.
_FAMILIES = [
    *[channel] * 7,
    *[history] * 5,
    *[spot] * 2,
    *[ring] * 2,
    lambda dice: channel(dice, d=3),
    *[lambda dice: channel(dice, law=True)] * 2,
    lambda dice: history(dice, law=True),
]


def case(seed, number):
    return _FAMILIES[number % len(_FAMILIES)](Dice(seed, number))
