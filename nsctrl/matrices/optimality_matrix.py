"""The Jacobian of the state and the adjoint equation together."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..physics import equations
from ..problem.discrete_problem import DiscreteProblem
from .blocks import (
    BlockLessMatrix,
    FlowMatrix,
    Unitless,
    VelocityBlock,
    nest,
    power_of_two,
    without_boundary,
)


class _PressureBlocks:
    """Of H, for a term that is not linear in the pressure. They include the fixed nodes."""

    def __init__(self, mixed: Any, square: Any) -> None:
        self._forms = mixed, square
        self._tensors = [
            fd.assemble(form, mat_type="aij") if form else None for form in self._forms
        ]

    def assemble(self) -> None:
        for form, tensor in zip(self._forms, self._tensors, strict=True):
            if tensor is not None:
                fd.assemble(form, tensor=tensor)

    def around(self, H: PETSc.Mat) -> list[list]:
        mixed, square = (None if tensor is None else tensor.petscmat for tensor in self._tensors)
        transposed = None if mixed is None else PETSc.Mat().createTranspose(mixed)
        return [[H, transposed], [mixed, square]]


class OptimalityMatrix:
    """[A M_I/α; H Aᵀ], with H minus the Lagrangian's second derivative in the state.

    `factors` are the terms' multipliers. Without a body force there is no coupling M_I/α.
    Only `with_boundary` has the pressure's blocks of H, so preconditioners do without them.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        A: FlowMatrix,
        p: fd.Function,
        z: fd.Function,
        factors: Sequence[Any],
    ) -> None:
        self.A, self.adjoint_velocity, self.terms = A, z, discrete.terms
        self.flow = flow = discrete.flow
        self.weight_density = discrete.weight_density
        self.scheme = None if discrete.body_force is None else discrete.body_force.scheme
        dy, w = fd.TrialFunction(flow.V), fd.TestFunction(flow.V)
        dp, s = fd.TrialFunction(flow.Q), fd.TestFunction(flow.Q)

        def of_terms(trial: Any, test: Any) -> Any:
            forms = [term.second_derivative(A.velocity, p, trial, test) for term in self.terms]
            return sum(-(factor * f) for factor, f in zip(factors, forms, strict=True) if f)

        curvature = equations.adjoint_convection(flow.fluid, dy, z, w) * flow.dx + of_terms(dy, w)
        nodal = [matrix for term in self.terms if (matrix := term.nodal_curvature()) is not None]
        self.H: VelocityBlock | BlockLessMatrix = (
            BlockLessMatrix(curvature, reduce(add, nodal), flow)
            if nodal
            else VelocityBlock(curvature, flow, 0.0)
        )
        mixed, square = of_terms(dy, s), of_terms(dp, s)
        self.has_pressure_blocks = bool(mixed or square)
        self._pressure = _PressureBlocks(mixed, square)
        self.coupling = None if self.scheme is None else A.F.matrix.duplicate()
        self._whole_coupling = None
        self.matrix = nest(self.blocks(None), flow)
        self.inactive = np.zeros(0)  # The inactive share of each cell.

    def assemble(self) -> None:
        self.H.assemble()
        self._pressure.assemble()
        if self.scheme is None:
            return
        z, is_fixed = self.adjoint_velocity, self.flow.boundary.is_fixed
        if self._whole_coupling is None:
            self.inactive = self.scheme.assemble_coupling(z, self.coupling, is_fixed)
        else:
            self.inactive = self.scheme.assemble_coupling(z, self._whole_coupling, is_fixed & False)
            without_boundary(self._whole_coupling, self.coupling, self.flow, 0.0)

    def with_boundary(self) -> PETSc.Mat:
        """The same with the rows and columns of the fixed nodes, from the next assembly on."""
        if self.coupling is not None:
            self._whole_coupling = self.coupling.duplicate()
        curvature = self._pressure.around(self.H.keep_boundary())
        return nest(_joined(*self.A.with_boundary(), self._whole_coupling, curvature), self.flow)

    def time(self) -> float:
        """The adjoint's unit over the state's."""
        if self.scheme is not None:
            return (self.scheme.law.alpha * self.weight_density) ** 0.5
        H, F = (block.matrix.norm(PETSc.NormType.FROBENIUS) for block in (self.H, self.A.F))
        return H / F or 1.0

    def regular(self, time: float | None = None) -> Unitless:
        """To be factored. `time` must be a power of two."""
        time = time or power_of_two(self.time())
        A = self.A.regular()
        momentum = A.factors[0][1]
        factors = [*A.factors, (self.H.matrix, momentum / time)]
        factors += [] if self.coupling is None else [(self.coupling, momentum * time)]
        return Unitless(
            nest(self.blocks(self.A.pin), self.flow),
            factors,
            np.concatenate([A.rows, A.rows / time]),
            np.concatenate([A.columns, A.columns * time]),
        )

    def blocks(self, corner: PETSc.Mat | None) -> list[list]:
        state, adjoint = self.A.blocks(corner), self.A.blocks(corner, transposed=True)
        return _joined(state, adjoint, self.coupling, [[self.H.matrix, None], [None, None]])


def _joined(state: list, adjoint: list, coupling: Any, curvature: list) -> list[list]:
    return [
        [*state[0], coupling, None],
        [*state[1], None, None],
        [*curvature[0], *adjoint[0]],
        [*curvature[1], *adjoint[1]],
    ]
