"""Boundary control: a bounded field g that is added to a boundary's velocity or traction."""

import re
from dataclasses import replace

import firedrake as fd
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl import FacetNormal, dot, grad, inner, max_value, min_value
from ufl.core.expr import Expr

from .. import parallel
from ..errors import AUTO, InputError
from ..fem import cells, dirichlet
from ..fem.facets import FacetNodes, OnFacets, common, nodal_normals
from ..fem.internals import global_nodes
from ..fem.tags import boundary_tags, tagged_facets
from ..fem.trace_space import TraceSpace
from ..flow.discrete_flow import DiscreteFlow
from ..flow.guess import Guess
from ..flow.loads import load_of
from ..model.boundaries import BoundaryControl
from ..physics.state import Form
from ..physics.surfaces import tangential_projector
from ..settings import NotGiven
from .body_force.law import UNBOUNDED
from .control import Adjoint, Gap, ParametrisedControl, Profile


def field_name(key: str | int) -> str:
    """Return the name under which the control on the boundary with this name or tag is stored.

    A character other than an ASCII letter, a digit or an underscore is spelt by its code.
    """
    plain = re.sub(r"[^A-Za-z0-9_]", lambda match: f"-{ord(match[0]):x}-", str(key))
    return f"boundary_control_{plain}"


