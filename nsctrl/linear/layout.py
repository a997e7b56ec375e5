"""What a cycle inverts: A, Aᵀ, or both with their couplings."""

from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..fem import cells
from ..matrices.blocks import nest
from ..matrices.optimality_matrix import OptimalityMatrix
from ..matrices.state_matrix import FLOW, StateMatrix


class Coupling(NamedTuple):
    """Of the velocity in one `row` of the layout to the other one. It is about a mass matrix with
    this `density`.
    """

    row: int
    matrix: PETSc.Mat
    density: Any


class Layout(NamedTuple):
    """A row for each pair of a velocity and a pressure. `units` are their sizes, relative."""

    A: StateMatrix
    matrix: PETSc.Mat
    adjoints: tuple[bool, ...]
    couplings: list[Coupling]
    units: np.ndarray


def flow_layout(A: StateMatrix, transposed: bool) -> Layout:
    matrix = nest(A.blocks(None, transposed, FLOW), A.flow.comm)
    return Layout(A, matrix, (transposed,), [], np.ones(1))


def optimality_layout(system: OptimalityMatrix) -> Layout:
    observed = sum(term.mass_share() for term in system.terms)
    couplings = [Coupling(1, system.H.matrix, -observed)]
    if system.scheme is not None:
        density = cells.cellwise(system.flow.mesh, system.inactive / system.scheme.law.alpha)
        couplings.append(Coupling(0, system.coupling, density))
    matrix = nest(system.blocks(None, FLOW), system.flow.comm)
    return Layout(system.A, matrix, (False, True), couplings, np.array([1, system.time()]))
