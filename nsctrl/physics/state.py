"""The fields at a point, with their gradients, as the equations' terms see them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Zero
from ufl.core.expr import Expr

from ..fem.coordinates import Coordinates, Measure

VELOCITY, PRESSURE = "velocity", "pressure"
# A form with no integrals is the number 0.
Form: TypeAlias = fd.Form | int


@dataclass(frozen=True, eq=False)
class State:
    """The flow at a point, in UFL.

    In an axisymmetric problem a vector has three components, along x, r and θ, with or without
    swirl, and a gradient is that in space.
    """

    coordinates: Coordinates
    # By name. A field that is left out is zero.
    values: Mapping[str, Expr]
    gradients: Mapping[str, Expr]
    # The fields as they are stored, and their derivatives about the axis, if they are known.
    fields: Mapping[str, Expr] = field(default_factory=dict)
    turns: Mapping[str, Expr | None] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        coordinates: Coordinates,
        fields: Mapping[str, Expr],
        derivatives: Mapping[str, Expr] | None = None,
    ) -> "State":
        """Return the state of these fields. `derivatives` has those of their components in θ."""
        values = {name: coordinates.lifted(value) for name, value in fields.items()}
        turns = {name: coordinates.turn(value) for name, value in values.items()}
        for name, derivative in (derivatives or {}).items():
            turns[name] += derivative
        gradients = {name: coordinates.grad(values[name], turns[name]) for name in values}
        return cls(coordinates, values, gradients, fields, turns)

    def _shape(self, name: str) -> tuple[int, ...]:
        return (self.coordinates.space_dimension,) * (name == VELOCITY)

    def __getitem__(self, name: str) -> Expr:
        """Return the velocity, the pressure or a scalar by its name."""
        return self.values[name] if name in self.values else Zero(self._shape(name))

    def grad(self, name: str = VELOCITY) -> Expr:
        """Return the gradient of the velocity, (∇y)ᵢⱼ = ∂ⱼyᵢ, or of the field with this name."""
        shape = (*self._shape(name), self.coordinates.space_dimension)
        return self.gradients[name] if name in self.gradients else Zero(shape)

    @property
    def velocity(self) -> Expr:
        """The velocity y."""
        return self[VELOCITY]

    @property
    def pressure(self) -> Expr:
        """The pressure p."""
        return self[PRESSURE]

    @property
    def scalars(self) -> dict[str, Expr]:
        """The transported scalars, by name."""
        return {name: v for name, v in self.values.items() if name not in (VELOCITY, PRESSURE)}

    @property
    def position(self) -> Expr:
        """The mesh's coordinates."""
        return ufl.SpatialCoordinate(self.coordinates.mesh)

    @property
    def shear_rate(self) -> Expr:
        """√(2 sym ∇y : sym ∇y)"""
        return shear_rate(self.grad())

    def moved(self, length: Expr, change: "State") -> "State":
        """Return this state plus `length` times a change."""
        names = dict.fromkeys([*self.values, *change.values])
        values = {name: self[name] + length * change[name] for name in names}
        gradients = {name: self.grad(name) + length * change.grad(name) for name in names}
        return State(self.coordinates, values, gradients)


def shear_rate(gradient: Expr, least: Expr | float = 0) -> Expr:
    """Return the shear rate of a velocity gradient, rounded off so that it exceeds `least`."""
    return ufl.sqrt(2 * ufl.inner(ufl.sym(gradient), ufl.sym(gradient)) + least**2)


def integral(integrand: Expr | int, measure: Measure) -> Form:
    """Return a form, which is 0 if the integrand is."""
    return 0 if isinstance(ufl.as_ufl(integrand), Zero) else integrand * measure


def derivative(form_of: Callable[[State], Form], state: State, change: State) -> Form:
    """Return the derivative of a form at a state, in the direction of a change."""
    length = ufl.Coefficient(fd.FunctionSpace(state.coordinates.mesh, "DG", 0).ufl_function_space())
    form = form_of(state.moved(length, change))
    if isinstance(form, int) or length not in form.coefficients():
        return 0
    result = ufl.replace(
        expand_derivatives(ufl.derivative(form, length, ufl.as_ufl(1))), {length: Zero()}
    )
    return 0 if result.empty() else result


def partials(
    integrand_of: Callable[[State], Expr], state: State, name: str
) -> tuple[Expr | None, Expr | None]:
    """Return an integrand's derivatives in a field's value and in its gradient. None is zero."""
    value, gradient = ufl.variable(state[name]), ufl.variable(state.grad(name))
    values, gradients = {**state.values, name: value}, {**state.gradients, name: gradient}
    integrand = ufl.as_ufl(integrand_of(State(state.coordinates, values, gradients)))
    by_value, by_gradient = (partial_derivative(integrand, v) for v in (value, gradient))
    return by_value, by_gradient


def partial_derivative(integrand: Expr, variable: ufl.classes.Variable) -> Expr | None:
    """Return an integrand's derivative in a variable, or None if that is zero."""
    result = expand_derivatives(ufl.diff(integrand, variable))
    return None if isinstance(result, Zero) else ufl.algorithms.strip_variables(result)
