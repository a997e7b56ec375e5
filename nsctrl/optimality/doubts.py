"""Warnings of what a problem allows, and its author may not have meant."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from ufl import dot, sqrt

from ..errors import format_point
from ..fem import cells
from ..fem.tags import facet_tags, names_of
from ..geometry.chart import chart_of
from ..problem.boundaries import FlowRate, is_measured
from ..problem.measured import MeasuredTarget, neighbour_distance, typical_speed
from .choices import VISCOSITY
from .discrete_flow import DiscreteFlow
from .discrete_problem import DiscreteProblem
from .profiles import flat_normal

# Measured points that span over so many times the mesh, or under such a part of it, are suspect.
LARGEST_DATA, SMALLEST_DATA = 8, 50
# Reynolds numbers over the distance between vectors.
STREAKS_FROM, SMOOTH_AT = 100, 20
# An inflow's net flux is above this share of its speed's integral. It may fall short by the second.
CARRIES_FLOW, SHORTFALL = 0.1, 2e-3


def doubts(discrete: DiscreteProblem) -> Iterator[str]:
    if len(discrete.flow.boundary.jumps) or discrete.infinite:
        yield about_jumps(discrete)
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
    if discrete.measurements is not None and discrete.body_force is not None:
        yield from _too_thin_a_fluid(discrete, discrete.measurements.data)
    for name, term in discrete.quantities.items():
        if term.target is not None and not term.weight:
            yield f"quantity {name!r} has a target and no weight, so it is only reported"


def _too_thin_a_fluid(discrete: DiscreteProblem, target: MeasuredTarget) -> Iterator[str]:
    """Viscosity alone carries what a vector says across the streamlines."""
    scale = typical_speed(target) * neighbour_distance(target)
    if scale > STREAKS_FROM * discrete.flow.viscosity and VISCOSITY not in discrete.chosen:
        reynolds = scale / discrete.flow.viscosity
        yield (
            f"the Reynolds number from one vector to the next is {reynolds:,.0f}, so the fit may "
            "fail, or show streaks that grow under refinement. For a turbulent mean flow, fit an "
            f"eddy viscosity, with viscosity = {{ guess = {scale / SMOOTH_AT:.1g} }}."
        )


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


def corners_in_words(vertices: np.ndarray) -> str:
    """Name the first few of these vertices."""
    places = sorted(set(map(tuple, vertices)))
    shown = ", ".join(map(format_point, places[:4]))
    more = f" and {len(places) - 4} more vertices" if len(places) > 4 else ""
    return f"the corner{'s' * (len(places) > 1)} {shown}{more}"


def about_jumps(discrete: DiscreteProblem) -> str:
    """Say where the boundary velocity jumps, what follows from that, and what mends it."""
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
    """Walls win at the rim of an inflow that does not taper off, so it delivers too little."""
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
