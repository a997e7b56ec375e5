"""The bordered system on its free unknowns, and its preconditioner."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse.linalg import SuperLU, splu

from ... import parallel
from ...linear.krylov import Preconditioner
from ...linear.masters import with_masters
from .matrix import BorderedMatrix
from .with_fields import WithFields

# The Krylov steps that a boundary field may add to a cycle's. Their number grows as its α falls.
FIELD_STEPS = 450


def pseudo_inverse(matrix: np.ndarray) -> np.ndarray:
    """Return the pseudo-inverse of a small symmetric matrix whose rows have different units."""
    scales = np.ones(len(matrix))
    for _ in range(8):
        largest = np.abs(scales[:, None] * matrix * scales).max(axis=1, initial=0)
        scales /= np.sqrt(np.where(largest > 0, largest, 1))
    scaled = scales[:, None] * matrix * scales
    return scales[:, None] * np.linalg.pinv(scaled, rcond=1e-13) * scales


class FreeSystem:
    """The bordered Jacobian without the parameters at active bounds, and its preconditioners.

    Each row of `responses` changes one amplitude or multiplier, and the other unknowns as their
    equations then ask. The preconditioner solves exactly in their span, so a few actuators or
    targets add no Krylov steps, however small α is.

    `keep` is 1 on the free unknowns and 0 on the others. `fields` masks the border's free
    coefficients of boundary controls. The linear solver takes this class as a `BorderedSystem`.
    """

    def __init__(self, matrix: BorderedMatrix, is_free: np.ndarray, responses: np.ndarray) -> None:
        self.matrix, self.comm = matrix, matrix.comm
        self.keep = 1 - matrix.on_border(1.0 - is_free)
        self._responses = responses * self.keep
        self._images = np.reshape([matrix @ row for row in self._responses], responses.shape)
        self.reduced_hessian = matrix.pairing(self._images, self._responses)
        self._inverse = pseudo_inverse(self.reduced_hessian.T)
        self.fields = is_free & matrix.border.is_field
        self.response_steps = 2 * len(responses)
        self.extra_steps = self.response_steps + FIELD_STEPS * bool(self.fields.any())

    @cached_property
    def _field_factors(self) -> SuperLU:
        """The LU factors of the approximate Hessian in the boundary controls' free coefficients."""
        chosen = np.flatnonzero(self.fields[self.matrix.border.is_field])
        return splu(self.matrix.field_curvature()[chosen][:, chosen].tocsc())

    def getSizes(self) -> tuple[tuple[int, None], ...]:
        return ((len(self.keep), None),) * 2

    def mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.keep * (self.matrix @ (self.keep * x.array_r))

    def reduced(self, residual: np.ndarray) -> np.ndarray:
        """Return the free amplitudes' and multipliers' residual, the other unknowns eliminated."""
        return self.matrix.pairing(residual, self._responses)

    def _deflated(self, rest: Preconditioner) -> Preconditioner:
        """Return the preconditioner `rest` with deflation: an exact solve in a subspace first.

        That subspace is spanned by the solution's responses to each free amplitude and multiplier.
        """

        def apply(residual: np.ndarray) -> np.ndarray:
            amounts = self._inverse @ self.reduced(residual)
            return amounts @ self._responses + rest(residual - amounts @ self._images)

        return apply

    def _with_masters(self, core: Preconditioner, chosen: np.ndarray) -> Preconditioner:
        """Extend the preconditioner `core` to the unknowns of the developed boundaries.

        It acts on the mask `chosen`: the state, the adjoint and perhaps the boundary controls.
        """

        def operator(part: np.ndarray) -> np.ndarray:
            change = np.zeros(len(chosen))
            change[chosen] = part
            return (self.matrix @ change)[chosen]

        state = self.matrix.state
        return with_masters(state.unknowns, operator, core, 2, chosen.sum() - 2 * len(state.values))

    def around(self, core: Preconditioner) -> Preconditioner:
        """Extend a preconditioner of one flow's state and adjoint to the whole bordered system."""
        is_of_flow = self.matrix.on_border(np.ones(len(self.fields))) == 0
        return self.around_flows(self._with_masters(core, is_of_flow))

    def around_flows(self, core: Preconditioner) -> Preconditioner:
        """Extend a preconditioner of the states and adjoints to the parameters and multipliers."""
        matrix = self.matrix

        def apply(residual: np.ndarray) -> np.ndarray:
            change = np.zeros_like(residual)
            if self.fields.any():
                db = np.zeros(len(self.fields))
                db[self.fields] = self._field_factors.solve(matrix.split(residual)[2][self.fields])
                change = matrix.on_border(db)
                residual = residual - matrix @ change
            length = 2 * len(matrix.split(residual)[0])
            change[:length] += core(residual[:length])
            return change

        return self._deflated(apply)

    def with_fields(self, weights: np.ndarray) -> WithFields:
        """Return the state–adjoint Jacobian, bordered by the free boundary controls, to factor.

        The residual's `weights` give the ratio of the adjoint's scale to the state's.
        """
        length, split = len(self.matrix.state.values), self.matrix.state.split
        state, adjoint = (parallel.norm(self.comm, weights[i : i + split]) for i in (0, length))
        return WithFields(self.matrix, np.flatnonzero(self.fields), state / adjoint)

    def around_fields(self, core: Preconditioner) -> Preconditioner:
        """Extend a preconditioner of the state, adjoint and boundary controls to all unknowns."""
        chosen = self.matrix.on_border(1.0 - self.fields) == 0
        core = self._with_masters(core, chosen)

        def apply(residual: np.ndarray) -> np.ndarray:
            change = np.zeros_like(residual)
            change[chosen] = core(residual[chosen])
            return change

        return self._deflated(apply)
