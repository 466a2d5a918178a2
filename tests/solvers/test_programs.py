"""Each method for quadratic programs, against SciPy's SLSQP on seeded random ones."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, minimize

from wrom.programs.amplitudes import AmplitudeProgram, NoFeasibleControlError
from wrom.programs.box import BoxProgram, Budget, factored
from wrom.programs.interior import QuadraticProgram


class Drawn:
    """A convex program that 0 satisfies, and whose free minimum does not."""

    def __init__(self, seed, rows):
        random = np.random.default_rng(seed)
        size = random.integers(2, 14)
        root = random.standard_normal((size, size))
        self.hessian = root @ root.T / size + 0.1 * np.eye(size)
        self.load = 2 * random.standard_normal(size) + 1
        self.lower, self.upper = random.choice([0, 0.3, 1, np.inf], (2, size)) * [[-1], [1]]
        self.upper += 0.1
        self.budget = Budget(random.uniform(0.5, 1, size), 0.2)
        self.rows, self.most = random.standard_normal((rows, size)), random.uniform(0.1, 1, rows)
        self.every = np.vstack([self.budget.row, self.rows]), np.append(0.2, self.most)

    def box(self):
        hessian = sparse.csr_array(self.hessian)
        return BoxProgram(hessian, factored(hessian), self.lower, self.upper, self.budget)

    def minimum(self):
        return minimize(
            lambda x: (x @ self.hessian @ x / 2 - self.load @ x, self.hessian @ x - self.load),
            0 * self.load,
            jac=True,
            method="SLSQP",
            bounds=Bounds(self.lower, self.upper),
            constraints=LinearConstraint(self.every[0], ub=self.every[1]),
            options={"ftol": 1e-14, "maxiter": 1000},
        ).x


@pytest.mark.parametrize("seed", range(20))
def test_a_box_programs_minimum_and_slope(seed):
    drawn = Drawn(seed, 0)
    box, change = drawn.box(), np.cos(np.arange(len(drawn.load)))
    found = box.solve(drawn.load).copy()
    assert found == pytest.approx(drawn.minimum(), abs=1e-5)
    slope = box.slope(change)
    assert (box.solve(drawn.load + 1e-6 * change) - found) / 1e-6 == pytest.approx(slope, abs=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_the_dense_and_the_interior_method_find_the_minimum_under_many_rows(seed):
    drawn = Drawn(seed, 30)
    best, zero = drawn.minimum(), 0 * drawn.load
    dense = AmplitudeProgram(drawn.hessian, drawn.box(), drawn.rows, np.zeros(30, dtype=int))
    assert dense.solve(zero, -drawn.load, -drawn.most, 1e-4)[0] == pytest.approx(best, abs=1e-5)
    own = sparse.csr_array(drawn.hessian), np.empty((0, len(zero))), -drawn.load
    interior = QuadraticProgram(*own, drawn.lower, drawn.upper, *drawn.every, 1e-10)
    assert interior.solve()[0] == pytest.approx(best, abs=1e-4)


def test_rows_that_contradict_each_other_give_the_point_between_them():
    one, ends = sparse.eye_array(1, format="csr"), np.array([[-np.inf], [np.inf]])
    box = BoxProgram(one, factored(one), *ends, None)
    program = AmplitudeProgram(np.eye(1), box, np.array([[1.0], [-1.0]]), np.arange(2))
    with pytest.raises(NoFeasibleControlError) as caught:  # x ≤ 1 and x ≥ 3
        program.solve(np.zeros(1), np.zeros(1), np.array([-1.0, 3.0]), 1e-3)
    assert caught.value.nearest == pytest.approx([2], abs=1e-3)
