"""Checks that a discretised problem has a solution, made once, before the first solve."""

import logging

import firedrake as fd
import numpy as np
from ufl import dot, inner, tr

from .. import parallel
from ..errors import InputError
from ..fem import cells
from ..fem.dirichlet import locked_cells
from ..fem.facets import FacetNodes, nodal_normals
from ..fem.planes import could_mirror
from ..fem.sampling import refuse_at
from ..flow.discrete_flow import DiscreteFlow
from ..geometry.shape import folded_cells
from ..model.boundaries import Symmetry
from ..physics.state import VELOCITY
from ..physics.written import Law
from .discrete_problem import DiscreteProblem
from .doubts import doubts
from .net_flux import check_net_flux


def check_solvable(discrete: DiscreteProblem) -> None:
    """Raise InputError if a discrete problem is ill posed, and log the warnings about its input."""
    flow = discrete.flow
    _check_mesh(flow)
    check_net_flux(discrete)
    _check_mirrors(flow)
    _check_scalars(flow)
    _check_combination(flow)
    if flow.exact is not None:
        _check_divergence_free(flow)
        _check_tangential(flow)
    for warning in doubts(discrete):
        parallel.log(flow.comm, logging.WARNING, "%s", warning)


def _check_mirrors(flow: DiscreteFlow) -> None:
    """Raise InputError if a `Symmetry` boundary is not flat with the domain on one side."""
    for key, condition in flow.boundary.conditions.items():
        if isinstance(condition, Symmetry) and not could_mirror(flow.coordinates, key):
            raise InputError(
                f"boundary {key!r} cannot be a mirror plane: it must be flat, with the whole "
                "domain on one side. A wall of another shape can slip."
            )


def _check_scalars(flow: DiscreteFlow) -> None:
    """Raise InputError if a scalar is determined only up to a constant."""
    for name, scalar in flow.scalars.items():
        is_reacting = isinstance(scalar.scalar.source, Law) or any(
            t.field == name for t in flow.problem.terms
        )
        if not (scalar.fixed is None or scalar.given or scalar.transfers or is_reacting):
            raise InputError(
                f"nothing sets the level of scalar {name!r}. Give it a value or a transfer on some "
                "boundary, such as the inlet."
            )


def _check_combination(flow: DiscreteFlow) -> None:
    """Raise InputError if the flow and the settings combine features that do not go together."""
    if flow.coordinates.is_axisymmetric and flow.settings.linear == "iterative":
        raise InputError(
            "axisymmetric cannot be combined with linear = 'iterative', which is for 3D"
        )
    if (
        flow.exact is not None
        and flow.viscous.is_variable
        and flow.boundary.open + flow.boundary.slip
    ):
        raise InputError(
            "exact cannot be combined with both a viscosity that varies, "
            "and an outflow or a slip wall"
        )


def _check_held_in_place(flow: DiscreteFlow) -> None:
    """Raise InputError unless the slip walls stop every rigid motion of the fluid.

    This is for a flow with no prescribed velocity, whose Jacobian would otherwise be singular.
    """
    boundary = flow.boundary
    if not boundary.slip:
        raise InputError("every boundary is an outflow, so nothing holds the flow in place")
    if flow.coordinates.components > flow.dimension:
        raise InputError("no boundary holds the swirl. Prescribe the velocity on some boundary.")
    space = fd.VectorFunctionSpace(flow.mesh, "CG", 1) if boundary.is_rounded else flow.V
    facets = FacetNodes(space, boundary.slip)
    normals = facets.normals().reshape(-1, flow.dimension)
    if boundary.is_rounded:
        normals = nodal_normals(space, boundary.slip).dat.data_ro_with_halos[facets.nodes.ravel()]
    motions = normals[:, :1] if flow.coordinates.is_axisymmetric else normals
    if not (boundary.open or flow.coordinates.is_axisymmetric):
        places = fd.Function(space).interpolate(fd.SpatialCoordinate(flow.mesh))
        arms = (
            places.dat.data_ro_with_halos[facets.nodes.ravel()] - cells.bounding_box(flow.mesh)[0]
        )
        i, j = np.triu_indices(flow.dimension, 1)
        turns = (arms[:, i] * normals[:, j] - arms[:, j] * normals[:, i]) / flow.extent
        motions = np.hstack([normals, turns])
    resistances = np.linalg.eigvalsh(flow.comm.allreduce(motions.T @ motions))
    most = max(resistances[-1], flow.comm.allreduce(len(normals)) * (len(resistances) == 1))
    if resistances[0] < (1e-4 if boundary.is_rounded else 1e-6) * most:
        raise InputError(
            "the fluid can slide along every slip wall at once, so nothing holds the flow in "
            "place. Prescribe the velocity on some boundary."
        )


