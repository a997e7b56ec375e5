"""Bernstein polynomials on the reference simplex, for many points at once.

A polynomial lies between its least and its greatest coefficient in this basis.
"""

from functools import cache
from itertools import product
from math import factorial, prod

import numpy as np


@cache
def exponents(dimension: int, degree: int) -> np.ndarray:
    """Return each Bernstein basis function's powers of the barycentric coordinates.

    Shape (basis functions, dimension + 1).
    """
    tails = [tail for tail in product(range(degree + 1), repeat=dimension) if sum(tail) <= degree]
    return np.array([(degree - sum(tail), *tail) for tail in tails])


@cache
def _multinomials(dimension: int, degree: int) -> np.ndarray:
    """Return the multinomial coefficient of each Bernstein basis function."""
    rows = exponents(dimension, degree)
    return np.array([factorial(degree) / prod(map(factorial, row)) for row in rows])


def lattice(dimension: int, degree: int) -> np.ndarray:
    """Return equispaced reference points, one for each Bernstein basis function."""
    if degree == 0:
        return np.full((1, dimension), 1 / (dimension + 1))
    return exponents(dimension, degree)[:, 1:] / degree


def barycentric(points: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates of reference points, along the last axis."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def basis(degree: int, points: np.ndarray) -> np.ndarray:
    """Return the values of the Bernstein basis at reference points of shape (..., points, d).

    Shape (..., basis functions, points).
    """
    dimension = points.shape[-1]
    coordinates = np.empty((dimension + 1, *points.shape[:-1]))
    coordinates[1:] = np.moveaxis(points, -1, 0)
    coordinates[0] = 1 - coordinates[1:].sum(axis=0)
    powers = [np.ones(dimension + 1), coordinates]
    for _ in range(degree - 1):
        powers.append(powers[-1] * coordinates)
    rows = exponents(dimension, degree).tolist()
    values = np.empty((len(rows), *points.shape[:-1]))
    for value, row, factor in zip(values, rows, _multinomials(dimension, degree), strict=True):
        first, *others = [powers[power][axis] for axis, power in enumerate(row) if power] or [1.0]
        np.multiply(factor, first, out=value)
        for other in others:
            value *= other
    return np.moveaxis(values, 0, -2)


@cache
def from_values(dimension: int, degree: int) -> np.ndarray:
    """Return the matrix from a polynomial's equispaced values to its Bernstein coefficients.

    The values are those on the `lattice`. The matrix multiplies from the right.
    """
    return np.linalg.inv(basis(degree, lattice(dimension, degree)))


@cache
def elevation(dimension: int, degree: int, higher: int) -> np.ndarray:
    """Return the matrix that raises Bernstein coefficients from `degree` to the degree `higher`.

    It multiplies from the right.
    """
    return basis(degree, lattice(dimension, higher)) @ from_values(dimension, higher)


@cache
def derivatives(dimension: int, degree: int) -> np.ndarray:
    """Return a matrix for each axis i, from Bernstein coefficients to those of the derivative ∂ᵢ.

    The derivative is in the basis of one degree less. The matrices multiply from the right.
    """
    position = {tuple(row): i for i, row in enumerate(exponents(dimension, degree))}
    lower, steps = exponents(dimension, degree - 1), np.eye(dimension + 1, dtype=int)
    matrices = np.zeros((dimension, len(position), len(lower)))
    for axis, (column, row) in product(range(dimension), enumerate(lower)):
        matrices[axis, position[tuple(row + steps[axis + 1])], column] = degree
        matrices[axis, position[tuple(row + steps[0])], column] = -degree
    return matrices


def gradient(degree: int, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the gradients of Bernstein polynomials in the reference coordinates, at `points`.

    The coefficients have shape (cells, components, basis functions), and the result (cells, points,
    components, d). The cells share the points, or each has its own row of them.
    """
    table = basis(degree - 1, points)
    parts = [coefficients @ matrix @ table for matrix in derivatives(points.shape[-1], degree)]
    return np.stack(parts, axis=-1).swapaxes(1, 2)
