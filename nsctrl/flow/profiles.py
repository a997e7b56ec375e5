"""The velocity profiles with which a given volume crosses a boundary."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl import FacetNormal, dot, grad, inner
from ufl.core.expr import Expr

from .. import parallel
from ..errors import InputError
from ..fem.facets import FacetNodes, Tags, nodal_normals
from ..fem.internals import global_nodes
from ..fem.quadrature import facet_measure
from ..physics import equations

# A flat boundary's normals differ by less than this.
FLAT = 1e-4


def flat_normal(space: WithGeometry, tags: Tags) -> np.ndarray | None:
    """Return the outward normal of the tagged facets, or None if they are not flat. Collective."""
    normals = FacetNodes(space, tags).normals().reshape(-1, space.block_size)
    mean = space.comm.allreduce(normals.sum(axis=0)) / space.comm.allreduce(len(normals))
    return mean if parallel.largest(space.comm, np.abs(normals - mean)) < FLAT else None


class CrossSection:
    """A part of the boundary. Its arrays have a row for each velocity node that this rank owns.

    `on_it` marks its nodes, and `rim` those that it shares with a wall or another inflow.
    """

    def __init__(
        self,
        name: str,
        space: WithGeometry,
        tags: Tags,
        on_it: np.ndarray,
        rim: np.ndarray,
    ) -> None:
        self.name, self.space, self.tags, self.comm = name, space, tags, space.comm
        self.on_it, self.rim, self._inside = on_it, rim, on_it & ~rim
        mesh, degree = space.mesh(), space.ufl_element().degree()
        self._ds = facet_measure(mesh, tags, 3 * degree)
        self._scalar = fd.FunctionSpace(mesh, "CG", degree)
        self.inward = -nodal_normals(space, tags).dat.data_ro
        outflow = fd.assemble(dot(fd.TestFunction(space), FacetNormal(mesh)) * self._ds)
        self._inflow = -outflow.dat.data_ro
        if self.inflow_of(self.plug) <= 0:
            raise InputError(f"{name} has no free node to carry a flow. Refine the mesh.")

    def inflow_of(self, velocity: np.ndarray) -> float:
        """Return the volume that these nodal velocities carry in through it, in unit time."""
        return parallel.total(self.comm, self._inflow * velocity)

    @property
    def plug(self) -> np.ndarray:
        """The inward normal, which drops to zero at the rim."""
        return self.inward * self._inside[:, None]

    def averaging(self) -> np.ndarray:
        """Return the velocity nearest to the plug that weighs every discrete pressure evenly.

        The nodes near the rim make up for what the rim's own would weigh.
        """
        pressure = fd.FunctionSpace(self.space.mesh(), "CG", self.space.ufl_element().degree() - 1)
        moments = fd.TrialFunction(pressure) * fd.TestFunction(self._scalar)
        inside, rim = self._rows(moments, self._inside, self.rim)
        is_seen = abs(inside).sum(axis=0) > 1e-12 * abs(inside).max()
        inside, missing = inside[:, is_seen], rim[:, is_seen].sum(axis=0)
        spread = sparse.diags_array(1 / abs(inside).sum(axis=1)) @ inside
        gram = inside.T @ spread
        # A coarse section may have too few nodes for all of its pressures.
        gram += 1e-10 * sparse.diags_array(gram.diagonal())
        return self.inward * self._own(1 + spread @ splu(gram.tocsc()).solve(missing))

    def carrying(self, rate: float, profile: str, at_rim: np.ndarray | None = None) -> np.ndarray:
        """Return the velocity that has this profile, and carries exactly this rate inwards.

        `at_rim` has the velocities of the walls around it, if they move.
        """
        dragged = np.zeros_like(self.inward) if at_rim is None else at_rim * self.rim[:, None]
        shape = self.plug
        if profile == "developed":
            solve = self._laplacian()
            shape = self.inward * solve((self._inflow * self.inward).sum(axis=1), None)
            if self.comm.allreduce(dragged.any()):
                dragged += np.hstack([solve(0 * column, column) for column in dragged.T])
        return dragged + (rate - self.inflow_of(dragged)) / self.inflow_of(shape) * shape

    def _laplacian(self) -> Callable[[np.ndarray, np.ndarray | None], np.ndarray]:
        """What solves −Δ_Γ w = load inside it, from a load and from w at the rim."""
        if flat_normal(self.space, self.tags) is None:
            raise InputError(f"{self.name} is not flat, so it has no developed profile")
        if not parallel.total(self.comm, self.rim):
            # With slip all round, the developed flow is uniform.
            return lambda load, at_rim: 1.0 * self._inside[:, None]
        comm, scalar = self.comm, self._scalar
        along = equations.tangential_projector(FacetNormal(scalar.mesh()))
        stiffness = inner(along * grad(fd.TrialFunction(scalar)), grad(fd.TestFunction(scalar)))
        (rows,), numbers = (
            self._rows(stiffness, self._inside),
            global_nodes(scalar)[: len(self.rim)],
        )
        inside, rim = (parallel.gather_all(comm, numbers[m]) for m in (self._inside, self.rim))
        factors = splu(rows[:, inside])

        def solve(load: np.ndarray, at_rim: np.ndarray | None) -> np.ndarray:
            rhs = parallel.gather_all(comm, load[self._inside])
            if at_rim is not None:
                rhs -= rows[:, rim] @ parallel.gather_all(comm, at_rim[self.rim])
            return self._own(factors.solve(rhs))

        return solve

    def _rows(self, integrand: Expr, *masks: np.ndarray) -> list[sparse.csc_array]:
        """A matrix's rows at the nodes of each mask. They are few, so every rank gets them all."""
        matrix = fd.assemble(integrand * self._ds, mat_type="aij").petscmat
        starts, columns, values = matrix.getValuesCSR()
        mine = sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))
        return [sparse.vstack(self.comm.allgather(mine[mask]), format="csc") for mask in masks]

    def _own(self, inside: np.ndarray) -> np.ndarray:
        """A column for this rank's nodes, from the values at all ranks' inner nodes."""
        count, column = int(self._inside.sum()), np.zeros((len(self._inside), 1))
        column[self._inside, 0] = inside[self.comm.exscan(count) or 0 :][:count]
        return column
