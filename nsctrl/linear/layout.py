"""The block structure of what a cycle inverts: A, Aᵀ, or both with their couplings."""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..fem import cells
from ..matrices.blocks import nest
from ..matrices.optimality_matrix import OptimalityMatrix
from ..matrices.state_matrix import FLOW, StateMatrix


class Coupling(NamedTuple):
    """An off-diagonal block between the state's velocity and the adjoint's.

    It lies in block `row` 0, the state's, or 1, the adjoint's. It is close to a mass matrix with
    the coefficient `density`.
    """

    row: int
    matrix: PETSc.Mat
    density: Expr | int


class Layout(NamedTuple):
    """The matrix that a multigrid cycle inverts, with a block row for each velocity–pressure pair.

    `adjoints` says which of those pairs are adjoint, and `units` has their relative sizes.
    """

    A: StateMatrix
    matrix: PETSc.Mat
    adjoints: tuple[bool, ...]
    couplings: list[Coupling]
    units: np.ndarray


def flow_layout(A: StateMatrix, transposed: bool) -> Layout:
    """Describe the velocity–pressure part of the Jacobian A, or of Aᵀ, for the multigrid cycle."""
    matrix = nest(A.blocks(None, transposed, FLOW), A.flow.comm)
    return Layout(A, matrix, (transposed,), [], np.ones(1))


def optimality_layout(system: OptimalityMatrix) -> Layout:
    """Describe the state–adjoint Jacobian's velocity–pressure part for the multigrid cycle.

    That includes the blocks that couple the state's velocity and the adjoint's.
    """
    observed = sum(term.mass_share() for term in system.terms)
    couplings = [Coupling(1, system.H.matrix, -observed)]
    if system.scheme is not None:
        density = cells.cellwise(system.flow.mesh, system.inactive / system.scheme.law.alpha)
        couplings.append(Coupling(0, system.coupling, density))
    matrix = nest(system.blocks(None, FLOW), system.flow.comm)
    return Layout(system.A, matrix, (False, True), couplings, np.array([1, system.time()]))
