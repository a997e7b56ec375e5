"""The Lagrangian as one form, whose derivative in the mesh's coordinates UFL takes.

It holds the state and the adjoint, so that derivative is the optimal cost's own. Its data stay
where they are in space while the mesh moves.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes, dot
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from .. import parallel
from ..controls.actuator import DiscreteActuator
from ..controls.control import Control
from ..costs.term import CostTerm
from ..errors import InputError
from ..fem import cells, dirichlet, sampling
from ..fem.facets import OnFacets, Tags, common
from ..fem.internals import get_assembler
from ..fem.tags import tagged_facets
from ..flow.loads import LinearForms, work_of
from ..physics.state import PRESSURE, VELOCITY, Form
from .system import OptimalitySystem


def with_data_in_space(form: fd.Form) -> fd.Form:
    """Return a form with its sampled data replaced by their formulas in the coordinates.

    The data then stay where they are in space while the mesh moves.
    """
    found = {function: sampling.fixed_in_space(function) for function in form.coefficients()}
    return ufl.replace(form, {f: datum for f, datum in found.items() if datum is not None})


class Values(NamedTuple):
    """The Lagrangian's shape gradient, the residuals and some integrals, at one mesh position.

    `gradient` is this rank's part of its derivative in the coordinates, and `state` and `adjoint`
    are this rank's parts of those equations' residuals, with their Dirichlet rows. `integrals` has
    the values of some cost terms, and `works` each actuator's load for a unit amplitude, tested
    with the adjoint.
    """

    gradient: np.ndarray
    state: np.ndarray
    adjoint: np.ndarray
    integrals: np.ndarray
    works: np.ndarray


class ShapeLagrangian:
    """The Lagrangian at a system's values as one UFL form, to be differentiated in the coordinates.

    The moving wall has these `tags`, and the integrals of these `terms` are wanted too. Volumes and
    centroids are no forms, so they are left out.
    """

    def __init__(self, system: OptimalitySystem, tags: Tags, terms: list[CostTerm]) -> None:
        self.system, self.flow, self._tags, self._terms = system, system.flow, tags, terms
        flow, y, z = system.flow, system.state.symbolic, system.adjoint.symbolic
        self._controls = self._values_of_controls()
        form: fd.Form = -flow.physics.form(y, z)
        for name, source in flow.sources.items():
            form += work_of(flow, z.fields[name], source, flow.tractions[name])
        for control, value in self._controls:
            form += control.work(value, z.fields[control.field])
            if not isinstance(control, DiscreteActuator):
                form += control.penalty(value)
        for factor, term in zip(system.adjoint.factors, system.adjoint.terms, strict=True):
            if own := self._integral(term):
                form += factor * own
        for multiplier in system.border.values[system.border.flux]:
            outflow = dot(y.fields[VELOCITY], flow.boundary.normal)
            form += flow.boundary.where_fixed(fd.Constant(multiplier) * outflow)
        if flow.boundary.is_closed:
            # Each pressure has a zero mean, and the other equation holds that one's multiplier.
            for equation, other in permutations((system.state, system.adjoint)):
                net = parallel.total(flow.comm, equation.reaction()[flow.unknowns.slices[PRESSURE]])
                form += fd.Constant(net / flow.volume) * other.pressure * flow.dx
        self._frozen, self.form = form, with_data_in_space(form)
        self.space = flow.mesh.coordinates.function_space()
        places, test = ufl.SpatialCoordinate(flow.mesh), fd.TestFunction(self.space)
        self._gradient = LinearForms((self.space, fd.derivative(self.form, places, test)))

    def gradient(self) -> np.ndarray:
        """Assemble this rank's part of the Lagrangian's derivative in the mesh's coordinates."""
        try:
            return self._gradient()
        except (ValueError, NotImplementedError) as error:
            # A user's own UFL can have parts that have no such derivative.
            raise InputError(
                f"UFL cannot differentiate the problem in its shape: {error}"
            ) from None

    def _integral(self, term: CostTerm) -> Form:
        """Return a cost term's form, with its integrals of given boundary data and tractions.

        Those do not depend on the state, but change when the wall moves.
        """
        form, ds = term.form(self.system.state.symbolic) + term.given, self.flow.boundary.ds
        for control, value in self._controls:
            for weight in term.traction_weights if control.field == term.field else ():
                for tags, traction in control.tractions(value):
                    if shared := common(common(tags, weight.tags), self._tags):
                        form += ufl.inner(traction, weight.value) * ds(shared)
        return form

    def _values_of_controls(self) -> list[tuple[Control, Expr]]:
        """Return each control with its current value in UFL."""
        system, force = self.system, self.system.discrete.body_force
        parts = system.discrete.parameters.split(system.state.parameters)
        values: list[tuple[Control, Expr]] = [(control, control.value(s)) for control, s in parts]
        return values + ([(force, force.scheme.field(system.driver))] if force else [])

    @cached_property
    def _reactions(self) -> list[LinearForms]:
        """The assemblers of the state's and the adjoint's residual, with their Dirichlet rows."""
        pairs = self.system.adjoint.fields, self.system.state.fields
        return [
            LinearForms(*((f.function_space(), fd.derivative(-self.form, f)) for f in fields))
            for fields in pairs
        ]

    @cached_property
    def _numbers(self) -> list[list[Callable[[], float]]]:
        """Functions that assemble each cost term's integral, and each actuator's work.

        That work is its load for a unit amplitude, tested with the adjoint.
        """
        z, one = self.system.adjoint.symbolic, fd.Constant(1.0)
        integrals: list[Form] = [self._integral(term) for term in self._terms]
        works = [c.work(one, z.fields[c.field]) for c in self.system.discrete.actuators.values()]
        return [
            [get_assembler(with_data_in_space(form)).assemble if form else float for form in forms]
            for forms in (integrals, works)
        ]

    def values(self) -> Values:
        """Assemble the shape gradient, the residuals and the integrals on the mesh as it stands."""
        state, adjoint = (forms() for forms in self._reactions)
        integrals, works = (np.array([float(f()) for f in part]) for part in self._numbers)
        return Values(self.gradient(), state, adjoint, integrals, works)

    @cached_property
    def _given(self) -> list[tuple[str, np.ndarray, Expr]]:
        """The moving wall's Dirichlet data that vary in space, as (field's name, nodes, value)."""
        flow, found = self.flow, []
        parts = [(VELOCITY, OnFacets(tags, value)) for _, tags, value in flow.boundary.inflows]
        parts += [(name, part) for name, scalar in flow.scalars.items() for part in scalar.given]
        for control, s in self.system.discrete.parameters.split(self.system.state.parameters):
            parts += [(control.field, part) for part in control.prescribed(control.value(s))]
        for name, (tags, value) in parts:
            if (shared := common(tags, self._tags)) and _varies(value):
                facets = tagged_facets(flow.mesh, shared)
                found.append((name, dirichlet.nodes_on(flow.unknowns[name].space, facets), value))
        return found

    @property
    def has_varying_values(self) -> bool:
        """Whether the moving wall's Dirichlet data vary in space, which `gradient` ignores."""
        return bool(self._given)

    def wall_values(self) -> np.ndarray | float:
        """Return the moving wall's Dirichlet data that vary in space, as a state vector, or 0.

        They are evaluated at the mesh's present coordinates.
        """
        unknowns = self.flow.unknowns
        return sum(
            unknowns.placed(name, dirichlet.values_on(name, value, unknowns[name].space, nodes))
            for name, nodes, value in self._given
        )

    @contextmanager
    def nudged(self, move: np.ndarray) -> Iterator[np.ndarray | float]:
        """Move the mesh's coordinates by `move` within a `with` block, and then restore them.

        The moving wall's Dirichlet values are evaluated anew, and their change is yielded.
        """
        coordinates, state = self.flow.mesh.coordinates.dat, self.system.state
        places, values, before = coordinates.data_ro.copy(), state.values, self._wall_values
        try:
            coordinates.data_wo[:] = places + move.reshape(places.shape)
            change = self.wall_values() - before
            if self._given:
                state.unknowns.assign(state.fields, values + change)
            yield change
        finally:
            coordinates.data_wo[:] = places
            if self._given:
                state.unknowns.assign(state.fields, values)

    @cached_property
    def _wall_values(self) -> np.ndarray | float:
        return self.wall_values()

    def spans_of_jumps(self) -> np.ndarray:
        """Return the least and the greatest value of each datum that jumps, on each cell.

        The shape is (cells, data, 2). The derivative of such a datum cannot be taken.
        """
        mesh, is_fitted = self.flow.mesh, self.flow.fitter.is_fitted
        data = [
            function
            for function in self._frozen.coefficients()
            if function.ufl_element().family() == "Quadrature" and not function.ufl_shape
            if sampling.fixed_in_space(function) is None
        ]
        conditions = [c for c in extract_type(self.form, classes.Condition) if _varies(c)]
        data += [
            sampling.sample("a condition", sampling.indicator(condition, mesh), mesh)
            for condition in sorted(conditions, key=str)
            if not extract_coefficients(condition)
        ]
        values = [cells.cell_coefficients(datum)[:, 0] for datum in data]
        values.append(np.outer(is_fitted, [0, 1]))
        return np.array([(v.min(axis=1), v.max(axis=1)) for v in values]).transpose(2, 0, 1)


def _varies(expression: Expr) -> bool:
    """Return whether a UFL expression contains the spatial coordinate."""
    return bool(extract_type(expression, classes.SpatialCoordinate))
