"""The discrete problem of docs/method.md, assembled cell by cell on the deformed mesh.

It shares no code with wrom: NumPy, SymPy and a collapsed Gauss rule.
"""

from itertools import combinations, product
from math import factorial

import numpy as np
import sympy


def simplex_rule(d, n=4):
    nodes, weights = np.polynomial.legendre.leggauss(n)
    points, masses = [], []
    for picks in product(range(n), repeat=d):
        left, point, mass = 1.0, [], float(factorial(d))
        for k in picks:
            point.append(left * (nodes[k] + 1) / 2)
            mass *= left * weights[k] / 2
            left -= point[-1]
        points.append([left, *point])
        masses.append(mass)
    return np.array(points), np.array(masses)


class Dense:
    """Regions are functions of a centre; `move` takes the given points to the physical ones."""

    def __init__(self, points, cells, values, move=lambda x: x):
        self.points, self.cells, self.moved = points, cells, move(points)
        self.d, self.n, self.values = points.shape[1], len(points), values
        self.symbols = sympy.symbols("x y z")[: self.d]
        self._functions = {}

    def at(self, text, x, t=0.0, axis=None):
        if (text, axis) not in self._functions:
            expression = sympy.sympify(text).subs(self.values)
            if axis is not None:
                expression = expression.diff(self.symbols[axis])
            arguments = [*self.symbols, sympy.Symbol("t")]
            self._functions[text, axis] = sympy.lambdify(arguments, expression)
        return self._functions[text, axis](*x.T, t) + np.zeros(len(x))

    def assemble(self, gamma, eta, sigma, delta, observed, controlled, source, target, times):
        names = ("K", "Kstar", "Ms", "Ma", "Oa", "B", "M", "Mobs", "Mc")
        blocks = {name: np.zeros((self.n, self.n)) for name in names}
        loads = {name: np.zeros((len(times), self.n)) for name in ("f", "yd", "plain_yd")}
        self.target_square = 0.0
        v, rule = simplex_rule(self.d)
        for cell in self.cells:
            given, real = self.points[cell], self.moved[cell]
            jacobian = np.linalg.solve(given[1:] - given[0], real[1:] - real[0]).T
            grads = np.linalg.inv(np.column_stack([np.ones(self.d + 1), real]))[1:].T
            w = rule * abs(np.linalg.det(real[1:] - real[0])) / factorial(self.d)
            x = v @ given

            def slope(text, x=x, jacobian=jacobian):
                given = np.column_stack([self.at(text, x, axis=k) for k in range(self.d)])
                return given @ np.linalg.inv(jacobian)

            flow = np.column_stack([self.at(each, x) for each in eta])
            div = sum(slope(each)[:, k] for k, each in enumerate(eta))[:, None]
            h = max(np.linalg.norm(a - b) for a, b in combinations(given, 2))
            h *= abs(np.linalg.det(jacobian)) ** (1 / self.d)
            along, s = flow @ grads.T, self.at(sigma, x)[:, None]
            upwind = delta * h / np.linalg.norm(flow, axis=1)[:, None] * (along + div * v / 2)
            bend = slope(gamma) @ grads.T

            def form(trial, test, w=w):
                return (test.T * w) @ trial

            weak = (w @ self.at(gamma, x)) * grads @ grads.T + form(along + s * v, v)
            seen, acts = observed(given.mean(axis=0)), controlled(given.mean(axis=0))
            local = {
                "K": weak + form(along - bend + s * v, upwind),
                "Kstar": weak.T - form(-along - bend + (s - div) * v, upwind),
                "Ms": form(v, v + upwind),
                "Ma": form(v, v - upwind),
                "Oa": seen * form(v, v - upwind),
                "B": acts * form(v, v + upwind),
                "M": form(v, v),
                "Mobs": seen * form(v, v),
                "Mc": acts * form(v, v),
            }
            for name, block in local.items():
                blocks[name][np.ix_(cell, cell)] += block
            for j, t in enumerate(times):
                wanted = seen * self.at(target, x, t)
                loads["f"][j, cell] += (w * self.at(source, x, t)) @ (v + upwind)
                loads["yd"][j, cell] += (w * wanted) @ (v - upwind)
                loads["plain_yd"][j, cell] += (w * wanted) @ v
                self.target_square += w @ wanted**2
        self.__dict__.update(blocks | loads)
        self.times = times

    def boundary_mass(self, on):
        """Over the facets whose vertices all meet `on`."""
        mass = np.zeros((self.n, self.n))
        for facet in (list(f) for cell in self.cells for f in combinations(cell, self.d)):
            if all(on(x) for x in self.points[facet]):
                edges = self.moved[facet[1:]] - self.moved[facet[0]]
                size = np.sqrt(np.linalg.det(edges @ edges.T)) / factorial(self.d - 1)
                mass[np.ix_(facet, facet)] += size * (1 + np.eye(self.d)) / (self.d**2 + self.d)
        return mass

    def states(self, controls, fixed, boundary, initial, rate):
        matrix = self.K + rate * self.Ms
        matrix[fixed] = np.eye(self.n)[fixed]
        states = [initial]
        for u, f, t in zip(controls, self.f, self.times, strict=True):
            load = f + self.B @ u + rate * self.Ms @ states[-1]
            load[fixed] = self.at(boundary, self.points[fixed], t)
            states.append(np.linalg.solve(matrix, load))
        return np.array(states[1:])

    def adjoints(self, states, fixed, rate):
        matrix = self.Kstar + rate * self.Ma
        matrix[fixed] = np.eye(self.n)[fixed]
        adjoints = [np.zeros(self.n)]
        for y, yd in zip(states[::-1], self.yd[::-1], strict=True):
            load = yd - self.Oa @ y + rate * self.Ma @ adjoints[-1]
            adjoints.append(np.linalg.solve(matrix, load * ~fixed))
        return np.array(adjoints[:0:-1])

    def cost(self, y, u, alpha, weight):
        misfit = np.sum(y @ self.Mobs * y) - 2 * np.sum(y * self.plain_yd) + self.target_square
        return weight / 2 * (misfit + alpha * np.sum(u @ self.Mc * u))
