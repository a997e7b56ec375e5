"""Perturbations of an axisymmetric flow that vary round the axis, as a cos mθ + b sin mθ."""

from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ..fem.coordinates import Coordinates
from ..flow.developed import DevelopedBoundaries
from ..flow.unknowns import Field, Unknowns
from ..physics.state import VELOCITY, State


class Azimuthal(Unknowns):
    """The unknowns of a perturbation a cos mθ + b sin mθ, whose azimuthal `wavenumber` is m.

    With swirl, each field holds a and then b. Without it the flow is its own mirror image, so b can
    be the azimuthal velocity alone, and a all the rest.
    """

    def __init__(self, coordinates: Coordinates, fields: Sequence[Field], wavenumber: int) -> None:
        self._has_swirl, self._wavenumber = coordinates.components == 3, fd.Constant(wavenumber)
        wider = []
        for field in fields:
            size = (3 if field.name == VELOCITY else 1) * (1 + self._has_swirl)
            degree, space = field.space.ufl_element().degree(), field.space
            if size > 1:
                space = fd.VectorFunctionSpace(coordinates.mesh, "CG", degree, dim=size)
            wider.append(replace(field, space=space))
        # Such a pressure has no mean, and such a velocity no part along a developed profile.
        super().__init__(
            coordinates, wider, True, DevelopedBoundaries(coordinates.mesh.comm, [], 0)
        )

    def _parts(self, name: str, field: Expr) -> tuple[Expr, Expr]:
        """Split a perturbation's field into its coefficients of cos mθ and sin mθ in azimuth."""
        if name != VELOCITY:
            return (field[0], field[1]) if self._has_swirl else (field, ufl.zero())
        parts = [field[i] for i in range(len(field))]
        a, b = (parts[:3], parts[3:]) if self._has_swirl else ([*parts[:2], 0], [0, 0, parts[2]])
        return ufl.as_vector(a), ufl.as_vector(b)

    def harmonics(self, fields: dict[str, Expr]) -> list[State]:
        parts = {name: self._parts(name, field) for name, field in fields.items()}
        a, b = ({name: pair[i] for name, pair in parts.items()} for i in (0, 1))
        return [
            State.of(self.coordinates, own, {n: sign * self._wavenumber * other[n] for n in own})
            for own, other, sign in ((a, b, 1), (b, a, -1))
        ]
