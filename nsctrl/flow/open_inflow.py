"""The diagnosis of fluid that enters by an open boundary, whose condition suits an outflow."""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from .. import parallel
from ..errors import format_point
from ..fem.facets import FacetNodes, Tags
from ..fem.tags import boundary_tags, tagged_facets
from ..model.boundaries import Outflow, control_on, is_open
from .discrete_flow import DiscreteFlow
from .profiles import flat_normal

# An inflow below this share of all that enters is not reported.
NOTICEABLE = 0.005
# A boundary through which less than this share of its inflow leaves again is an inlet.
INLET = 0.1
# A flow that crosses the boundary at less than this share of its top speed is at rest there.
AT_REST = 1e-6


class OpenInflow(NamedTuple):
    """An open boundary by which fluid enters.

    `key` is its name or tag, and it `is_inlet` if little leaves by it. `sentence` tells the user
    how much enters, and what to do.
    """

    key: str | int
    tags: Tags
    is_inlet: bool
    sentence: str


def open_inflows(flow: DiscreteFlow, velocity: fd.Function) -> list[OpenInflow]:
    """Return the open boundaries by which a noticeable share of the fluid enters. Collective.

    Those with a control are left out, since a control is meant to let fluid in.
    """
    conditions, comm = flow.boundary.conditions, flow.comm
    keys = [key for key, c in conditions.items() if is_open(c) and control_on(c) is None]
    if not keys:
        return []
    facets = FacetNodes(flow.V, ~tagged_facets(flow.mesh, flow.boundary.slip))
    weights, inward = facets.weights(flow.coordinates), facets.inward(velocity)
    entering, leaving = ((weights * (sign * inward).clip(0)).sum(axis=1) for sign in (1, -1))
    total, top = (
        parallel.total(comm, entering),
        parallel.largest(comm, np.abs(velocity.dat.data_ro)),
    )
    if total <= AT_REST * top * parallel.total(comm, weights):
        return []
    found, centres = [], facets.corners().mean(axis=1)
    for key in keys:
        tags = tuple(boundary_tags(flow.mesh, key))
        on_it = tagged_facets(flow.mesh, tags)[facets.numbers]
        enters, leaves = (parallel.total(comm, part[on_it]) for part in (entering, leaving))
        if enters > NOTICEABLE * total:
            place = comm.allreduce(entering[on_it] @ centres[on_it]) / enters
            share = "all" if enters > 0.995 * total else f"{100 * enters / total:.2g}%"
            sentence = (
                f"{share} of the flow enters by the open boundary {key!r}, around "
                f"{format_point(float(f'{x:.3g}') for x in place)}. "
            )
            is_inlet = leaves < INLET * enters
            found.append(
                OpenInflow(key, tags, is_inlet, sentence + _remedy(flow, key, tags, is_inlet))
            )
    return found


def _remedy(flow: DiscreteFlow, key: str | int, tags: Tags, is_inlet: bool) -> str:
    """Return the advice to a user whose flow enters by this open boundary."""
    if not is_inlet:
        return (
            "It cuts through an eddy, so the answer depends on where it lies. Move it further "
            "downstream, in mesh.outline or the geometry."
        )
    cause = "Its condition leaves the profile free, and feeds energy into the flow."
    if flat_normal(flow.V, tags) is None:
        return f"{cause} If you know the inflow there, give boundary.{key}.velocity."
    is_outflow = isinstance(flow.boundary.conditions[key], Outflow)
    pressure = ", with pressure = 0 in place of outflow" * is_outflow
    return f"{cause} For an inlet, set boundary.{key}.developed = true{pressure}."


def blame(flow: DiscreteFlow, velocity: fd.Function) -> str:
    """Return sentences that name inflow by open boundaries as a cause of a failure, or ''."""
    return "".join(
        f" {'The likely' if inflow.is_inlet else 'A possible'} cause is that {inflow.sentence}"
        for inflow in open_inflows(flow, velocity)
    )
