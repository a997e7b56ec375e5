"""A velocity and its pressure, seen as one vector."""

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler

from .. import parallel
from ..discretization import Discretization
from ..fem import cells


class Pair:
    """The setter imposes the boundary values and, with no outflow, a zero mean pressure."""

    def __init__(self, d: Discretization, boundary_values: np.ndarray, prefix: str = "") -> None:
        self.d, self.boundary_values = d, boundary_values
        self.velocity = fd.Function(d.V, name=f"{prefix}velocity")
        self.pressure = fd.Function(d.Q, name=f"{prefix}pressure")
        self.split = boundary_values.size
        self.is_fixed = np.repeat(d.is_fixed[: len(boundary_values)], d.V.block_size)
        self.values = np.zeros(self.split + d.Q.node_set.size)

    @property
    def values(self) -> np.ndarray:
        return flatten(self.velocity, self.pressure)

    @values.setter
    def values(self, values: np.ndarray) -> None:
        velocity, pressure = np.split(values, [self.split])
        velocity = np.where(self.is_fixed, self.boundary_values.ravel(), velocity)
        if not self.d.outflow:
            mean = parallel.total(self.d.comm, self.d.pressure_mass @ pressure) / self.d.volume
            pressure = pressure - mean
        self.velocity.dat.data_wo[:] = velocity.reshape(self.boundary_values.shape)
        self.pressure.dat.data_wo[:] = pressure

    def constrain(self, residual: np.ndarray) -> np.ndarray:
        """Drop the rows of prescribed velocities, and spread any net flux over the domain."""
        momentum, continuity = np.split(residual, [self.split])
        if not self.d.outflow:
            flux = parallel.total(self.d.comm, continuity)
            continuity = continuity - flux / self.d.volume * self.d.pressure_mass
        return np.concatenate([np.where(self.is_fixed, 0.0, momentum), continuity])

    def padded(self, load: np.ndarray) -> np.ndarray:
        """A load on the momentum equation, with none on the continuity equation."""
        return np.concatenate([load, np.zeros(self.d.Q.node_set.size)])


def flatten(*functions: fd.Function) -> np.ndarray:
    return np.concatenate([function.dat.data_ro.ravel() for function in functions])


class LinearForms:
    """Forms that are assembled many times, into one vector."""

    def __init__(self, *forms: fd.Form) -> None:
        self._assemblers = [get_assembler(form) for form in forms]
        self._tensors = [
            fd.Cofunction(form.arguments()[0].function_space().dual()) for form in forms
        ]

    def __call__(self) -> np.ndarray:
        pairs = zip(self._assemblers, self._tensors, strict=True)
        return flatten(*(assembler.assemble(tensor=tensor) for assembler, tensor in pairs))


class EnergyNorm:
    """Diagonal weights under which residuals and fields compare alike on every mesh."""

    def __init__(self, d: Discretization) -> None:
        self.d = d
        volumes = d.scheme.volumes
        stiffness = volumes / cells.diameters(cells.vertices(d.mesh)) ** 2
        self._momentum = self._at_nodes(d.V, stiffness)
        self._velocity_mass = self._at_nodes(d.V, volumes) / d.V.cell_node_map().arity
        self._continuity = self._at_nodes(d.Q, volumes) / d.Q.cell_node_map().arity

    @staticmethod
    def _at_nodes(space: cells.Space, per_cell: np.ndarray) -> np.ndarray:
        shape = (len(per_cell), space.block_size, space.cell_node_map().arity)
        return cells.sum_over_cells(space, np.broadcast_to(per_cell[:, None, None], shape))

    def residual_weights(self) -> np.ndarray:
        viscosity = float(self.d.fluid.viscosity)
        return (
            np.concatenate([10 * viscosity * self._momentum, self._continuity / viscosity]) ** -0.5
        )

    def size(self, values: np.ndarray) -> float:
        """About √(ν‖∇y‖² + ‖p‖²/ν) for a flow as wide as the domain."""
        viscosity = float(self.d.fluid.viscosity)
        velocity_weight = 100 * viscosity / self.d.extent**2
        weights = np.concatenate(
            [velocity_weight * self._velocity_mass, self._continuity / viscosity]
        )
        return parallel.norm(self.d.comm, np.sqrt(weights) * values)
