"""A velocity and its pressure, seen as one vector, and the norm of such vectors."""

import firedrake as fd
import numpy as np

from .. import parallel
from ..fem import cells
from .discrete_flow import DiscreteFlow
from .loads import flatten


class FlowFields:
    """The setter imposes the boundary values and, in a closed domain, a zero mean pressure."""

    is_adjoint = False

    def __init__(self, flow: DiscreteFlow, boundary_values: np.ndarray, prefix: str = "") -> None:
        self.flow, self.boundary_values = flow, boundary_values.ravel()
        self.velocity = fd.Function(flow.V, name=f"{prefix}velocity")
        self.pressure = fd.Function(flow.Q, name=f"{prefix}pressure")
        self.split, self.version = boundary_values.size, 0
        self.is_fixed = np.repeat(flow.boundary.is_fixed[: len(boundary_values)], flow.dimension)
        self.values = np.zeros(self.split + flow.Q.node_set.size)

    @property
    def values(self) -> np.ndarray:
        return flatten(self.velocity, self.pressure)

    @values.setter
    def values(self, values: np.ndarray) -> None:
        velocity, pressure = np.split(self.admissible(values, self.boundary_values), [self.split])
        self.velocity.dat.data_wo[:] = velocity.reshape(-1, self.flow.dimension)
        self.pressure.dat.data_wo[:] = pressure
        self.version += 1

    def functions(self, values: np.ndarray) -> list[fd.Function]:
        """Another velocity and pressure, with exactly these values."""
        fields = [fd.Function(self.flow.V), fd.Function(self.flow.Q)]
        for field, part in zip(fields, np.split(values, [self.split]), strict=True):
            field.dat.data_wo[:] = part.reshape(field.dat.data_ro.shape)
        return fields

    def admissible(self, values: np.ndarray, boundary_values: np.ndarray) -> np.ndarray:
        flow, (velocity, pressure) = self.flow, np.split(values, [self.split])
        if flow.boundary.is_closed:
            mean = parallel.total(flow.comm, flow.pressure_mass @ pressure) / flow.volume
            pressure = pressure - mean
        developed = flow.boundary.developed.spread(velocity, self.is_adjoint)
        return np.concatenate(
            [np.where(self.is_fixed, boundary_values + developed, velocity), pressure]
        )

    def constrain(self, residual: np.ndarray) -> np.ndarray:
        """Drop the rows of prescribed velocities, and spread any net flux over the domain."""
        flow, (momentum, continuity) = self.flow, np.split(residual, [self.split])
        if flow.boundary.is_closed:
            flux = parallel.total(flow.comm, continuity)
            continuity = continuity - flux / flow.volume * flow.pressure_mass
        developed = flow.boundary.developed.collected(momentum, self.is_adjoint)
        return np.concatenate([np.where(self.is_fixed, developed, momentum), continuity])

    def padded(self, load: np.ndarray) -> np.ndarray:
        """A load on the momentum equation, with none on the continuity equation."""
        return np.concatenate([load, np.zeros(self.flow.Q.node_set.size)])


class EnergyNorm:
    """Diagonal weights under which residuals and fields compare alike on every mesh."""

    def __init__(self, flow: DiscreteFlow) -> None:
        self.flow, volumes = flow, flow.maps.volumes
        stiffness = volumes / cells.diameters(flow.maps.corners) ** 2
        self._momentum = self._at_nodes(flow.V, stiffness)
        self._velocity_mass = self._at_nodes(flow.V, volumes) / flow.V.cell_node_map().arity
        self._continuity = self._at_nodes(flow.Q, volumes) / flow.Q.cell_node_map().arity

    @staticmethod
    def _at_nodes(space: cells.Space, per_cell: np.ndarray) -> np.ndarray:
        shape = (len(per_cell), space.block_size, space.cell_node_map().arity)
        return cells.sum_over_cells(space, np.broadcast_to(per_cell[:, None, None], shape))

    def residual_weights(self) -> np.ndarray:
        viscosity = self.flow.dynamic_viscosity
        return (
            np.concatenate([10 * viscosity * self._momentum, self._continuity / viscosity]) ** -0.5
        )

    def size(self, values: np.ndarray) -> float:
        """About √(ν‖∇y‖² + ‖p‖²/ν) for a flow as wide as the domain."""
        viscosity = self.flow.dynamic_viscosity
        velocity_weight = 100 * viscosity / self.flow.extent**2
        weights = np.concatenate(
            [velocity_weight * self._velocity_mass, self._continuity / viscosity]
        )
        return parallel.norm(self.flow.comm, np.sqrt(weights) * values)

    def viscous_size(self) -> float:
        """Of a flow with Reynolds number 1."""
        flow = self.flow
        return 10 * (flow.density * flow.viscosity**3 * flow.volume) ** 0.5 / flow.extent**2
