"""The integral of a user's own formula."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from inspect import signature
from typing import Any, NamedTuple, Self

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ..errors import InputError
from ..fem import expressions
from ..fem.expressions import GivenGroups, GivenRegion
from ..fem.facets import OnFacets
from ..fem.tags import tags_of_boundaries
from ..flow.discrete_flow import DiscreteFlow
from ..model.flow import Setting
from ..physics.state import PRESSURE, VELOCITY, State
from .over_boundary import BoundaryTerm
from .over_region import RegionTerm
from .quantity import Quantity
from .term import CostTerm


class _Formula(NamedTuple):
    """A user's integrand as UFL in placeholder Functions, so that it can move to other meshes.

    `fields` has the placeholders by name, the velocity and the pressure first. A call replaces them
    with its arguments.
    """

    expression: Expr
    fields: Mapping[str, fd.Function]

    def __call__(self, y: Expr, p: Expr, /, **scalars: Expr) -> Expr:
        given = {VELOCITY: y, PRESSURE: p, **scalars}
        return ufl.replace(self.expression, {f: given[name] for name, f in self.fields.items()})


@dataclass(frozen=True, eq=False)
class Integral(Quantity):
    """The integral of your own formula over a region or a boundary, `∫ integrand(y, p)`.

    On a wall, an integral of p or of ∇y converges at half the rate of :class:`MeanPressure` or
    :class:`Force`. In an axisymmetric problem it is over the whole body of revolution.

    Args:
        integrand: A function of the velocity y and the pressure p that returns scalar UFL, without
            `dx` or `ds`. It also gets each scalar that it has an argument for, by name, as in
            `lambda y, p, T: y[0] * T`. It can use gradients, the mesh's coordinates, your Functions
            and, on a boundary, `FacetNormal`. It is called once.
        region: Where it is integrated: a UFL condition, a scalar that is positive inside, or cell
            groups by name or tag. The default is the whole domain.
        boundary: In place of a region, a boundary's name or tag, or a list of them.
        scale: A factor that multiplies the value q. It must not be zero. The default is 1.
        weight: The cost gains `weight·q`. With the default of 0, q is only reported.
        target: If given, the cost gains `(weight/2)(q − target)²` instead.
        lower: If given, a constraint: the optimum keeps q at or above this.
        upper: If given, a constraint: the optimum keeps q at or below this.
        fixed: If true, a constraint in place of those bounds: q keeps the value that it has with
            the first shape and no control. The default is false.

    Raises:
        InputError: From :class:`ControlProblem`, if the integrand does not give scalar UFL on the
            problem's mesh, both a region and a boundary are given, either is invalid, the scale is
            zero, a target has a negative weight, the bounds conflict, or nothing can change a
            constrained value.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"energy": nsctrl.Integral(lambda y, p: fd.inner(y, y) / 2)},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["energy"], 6)
        1.2
    """

    integrand: Callable[..., Expr]
    _: KW_ONLY
    region: GivenRegion = None
    boundary: GivenGroups | None = None

    def _checked_keys(self, setting: Setting) -> dict[str, object]:
        if self.boundary is not None:
            if self.region is not None:
                raise InputError("give a region or a boundary, not both")
            setting.tags_of(self.boundary)
        formula = self.integrand if isinstance(self.integrand, _Formula) else self._written(setting)
        for name in list(formula.fields)[2:]:
            setting.check_scalar(name)
        mesh = setting.mesh
        expressions.scalar("the integrand", formula.expression, mesh, self.boundary is not None)
        return {"integrand": formula, "region": expressions.region("region", self.region, mesh)}

    def _written(self, setting: Setting) -> _Formula:
        """Call the user's integrand on placeholder Functions, and return it as a `_Formula`."""
        mesh, components = setting.mesh, setting.coordinates.components
        y = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2, dim=components))
        p = fd.Function(space := fd.FunctionSpace(mesh, "CG", 2))
        try:
            scalars = {name: fd.Function(space) for name in _taken(self.integrand, setting.scalars)}
            expression = ufl.as_ufl(self.integrand(y, p, **scalars))
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the integrand must be a function of y and p that gives UFL: {error}"
            ) from error
        if not isinstance(expression, Expr):
            raise InputError("the integrand must be an expression, without dx or ds")
        if isinstance(expression, ufl.classes.Zero) and not expression.ufl_shape:
            expression = fd.Constant(0.0)
        return _Formula(expression, {VELOCITY: y, PRESSURE: p, **scalars})

    def _carried(self, move: Callable[[object], object]) -> Self:
        assert isinstance(self.integrand, _Formula)
        fields = {name: move(field) for name, field in self.integrand.fields.items()}
        formula: Any = _Formula(move(self.integrand.expression), fields)
        return replace(super()._carried(move), integrand=formula)

    def _at(self, state: State) -> Expr:
        """Return the user's integrand in UFL, at a state's velocity, pressure and scalars."""
        y, p, *_ = state.fields.values()
        return self.integrand(y, p, **state.scalars)

    def _term(self, name: str, flow: DiscreteFlow) -> CostTerm:
        if self.boundary is None:
            return RegionTerm(name, self, flow, self.region, self._at, is_quadratic=False)
        tags = tags_of_boundaries(flow.mesh, self.boundary)
        return BoundaryTerm(name, self, flow, lambda state: [OnFacets(tags, self._at(state))])


def _taken(function: Callable[..., object], names: Collection[str]) -> list[str]:
    """Return those of `names` that a function takes as keywords, after its first two arguments."""
    parameters = list(signature(function).parameters.values()) if names else []
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return [name for name in names if takes_all or name in [p.name for p in parameters[2:]]]
