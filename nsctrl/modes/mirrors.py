"""Mirror planes, and the flows whose boundary conditions are those of each parity.

An even perturbation slips along a plane, as the flow does. An odd one crosses it at a right angle,
and has no pressure and no scalar there.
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
    """One plane: its facets' tags, and the boundaries that have a part in it."""

    tags: Tags
    keys: tuple[str | int, ...]


Parity = tuple[Mirror, ...]


def _mirrors_among(flow: DiscreteFlow, tags: Tags) -> list[Mirror]:
    owners = {tag: key for key in flow.boundary.conditions for tag in boundary_tags(flow.mesh, key)}
    return [
        Mirror(plane, tuple(dict.fromkeys(owners[tag] for tag in plane)))
        for plane in planes_among(flow.coordinates, tags)
        if plane
    ]


def parities(flow: DiscreteFlow) -> list[Parity]:
    """Return each set of mirror planes about which a perturbation can be odd."""
    mirrors = _mirrors_among(flow, tags_of(flow.mesh, flow.boundary.conditions, Symmetry))
    return [odd for count in range(len(mirrors) + 1) for odd in combinations(mirrors, count)]


def untested_mirrors(flow: DiscreteFlow) -> list[str | int]:
    """Return the slip walls that could be mirror planes, and are not said to be."""
    slipping = [key for key, kind in flow.boundary.conditions.items() if type(kind) is Slip]
    return [key for key in slipping if could_mirror(flow.coordinates, key)]


def keys_of(parity: Sequence[Mirror]) -> tuple[str | int, ...]:
    """Return the boundaries that lie in these planes."""
    return tuple(dict.fromkeys(key for mirror in parity for key in mirror.keys))


def crossing(flow: DiscreteFlow, odd: Tags) -> DiscreteFlow:
    """Return the same flow, but for which the `odd` facets are open."""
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
