"""The integral of a user's own formula."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, Self

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ..errors import InputError
from ..fem import expressions
from ..fem.cells import Mesh
from ..fem.tags import tags_of_boundaries
from ..flow.discrete_flow import DiscreteFlow
from .over_boundary import BoundaryTerm
from .over_region import RegionTerm
from .quantity import Quantity
from .term import CostTerm


class _Formula(NamedTuple):
    """The integrand, written out for stand-ins, so that it can move to other meshes."""

    expression: Expr
    y: fd.Function
    p: fd.Function

    def __call__(self, y: Expr, p: Expr) -> Expr:
        return ufl.replace(self.expression, {self.y: y, self.p: p})


@dataclass(frozen=True, eq=False)
class Integral(Quantity):
    """The integral of `integrand(y, p)`, in UFL, over a region or a boundary."""

    integrand: Callable[[Expr, Expr], Any]
    _: KW_ONLY
    region: Any = None
    boundary: Any = None

    def _checked_keys(self, mesh: Mesh) -> dict[str, Any]:
        if self.boundary is not None:
            if self.region is not None:
                raise InputError("give a region or a boundary, not both")
            tags_of_boundaries(mesh, self.boundary)
        formula = self.integrand if isinstance(self.integrand, _Formula) else self._written(mesh)
        expressions.scalar("the integrand", formula.expression, mesh, self.boundary is not None)
        return {"integrand": formula, "region": expressions.region("region", self.region, mesh)}

    def _written(self, mesh: Mesh) -> _Formula:
        y = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
        p = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
        try:
            expression = ufl.as_ufl(self.integrand(y, p))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the integrand must be a function of y and p that gives UFL: {error}"
            ) from error
        if not isinstance(expression, Expr):
            raise InputError("the integrand must be an expression, without dx or ds")
        if isinstance(expression, ufl.classes.Zero) and not expression.ufl_shape:
            expression = fd.Constant(0.0)
        return _Formula(expression, y, p)

    def _carried(self, move: Callable[[Any], Any]) -> Self:
        assert isinstance(self.integrand, _Formula)
        formula: Any = _Formula(*map(move, self.integrand))
        return replace(super()._carried(move), integrand=formula)

    def _term(self, name: str, flow: DiscreteFlow) -> CostTerm:
        if self.boundary is None:
            return RegionTerm(name, self, flow, self.region, self.integrand, is_quadratic=False)
        tags = tags_of_boundaries(flow.mesh, self.boundary)
        return BoundaryTerm(name, self, flow, tags, self.integrand)
