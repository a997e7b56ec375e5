"""Test values of the controls, and the hand-written derivatives there, to compare with the tape.

A value or a derivative is a list with an array for each control, the body force first.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from .. import parallel
from ..controls.body_force.control import BodyForce
from ..controls.control import ParametrisedControl
from ..fem import cells
from ..optimality.reduced_hessian import ReducedHessian
from ..optimality.system import OptimalitySystem

Arrays = list[np.ndarray]
# A control's derivative that nearly vanishes is compared against this share of all of them.
VANISHING = 1e-3


class _CellForces:
    """Body forces for derivative checks, as nodal values of shape (cells, components, nodes).

    They are polynomials on each cell, integrated by the quadrature of the control's discretisation.
    """

    def __init__(self, force: BodyForce) -> None:
        self.scheme, self.space, mesh = force.scheme, force.zero().function_space(), force.flow.mesh
        nodes = cells.reference_nodes(self.scheme.element)
        self._to_nodal = cells.tabulate(cells.scalar_element(self.space), nodes)
        low, high = cells.bounding_box(mesh)
        self._points = (cells.physical_points(cells.vertices(mesh), nodes) - low) / (high - low)
        self._patches = list(self.scheme.patches(np.zeros_like(self.sample(0))))

    def sample(self, phase: float) -> np.ndarray:
        """Return a smooth test force of size about 1, which differs with `phase`.

        It is no gradient, so that it moves the flow, and positive, so that an L¹ term is smooth.
        """
        points = self._points[..., np.arange(self.scheme.components) % self.scheme.dimension]
        across = np.roll(points, 1, axis=2)
        angles = 3 * across + points + phase * np.arange(1, across.shape[2] + 1)
        return (1.3 + np.sin(angles)).transpose(0, 2, 1)

    def taped(self, u: np.ndarray) -> fd.Function:
        """Return the body force with the nodal values `u` as a Function for pyadjoint's tape."""
        return cells.set_cell_coefficients(
            fd.Function(self.space), u @ np.linalg.inv(self._to_nodal)
        )

    def from_dual(self, dual: fd.Cofunction) -> np.ndarray:
        """Convert pyadjoint's derivative in the body force to one in the force's nodal values."""
        return cells.cell_coefficients(dual) @ np.linalg.inv(self._to_nodal).T

    def load(self, u: np.ndarray) -> np.ndarray:
        """Return the load vector (u, v) of the force `u` in the momentum equation."""
        return self.scheme.load((patch, patch.sample(u)) for patch in self._patches)

    def dual(self, u: np.ndarray) -> np.ndarray:
        """Return (u, φ) over the control region, for each cell's basis functions φ."""
        moments = np.zeros_like(u)
        for patch in self._patches:
            moments[patch.cells] = patch.moments(patch.sample(u))
        return moments


class Probes:
    """Smooth test values of all a system's controls, and the cost's derivatives at them."""

    def __init__(self, system: OptimalitySystem, speed: float) -> None:
        """Scale the controls' test values, so that jointly they move the flow by about `speed`."""
        self.system, self.comm, self.parameters = system, system.comm, system.border.parameters
        force = system.discrete.body_force
        self._forces = None if force is None else _CellForces(force)
        self._controls: list[_CellForces | ParametrisedControl] = (
            [] if self._forces is None else [self._forces]
        )
        self._controls += self.parameters.controls
        self._sizes, hessian = np.ones(len(self._controls)), ReducedHessian(system)
        units = self.sample(0.4)
        for i in range(len(units)):
            alone = [u * (i == j) for j, u in enumerate(units)]
            response = system.state.unknowns.as_speeds(hessian.state_change(*self._entering(alone)))
            # A force that is a gradient moves nothing, and is sized as if it did.
            top = max(parallel.largest(self.comm, np.abs(response)), 1e-300)
            self._sizes[i] = speed / len(units) / top

    def sample(self, phase: float) -> Arrays:
        """Return a smooth value of each control for derivative checks, varying with `phase`."""
        pairs = enumerate(zip(self._controls, self._sizes, strict=True))
        return [size * control.sample(phase * (1 + i)) for i, (control, size) in pairs]

    def _entering(self, values: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Return the body force's load vector and the other controls' parameters, for `values`."""
        if self._forces is None:
            return np.zeros(self.system.state.split), self.parameters.joined(values)
        return self._forces.load(values[0]), self.parameters.joined(values[1:])

    def apply(self, values: Arrays) -> None:
        """Set the optimality system's controls to `values`, and unbound all but the body force."""
        load, s = self._entering(values)
        border = self.system.border
        border.lower, border.upper = np.full((2, border.size), [[-np.inf], [np.inf]])
        border.values = border.padded(s)
        self.system.state.set_force_load(load)

    def taped(self, values: Arrays) -> list[fd.Function]:
        """Return the value of each control as a Function for pyadjoint's tape."""
        return [control.taped(u) for control, u in zip(self._controls, values, strict=True)]

    def _derivative(self, z: np.ndarray, u: np.ndarray, on_s: np.ndarray) -> Arrays:
        """Assemble the cost's derivative in each control, from the adjoint velocity `z`.

        That in the body force `u` is (z + αu, φ). Those in the other controls are slices of `on_s`.
        """
        parts = [part for _, part in self.parameters.split(on_s)]
        if self._forces is None:
            return parts
        return [self._forces.dual(z + self._forces.scheme.law.alpha * u), *parts]

    def gradient(self, values: Arrays) -> Arrays:
        """Return the cost's hand-written gradient in each control, at the controls' `values`.

        The state and the adjoint must be solved for those values.
        """
        system, z = self.system, cells.cell_coefficients(self.system.adjoint.velocity)
        if self._forces is not None:
            z += self._forces.scheme.law.sparsity * np.sign(values[0])
        on_s = system.border.residual(system.state.reaction(), system.adjoint.reaction())
        return self._derivative(z, values[0], on_s)

    def hessian_action(self, direction: Arrays) -> Arrays:
        """Return the hand-written reduced Hessian's action on `direction`."""
        dz, on_s = ReducedHessian(self.system)(*self._entering(direction))
        return self._derivative(dz, direction[0], on_s)

    def _sums(self, parts: Arrays) -> np.ndarray:
        """Sum each control's array in `parts` to one number, the body force's over all ranks."""
        return np.array(
            [
                parallel.total(self.comm, part) if control is self._forces else part.sum()
                for control, part in zip(self._controls, parts, strict=True)
            ]
        )

    def pairing(self, dual: Arrays, values: Arrays) -> float:
        """Return the duality pairing of a derivative in the controls with a direction in them."""
        return float(self._sums([a * b for a, b in zip(dual, values, strict=True)]).sum())

    def difference(
        self, ours: Arrays, taped: fd.Cofunction | Sequence[fd.Cofunction], direction: Arrays
    ) -> float:
        """Return the largest relative difference of the hand-written derivatives from pyadjoint's.

        Each control's difference, of `ours` from `taped`, is relative to pyadjoint's derivative in
        that control. One that nearly vanishes is measured against the largest, with `direction` to
        make their units alike.
        """
        duals = taped if isinstance(taped, list | tuple) else [taped]
        theirs = [c.from_dual(dual) for c, dual in zip(self._controls, duals, strict=False)]
        gaps = [a - b for a, b in zip(ours, theirs, strict=True)]
        gap, size, step = (
            np.sqrt(self._sums([part**2 for part in parts])) for parts in (gaps, theirs, direction)
        )
        floor = VANISHING * (size * step).max() or 1.0
        return float((gap * step / np.maximum(size * step, floor)).max())
