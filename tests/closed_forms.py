"""Exact solutions of linear boundary value problems whose coefficients are constant in pieces."""

from dataclasses import dataclass

import mpmath  # SymPy brings it
import numpy as np

mpmath.mp.dps = 50


@dataclass
class Piece:
    """On [start, end], z = Σ_k vectors[:, k] exp(rates[k] (x - anchors[k])). The last rate is 0."""

    start: float
    end: float
    rates: list
    anchors: list
    vectors: mpmath.matrix

    def modes(self, x):
        return [mpmath.exp(r * (x - a)) for r, a in zip(self.rates, self.anchors, strict=True)]

    def combined(self, row, constant):
        factors = list(mpmath.matrix([list(row)]) * self.vectors)
        return [*factors[:-1], factors[-1] + constant]


class Exact:
    """This solves z' = A z + b, with z continuous, and some entries given at either end.

    `pieces` are (start, end, A, b). `first` and `last` map an entry to its value.
    """

    def __init__(self, pieces, first, last):
        self.pieces, n = [], len(pieces[0][3])
        for start, end, matrix, load in pieces:
            rates, vectors = mpmath.eig(a := mpmath.matrix(matrix))
            steady = mpmath.lu_solve(a, -mpmath.matrix(load))
            columns = [[*vectors[i, :], steady[i]] for i in range(n)]
            anchors = [end if mpmath.re(each) > 0 else start for each in rates]
            self.pieces.append(
                Piece(start, end, [*rates, 0], [*anchors, 0], mpmath.matrix(columns))
            )
        count = len(pieces)
        conditions = [([(0, pieces[0][0], 1)], i, value) for i, value in first.items()]
        conditions += [([(count - 1, pieces[-1][1], 1)], i, value) for i, value in last.items()]
        for k, (_, joint, *_) in enumerate(pieces[:-1]):
            conditions += [([(k, joint, 1), (k + 1, joint, -1)], i, 0) for i in range(n)]
        system, right = mpmath.zeros(n * count), mpmath.zeros(n * count, 1)
        for row, (terms, i, value) in enumerate(conditions):
            right[row] = value
            for k, x, sign in terms:
                piece = self.pieces[k]
                right[row] -= sign * piece.vectors[i, n]
                for j, mode in enumerate(piece.modes(x)[:n]):
                    system[row, n * k + j] = sign * piece.vectors[i, j] * mode
        weights = mpmath.lu_solve(system, right)
        for k, piece in enumerate(self.pieces):
            piece.vectors = piece.vectors * mpmath.diag([*weights[n * k : n * k + n], 1])

    def at(self, entry, x):
        """Give one entry of z at an array of places."""
        found = np.zeros(np.shape(x))
        for piece in self.pieces:
            inside = np.clip(x, piece.start, piece.end)
            terms = zip(piece.vectors[entry, :], piece.rates, piece.anchors, strict=True)
            own = sum(complex(v) * np.exp(complex(r) * (inside - a)) for v, r, a in terms)
            found = np.where(np.asarray(x) >= piece.start, np.real(own), found)
        return found

    def integral(self, k, left, right):
        """Integrate over piece k the product of two (row, constant), each for row·z + constant."""
        piece, total = self.pieces[k], 0
        ends = piece.modes(piece.start), piece.modes(piece.end)
        for i, a in enumerate(piece.combined(*left)):
            for j, b in enumerate(piece.combined(*right)):
                rate, (first, last) = piece.rates[i] + piece.rates[j], (e[i] * e[j] for e in ends)
                flat = abs(rate) * (piece.end - piece.start) < 1e-20
                total += (
                    a * b * (first * (piece.end - piece.start) if flat else (last - first) / rate)
                )
        return float(mpmath.re(total))
