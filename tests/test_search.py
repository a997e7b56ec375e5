"""The search for the rightmost eigenvalues, on matrices whose eigenvalues are known."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from nsctrl.modes import rightmost as search
from nsctrl.modes.rightmost import left_modes, rightmost


class Matrix:
    """It has these eigenvalues and a viscous tail, and its modes are far from orthogonal."""

    comm = MPI.COMM_SELF

    def __init__(self, random, eigenvalues, fastest=10):
        blocks = [[[e.real, e.imag], [-e.imag, e.real]] if e.imag else [[e]] for e in eigenvalues]
        normal = sparse.block_diag([*blocks, np.diag(-np.geomspace(0.3, 1e5, 150))]).toarray()
        size = len(normal)
        basis = np.eye(size) + 0.6 * random.standard_normal((size, size)) / size**0.5
        self.L, self.weights = basis @ normal @ np.linalg.inv(basis), np.ones(size)
        self.fastest, self.shifts = fastest, []

    def rates(self):
        return 1.0, self.fastest

    def shift_to(self, shift):
        self.shifts.append(shift)
        self.S = np.linalg.inv(shift * np.eye(len(self.L)) - self.L)

    def resolvent(self, vector, transposed=False):
        return (self.S.T if transposed else self.S) @ vector

    response = resolvent


def crowd(random, count=100):
    return -random.uniform(0.2, 3, count) + 1j * random.uniform(0, 6, count)


@pytest.mark.parametrize("seed", range(6))
def test_a_fast_oscillation_is_found_behind_slow_modes_that_lie_nearer_the_shift(seed):
    random = np.random.default_rng(seed)
    hidden = complex(random.uniform(-0.05, 0.05), 2 * 2.0**seed)
    matrix = Matrix(random, [hidden, -0.1, *crowd(random)], fastest=100)
    found = rightmost(matrix, 2)
    assert found.is_complete
    assert [pair.value for pair in found.pairs[:2]] == pytest.approx([hidden, -0.1], rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_real_mode_is_told_from_its_neighbours(seed):
    random = np.random.default_rng(seed)
    slow = random.uniform(-1e-5, 1e-5) - 3e-5 * np.arange(60) ** 2
    found = rightmost(Matrix(random, [*slow, *crowd(random)]))
    assert found.is_complete and found.pairs[0].value == pytest.approx(slow[0], rel=1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_no_leading_mode_is_lost_when_the_shift_moves(seed):
    random = np.random.default_rng(seed)
    gap, count = 10 ** random.uniform(-3, -1), int(random.integers(1, 4))
    slow = gap * (random.uniform(-2, 1) - np.arange(25) ** random.uniform(1, 2))
    fast = gap * random.uniform(-4, 1, 3) + 1j * 10 ** random.uniform(-1.5, 1.4, 3)
    values = [*fast, *slow, *crowd(random, 60)]
    found = rightmost(Matrix(random, values, fastest=30), count)
    rates = sorted((value.real for value in values), reverse=True)[:count]
    assert [pair.value.real for pair in found.pairs[:count]] == pytest.approx(rates, rel=0.1)


def test_left_modes_are_those_of_the_transpose():
    random = np.random.default_rng(0)
    matrix = Matrix(random, [0.02 + 3j, -0.05, *crowd(random)])
    pairs = rightmost(matrix, 2).pairs[:2]
    values, exact = np.linalg.eig(matrix.L.T)
    for pair, left in zip(pairs, left_modes(matrix, pairs, 2), strict=True):
        expected = exact[:, np.argmin(np.abs(values - pair.value))]
        assert abs(np.vdot(expected, left)) > 0.99 * np.linalg.norm(left)


def test_a_search_that_is_cut_short_does_not_claim_to_be_complete(monkeypatch):
    monkeypatch.setattr(search, "MAX_STEPS", 40)
    random = np.random.default_rng(0)
    assert not rightmost(Matrix(random, [0.01 + 9j, -0.01, *crowd(random)])).is_complete


def test_modes_behind_a_rival_need_not_converge():
    random = np.random.default_rng(0)
    matrix = Matrix(random, crowd(random))
    alone, behind = rightmost(matrix), rightmost(matrix, rivals=[1.0])
    assert behind.is_complete and behind.steps < alone.steps / 2
