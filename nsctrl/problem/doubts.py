"""Warnings about input that is allowed, but that its author may not have meant."""

from collections.abc import Iterator

import numpy as np

from .. import parallel
from ..errors import format_point
from ..fem import cells
from ..fem.facets import FacetNodes
from ..fem.tags import facet_tags, names_of
from ..flow.choices import VISCOSITY
from ..flow.discrete_flow import DiscreteFlow
from ..geometry.chart import chart_of
from ..measurements.measured import MeasuredTarget, neighbour_distance, typical_speed
from .discrete_problem import DiscreteProblem
from .jumps import about_jumps

# Measured points that span over so many times the mesh, or under such a part of it, are suspect.
LARGEST_DATA, SMALLEST_DATA = 8, 50
# Reynolds numbers over the distance between vectors: a fit shows streaks above the first, and the
# eddy viscosity that is suggested gives the second.
STREAKS_FROM, SMOOTH_AT = 100, 20


def doubts(discrete: DiscreteProblem) -> Iterator[str]:
    """Yield a warning for each feature of a problem that is allowed, but may be a mistake."""
    if len(discrete.flow.boundary.jumps) or discrete.infinite:
        yield about_jumps(discrete)
    if discrete.flow.boundary.is_rounded and chart_of(discrete.flow.mesh) is None:
        yield (
            "a slip wall has straight facets that turn gently, and is taken as curved. Refinement "
            "sharpens it into the polygon, along which the flow differs. If the wall is curved, "
            "give its geometry, or a second-order mesh."
        )
    yield from _ignored_facets(discrete.flow.mesh)
    yield from _inlets_without_a_value(discrete.flow)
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


def _inlets_without_a_value(flow: DiscreteFlow) -> Iterator[str]:
    """Yield a warning for each inlet at which a convected scalar has no value and no transfer."""
    boundary = flow.boundary
    for key, tags, _ in boundary.inflows if flow.exact is None and flow.scalars else ():
        facets = FacetNodes(flow.V, tags)
        inward = facets.inward(boundary.as_function(boundary.velocity))
        rate, area = (
            parallel.total(flow.comm, facets.weights(flow.coordinates) * f) for f in (inward, 1)
        )
        for name, scalar in flow.scalars.items():
            held = {tag for part in scalar.given + scalar.transfers for tag in part.tags}
            # Otherwise diffusion rules there, as on a wall.
            if rate * flow.scales.depth > area * scalar.scalar.diffusivity and not held & set(tags):
                yield (
                    f"fluid enters by {key!r}, and scalar {name!r} has no value there, so what it "
                    f"brings is left to diffusion. Give scalar.{name}.boundary.{key} a value."
                )


def _too_thin_a_fluid(discrete: DiscreteProblem, target: MeasuredTarget) -> Iterator[str]:
    """Yield a warning if the Reynolds number between neighbouring vectors is too high for a fit.

    Viscosity alone carries what a vector says across the streamlines.
    """
    scale = typical_speed(target) * neighbour_distance(target)
    if scale > STREAKS_FROM * discrete.flow.viscosity and VISCOSITY not in discrete.chosen:
        reynolds = scale / discrete.flow.viscosity
        yield (
            f"the Reynolds number from one vector to the next is {reynolds:,.0f}, so the fit may "
            "fail, or show streaks that grow under refinement. For a turbulent mean flow, fit an "
            f"eddy viscosity, with viscosity = {{ guess = {scale / SMOOTH_AT:.1g} }}."
        )


def _ignored_facets(mesh: cells.Mesh) -> Iterator[str]:
    """Yield a warning if tagged facets lie inside the domain, where they are no wall."""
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
