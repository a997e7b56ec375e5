"""Linear forms, assembled into this rank's part of a vector."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from ufl import inner
from ufl.core.expr import Expr

from ..fem.cells import Space
from ..fem.expressions import is_zero
from ..fem.facets import OnFacets
from ..fem.internals import get_assembler
from ..physics.state import VELOCITY, Form
from .discrete_flow import DiscreteFlow


def flatten(*functions: fd.Function) -> np.ndarray:
    """Return the entries of these Functions that this rank owns, joined into one vector."""
    return np.concatenate([function.dat.data_ro.ravel() for function in functions])


class LinearForms:
    """A cached assembler of several linear forms. A call assembles them into one joined vector.

    Each is given with the space of its test function. A form can be 0.
    """

    def __init__(self, *forms: tuple[Space, Form]) -> None:
        self._tensors = [fd.Cofunction(space.dual()) for space, _ in forms]
        self._assemblers = [get_assembler(form) if form else None for _, form in forms]

    def __call__(self) -> np.ndarray:
        for assembler, tensor in zip(self._assemblers, self._tensors, strict=True):
            if assembler is not None:
                assembler.assemble(tensor=tensor)
        return flatten(*self._tensors)


def work_of(
    flow: DiscreteFlow, v: Expr, source: Expr | None, tractions: Sequence[OnFacets] = ()
) -> Form:
    """Return the form (source, v) + Σ (traction, v), or 0 if there is nothing to integrate."""
    form = sum(inner(value, v) * flow.boundary.ds(tags) for tags, value in tractions)
    if source is None or is_zero(source):
        return form
    return inner(source, v) * flow.dx_data + form


def load_of(
    flow: DiscreteFlow,
    source: Expr | None,
    tractions: Sequence[OnFacets] = (),
    name: str = VELOCITY,
) -> np.ndarray:
    """Assemble the load vector of a source and of tractions on the equation of field `name`.

    The vector covers all the fields, and is zero for the others.
    """
    space = flow.unknowns[name].space
    form = work_of(flow, fd.TestFunction(space), source, tractions)
    return flow.unknowns.placed(name, LinearForms((space, form))())


def given_load(flow: DiscreteFlow) -> np.ndarray:
    """Assemble the load vector of a flow's own sources and tractions, on all its equations."""
    loads = [load_of(flow, flow.sources[n], flow.tractions[n], n) for n in flow.sources]
    return np.sum(loads, axis=0)
