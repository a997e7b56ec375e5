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
    """The flow's fields and their gradients at a point, as UFL.

    nsctrl makes it, and passes it to the methods of a :class:`Term`. A viscosity, the source of a
    :class:`Scalar` and the coefficient of a :class:`Resistance` can be a function of it too. Such a
    function is called once, and returns UFL. It can use `velocity`, `scalars`, `state["T"]` for the
    scalar called T, `grad`, `shear_rate` and `position`. It cannot use the pressure or a second
    derivative.

    In an axisymmetric problem a vector has three components, along x, r and θ, with or without
    swirl. `grad` is then the gradient in space, with the terms in 1/r that UFL's own `grad` lacks.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=lambda state: 0.1 * state.shear_rate**-0.5,  # A power law.
        ...     boundaries={
        ...         "top": nsctrl.Velocity((4, 0)),  # The shear rate is 4 everywhere.
        ...         "left": nsctrl.Outflow(),
        ...         "right": nsctrl.Outflow(),
        ...     },
        ...     quantities={"drag": nsctrl.Force("bottom", (1, 0))},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["drag"], 4)
        0.4
    """

    coordinates: Coordinates
    # The fields and their gradients in space, by name. A field that is left out is zero.
    values: Mapping[str, Expr]
    gradients: Mapping[str, Expr]
    # If they are known: the fields with only their stored components, and ∂/∂θ of each.
    fields: Mapping[str, Expr] = field(default_factory=dict)
    turns: Mapping[str, Expr | None] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        coordinates: Coordinates,
        fields: Mapping[str, Expr],
        derivatives: Mapping[str, Expr] | None = None,
    ) -> "State":
        """Return the state of some UFL fields, with their gradients in space.

        Args:
            coordinates: The problem's coordinates, Cartesian or axisymmetric.
            fields: The fields by name, with the components that are stored.
            derivatives: For an azimuthal mode, the derivatives of those components in θ, by name.

        Returns:
            A :class:`State`, in which any other field is zero.
        """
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
        """Return the gradient in space of the velocity or of a scalar.

        Args:
            name: The field's name. The default is the velocity.

        Returns:
            A UFL vector for a scalar, and the matrix `(∇y)ᵢⱼ = ∂ⱼyᵢ` for the velocity.
        """
        shape = (*self._shape(name), self.coordinates.space_dimension)
        return self.gradients[name] if name in self.gradients else Zero(shape)

    @property
    def velocity(self) -> Expr:
        """The velocity y."""
        return self[VELOCITY]

    @property
    def pressure(self) -> Expr:
        """The pressure p, which a user's function of the state must not depend on."""
        return self[PRESSURE]

    @property
    def scalars(self) -> dict[str, Expr]:
        """The transported scalars, by name."""
        return {name: v for name, v in self.values.items() if name not in (VELOCITY, PRESSURE)}

    @property
    def position(self) -> Expr:
        """The position, as the mesh's `SpatialCoordinate`."""
        return ufl.SpatialCoordinate(self.coordinates.mesh)

    @property
    def shear_rate(self) -> Expr:
        """The shear rate, `√(2 sym ∇y : sym ∇y)`.

        In a user's function it is rounded off near zero, so a power law needs no cut-off.
        """
        return shear_rate(self.grad())

    def moved(self, length: Expr, change: "State") -> "State":
        """Return this state plus a multiple of another.

        Args:
            length: The multiple, as scalar UFL.
            change: The state that is added.

        Returns:
            A :class:`State` with the summed values and gradients.
        """
        names = dict.fromkeys([*self.values, *change.values])
        values = {name: self[name] + length * change[name] for name in names}
        gradients = {name: self.grad(name) + length * change.grad(name) for name in names}
        return State(self.coordinates, values, gradients)


def shear_rate(gradient: Expr, least: Expr | float = 0) -> Expr:
    """Return the shear rate of a velocity gradient, regularised as √(2|sym ∇y|² + least²)."""
    return ufl.sqrt(2 * ufl.inner(ufl.sym(gradient), ufl.sym(gradient)) + least**2)


def integral(integrand: Expr | int, measure: Measure) -> Form:
    """Return the form integrand·measure, or the number 0 if the integrand is zero."""
    return 0 if isinstance(ufl.as_ufl(integrand), Zero) else integrand * measure


def derivative(form_of: Callable[[State], Form], state: State, change: State) -> Form:
    """Return the Gateaux derivative of `form_of` at a state, along a change, as a form or 0."""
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
    """Return an integrand's partial derivatives in the named field's value and in its gradient.

    A derivative that is zero is None.
    """
    value, gradient = ufl.variable(state[name]), ufl.variable(state.grad(name))
    values, gradients = {**state.values, name: value}, {**state.gradients, name: gradient}
    integrand = ufl.as_ufl(integrand_of(State(state.coordinates, values, gradients)))
    by_value, by_gradient = (partial_derivative(integrand, v) for v in (value, gradient))
    return by_value, by_gradient


def partial_derivative(integrand: Expr, variable: ufl.classes.Variable) -> Expr | None:
    """Return an integrand's derivative in a variable, or None if that is zero."""
    result = expand_derivatives(ufl.diff(integrand, variable))
    return None if isinstance(result, Zero) else ufl.algorithms.strip_variables(result)
