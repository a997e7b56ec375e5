"""A field is smooth across the axis only if it does not turn about the axis there."""

import firedrake as fd
from ufl import inner
from ufl.core.expr import Expr

from ..fem.coordinates import Coordinates, Measure
from ..fem.quadrature import facet_measure
from .state import Form, State, integral
from .weak import SymmetricTerm

# The axis has no area, so any penalty there is consistent. This leaves no trace of what it holds.
PENALTY = 1e6


class Axis(SymmetricTerm):
    """∂/∂θ of a field is zero on the axis. For a steady flow that is y_r = y_θ = 0."""

    def __init__(self, coordinates: Coordinates, field: str, stiffness: Expr, degree: int) -> None:
        self._field, self.tests, self.reads = field, frozenset([field]), frozenset([field])
        ds = facet_measure(coordinates.mesh, coordinates.axis, 2 * degree)
        self._ds = Measure(ds, fd.Constant(PENALTY) * stiffness)

    def form(self, state: State, test: State) -> Form:
        return integral(inner(state.turns[self._field], test.turns[self._field]), self._ds)
