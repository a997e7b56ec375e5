"""The Jacobian of the state and the adjoint equation together."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement
from operator import add

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..physics.state import PRESSURE, VELOCITY, Form, State
from ..problem.discrete_problem import DiscreteProblem
from .blocks import (
    Block,
    BlockLessMatrix,
    Blocks,
    ScaledMatrix,
    nest,
    power_of_two,
    transposed,
    without_boundary,
)
from .state_matrix import Group, StateMatrix


class OptimalityMatrix:
    """The Jacobian [A M_I/α; H Aᵀ] of the state and the adjoint equation together.

    A is the state's Jacobian, H minus the Lagrangian's second derivative in the state, and M_I the
    mass matrix on the body force's inactive set.

    Args:
        discrete: The problem.
        A: The state's Jacobian, whose state this one shares.
        dual: The adjoint state.
        factors: The multiplier of each term of the cost.
        driver: The adjoint velocity that the body force follows, or None.

    Attributes:
        coupling: M_I/α. It is None without a body force, or without a `driver`.
        curvatures: The blocks of H, by the names of their row and column. H is symmetric, so only
            the lower ones are kept.
        H: The velocity's block among those.
        extras: The parts of H that `matrix` and the preconditioners leave out: the pressure's
            blocks, and the integrals over interior facets, which would fill the factors.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        A: StateMatrix,
        dual: State,
        factors: Sequence[Expr | int],
        driver: fd.Function | None,
    ) -> None:
        self.A, self._driver, self.terms = A, driver, discrete.terms
        self.flow = flow = discrete.flow
        self.weight_density, self._dual, self._factors = discrete.weight_density, dual, factors
        self.scheme = (
            discrete.body_force.scheme if discrete.body_force and driver is not None else None
        )
        self.curvatures: dict[tuple[str, str], Block | BlockLessMatrix] = {}
        self.extras: dict[tuple[str, str], Block] = {}
        nodal = [matrix for term in self.terms if (matrix := term.nodal_curvature()) is not None]
        for column, row in combinations_with_replacement(flow.unknowns.fields, 2):
            pair = row.name, column.name
            form, extra = _split_off_extra(self._form(*pair), PRESSURE in pair)
            if extra:
                self.extras[pair] = Block(extra, row, column)
                self.extras[pair].keep_boundary()
            if nodal and pair == (VELOCITY, VELOCITY):
                self.curvatures[pair] = BlockLessMatrix(form, reduce(add, nodal), row)
            elif form:
                self.curvatures[pair] = Block(form, row, column)
        self.H = self.curvatures[VELOCITY, VELOCITY]
        self.coupling = None if self.scheme is None else A.F.matrix.duplicate()
        self.whole_coupling = None
        self.matrix = nest(self.blocks(None), flow.comm)
        self.inactive = np.zeros(0)  # Each cell's share in the body force's inactive set.

    def _form(self, row: str, column: str) -> Form:
        """Return the form of minus the Lagrangian's Hessian in the fields `row` and `column`."""
        state, unknowns = self.A.state, self.flow.unknowns
        (change,), (test,) = unknowns.trials(column), unknowns.tests(row)
        form = self.flow.physics.curvature(state, self._dual, change, test)
        of_terms = [term.second_derivative(state, row, column) for term in self.terms]
        return form + sum(-(c * f) for c, f in zip(self._factors, of_terms, strict=True) if f)

    def assemble(self) -> None:
        """Assemble the state–adjoint Jacobian's off-diagonal blocks at the present values.

        They are H, minus the Lagrangian's Hessian in the state, and the body force's M_I/α. The
        state's Jacobian A is not assembled.
        """
        for block in (*self.curvatures.values(), *self.extras.values()):
            block.assemble()
        if self.scheme is None:
            return
        z, is_fixed = self._driver, self.flow.boundary.is_fixed
        if self.whole_coupling is None:
            self.inactive = self.scheme.assemble_coupling(z, self.coupling, is_fixed)
        else:
            self.inactive = self.scheme.assemble_coupling(z, self.whole_coupling, is_fixed & False)
            velocity = self.flow.unknowns[VELOCITY]
            without_boundary(self.whole_coupling, self.coupling, velocity, velocity)

    def with_boundary(self) -> PETSc.Mat:
        """Return the state–adjoint Jacobian with its Dirichlet rows and columns not zeroed.

        Its values are filled from the next assembly on.
        """
        if self.coupling is not None:
            self.whole_coupling = self.coupling.duplicate()
        wholes = {pair: block.keep_boundary() for pair, block in self.curvatures.items()}
        H = _symmetric(wholes, self.flow.unknowns.names)
        return nest(_joined(*self.A.with_boundary(), self.whole_coupling, H), self.flow.comm)

    def time(self) -> float:
        """Return the adjoint's unit over the state's, which balances the off-diagonal blocks.

        With a body force it is about √α, and otherwise the norm of H over that of A's velocity
        block.
        """
        if self.scheme is not None:
            return (self.scheme.law.alpha * self.weight_density) ** 0.5
        H, F = (block.matrix.norm(PETSc.NormType.FROBENIUS) for block in (self.H, self.A.F))
        return H / F or 1.0

    def for_factoring(self, time: float | None = None) -> ScaledMatrix:
        """Return the state–adjoint Jacobian to factor, with its scaling and the pressure pinned.

        `time` is the ratio of the adjoint's scale to the state's, and must be a power of two.
        """
        time = time or power_of_two(self.time())
        A, (rows, columns) = self.A.for_factoring(), self.A.scales
        factors = [*A.factors]
        factors += [
            (H.matrix, columns[a] * columns[b] / time) for (a, b), H in self.curvatures.items()
        ]
        factors += [] if self.coupling is None else [(self.coupling, rows[VELOCITY] ** 2 * time)]
        return ScaledMatrix(
            nest(self.blocks(self.A.pin), self.flow.comm),
            factors,
            np.concatenate([A.rows, A.columns / time]),
            np.concatenate([A.columns, A.rows * time]),
        )

    def blocks(self, corner: PETSc.Mat | None, group: Group | None = None) -> Blocks:
        """Return the state–adjoint Jacobian's blocks, for all the fields or a `group` of them.

        `corner` is the pressure–pressure block of both equations, or None for zero.
        """
        state, adjoint = (self.A.blocks(corner, is_adjoint, group) for is_adjoint in (False, True))
        matrices = {pair: block.matrix for pair, block in self.curvatures.items()}
        H = _symmetric(matrices, group or self.flow.unknowns.names)
        return _joined(state, adjoint, self.coupling, H)


def _split_off_extra(form: Form, is_extra: bool) -> tuple[Form, Form]:
    """Split a block's form into the part that preconditioners see, and the rest.

    The rest is the whole form if it `is_extra`, and else its integrals over interior facets.
    """
    if is_extra or not isinstance(form, fd.Form):
        return 0, form
    if not (between := form.integrals_by_type("interior_facet")):
        return form, 0
    within = [integral for integral in form.integrals() if integral not in between]
    return fd.Form(within) if within else 0, fd.Form(between)


def _symmetric(lower: dict[tuple[str, str], PETSc.Mat], names: Sequence[str]) -> Blocks:
    """Return the blocks of a symmetric matrix on the fields `names`, from its `lower` ones."""
    return [
        [lower[a, b] if (a, b) in lower else transposed(lower.get((b, a))) for b in names]
        for a in names
    ]


def _joined(state: Blocks, adjoint: Blocks, coupling: PETSc.Mat | None, H: Blocks) -> Blocks:
    """Return the blocks of [state coupling; H adjoint], where `coupling` joins the velocities."""
    upper = [[*row, *[None] * len(state)] for row in state]
    upper[0][len(state)] = coupling
    return upper + [[*left, *right] for left, right in zip(H, adjoint, strict=True)]
