"""A transported scalar's boundary conditions and source on one mesh."""

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..fem import dirichlet
from ..fem.cells import Space
from ..fem.facets import OnFacets, Tags
from ..fem.tags import boundary_tags, tagged_facets
from ..model.scalars import Scalar
from ..physics.written import Law
from .spaces import FlowSpaces


class DiscreteScalar:
    """One transported scalar's diffusivity, source and boundary conditions on one mesh.

    Attributes:
        fixed: The tags with a Dirichlet condition. It is None for a manufactured scalar, which
            has one on the whole boundary.
        is_fixed: A mask of the Dirichlet facets.
        given: The Dirichlet values in UFL.
        values: The Dirichlet values at the nodes that this rank owns.
        jumps: The coordinates of the vertices at which the Dirichlet values jump.
        fluxes: The part of the inward flux that does not depend on the scalar, in UFL.
        transfers: The transfer coefficients of the Robin conditions, in UFL.
        ambients: The ambient and the Dirichlet values at their owned nodes, for the scales.
        inflows: The given fluxes at their owned nodes, for the scales.
    """

    def __init__(self, name: str, scalar: Scalar, spaces: FlowSpaces, exact: Expr | None) -> None:
        self.name, self.scalar, self._spaces, mesh = name, scalar, spaces, spaces.mesh
        self.diffusivity = fd.Constant(scalar.diffusivity)
        self.given: list[OnFacets] = []
        self.fluxes: list[OnFacets] = []
        self.transfers: list[OnFacets] = []
        self.ambients: list[np.ndarray] = []
        self.inflows: list[np.ndarray] = []
        parts: list[tuple[str, Tags, Expr]] = []
        for key, condition in scalar.boundaries.items():
            tags, place = tuple(boundary_tags(mesh, key)), f"of {name!r} on boundary {key!r}"
            if condition.value is not None:
                self.given.append(OnFacets(tags, condition.value))
                parts.append((f"the value {place}", tags, condition.value))
            if condition.flux is not None:
                self.inflows.append(self.at_nodes(f"the flux {place}", tags, condition.flux))
                self.fluxes.append(OnFacets(tags, condition.flux))
            if condition.transfer is not None:
                ambient = fd.Constant(0.0) if condition.ambient is None else condition.ambient
                self.at_nodes(f"the transfer {place}", tags, condition.transfer)
                self.ambients.append(self.at_nodes(f"the ambient {place}", tags, ambient))
                self.transfers.append(OnFacets(tags, condition.transfer))
                self.fluxes.append(OnFacets(tags, condition.transfer * ambient))
        self.fixed: Tags | None = tuple(sorted(tag for part in self.given for tag in part.tags))
        self.is_fixed = ~tagged_facets(mesh, spaces.coordinates.axis)
        if exact is None:
            self.is_fixed &= tagged_facets(mesh, self.fixed)
            self.values, jump = dirichlet.boundary_values(spaces.S, parts, self.is_fixed)
        else:
            self.fixed, self.values = None, self.prescribed(f"exact.scalars.{name}", exact)
            jump = 0 * self.values
        self.jumps = dirichlet.vertices_among(spaces.S, np.asarray(jump.any(axis=1)))
        self.ambients.append(self.values[self.nodes_on(self.is_fixed), 0])
        # A source that depends on the state is a term of the equations.
        self.source = fd.Constant(0.0) if isinstance(scalar.source, Law) else scalar.source

    def nodes_on(self, facets: np.ndarray) -> np.ndarray:
        """Return a mask of the owned nodes that lie on the facets of the mask `facets`."""
        space = self._spaces.S
        return dirichlet.nodes_on(space, facets)[: space.node_set.size]

    def at_nodes(self, name: str, tags: Tags, datum: Expr) -> np.ndarray:
        """Return an expression's values at the owned nodes on these tags.

        Raise InputError, with `name` in its message, if one is not finite.
        """
        nodes = self.nodes_on(tagged_facets(self._spaces.mesh, tags))
        return dirichlet.values_on(name, datum, self._spaces.S, nodes)[nodes, 0]

    def prescribed(self, name: str, field: Expr) -> np.ndarray:
        """Return an expression's values at the scalar's Dirichlet nodes, and zero at the others."""
        return dirichlet.values_on(name, field, self._spaces.S, self.nodes_on(self.is_fixed))

    def rim(self, tags: Tags) -> np.ndarray:
        """Return a mask of a scalar's owned nodes where these tags meet other Dirichlet facets."""
        ours = tagged_facets(self._spaces.mesh, tags)
        return self.nodes_on(ours) & self.nodes_on(self.is_fixed & ~ours)

    def fixing(self, space: Space, value: Expr | int = 0, also: Tags = ()) -> fd.DirichletBC:
        """Return the scalar's Dirichlet condition on `space`, extended to the tags in `also`."""
        axis = self._spaces.coordinates.axis
        if self.fixed is None:
            return dirichlet.EverywhereBut(space, value, axis)
        return dirichlet.OnTags(space, value, (*self.fixed, *also, *axis))
