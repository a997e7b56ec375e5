"""Checks that a discretised problem has a solution, made once, before the first solve."""

import logging
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
from ufl import FacetNormal, div, dot, grad, inner, sqrt

from .. import parallel
from ..errors import InputError, format_point
from ..fem import cells
from ..fem.dirichlet import locked_cells
from ..fem.facets import FacetNodes, nodal_normals
from ..fem.quadrature import facet_measure
from ..fem.sampling import refuse_at
from ..fem.tags import facet_nodes, facet_tags, names_of, overlap, tagged_facets
from ..geometry.chart import chart_of, flat_of
from ..geometry.shape import folded_cells
from ..problem.measured import MeasuredTarget
from .discrete_flow import DiscreteFlow
from .discrete_problem import DiscreteProblem
from .parameters import Parameters

# The net flux allowed, as a share of the flux in and out. A polygon that stands for a round
# inlet has less area than the circle, so a mesh that follows a geometry is allowed more.
NET_FLUX, NET_FLUX_CURVED = 2e-3, 5e-2
# Measured points that span over so many times the mesh, or under such a part of it, are suspect.
LARGEST_DATA, SMALLEST_DATA = 8, 50


def check_solvable(discrete: DiscreteProblem) -> None:
    flow = discrete.flow
    _check_mesh(flow)
    if discrete.parameters.fluxes is not None:
        _check_controls_can_balance(discrete.parameters, discrete.parameters.fluxes)
    elif flow.boundary.inflows and not flow.boundary.open:
        _check_net_flux(flow)
    if flow.exact is not None:
        _check_divergence_free(flow)
        _check_tangential(flow)
    if len(flow.boundary.jumps):
        _warn_of_jumps(flow)
    for warning in _doubts(discrete):
        parallel.log(flow.comm, logging.WARNING, "%s", warning)


def _doubts(discrete: DiscreteProblem) -> Iterator[str]:
    if discrete.flow.boundary.is_rounded and chart_of(discrete.flow.mesh) is None:
        yield (
            "a slip wall has straight facets that turn gently, and is taken as curved. Refinement "
            "sharpens it into the polygon, along which the flow differs. If the wall is curved, "
            "give its geometry, or a second-order mesh."
        )
    yield from _ignored_facets(discrete.flow.mesh)
    if isinstance(target := discrete.problem.target, MeasuredTarget):
        low, high = target.points.min(axis=0), target.points.max(axis=0)
        ratio = np.linalg.norm(high - low) / discrete.flow.extent
        if not 1 / SMALLEST_DATA < ratio < LARGEST_DATA:
            mesh = " to ".join(map(format_point, cells.bounding_box(discrete.flow.mesh)))
            yield (
                f"the measured points span {format_point(low)} to {format_point(high)}, and the "
                f"mesh {mesh}. Are they in the same units?"
            )
    for name, term in discrete.quantities.items():
        if term.target is not None and not term.weight:
            yield f"quantity {name!r} has a target and no weight, so it is only reported"


def _ignored_facets(mesh: cells.Mesh) -> Iterator[str]:
    inside, names = set(facet_tags(mesh)[1]), names_of(mesh).facets
    groups = [repr(name) for name, tags in names.items() if inside & set(tags)]
    # Netgen gives every face a tag, asked for or not.
    if not hasattr(mesh, "netgen_mesh"):
        groups += map(str, sorted(inside.difference(*names.values())))
    if groups:
        yield (
            f"the facets of {', '.join(groups)} that lie inside the domain are ignored, and the "
            "flow passes through them. In a mesh file, a [boundary] table makes a wall of them."
        )


def _check_held_in_place(flow: DiscreteFlow) -> None:
    """With no prescribed velocity, slip walls must stop every motion that has no stress."""
    boundary = flow.boundary
    if not boundary.slip:
        raise InputError("every boundary is an outflow, so nothing holds the flow in place")
    space = fd.VectorFunctionSpace(flow.mesh, "CG", 1) if boundary.is_rounded else flow.V
    facets = FacetNodes(space, boundary.slip)
    normals = facets.normals().reshape(-1, flow.dimension)
    if boundary.is_rounded:
        normals = nodal_normals(space, boundary.slip).dat.data_ro_with_halos[facets.nodes.ravel()]
    motions = normals
    if not boundary.open:
        places = fd.Function(space).interpolate(fd.SpatialCoordinate(flow.mesh))
        arms = (
            places.dat.data_ro_with_halos[facets.nodes.ravel()] - cells.bounding_box(flow.mesh)[0]
        )
        i, j = np.triu_indices(flow.dimension, 1)
        turns = (arms[:, i] * normals[:, j] - arms[:, j] * normals[:, i]) / flow.extent
        motions = np.hstack([normals, turns])
    resistances = np.linalg.eigvalsh(flow.comm.allreduce(motions.T @ motions))
    if resistances[0] < (1e-4 if boundary.is_rounded else 1e-6) * resistances[-1]:
        raise InputError(
            "the fluid can slide along every slip wall at once, so nothing holds the flow in "
            "place. Prescribe the velocity on some boundary."
        )


def _check_controls_can_balance(parameters: Parameters, fluxes: np.ndarray) -> None:
    carries, given = fluxes != 0, parameters.given_flux
    ends = fluxes[carries] * np.array([parameters.lower, parameters.upper])[:, carries]
    least, most = given + ends.min(axis=0).sum(), given + ends.max(axis=0).sum()
    boundary = parameters.flow.boundary
    through = parallel.total(
        parameters.flow.comm, np.abs(boundary.flux * boundary.velocity.ravel())
    )
    if max(least, -most) > 1e-12 * through:
        kind, amount = ("outflow", least) if least > 0 else ("inflow", -most)
        raise InputError(
            f"no boundary is an outflow, so the controls must keep the net flux zero, and within "
            f"their bounds a net {kind} of {amount:.4g} remains on this mesh. Widen them, "
            "refine the controlled boundary, or add an outflow."
        )