class DiscreteBoundaryControl(ParametrisedControl):
    """A boundary control g on one mesh, whose parameters are its Bernstein coefficients.

    It has the velocity's degree. It is added to the traction of an open boundary, and otherwise to
    the velocity. There it is zero where its boundary meets another with a prescribed velocity.
    """

    def __init__(self, key: str | int, control: BoundaryControl, flow: DiscreteFlow) -> None:
        self.key, self.control, self.flow = key, control, flow
        self.description = f"the control on boundary {key!r}"
        mesh, degree, self.tags = (
            flow.mesh,
            flow.settings.degree,
            tuple(boundary_tags(flow.mesh, key)),
        )
        self._is_open, self._components = self.tags[0] in flow.boundary.open, len(control.lower)
        self.freed = () if self._is_open else self.tags
        zero_on = ~tagged_facets(mesh, [*self.tags, *flow.boundary.free]) & (not self._is_open)
        self.trace = trace = TraceSpace(mesh, degree, self.tags, zero_on)
        if not trace.size:
            raise InputError(f"{self.description} has no free node. Refine the mesh.")
        self.unknowns = trace.size * self._components
        self.lower, self.upper = (np.tile(b, trace.size) for b in (control.lower, control.upper))
        self._space = trace.lagrange if self._components == 1 else flow.V
        self._ds = flow.boundary.ds_exact(self.tags)

        if control.alpha == AUTO and isinstance(control.smoothing, NotGiven):
            # Without smoothing, a spike that costs nothing would fit each vector on the boundary.
            self.control = control = replace(control, smoothing=self._width() / 4)
        trial, test = fd.TrialFunction(trace.bernstein), fd.TestFunction(trace.bernstein)
        self._mass = norm = trace.matrix(trial * test * self._ds)
        if control.smoothing:
            norm = norm + trace.matrix(self._smoothing(trial, test) * self._ds)
        self.norm_matrix = sparse.csr_array(sparse.kron(norm, np.eye(self._components)))
        self.shares = np.repeat(self._mass.sum(axis=1), self._components)
        if control.alpha == AUTO:
            self.alpha_key = f"boundary.{key}.control.alpha"
        self.set_alpha(1.0 if self.alpha_key else control.alpha)
        self._to_vector = self._vectors_at_nodes()
        acting = (self._traction_load() if self._is_open else self._to_vector).copy()
        acting.resize(flow.unknowns.size, self.unknowns)
        nothing = sparse.csr_array(acting.shape)
        self.lifting, self.load = (nothing, acting) if self._is_open else (acting, nothing)

    def _width(self) -> float:
        """Return the diagonal of the bounding box of the boundary's nodes. Collective."""
        places = dirichlet.node_coordinates(self.flow.V)
        places = places[self.flow.boundary.nodes_on(self.tags)[: len(places)]]
        return float(np.linalg.norm(np.ptp(parallel.gather_all(self.flow.comm, places), axis=0)))

    def set_alpha(self, alpha: float) -> None:
        self.control = replace(self.control, alpha=alpha)
        self.penalty_matrix = alpha * self.norm_matrix

    def alpha_of_first_effect(self, weight: float, speed: float) -> float:
        flow, area = self.flow, self._mass.sum()
        response = flow.mobility(speed) * area / flow.volume if self._is_open else 1.0
        return float(weight / area * response**2)

    def _smoothing(self, g: Expr, h: Expr) -> Expr:
        """Return the smoothing penalty's integrand: a scaled product of surface gradients."""
        along = tangential_projector(FacetNormal(self.flow.mesh))
        return fd.Constant(self.control.smoothing**2) * inner(dot(grad(g), along), grad(h))

    def _vectors_at_nodes(self) -> sparse.csr_array:
        """Return the matrix from the control's coefficients to its vectors at velocity nodes.

        It also sets `_factor`, with which `_vector` does the same on pyadjoint's tape.
        """
        flow, to_nodes = self.flow, self.trace.to_nodes
        is_reached = np.diff(to_nodes.indptr) > 0
        if self._components > 1:
            self._factor = fd.Function(self.trace.lagrange)
            self._factor.dat.data_wo[:] = is_reached
            return sparse.csr_array(sparse.kron(to_nodes, np.eye(self._components)))
        self._factor = nodal_normals(flow.V, self.tags)
        self._factor.dat.data[:] *= is_reached[:, None]
        repeated = sparse.kron(to_nodes, np.ones((flow.V.block_size, 1)))
        return sparse.csr_array(sparse.diags_array(self._factor.dat.data_ro.ravel()) @ repeated)

    def _traction_load(self) -> sparse.csr_array:
        """Return the matrix from a traction control's coefficients to its momentum load."""
        flow, space = self.flow, self.trace.lagrange
        form = fd.TrialFunction(space) * fd.TestFunction(space) * self._ds
        starts, columns, values = fd.assemble(form, mat_type="aij").petscmat.getValuesCSR()
        mass = sparse.csr_array((values, columns, starts), (len(starts) - 1, space.dim()))
        mass.eliminate_zeros()
        # The rows of all ranks, of which few hold anything.
        entries, first = self._to_vector.tocoo(), global_nodes(space)[:1].sum() * flow.V.block_size
        rows, columns, values = (
            parallel.gather_all(flow.comm, array)
            for array in (entries.row + first, entries.col, entries.data)
        )
        whole = sparse.csr_array((values, (rows, columns)), (flow.V.dim(), self.unknowns))
        return sparse.csr_array(sparse.kron(mass, sparse.eye_array(flow.V.block_size)) @ whole)

    def _by_node(self, parameters: np.ndarray) -> np.ndarray:
        return parameters.reshape(-1, self._components)

    def value(self, parameters: np.ndarray) -> fd.Function:
        field = fd.Function(self._space, name=field_name(self.key))
        values = self.trace.to_nodes @ self._by_node(parameters)
        field.dat.data_wo[:] = values.reshape(len(values), *field.ufl_shape)
        return field

    def parameters(self, value: fd.Function) -> np.ndarray:
        if value.function_space() != self._space:
            value = fd.Function(self._space).interpolate(value)
        return self.trace.from_nodes(value.dat.data_ro).ravel()

    def zero(self) -> fd.Function:
        return self.taped(np.zeros(self.unknowns))

    def taped(self, parameters: np.ndarray) -> fd.Function:
        space = self.trace.bernstein
        if self._components > 1:
            space = fd.VectorFunctionSpace(
                self.flow.mesh, space.ufl_element(), dim=self._components
            )
        field = self.trace.scattered(self._by_node(parameters), space)
        field.rename(field_name(self.key))
        return field

    def from_dual(self, dual: fd.Cofunction) -> np.ndarray:
        return self.trace.gathered(dual.dat.data_ro).ravel()

    def guessed(self, guess: Guess) -> np.ndarray:
        field = guess.boundary_controls.get(str(self.key))
        if field is None or field.ufl_shape != self._space.value_shape:
            return np.zeros(self.unknowns)
        return self.parameters(field)

    def sample(self, phase: float) -> np.ndarray:
        places = dirichlet.node_coordinates(self.flow.V) - cells.bounding_box(self.flow.mesh)[0]
        angles = 4 * places.sum(axis=1, keepdims=True) / self.flow.extent
        values = 1.3 + np.sin(angles + 3 * phase * np.arange(1, self._components + 1))
        return self.trace.from_nodes(values).ravel()

    def penalty(self, value: Expr) -> fd.Form:
        density = inner(value, value)
        if self.control.smoothing:
            density += self._smoothing(value, value)
        return fd.Constant(self.control.alpha / 2) * density * self._ds

    def _vector(self, value: Expr) -> fd.Function:
        """Return the control as a vector field in the velocity's space, zero off its boundary."""
        return fd.assemble(fd.interpolate(value * self._factor, self.flow.V))

    def lifted(self, value: Expr) -> fd.Function | None:
        return None if self._is_open else self._vector(value)

    def tractions(self, value: Expr) -> list[OnFacets]:
        return [OnFacets(self.tags, self._vector(value))] if self._is_open else []

    def work(self, value: Expr, v: Expr) -> Form:
        return sum(inner(traction, v) * self._ds for _, traction in self.tractions(value))

    def prescribed(self, value: Expr) -> list[OnFacets]:
        return [] if self._is_open else [OnFacets(self.tags, self._vector(value))]

    def traction_gradient(self, weight: OnFacets) -> np.ndarray:
        if not (self._is_open and (shared := common(self.tags, weight.tags))):
            return np.zeros(self.unknowns)
        moments = load_of(self.flow, None, [OnFacets(shared, weight.value)])
        return self.flow.comm.allreduce(self._to_vector.T @ moments[: self._to_vector.shape[0]])

    def carries_flux(self) -> bool:
        return not self._is_open

    def jumps(self) -> np.ndarray:
        if self._is_open or self.control.smoothing:
            return super().jumps()
        return dirichlet.vertices_among(self.flow.V, self.flow.boundary.rim(self.tags))

    def gap(self, value: Expr, adjoint: Adjoint) -> Gap | None:
        """Return the projected gradient's square ‖g − Π(g − τ·gradient)‖² on each cell, or None.

        Π clips to the bounds, and τ is the inverse of the penalty at the cell's scale. The result
        is None if the gradient is missing or zero.
        """
        control, flow = self.control, self.flow
        if adjoint.gradient is None or not adjoint.gradient.any():
            return None
        density = self.value(splu(self._mass.tocsc()).solve(self._by_node(adjoint.gradient)))
        roughness = fd.Constant(flow.settings.degree * control.smoothing) / flow.diameters
        g, moved = value, value - density / (fd.Constant(control.alpha) * (1 + roughness**2))
        pairs = zip(g, moved, strict=True) if g.ufl_shape else [(g, moved)]
        bounds = np.clip([control.lower, control.upper], -UNBOUNDED, UNBOUNDED).T
        square = sum(
            (old - min_value(max_value(new, fd.Constant(lower)), fd.Constant(upper))) ** 2
            for (old, new), (lower, upper) in zip(pairs, bounds, strict=True)
        )
        ds = flow.boundary.ds(self.tags)
        squares, sizes = cells.integrate_by_cell(
            flow.mesh, [lambda chi: chi * square * ds, lambda chi: chi * inner(g, g) * ds]
        )
        size = parallel.total(flow.comm, sizes)
        return Gap(squares, squares / size if size else np.zeros_like(squares))

    def beyond_lower_degree(self, parameters: np.ndarray) -> np.ndarray:
        field = self.value(parameters)
        return self.parameters(cells.set_cell_coefficients(field, cells.beyond_lower_degree(field)))

    def by_cell(self, parts: np.ndarray) -> np.ndarray:
        facets = FacetNodes(self.trace.bernstein, self.tags)
        shares = self.trace.scattered(self._by_node(parts).sum(axis=1), facets.space)
        shares.dat.data[:] /= facets.summed(np.ones((*facets.nodes.shape, 1)))[:, 0].clip(1)
        by_facet = shares.dat.data_ro_with_halos[facets.nodes].sum(axis=1)
        return np.bincount(facets.cells, by_facet, self.flow.mesh.cell_set.size)

    def fields(self, value: Expr, space: cells.Space) -> dict[str, fd.Function]:
        return {field_name(self.key): value}

    def profile(self) -> Profile:
        kind = "traction" if self._is_open else "velocity"
        bounds = {*self.control.lower, *self.control.upper} - {-np.inf, np.inf}
        title = f"Control on {self.key}: added {kind}"
        return Profile(title, field_name(self.key), self.tags, tuple(sorted(bounds)))
