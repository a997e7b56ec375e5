"""The uniform and the developed velocity profile that carry a flow rate through a boundary."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl import FacetNormal, dot, grad, inner
from ufl.core.expr import Expr

from .. import parallel
from ..errors import InputError
from ..fem.cells import Space
from ..fem.coordinates import Coordinates
from ..fem.facets import FacetNodes, Tags, nodal_normals
from ..fem.internals import global_nodes
from ..physics.surfaces import tangential_projector

# A flat boundary's normals differ by less than this.
FLAT = 1e-4
# A developed profile is iterated to the relative change TOLERANCE. Newton's method takes over from
# Picard's once the change is below NEWTON_FROM.
TOLERANCE, NEWTON_FROM, MAX_STEPS = 1e-10, 1e-3, 200
# The damping of a Picard step. A full one overshoots in a fluid that thickens with shear.
FROZEN_SHARE = 0.7


def flat_normal(space: Space, tags: Tags) -> np.ndarray | None:
    """Return the outward normal of the tagged facets, or None if they are not flat. Collective."""
    normals = FacetNodes(space, tags).normals().reshape(-1, space.mesh().geometric_dimension)
    mean = space.comm.allreduce(normals.sum(axis=0)) / space.comm.allreduce(len(normals))
    return mean if parallel.largest(space.comm, np.abs(normals - mean)) < FLAT else None


class CrossSection:
    """A part of the boundary that a flow crosses, and the velocity profiles on it.

    Its arrays have a row for each velocity node that this rank owns.

    Args:
        name: What messages call it.
        space: The velocity's space.
        coordinates: The flow's coordinates.
        tags: Its facets' tags.
        on_it: A mask of its nodes.
        rim: A mask of the nodes that it shares with a wall or another inflow.
        viscosity: A function that gives the viscosity from a velocity and its tangential
            gradient, or None if the viscosity is constant.
    """

    def __init__(
        self,
        name: str,
        space: Space,
        coordinates: Coordinates,
        tags: Tags,
        on_it: np.ndarray,
        rim: np.ndarray,
        viscosity: Callable[[Expr, Expr], Expr] | None,
    ) -> None:
        self.name, self.space, self.tags, self.comm = name, space, tags, space.comm
        self.on_it, self.rim, self._inside = on_it, rim, on_it & ~rim
        mesh, degree = space.mesh(), space.ufl_element().degree()
        self._ds, self._viscosity = coordinates.ds(tags, 3 * degree), viscosity
        self._along, n = tangential_projector(FacetNormal(mesh)), coordinates.normal
        self._scalar = fd.FunctionSpace(mesh, "CG", degree)
        self.inward = -nodal_normals(space, tags).dat.data_ro
        outflow = fd.assemble(dot(fd.TestFunction(space), coordinates.lowered(n)) * self._ds)
        self._inflow = -outflow.dat.data_ro
        if self.inflow_of(self.plug) <= 0:
            raise InputError(f"{name} has no free node to carry a flow. Refine the mesh.")

    def inflow_of(self, velocity: np.ndarray) -> float:
        """Return the inward flow rate of these nodal velocities through the section. Collective."""
        return parallel.total(self.comm, self._inflow * velocity)

    @property
    def plug(self) -> np.ndarray:
        """The uniform inflow profile: the inward normal at a boundary's nodes, zero at its rim."""
        return self.inward * self._inside[:, None]

    def averaging(self) -> np.ndarray:
        """Return the test velocity with which the momentum equation gives the mean normal stress.

        It is the normal velocity on an inlet or outlet, zero at the rim and nearest to uniform,
        that integrates every discrete pressure as the constant 1 does. The nodes near the rim make
        up for what the rim's own would weigh.
        """
        pressure = fd.FunctionSpace(self.space.mesh(), "CG", self.space.ufl_element().degree() - 1)
        moments = fd.TrialFunction(pressure) * fd.TestFunction(self._scalar)
        inside, rim = self._rows(moments * self._ds, self._inside, self.rim)
        is_seen = abs(inside).sum(axis=0) > 1e-12 * abs(inside).max()
        inside, missing = inside[:, is_seen], rim[:, is_seen].sum(axis=0)
        spread = sparse.diags_array(1 / abs(inside).sum(axis=1)) @ inside
        gram = inside.T @ spread
        # A coarse section may have too few nodes for all of its pressures.
        gram += 1e-10 * sparse.diags_array(gram.diagonal())
        return self.inward * self._owned_column(1 + spread @ splu(gram.tocsc()).solve(missing))

    def carrying(self, rate: float, profile: str, at_rim: np.ndarray | None = None) -> np.ndarray:
        """Return nodal velocities that carry exactly the flow `rate` inwards through the section.

        `profile` is "developed" or "uniform". `at_rim` has the velocities of the walls around the
        section, if they move.
        """
        if profile == "developed":
            is_newtonian = self._viscosity is None
            return self.newtonian(rate, at_rim) if is_newtonian else self.developed(rate, at_rim)[0]
        return self._with_flow_rate(self._rim_velocity(at_rim), self.plug, rate)

    def _rim_velocity(self, at_rim: np.ndarray | None) -> np.ndarray:
        """Return nodal velocities that are `at_rim` on an inlet's or outlet's rim, else zero."""
        return np.zeros_like(self.inward) if at_rim is None else at_rim * self.rim[:, None]

    def _with_flow_rate(self, velocity: np.ndarray, shape: np.ndarray, rate: float) -> np.ndarray:
        """Return `velocity` plus the multiple of `shape` that makes its inward flow rate `rate`."""
        return velocity + (rate - self.inflow_of(velocity)) / self.inflow_of(shape) * shape

    def newtonian(self, rate: float, at_rim: np.ndarray | None = None) -> np.ndarray:
        """Return the developed profile of a constant viscosity, with the inward flow `rate`.

        `at_rim` has the velocities of the walls around the section, if they move. Raise InputError
        if the section is not flat.
        """
        if flat_normal(self.space, self.tags) is None:
            raise InputError(f"{self.name} is not flat, so it has no developed profile")
        if not parallel.total(self.comm, self.rim):
            # With slip all round, the developed flow is uniform.
            return self._with_flow_rate(self._rim_velocity(None), self.plug, rate)
        trial, test = fd.TrialFunction(self._scalar), fd.TestFunction(self._scalar)
        stiffness = inner(self._along * grad(trial), grad(test))
        solvers = [solve := self._solver(stiffness * self._ds)] * self.space.block_size
        dragged = self._rim_velocity(at_rim)
        if self.comm.allreduce(dragged.any()):
            if len(solvers) > self.space.mesh().geometric_dimension:
                # A swirl w is stressed as w/r changes, so a rigid rotation is developed.
                radius = ufl.SpatialCoordinate(self.space.mesh())[1]
                hoop = self._along[1, 1] * trial * test / radius**2
                solvers[2] = self._solver((stiffness + hoop) * self._ds)
            dragged += np.hstack([f(0 * w, w) for f, w in zip(solvers, dragged.T, strict=True)])
        return self._with_flow_rate(dragged, self.inward * solve(self._area, None), rate)

    @property
    def _area(self) -> np.ndarray:
        """Each node's approximate share of an inlet's or outlet's area.

        It is the load vector of a unit pressure gradient in the equation of the developed profile.
        """
        return (self._inflow * self.inward).sum(axis=1)

    def developed(self, rate: float, at_rim: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the fluid's developed profile at a flow `rate`, and its derivative in that rate.

        The speed w solves −div_Γ(μ∇w) = constant, where μ may depend on the shear. Picard steps
        lead up to Newton's. `at_rim` has the velocities of the walls around the section, if they
        move. Raise InputError if the iteration does not converge.
        """
        values, unit = self.newtonian(rate, at_rim), self.newtonian(1.0)
        if self._viscosity is None or not parallel.total(self.comm, self.rim):
            return values, unit
        y, normal = fd.Function(self.space), flat_normal(self.space, self.tags)
        assert normal is not None
        inward = fd.Constant(np.pad(-normal, (0, len(y) - len(normal))))
        along = fd.Constant(np.eye(len(normal)) - np.outer(normal, normal))
        trial, test = fd.TrialFunction(self._scalar), fd.TestFunction(self._scalar)
        more = fd.Function(self._scalar)
        gradient = (grad(y) + ufl.outer(inward, grad(more))) * along
        weighted = self._viscosity(y, gradient) * along * grad(test)
        form = inner(dot(inward, gradient), weighted) * self._ds
        frozen = inner(grad(trial), weighted) * self._ds
        change, exact = 1.0, ufl.derivative(form, more, trial)
        for _ in range(MAX_STEPS):
            y.dat.data_wo[:], is_near = values, change < NEWTON_FROM
            solve = self._solver(exact if is_near else frozen)
            step = -self.inward * solve(fd.assemble(form).dat.data_ro, None)
            tangent = self._with_flow_rate(0 * values, self.inward * solve(self._area, None), 1.0)
            step = self._with_flow_rate(step, tangent, 0.0)
            values = values + (1.0 if is_near else FROZEN_SHARE) * step
            sizes = [parallel.largest(self.comm, np.abs(v)) for v in (step, values)]
            if (change := sizes[0] / (sizes[1] or 1)) < TOLERANCE and is_near:
                return values, tangent
        raise InputError(
            f"this fluid has no developed flow at the rate {rate:g} through {self.name}"
        )

    def _solver(self, form: fd.Form) -> Callable[[np.ndarray, np.ndarray | None], np.ndarray]:
        """Factor a scalar bilinear form on an inlet or outlet, and return its Dirichlet solver.

        The solver takes a load and the values at the rim, or None for zeros. It returns a column
        for the owned nodes, which is zero except at the boundary's inner nodes.
        """
        comm, numbers = self.comm, global_nodes(self._scalar)[: len(self.rim)]
        (rows,) = self._rows(form, self._inside)
        inside, rim = (parallel.gather_all(comm, numbers[m]) for m in (self._inside, self.rim))
        factors = splu(rows[:, inside])

        def solve(load: np.ndarray, at_rim: np.ndarray | None) -> np.ndarray:
            rhs = parallel.gather_all(comm, load[self._inside])
            if at_rim is not None:
                rhs -= rows[:, rim] @ parallel.gather_all(comm, at_rim[self.rim])
            return self._owned_column(factors.solve(rhs))

        return solve

    def _rows(self, form: fd.Form, *masks: np.ndarray) -> list[sparse.csc_array]:
        """Assemble a bilinear form, and return its rows at the nodes of each mask.

        They are few, so every rank gets them all.
        """
        matrix = fd.assemble(form, mat_type="aij").petscmat
        starts, columns, values = matrix.getValuesCSR()
        mine = sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))
        return [sparse.vstack(self.comm.allgather(mine[mask]), format="csc") for mask in masks]

    def _owned_column(self, inside: np.ndarray) -> np.ndarray:
        """Scatter values at an inlet's or outlet's inner nodes into a column for the owned nodes.

        `inside` has the values of all ranks. The column is zero at the other nodes.
        """
        count, column = int(self._inside.sum()), np.zeros((len(self._inside), 1))
        column[self._inside, 0] = inside[self.comm.exscan(count) or 0 :][:count]
        return column