def _check_tangential(flow: DiscreteFlow) -> None:
    """Raise InputError if the exact velocity or its adjoint passes through a slip wall."""
    if not (tags := flow.boundary.slip):
        return
    ds, n = flow.boundary.ds(tags), flow.coordinates.lowered(flow.boundary.wall.normal)
    for name in ("velocity", "adjoint_velocity"):
        field = getattr(flow.exact, name)
        through, size = (fd.assemble(f * ds) for f in (dot(field, n) ** 2, dot(field, field)))
        if (
            through
            > 1e-2 * size + 1e-20 * fd.assemble(dot(field, field) * flow.dx_data) / flow.extent
        ):
            raise InputError(f"exact.{name} passes through a slip wall")


def _check_mesh(flow: DiscreteFlow) -> None:
    """Raise InputError if the Taylor–Hood system would be singular on the flow's mesh.

    The causes are a flat or folded cell, a rigid motion that nothing stops, and too few free
    velocities in the mesh or in one cell.
    """
    corners = flow.maps.corners
    is_flat = ~(flow.maps.sizes > 1e-14 * cells.diameters(corners) ** corners.shape[2])
    refuse_at(flow.mesh, corners[is_flat].mean(axis=1), "the mesh has a cell with no volume")
    refuse_at(
        flow.mesh,
        corners[folded_cells(flow.maps)].mean(axis=1),
        "solve_adaptive can repair this mesh, but as it is, it has a folded cell",
    )
    # A user's term, such as a resistance, may hold the flow.
    is_held = any(term.field == VELOCITY for term in flow.problem.terms)
    if not (
        is_held
        or parallel.total(flow.comm, flow.boundary.fixed_elsewhere(flow.boundary.developed_tags))
    ):
        _check_held_in_place(flow)
    complaint = "the mesh is too coarse for Taylor–Hood elements: "
    free = (
        parallel.total(flow.comm, ~flow.boundary.is_fixed[: flow.V.node_set.size]) * flow.dimension
    )
    if free < flow.Q.dim():
        raise InputError(
            f"{complaint}{free:.0f} free velocities cannot determine {flow.Q.dim()} pressures. "
            "Refine it."
        )
    refuse_at(
        flow.mesh,
        corners[locked_cells(flow.V, flow.boundary.is_fixed)].mean(axis=1),
        f"{complaint}refine the cell that has all its edges on the boundary",
    )


def _check_divergence_free(flow: DiscreteFlow) -> None:
    """Raise InputError if the exact velocity or its adjoint is not divergence-free."""
    for name in ("velocity", "adjoint_velocity"):
        gradient = flow.coordinates.grad(flow.coordinates.lifted(getattr(flow.exact, name)))
        # The nodes of this space lie inside the cells, and so off the axis.
        space = fd.VectorFunctionSpace(flow.mesh, "DG", 1, dim=2, variant="spectral")
        values = fd.Function(space).interpolate(
            fd.as_vector([tr(gradient) ** 2, inner(gradient, gradient)])
        )
        divergence, size = (parallel.total(flow.comm, column) for column in values.dat.data_ro.T)
        if divergence > 1e-12 * size:
            raise InputError(f"exact.{name} is not divergence-free")