def _check_tangential(flow: DiscreteFlow) -> None:
    if not (tags := flow.boundary.slip):
        return
    ds, n = flow.boundary.ds(tags), flow.boundary.wall.normal
    for name in ("velocity", "adjoint_velocity"):
        field = getattr(flow.exact, name)
        through, size = (fd.assemble(f * ds) for f in (dot(field, n) ** 2, dot(field, field)))
        if (
            through
            > 1e-2 * size + 1e-20 * fd.assemble(dot(field, field) * flow.dx_data) / flow.extent
        ):
            raise InputError(f"exact.{name} passes through a slip wall")


def _check_mesh(flow: DiscreteFlow) -> None:
    corners = flow.maps.corners
    is_flat = ~(flow.maps.volumes > 1e-14 * cells.diameters(corners) ** corners.shape[2])
    refuse_at(flow.mesh, corners[is_flat].mean(axis=1), "the mesh has a cell with no volume")
    refuse_at(
        flow.mesh,
        corners[folded_cells(flow.maps)].mean(axis=1),
        "solve_adaptive can repair this mesh, but as it is, it has a folded cell",
    )
    if not parallel.total(flow.comm, flow.boundary.is_fixed):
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


def _shares_of_facets(mesh: cells.Mesh, groups: list[tuple[int, ...]]) -> list[Any]:
    """A factor for each group's integrals, by which every facet counts once, in the first."""
    if not overlap(mesh, [tag for tags in groups for tag in tags]):
        return [1] * len(groups)
    space = fd.FunctionSpace(mesh, "HDiv Trace", 0)
    areas, *counted = (
        fd.assemble(fd.TestFunction(space) * fd.ds(tags)).dat.data_ro
        for tags in ("everywhere", *groups)
    )
    shares, is_taken = [], np.zeros(len(areas), dtype=bool)
    for sums in counted:
        shares.append(fd.Function(space))
        shares[-1].dat.data_wo[:] = (~is_taken & (sums > 0)) * areas / np.where(sums > 0, sums, 1)
        is_taken |= sums > 0
    return shares


def _check_net_flux(flow: DiscreteFlow) -> None:
    n = FacetNormal(flow.mesh)
    inflows = flow.boundary.inflows
    shares = _shares_of_facets(flow.mesh, [tags for _, tags, _ in inflows])
    parts = [
        (share * velocity, facet_measure(flow.mesh, tags))
        for share, (_, tags, velocity) in zip(shares, inflows, strict=True)
    ]
    forms = [
        lambda chi: sum(chi * dot(g, n) * ds for g, ds in parts),
        lambda chi: sum(chi * abs(dot(g, n)) * ds for g, ds in parts),
        lambda chi: sum(chi * sqrt(inner(g, g)) * ds for g, ds in parts),
    ]
    net, through, speed = (
        parallel.total(flow.comm, row) for row in cells.integrate_by_cell(flow.mesh, forms)
    )
    scale = through + 1e-3 * speed
    if abs(net) <= NET_FLUX * scale:
        return
    names = ", ".join(repr(key) for key, _, _ in flow.boundary.inflows)
    imbalance = (
        f"the velocities on {names} have a net "
        f"{'inflow' if net < 0 else 'outflow'} of {abs(net):.4g}, and no boundary is an outflow"
    )
    if abs(net) > NET_FLUX_CURVED * scale or not _inflow_may_be_curved(flow):
        raise InputError(f"{imbalance}. Balance them, or add an outflow.")
    advice = "It is spread over the domain. Check that it comes from the curved inlet's polygon."
    parallel.log(flow.comm, logging.WARNING, f"{imbalance}. {advice}")


def _inflow_may_be_curved(flow: DiscreteFlow) -> bool:
    if not hasattr(flow.mesh, "netgen_mesh"):
        return False
    coordinates = flat_of(flow.mesh).coordinates
    for tag in (tag for _, tags, _ in flow.boundary.inflows for tag in tags):
        nodes = facet_nodes(coordinates.function_space(), tagged_facets(flow.mesh, [tag]))
        points = parallel.gather_all(flow.comm, coordinates.dat.data_ro_with_halos[nodes])
        # Only a straight side in 2D is certain to be meshed exactly.
        if np.linalg.matrix_rank(points - points[0], tol=1e-8 * flow.extent) > 1:
            return True
    return False


def _check_divergence_free(flow: DiscreteFlow) -> None:
    for name in ("velocity", "adjoint_velocity"):
        field = getattr(flow.exact, name)
        space = fd.VectorFunctionSpace(flow.mesh, "DG", 1, dim=2)
        gradient = grad(field)
        values = fd.Function(space).interpolate(
            fd.as_vector([div(field) ** 2, inner(gradient, gradient)])
        )
        divergence, size = (parallel.total(flow.comm, column) for column in values.dat.data_ro.T)
        if divergence > 1e-12 * size:
            raise InputError(f"exact.{name} is not divergence-free")


def _warn_of_jumps(flow: DiscreteFlow) -> None:
    places = sorted(map(tuple, flow.boundary.jumps))
    shown = ", ".join(map(format_point, places[:4]))
    more = f" and {len(places) - 4} more vertices" if len(places) > 4 else ""
    parallel.log(
        flow.comm,
        logging.WARNING,
        f"the boundary velocity jumps at {'the corners ' if len(places) > 1 else 'the corner '}"
        f"{shown}{more}. The flow is not in H¹ there, so the energy estimator cannot fall to zero, "
        "and its refinement stops there at a floor. A velocity that tapers off avoids this.",
    )
