"""The list of a flow's physical terms on one mesh."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Condition, Label, MultiIndex
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from ..fem import cells
from ..fem.facets import Tags
from ..fem.formula import may_jump
from ..physics.axis import Axis
from ..physics.buoyancy import Buoyancy
from ..physics.equations import Fluid
from ..physics.navier_stokes import NavierStokes
from ..physics.slip import NewtonianSlipWall, OddMirror, SlipWall, ThroughWall
from ..physics.state import VELOCITY, partial_derivative
from ..physics.term import DerivedTerm
from ..physics.transport import GradientJumps, Transfer, Transport
from ..physics.viscosity import UndisturbedOutflow, Viscosity
from ..physics.weak import WeakTerm
from ..physics.written import Law, WrittenTerm
from .discrete_boundary import DiscreteBoundary
from .discrete_scalar import DiscreteScalar
from .scales import Scales
from .slip_wall import slip_wall
from .spaces import FlowSpaces

# A shear rate is rounded off below this share of the typical one, on a cell as large as the flow.
ROUNDED_SHEAR = 2e-3
# The least such share, however small the cell.
LEAST_SHEAR = 1e-9


def least_shear(spaces: FlowSpaces, scales: Scales) -> fd.Function:
    """Return each cell's shear rate below which a viscosity law or a user's term is regularised.

    That keeps a power law finite. It falls with the cell's size as the error of ∇y does. So it
    costs no order, and the error bars count it.
    """
    sizes = (spaces.diameters.dat.data_ro / scales.depth).clip(max=0.5) ** spaces.settings.degree
    return cells.cellwise(spaces.mesh, scales.shear_rate * (ROUNDED_SHEAR * sizes + LEAST_SHEAR))


def viscosity_of(fluid: Fluid, law: Law | float, least: Expr | None) -> Viscosity:
    """Return the viscous term of a fluid with a constant viscosity, or with a `law`.

    A law is rounded off below the shear rate `least`. It is divided by the fluid's present
    viscosity, which is its typical value, so that a later change of that value scales the law.
    """
    if not isinstance(law, Law):
        return Viscosity(fluid)
    typical = fd.Constant(float(fluid.viscosity))
    shape = law.rounded(least).moved(lambda expression: expression / typical)
    return Viscosity(fluid, shape, frozenset(law.reads))


def flow_terms(
    spaces: FlowSpaces, viscosity: Viscosity, boundary: DiscreteBoundary, odd: Tags = ()
) -> Iterator[WeakTerm]:
    """Yield the weak terms of the Navier–Stokes equations, with those on slip walls and the axis.

    `odd` has the tags of the mirror planes about which a perturbation is antisymmetric.
    """
    coordinates, fluid, degree = spaces.coordinates, viscosity.fluid, spaces.settings.degree
    if isinstance(shape := viscosity.shape, Law):
        yield NavierStokes(fluid._replace(viscosity=ufl.zero()), spaces.dx)
        dx = spaces.dx_data if may_jump(shape.expression) else spaces.dx
        yield DerivedTerm(viscosity, {VELOCITY, *viscosity.reads}, dx)
        if boundary.open:
            yield UndisturbedOutflow(viscosity, boundary.open, boundary.ds_exact(boundary.open))
    else:
        yield NavierStokes(fluid, spaces.dx)
    if boundary.slip:
        yield (SlipWall if viscosity.is_variable else NewtonianSlipWall)(viscosity, boundary.wall)
    if odd:
        yield OddMirror(viscosity, slip_wall(spaces.maps, odd, degree)[0])
    if coordinates.is_axisymmetric:
        yield Axis(coordinates, VELOCITY, fluid.dynamic_viscosity, degree)


def scalar_terms(spaces: FlowSpaces, scalars: Mapping[str, DiscreteScalar]) -> Iterator[WeakTerm]:
    """Yield each scalar's weak terms: transport, stabilisation, Robin conditions and buoyancy."""
    coordinates, degree = spaces.coordinates, spaces.settings.degree
    for name, scalar in scalars.items():
        transport = Transport(scalar.diffusivity, name)
        yield DerivedTerm(transport, {VELOCITY, name}, spaces.dx)
        yield GradientJumps(transport, spaces.diameters, degree, coordinates.dS(2 * degree))
        for tags, coefficient in scalar.transfers:
            yield Transfer(name, coefficient, tags, coordinates.ds(tags))
        if (vector := scalar.scalar.buoyancy) is not None:
            dx = spaces.dx_data if extract_domains(vector) else spaces.dx
            yield DerivedTerm(Buoyancy(name, vector), {name}, dx)
        if coordinates.is_axisymmetric:
            yield Axis(coordinates, name, scalar.diffusivity, degree)


def users_terms(
    spaces: FlowSpaces, terms: Sequence[WrittenTerm], boundary: DiscreteBoundary, least: Expr | None
) -> Iterator[WeakTerm]:
    """Yield the weak forms of a user's terms, with the shear rate rounded off below `least`."""
    for term in terms:
        reads = {name for law in term.laws for name in law.reads}
        has_data = any(extract_domains(law.expression) for law in term.laws)
        source = term.source_law and _with_fitted_data(term.name, term.source_law, spaces)
        fitted = replace(term, source_law=source)
        term, fitted = (t.with_laws(lambda law: law.rounded(least)) for t in (term, fitted))
        yield DerivedTerm(term, reads, spaces.dx_data if has_data else spaces.dx, fitted)
        if boundary.slip and term.field == VELOCITY and term.flux_law is not None:
            yield ThroughWall(term, reads, boundary.wall)


def _with_fitted_data(name: str, law: Law, spaces: FlowSpaces) -> Law:
    """Return a state-dependent source with its functions of position moment-fitted at jumps.

    They become samples that the quadrature rule integrates exactly across a jump. A source that is
    not linear in them is returned as it is.
    """
    data = list(dict.fromkeys(_data_in(law.expression, {id(part) for part in law.stand_ins})))
    factor = ufl.variable(fd.Constant(1.0))
    scaled = ufl.replace(law.expression, {datum: factor * datum for datum in data})
    if not data or partial_derivative(ufl.diff(scaled, factor), factor) is not None:
        return law
    fitted = {d: spaces.sampled_and_fitted(f"the source of {name}", d)[1] for d in data}
    return law.moved(lambda expression: ufl.replace(expression, fitted))


def _data_in(node: Expr, stand_ins: set[int]) -> Iterator[Expr]:
    """Yield the largest scalar subexpressions that depend on the position, and not on the state.

    `stand_ins` has the ids of the terminals that stand for the state.
    """
    if isinstance(node, MultiIndex | Label) or not extract_domains(node):
        return
    is_datum = not np.any([id(leaf) in stand_ins for leaf in traverse_unique_terminals(node)])
    if is_datum and not (isinstance(node, Condition) or node.ufl_shape or node.ufl_free_indices):
        yield node
    else:
        for part in node.ufl_operands:
            yield from _data_in(part, stand_ins)
