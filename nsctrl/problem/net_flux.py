"""The compatibility condition of a closed domain: the net flux through its boundary is zero."""

import logging

import firedrake as fd
import numpy as np
from ufl import as_ufl, dot, inner, sqrt
from ufl.core.expr import Expr

from .. import parallel
from ..errors import InputError
from ..fem import cells
from ..fem.tags import facet_nodes, overlap, tagged_facets
from ..flow.discrete_flow import DiscreteFlow
from ..geometry.chart import flat_of
from .discrete_problem import DiscreteProblem
from .parameters import Parameters

# The net flux allowed, as a share of the flux in and out. A polygon that stands for a round
# inlet has less area than the circle, so a mesh that follows a geometry is allowed more.
NET_FLUX, NET_FLUX_CURVED = 2e-3, 5e-2


def check_net_flux(discrete: DiscreteProblem) -> None:
    """Raise InputError if the net flux into a closed domain is not zero, and cannot be made so."""
    flow, parameters = discrete.flow, discrete.parameters
    if parameters.fluxes is not None:
        _check_controls_can_balance(parameters, parameters.fluxes)
    elif flow.boundary.inflows and flow.boundary.is_closed:
        _check_velocities_balance(flow)


def is_balanced_without_control(parameters: Parameters) -> bool:
    """Return whether the flow exists with zero controls, as far as the net flux decides.

    It does not if the prescribed velocities leave it to the controls to balance the flux.
    """
    if parameters.fluxes is None:
        return True
    return abs(parameters.given_flux) <= NET_FLUX_CURVED * _flux_in_and_out(parameters.flow)


def _flux_in_and_out(flow: DiscreteFlow) -> float:
    """Return the sum of the prescribed inflows and outflows, both counted as positive."""
    return parallel.total(flow.comm, np.abs(flow.boundary.flux * flow.boundary.velocity.ravel()))


def _check_controls_can_balance(parameters: Parameters, fluxes: np.ndarray) -> None:
    """Raise InputError if no controls within their bounds make the net flux zero."""
    carries, given = fluxes != 0, parameters.given_flux
    ends = fluxes[carries] * np.array([parameters.lower, parameters.upper])[:, carries]
    least, most = given + ends.min(axis=0).sum(), given + ends.max(axis=0).sum()
    if max(least, -most) > 1e-12 * _flux_in_and_out(parameters.flow):
        kind, amount = ("outflow", least) if least > 0 else ("inflow", -most)
        raise InputError(
            f"no boundary is an outflow, so the controls must keep the net flux zero, and within "
            f"their bounds a net {kind} of {amount:.4g} remains on this mesh. Widen them, "
            "refine the controlled boundary, or add an outflow."
        )


def _shares_of_facets(mesh: cells.Mesh, groups: list[tuple[int, ...]]) -> list[Expr]:
    """Return a factor for the integrand on each group of tags, so that every facet counts once.

    A facet that is in several groups counts in the first.
    """
    if not overlap(mesh, [tag for tags in groups for tag in tags]):
        return [as_ufl(1)] * len(groups)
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


def _check_velocities_balance(flow: DiscreteFlow) -> None:
    """Raise InputError if the prescribed velocities have a net flux.

    Only warn if it is small enough to come from the polygon of a curved inlet.
    """
    n = flow.boundary.normal
    inflows = flow.boundary.inflows
    shares = _shares_of_facets(flow.mesh, [tags for _, tags, _ in inflows])
    parts = [
        (share * velocity, flow.boundary.ds(tags))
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
    """Return whether a velocity is prescribed on a boundary that may be curved."""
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
