"""Linear forms, assembled into this rank's part of a vector."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from ufl import inner
from ufl.core.expr import Expr

from ..fem.cells import Space
from ..fem.facets import OnFacets
from ..fem.internals import get_assembler
from .discrete_flow import DiscreteFlow


def flatten(*functions: fd.Function) -> np.ndarray:
    return np.concatenate([function.dat.data_ro.ravel() for function in functions])


class LinearForms:
    """Forms that are assembled many times, into one vector. A form can be 0."""

    def __init__(self, *forms: tuple[Space, Any]) -> None:
        self._tensors = [fd.Cofunction(space.dual()) for space, _ in forms]
        self._assemblers = [get_assembler(form) if form else None for _, form in forms]

    def __call__(self) -> np.ndarray:
        for assembler, tensor in zip(self._assemblers, self._tensors, strict=True):
            if assembler is not None:
                assembler.assemble(tensor=tensor)
        return flatten(*self._tensors)


def work_of(
    flow: DiscreteFlow, v: Expr, force: Expr | None, tractions: Sequence[OnFacets] = ()
) -> Any:
    """(force, v) + Σ (traction, v). It is 0 if there is nothing to integrate."""
    form = sum(inner(value, v) * flow.boundary.ds(tags) for tags, value in tractions)
    if force is None or (isinstance(force, fd.Constant) and not force.values().any()):
        return form
    return inner(force, v) * flow.dx_data + form


def load_of(
    flow: DiscreteFlow, force: Expr | None, tractions: Sequence[OnFacets] = ()
) -> np.ndarray:
    return LinearForms((flow.V, work_of(flow, fd.TestFunction(flow.V), force, tractions)))()
