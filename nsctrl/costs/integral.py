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
    """The integrand, written out for stand-in fields, so that it can move to other meshes."""

    expression: Expr
    fields: Mapping[str, fd.Function]

    def __call__(self, y: Expr, p: Expr, /, **scalars: Expr) -> Expr:
        given = {VELOCITY: y, PRESSURE: p, **scalars}
        return ufl.replace(self.expression, {f: given[name] for name, f in self.fields.items()})


@dataclass(frozen=True, eq=False)
class Integral(Quantity):
    """The integral of a formula over a region or a boundary.

    Args:
        integrand: A function of the velocity y and the pressure p, which gives UFL. It also gets
            each scalar that it has an argument for, by name, as in `lambda y, p, T: y[0] * T`.
        region: Where it is integrated. The default is everywhere.
        boundary: Or the name or the tag of a boundary, or a list of them.
    """

    integrand: Callable[..., Any]
    _: KW_ONLY
    region: Any = None
    boundary: Any = None

    def _checked_keys(self, setting: Setting) -> dict[str, Any]:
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

    def _carried(self, move: Callable[[Any], Any]) -> Self:
        assert isinstance(self.integrand, _Formula)
        fields = {name: move(field) for name, field in self.integrand.fields.items()}
        formula: Any = _Formula(move(self.integrand.expression), fields)
        return replace(super()._carried(move), integrand=formula)

    def _at(self, state: State) -> Expr:
        y, p, *_ = state.fields.values()
        return self.integrand(y, p, **state.scalars)

    def _term(self, name: str, flow: DiscreteFlow) -> CostTerm:
        if self.boundary is None:
            return RegionTerm(name, self, flow, self.region, self._at, is_quadratic=False)
        tags = tags_of_boundaries(flow.mesh, self.boundary)
        return BoundaryTerm(name, self, flow, lambda state: [OnFacets(tags, self._at(state))])


def _taken(function: Callable[..., object], names: Collection[str]) -> list[str]:
    """Those of the names that a function takes as keywords, after its first two arguments."""
    parameters = list(signature(function).parameters.values()) if names else []
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return [name for name in names if takes_all or name in [p.name for p in parameters[2:]]]
