"""The warning about a discontinuous boundary velocity: where it jumps, and what mends it."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from ufl import dot, sqrt

from ..errors import format_point
from ..flow.discrete_flow import DiscreteFlow
from ..flow.profiles import flat_normal
from ..model.boundaries import FlowRate, is_measured
from .discrete_problem import DiscreteProblem

# A boundary is an inlet if its net flux is above the first share of its speed's integral. Its
# discrete flux is reported if that differs from the stated one by more than the second share.
CARRIES_FLOW, SHORTFALL = 0.1, 2e-3


def corners_in_words(vertices: np.ndarray) -> str:
    """Return text such as "the corners (0, 0), (0, 1)", which names up to four of the vertices."""
    places = sorted(set(map(tuple, vertices)))
    shown = ", ".join(map(format_point, places[:4]))
    more = f" and {len(places) - 4} more vertices" if len(places) > 4 else ""
    return f"the corner{'s' * (len(places) > 1)} {shown}{more}"


def about_jumps(discrete: DiscreteProblem) -> str:
    """Return the warning on where the boundary velocity jumps, what follows, and the cure."""
    flow, infinite = discrete.flow, discrete.infinite
    places = corners_in_words(np.concatenate([flow.boundary.jumps, *infinite.values()]))
    sentences = [
        f"the boundary velocity jumps at {places}. The flow is not in H¹ there, so the energy "
        "estimator cannot fall to zero, and its refinement stops there at a floor."
    ]
    sentences += [
        f"The quantity {column.removeprefix('quantity_')!r} has no finite value, since the stress "
        "grows as one over the distance from there."
        for column in infinite
        if column != "cost"
    ]
    return " ".join(sentences + (list(_plugs(flow)) or ["A velocity that tapers off avoids this."]))


def _plugs(flow: DiscreteFlow) -> Iterator[str]:
    """Yield advice on each inflow whose velocity does not fall to zero at the walls.

    The wall's value wins at the rim, so such an inflow delivers less than its velocity says.
    """
    boundary = flow.boundary
    for key, tags, velocity in boundary.inflows:
        jumps_here = boundary.jump[boundary.nodes_on(tags)[: len(boundary.jump)]].any()
        if not flow.comm.allreduce(jumps_here) or is_measured(boundary.conditions[key]):
            continue
        if isinstance(condition := boundary.conditions[key], FlowRate):
            if condition.profile == "uniform":
                yield f"boundary.{key}.profile = 'developed' avoids this."
            continue
        ds, n, meshed = boundary.ds(tags), boundary.normal, boundary.as_function(boundary.velocity)
        stated, delivered = (-fd.assemble(dot(y, n) * ds) for y in (velocity, meshed))
        if abs(stated) < CARRIES_FLOW * fd.assemble(sqrt(dot(velocity, velocity)) * ds):
            continue
        if abs(delivered - stated) > SHORTFALL * abs(stated):
            yield (
                f"On this mesh, {abs(delivered):.3g} crosses {key!r} in unit time, where its "
                f"velocity says {abs(stated):.3g}."
            )
        profile = (
            ", profile = 'uniform' for the exact volume"
            if flat_normal(flow.V, tags) is None
            else ""
        )
        yield f"Give boundary.{key}.flow_rate = {stated:.4g}{profile} in place of its velocity."
