"""The condition on the axis of symmetry: a field is smooth there only if ∂/∂θ of it is zero."""

import firedrake as fd
from ufl import inner
from ufl.core.expr import Expr

from ..fem.coordinates import Coordinates, Measure
from ..fem.quadrature import facet_measure
from .state import Form, State, integral
from .weak import SymmetricTerm

# The axis has no area, so any penalty there is consistent. This one leaves a negligible violation.
PENALTY = 1e6


class Axis(SymmetricTerm):
    """The penalty that holds ∂/∂θ of a field at zero on the axis: c∫∂_θ y·∂_θ v along it.

    c is `PENALTY` times the `stiffness`, which is the field's viscosity or diffusivity. For a
    steady flow the condition is y_r = y_θ = 0.
    """

    def __init__(self, coordinates: Coordinates, field: str, stiffness: Expr, degree: int) -> None:
        self._field, self.tests, self.reads = field, frozenset([field]), frozenset([field])
        ds = facet_measure(coordinates.mesh, coordinates.axis, 2 * degree)
        self._ds = Measure(ds, fd.Constant(PENALTY) * stiffness)

    def form(self, state: State, test: State) -> Form:
        return integral(inner(state.turns[self._field], test.turns[self._field]), self._ds)
