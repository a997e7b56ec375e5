"""Checks that a discretised problem has a solution, made once, before the first solve."""

import logging

import firedrake as fd
import numpy as np
from ufl import FacetNormal, div, dot, grad, inner, sqrt

from .. import parallel
from ..errors import InputError, format_point
from ..fem import cells
from ..fem.quadrature import facet_measure
from ..fem.sampling import refuse_at
from ..fem.tags import facet_nodes, tagged_facets
from ..geometry.chart import flat_of
from ..geometry.shape import folded_cells
from .discrete_flow import DiscreteFlow

# The net flux allowed, as a share of the flux in and out. A polygon that stands for a round
# inlet has less area than the circle, so a mesh that follows a geometry is allowed more.
NET_FLUX, NET_FLUX_CURVED = 2e-3, 5e-2


def check_solvable(flow: DiscreteFlow) -> None:
    _check_mesh(flow)
    if flow.boundary.inflows and not flow.boundary.open:
        _check_net_flux(flow)
    if flow.exact is not None:
        _check_divergence_free(flow)
    if len(flow.boundary.jumps):
        _warn_of_jumps(flow)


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
        raise InputError("every boundary is an outflow, so nothing holds the flow in place")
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


def locked_cells(space: cells.Space, is_fixed: np.ndarray) -> np.ndarray:
    """Cells around a vertex whose pressure no free velocity touches."""
    mesh = space.mesh()
    can_move = ~is_fixed[space.cell_node_map().values].all(axis=1)
    touched = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    per_vertex = np.repeat(can_move[:, None, None], mesh.geometric_dimension + 1, axis=2)
    touched.dat.data_wo[:] = cells.sum_over_cells(touched.function_space(), per_vertex)
    return (cells.cell_coefficients(touched) == 0).any(axis=(1, 2))


def _check_net_flux(flow: DiscreteFlow) -> None:
    n = FacetNormal(flow.mesh)
    parts = [
        (velocity, facet_measure(flow.mesh, tuple(tags)))
        for _, tags, velocity in flow.boundary.inflows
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
