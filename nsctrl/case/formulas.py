"""A case's expressions on one mesh, as the numbers, vectors and laws that a problem takes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..fem import expressions
from ..fem.coordinates import Coordinates
from ..fem.expressions import GivenGroups, GivenRegion
from ..model.laws import CheckedViscosity, checked_terms, checked_viscosity
from ..physics.resistance import Resistance
from ..physics.state import VELOCITY, State, shear_rate
from ..physics.term import Term
from .definitions import Definitions
from .schema import Table, is_auto, is_condition
from .symbolic import Evaluator, Value


class Formulas:
    """The converter of a case's expressions into numbers, UFL and functions of the state.

    The expressions can use the `definitions`, the mesh's coordinates and the named scalars.
    """

    def __init__(
        self, definitions: Definitions, coordinates: Coordinates, scalar_names: list[str]
    ) -> None:
        self._definitions, self.scalar_names = definitions, scalar_names
        self.coordinates, self.mesh = coordinates, coordinates.mesh
        self.evaluate = Evaluator(definitions, fd.SpatialCoordinate(self.mesh))

    def constant(self, value: object) -> Any:
        """Evaluate a constant expression, or a list or a table of them, to numbers.

        The word "auto", and a value that is not text, are returned as they are.
        """
        if isinstance(value, list):
            return [self.constant(part) for part in value]
        if isinstance(value, dict):
            return {key: self.constant(part) for key, part in value.items()}
        if is_auto(value, self._definitions):
            return value
        return self.evaluate.constant(value) if isinstance(value, str) else value

    def vector(self, components: list[str | float]) -> Expr:
        """Return a UFL vector from one expression for each component of the velocity."""
        return expressions.vector(
            "it",
            [self.evaluate.value(part) for part in components],
            self.mesh,
            self.coordinates.components,
        )

    def region(self, region: GivenGroups) -> GivenRegion:
        """Return a region as a UFL condition, or unchanged if it names cell groups."""
        return (
            self.evaluate.condition(str(region))
            if is_condition(region, self._definitions)
            else region
        )

    def exact(self, key: str, value: Any) -> Value | dict[str, Value]:
        """Evaluate a key of [exact] to a field of the exact solution, or a table of such fields."""
        if isinstance(value, dict):
            return {name: self.evaluate.value(part) for name, part in value.items()}
        return self.vector(value) if key.endswith("velocity") else self.evaluate.value(value)

    def _at(self, text: str | float, state: State, pressure: Expr | None = None) -> Expr:
        """Evaluate an expression with the velocity, the shear rate and the scalars of a `State`.

        Only with a `pressure`, as in an integrand, can the expression use p.
        """
        names = dict(zip("uvw", self.coordinates.lowered(state.velocity), strict=False))
        names |= {"shear_rate": state.shear_rate, **state.scalars}
        if pressure is not None:
            # An integrand's shear rate needs a finite derivative in a fluid at rest.
            names |= {"p": pressure, "shear_rate": shear_rate(state.grad(), 1e-30)}
        return Evaluator(self._definitions, state.position, names).value(text)

    def law(self, text: str | float) -> Expr | float | Callable[[State], Expr]:
        """Return an expression as a float or UFL, or as a function of any flow that it uses."""
        return (
            partial(self._at, text) if self._definitions.uses(text) else self.evaluate.value(text)
        )

    def integrand(self, text: str | float) -> Callable[..., Expr]:
        """Return an expression as an integrand: a function of velocity, pressure and scalars."""

        def integrand(y: Expr, p: Expr, **scalars: Expr) -> Expr:
            return self._at(text, State.of(self.coordinates, {VELOCITY: y, **scalars}), p)

        return integrand

    def viscosity(self, value: str | float | Table) -> CheckedViscosity:
        """Evaluate a case's viscosity to a number, a guess to be fitted, or a checked formula.

        The formula is for one that varies with the position or the flow.
        """
        if isinstance(value, dict):
            return self.constant(value)
        law = self.law(value)
        if isinstance(law, Expr) and not extract_domains(law):
            law = self.evaluate.constant(value)
        if isinstance(law, float):
            return law
        return checked_viscosity("it", law, self.coordinates, self.scalar_names)

    def resistance(self, text: str | float) -> tuple[Term, ...]:
        """Return the momentum equation's checked `Resistance` with this coefficient, in a tuple."""
        law = self.law(text)
        term = Resistance(fd.Constant(law) if isinstance(law, float) else law)
        return checked_terms([term], self.coordinates, self.scalar_names)
