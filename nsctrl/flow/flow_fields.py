"""A flow's fields, seen as one vector, and the norm of such vectors."""

import firedrake as fd
import numpy as np

from .. import parallel
from ..fem import cells
from ..physics.state import PRESSURE, VELOCITY
from .discrete_flow import DiscreteFlow
from .loads import flatten


class FlowFields:
    """The Functions of a flow's fields, which are read and set as one vector, `values`.

    Setting it imposes the Dirichlet values and, in a closed domain, a zero mean pressure.

    Attributes:
        symbolic: The `State` of the Functions, for use in forms.
        split: The number of velocity entries, which come first in the vector.
        is_fixed: A mask of the vector's Dirichlet entries.
        version: A count of the assignments, which shows when a cached result is stale.
    """

    is_adjoint = False

    def __init__(self, flow: DiscreteFlow, boundary_values: np.ndarray) -> None:
        self.flow, self.unknowns = flow, flow.unknowns
        self.fields = self.unknowns.functions(is_adjoint=self.is_adjoint)
        self.velocity, self.pressure = self.fields[:2]
        self.symbolic = flow.state_of(self.fields)
        self.split, self.is_fixed = int(self.unknowns.ends[1]), self.unknowns.is_fixed
        self.version = 0
        self.impose(boundary_values)

    @property
    def scalars(self) -> dict[str, fd.Function]:
        """The Functions of the transported scalars, by name."""
        return dict(zip(self.unknowns.names[2:], self.fields[2:], strict=True))

    @property
    def values(self) -> np.ndarray:
        """This rank's entries of the velocity, pressure and scalars, copied into one vector."""
        return flatten(*self.fields)

    @values.setter
    def values(self, values: np.ndarray) -> None:
        self._assign(values)

    def _assign(self, values: np.ndarray) -> None:
        self.unknowns.assign(self.fields, self.admissible(values, self.boundary_values))
        self.version += 1

    def impose(self, boundary_values: np.ndarray) -> None:
        """Replace the Dirichlet values, in the present fields and for every later assignment."""
        self.boundary_values = boundary_values
        self._assign(self.values)

    def admissible(self, values: np.ndarray, boundary_values: np.ndarray | float) -> np.ndarray:
        """Return a copy of `values` that meets the boundary conditions.

        It has these Dirichlet values, the developed boundaries' profiles and, in a closed domain, a
        zero mean pressure.
        """
        flow, result = self.flow, np.where(self.is_fixed, boundary_values, values)
        result[: self.split] += flow.boundary.developed.spread(
            values[: self.split], self.is_adjoint
        )
        if flow.boundary.is_closed:
            pressure = result[self.unknowns.slices[PRESSURE]]
            pressure -= parallel.total(flow.comm, flow.pressure_mass @ pressure) / flow.volume
        return result

    def constrain(self, residual: np.ndarray) -> np.ndarray:
        """Return a residual with its Dirichlet rows set to zero.

        Each developed boundary's one equation goes to the node that stores its unknown. In a closed
        domain, any net flux is spread evenly over the continuity equation.
        """
        flow, result = self.flow, np.where(self.is_fixed, 0.0, residual)
        momentum = residual[: self.split]
        result[: self.split] += flow.boundary.developed.collected(momentum, self.is_adjoint)
        if flow.boundary.is_closed:
            continuity = result[self.unknowns.slices[PRESSURE]]
            continuity -= parallel.total(flow.comm, continuity) / flow.volume * flow.pressure_mass
        return result

    def padded(self, load: np.ndarray | float) -> np.ndarray:
        """Extend a load on the momentum equation to all the fields, with zeros for the others."""
        return self.unknowns.placed(VELOCITY, load)


class EnergyNorm:
    """Diagonal approximations of the energy norm and its dual, for Newton's method.

    Under their weights, residuals and fields compare alike on every mesh.
    """

    def __init__(self, flow: DiscreteFlow) -> None:
        self.flow, volumes = flow, flow.maps.volumes
        stiffness = volumes / cells.diameters(flow.maps.corners) ** 2
        spaces = flow.unknowns.spaces
        self._stiffness = [self._at_nodes(space, stiffness) for space in spaces]
        self._mass = [self._at_nodes(s, volumes) / s.cell_node_map().arity for s in spaces]

    @staticmethod
    def _at_nodes(space: cells.Space, per_cell: np.ndarray) -> np.ndarray:
        """Return, for each owned entry of a space, the sum of `per_cell` over its node's cells."""
        shape = (len(per_cell), space.block_size, space.cell_node_map().arity)
        return cells.sum_over_cells(space, np.broadcast_to(per_cell[:, None, None], shape))

    def _scalars(self, is_adjoint: bool) -> list[tuple[int, float, float]]:
        """Return each scalar's index, its diffusivity, and its weight in the squared norm.

        That weight makes the scalar, or its adjoint, compare with a velocity.
        """
        found = []
        for i, field in enumerate(self.flow.unknowns.scalars, start=2):
            square = self.flow.dynamic_viscosity / (field.diffusivity * field.unit**2)
            found.append((i, field.diffusivity, 1 / square if is_adjoint else square))
        return found

    def residual_weights(self, is_adjoint: bool = False) -> np.ndarray:
        """Return the weight of each entry in the norm of the state's or the adjoint's residual."""
        viscosity = self.flow.dynamic_viscosity
        parts = [10 * viscosity * self._stiffness[0], self._mass[1] / viscosity]
        parts += [
            10 * k * self._stiffness[i] / square for i, k, square in self._scalars(is_adjoint)
        ]
        return np.concatenate(parts) ** -0.5

    def size(self, values: np.ndarray, is_adjoint: bool = False) -> float:
        """Estimate the energy norm √(μ‖∇y‖² + ‖p‖²/μ) of a vector of fields. Collective.

        Gradients are taken to be those of a flow as wide as the domain. Scalars add like terms.
        """
        viscosity, slope = self.flow.dynamic_viscosity, 100 / self.flow.extent**2
        parts = [slope * viscosity * self._mass[0], self._mass[1] / viscosity]
        parts += [slope * k * self._mass[i] * square for i, k, square in self._scalars(is_adjoint)]
        return parallel.norm(self.flow.comm, np.sqrt(np.concatenate(parts)) * values)

    def viscous_size(self) -> float:
        """Estimate the energy norm that a flow in this domain has at a Reynolds number of 1.

        It is comparable with what `size` returns.
        """
        flow = self.flow
        return 10 * (flow.density * flow.viscosity**3 * flow.volume) ** 0.5 / flow.extent**2
