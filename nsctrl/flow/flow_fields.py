"""A flow's fields, seen as one vector, and the norm of such vectors."""

import firedrake as fd
import numpy as np

from .. import parallel
from ..fem import cells
from ..physics.state import PRESSURE, VELOCITY
from .discrete_flow import DiscreteFlow
from .loads import flatten


class FlowFields:
    """The setter imposes the boundary values and, in a closed domain, a zero mean pressure.

    `symbolic` is the state of its Functions, and `split` counts the velocities, which come first.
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
        """Its Functions after the velocity and the pressure, by name."""
        return dict(zip(self.unknowns.names[2:], self.fields[2:], strict=True))

    @property
    def values(self) -> np.ndarray:
        return flatten(*self.fields)

    @values.setter
    def values(self, values: np.ndarray) -> None:
        self._assign(values)

    def _assign(self, values: np.ndarray) -> None:
        self.unknowns.assign(self.fields, self.admissible(values, self.boundary_values))
        self.version += 1

    def impose(self, boundary_values: np.ndarray) -> None:
        """Give the fixed entries these values, now and from now on."""
        self.boundary_values = boundary_values
        self._assign(self.values)

    def admissible(self, values: np.ndarray, boundary_values: np.ndarray | float) -> np.ndarray:
        """Return a vector with these boundary values, and with the pressure at its level."""
        flow, result = self.flow, np.where(self.is_fixed, boundary_values, values)
        result[: self.split] += flow.boundary.developed.spread(
            values[: self.split], self.is_adjoint
        )
        if flow.boundary.is_closed:
            pressure = result[self.unknowns.slices[PRESSURE]]
            pressure -= parallel.total(flow.comm, flow.pressure_mass @ pressure) / flow.volume
        return result

    def constrain(self, residual: np.ndarray) -> np.ndarray:
        """Drop the rows of prescribed values, and spread any net flux over the domain."""
        flow, result = self.flow, np.where(self.is_fixed, 0.0, residual)
        momentum = residual[: self.split]
        result[: self.split] += flow.boundary.developed.collected(momentum, self.is_adjoint)
        if flow.boundary.is_closed:
            continuity = result[self.unknowns.slices[PRESSURE]]
            continuity -= parallel.total(flow.comm, continuity) / flow.volume * flow.pressure_mass
        return result

    def padded(self, load: np.ndarray | float) -> np.ndarray:
        """Return a load on the momentum equation, with none on the others."""
        return self.unknowns.placed(VELOCITY, load)


class EnergyNorm:
    """Diagonal weights under which residuals and fields compare alike on every mesh."""

    def __init__(self, flow: DiscreteFlow) -> None:
        self.flow, volumes = flow, flow.maps.volumes
        stiffness = volumes / cells.diameters(flow.maps.corners) ** 2
        spaces = flow.unknowns.spaces
        self._stiffness = [self._at_nodes(space, stiffness) for space in spaces]
        self._mass = [self._at_nodes(s, volumes) / s.cell_node_map().arity for s in spaces]

    @staticmethod
    def _at_nodes(space: cells.Space, per_cell: np.ndarray) -> np.ndarray:
        shape = (len(per_cell), space.block_size, space.cell_node_map().arity)
        return cells.sum_over_cells(space, np.broadcast_to(per_cell[:, None, None], shape))

    def _scalars(self, is_adjoint: bool) -> list[tuple[int, float, float]]:
        """Each scalar's place, its diffusivity, and the square of what makes it like a velocity."""
        found = []
        for i, field in enumerate(self.flow.unknowns.scalars, start=2):
            square = self.flow.dynamic_viscosity / (field.diffusivity * field.unit**2)
            found.append((i, field.diffusivity, 1 / square if is_adjoint else square))
        return found

    def residual_weights(self, is_adjoint: bool = False) -> np.ndarray:
        """Return the weights of the state's residuals, or of the adjoint's."""
        viscosity = self.flow.dynamic_viscosity
        parts = [10 * viscosity * self._stiffness[0], self._mass[1] / viscosity]
        parts += [
            10 * k * self._stiffness[i] / square for i, k, square in self._scalars(is_adjoint)
        ]
        return np.concatenate(parts) ** -0.5

    def size(self, values: np.ndarray, is_adjoint: bool = False) -> float:
        """Return about √(ν‖∇y‖² + ‖p‖²/ν) for a flow as wide as the domain, and the like."""
        viscosity, slope = self.flow.dynamic_viscosity, 100 / self.flow.extent**2
        parts = [slope * viscosity * self._mass[0], self._mass[1] / viscosity]
        parts += [slope * k * self._mass[i] * square for i, k, square in self._scalars(is_adjoint)]
        return parallel.norm(self.flow.comm, np.sqrt(np.concatenate(parts)) * values)

    def viscous_size(self) -> float:
        """Return the size of a flow with Reynolds number 1."""
        flow = self.flow
        return 10 * (flow.density * flow.viscosity**3 * flow.volume) ** 0.5 / flow.extent**2
