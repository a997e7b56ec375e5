"""Mirror planes, and the boundary conditions of perturbations that are odd about them.

An even perturbation slips along a plane, as the flow does. An odd one crosses it at a right angle,
and has no pressure and no scalar there. A `Parity` lists the planes about which a perturbation is
odd.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..fem.facets import Tags
from ..fem.planes import could_mirror, planes_among
from ..fem.tags import boundary_tags
from ..flow.discrete_flow import DiscreteFlow
from ..model.boundaries import Condition, Outflow, Pressure, Slip, Symmetry, is_developed, tags_of


class Mirror(NamedTuple):
    """A mirror plane: its facets' tags, and the names or tags of the boundaries that lie in it."""

    tags: Tags
    keys: tuple[str | int, ...]


Parity = tuple[Mirror, ...]


def _mirrors_among(flow: DiscreteFlow, tags: Tags) -> list[Mirror]:
    """Group boundary tags into mirror planes, and leave out those that lie in no such plane."""
    owners = {tag: key for key in flow.boundary.conditions for tag in boundary_tags(flow.mesh, key)}
    return [
        Mirror(plane, tuple(dict.fromkeys(owners[tag] for tag in plane)))
        for plane in planes_among(flow.coordinates, tags)
        if plane
    ]


def parities(flow: DiscreteFlow) -> list[Parity]:
    """Return every subset of a flow's mirror planes: those about which an eigenmode can be odd."""
    mirrors = _mirrors_among(flow, tags_of(flow.mesh, flow.boundary.conditions, Symmetry))
    return [odd for count in range(len(mirrors) + 1) for odd in combinations(mirrors, count)]


def untested_mirrors(flow: DiscreteFlow) -> list[str | int]:
    """Return the slip walls that could be mirror planes, but are not declared as `Symmetry`."""
    slipping = [key for key, kind in flow.boundary.conditions.items() if type(kind) is Slip]
    return [key for key in slipping if could_mirror(flow.coordinates, key)]


def keys_of(parity: Sequence[Mirror]) -> tuple[str | int, ...]:
    """Return the names or tags of the boundaries that lie in these mirror planes."""
    return tuple(dict.fromkeys(key for mirror in parity for key in mirror.keys))


def crossing(flow: DiscreteFlow, odd: Tags) -> DiscreteFlow:
    """Return a flow with the boundary conditions of perturbations that are odd about some planes.

    The planes' facets have the tags `odd`, and become open.
    """
    boundary, conditions = flow.boundary, dict[str | int, Condition]()
    conditions |= dict.fromkeys((tag for tag in boundary.slip if tag not in odd), Slip())
    conditions |= dict.fromkeys(boundary.open + odd, Outflow())
    on_planes = boundary.nodes_on(odd)
    for key, condition in boundary.conditions.items():
        if is_developed(condition):
            is_on_it = boundary.nodes_on(boundary_tags(flow.mesh, key))
            # A section that a plane halves has an even profile.
            if not flow.comm.allreduce(np.any(is_on_it & on_planes)):
                conditions[key] = Pressure(fd.Constant(0.0), developed=True)
    return flow.crossed(conditions, odd)
