"""The optimum's derivatives in the measured vectors, in α and in the viscosity."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from .. import parallel
from ..controls.control import Control
from ..costs.measurements import Measurements
from ..errors import ConvergenceError
from ..linear.krylov import Action
from .border.solver import BorderedSolver
from .system import OptimalitySystem

# Random changes of the data, whose mean response gives a trace.
PROBES = 4
# The linear solves that all the leverages share.
LEVERAGE_SOLVES = 4
# Tight, so that the choices do not depend on the preconditioner or the number of ranks.
RTOL = 1e-8
# The largest change of log α over which the fit counts as linear. At that slope, a mode that is
# half fitted would fall to zero.
LINEAR_IN_ALPHA = 2.0


class Influence(NamedTuple):
    """The influence of the measured data on a fit, and how it changes with each α.

    `freedom` is the trace of d(fitted)/d(measured): the fit's effective degrees of freedom. With
    correlated noise it is that of this matrix times the weighted noise's covariance. If log α rises
    by one, the weighted sum of squares gains twice `misfit_slopes`, and the freedom loses
    `freedom_slopes`. Those two are by the summary's key of each α.
    """

    freedom: float
    misfit_slopes: dict[str, float]
    freedom_slopes: dict[str, float]

    def log_alpha_variances(self) -> dict[str, float]:
        """Return the variance that the data leave in each log α, by its key.

        It is 2 over the trace of the influence matrix's square, of which each control has a share.
        """
        slopes = {key: max(slope, 1e-30) for key, slope in self.freedom_slopes.items()}
        squares = max(self.freedom - (total := sum(slopes.values())), total)
        return {
            key: min(2 * total / (squares * s), LINEAR_IN_ALPHA**2) for key, s in slopes.items()
        }


class ViscositySlopes(NamedTuple):
    """The optimal cost's first and second derivative in log ν, and the optimal unknowns' first."""

    first: float
    second: float
    response: np.ndarray


class Sensitivity:
    """The derivatives of an optimum in its data, from linear solves with the Newton matrix.

    The system's values must be an optimum.
    """

    def __init__(self, system: OptimalitySystem) -> None:
        self.system = system

    @cached_property
    def solver(self) -> BorderedSolver:
        """The system's linear solver, linearised at the optimum with its active set."""
        if not self.system.bordered.linearise(self.system.weights()):
            raise ConvergenceError("the fit could not be linearised")
        return self.system.bordered

    def response(self, residual: np.ndarray, rtol: float = RTOL) -> np.ndarray:
        """Return the optimum's first-order change if the residual gains the vector `residual`."""
        if (response := self.solver.solve(-residual, rtol)) is None:
            raise ConvergenceError("the fit's response to its data could not be found")
        return response

    def _to_data(self, data: Measurements, forces: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the optimum's first-order change for a change in the measured vectors.

        `forces` are the changes of the measured values, times their weights. The result is split
        into state, adjoint, and parameters with multipliers.
        """
        load = self.system.state.padded(data.at.load(forces))
        return self.solver.matrix.expanded(self.response(self.solver.matrix.of_source(-load)))

    def at_vectors(self, data: Measurements, change: np.ndarray) -> np.ndarray:
        """Return the velocity of a change in the state, sampled as the measured vectors are."""
        return data.at(self.system.state.unknowns.functions(change)[0])

    def _force_of(self, adjoint: np.ndarray) -> np.ndarray:
        """Return M_I z/α for an adjoint's velocity z: minus the load of the force that follows it.

        M_I is the mass matrix on the body force's inactive set.
        """
        coupling: PETSc.Mat = self.system.jacobian.coupling
        return Action(coupling.mult, coupling)(adjoint[: self.system.state.split])

    def _penalty_gradient(self, control: Control, border: np.ndarray) -> np.ndarray:
        """Return the gradient of one control's penalty in all the parameters and multipliers.

        `border` has their values.
        """
        parameters = self.system.border.parameters
        parts = parameters.split(border[self.system.border.s])
        gradient = parameters.joined([(c is control) * (c.penalty_matrix @ s) for c, s in parts])
        return self.system.border.padded(gradient)

    def _penalty_products(
        self, first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]
    ) -> dict[str, float]:
        """Return the penalty's inner product α(u, u′) for each control whose α the data choose.

        `first` and `second` give u and u′, each as an adjoint vector, which determines the body
        force, and a vector of parameters and multipliers.
        """
        system, products = self.system, {}
        for key, control in system.discrete.auto_controls.items():
            if control is system.discrete.body_force:
                work = first[0][: system.state.split] @ self._force_of(second[0])
                products[key] = parallel.total(system.comm, work)
            else:
                products[key] = float(first[1] @ self._penalty_gradient(control, second[1]))
        return products

    def in_log_alpha(self, key: str) -> np.ndarray:
        """Return the residual's derivative in the logarithm of the α that has this key."""
        system, matrix = self.system, self.solver.matrix
        if (control := system.discrete.auto_controls[key]) is system.discrete.body_force:
            return matrix.of_load(self._force_of(system.adjoint.values))
        return matrix.on_border(self._penalty_gradient(control, system.border.values))

    def influence(self, data: Measurements) -> Influence:
        """Estimate the fit's effective degrees of freedom, by sampling.

        The result also has their derivative, and the misfit's, in each log α.
        """
        system, state, keys = self.system, self.system.state, self.system.discrete.auto_controls
        response = self._to_data(data, -data.weights * data.misses(state.velocity))[1:]
        misfit_slopes = self._penalty_products(
            (system.adjoint.values, system.border.values), response
        )
        freedom, slopes, random = 0.0, dict.fromkeys(keys, 0.0), np.random.default_rng(0)
        for _ in range(PROBES):
            forces = data.weights * data.noise(random)
            dx, dz, db = self._to_data(data, forces)
            freedom += float(np.vdot(forces, self.at_vectors(data, dx))) / PROBES
            for key, square in self._penalty_products((dz, db), (dz, db)).items():
                slopes[key] += square / PROBES
        return Influence(freedom, misfit_slopes, slopes)

    def leverages(self, data: Measurements, rows: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Estimate the leverage of some measured values: how far the fit follows a change in each.

        Value i is component `axes[i]` of vector `rows[i]`. One that has no weight gets the leverage
        that it would have if it alone were added. Many share a solve. They then lie far apart, or
        else among so many that none has much pull.
        """
        leverages, order = np.zeros(len(rows)), np.lexsort(data.data.points[rows].T)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(rows))
        for group in (order[i::LEVERAGE_SOLVES] for i in range(min(LEVERAGE_SOLVES, len(rows)))):
            forces, chosen = np.zeros_like(data.measured), (rows[group], axes[group])
            forces[chosen] = signs[group]
            forces *= np.sqrt(data.weights_of(forces != 0))
            response = self.at_vectors(data, self._to_data(data, forces)[0])
            leverages[group] = response[chosen] * forces[chosen]
        return leverages.clip(0)

    def to_viscosity(self) -> ViscositySlopes:
        """Return the derivatives of the optimal cost and of the optimum in log ν."""
        system = self.system
        first, change = viscosity_derivatives(system)
        response = self.response(change)
        return ViscositySlopes(first, first + system.pairing(change, response), response)


def viscosity_derivatives(system: OptimalitySystem) -> tuple[float, np.ndarray]:
    """Return the Lagrangian's and the residual's derivatives in log ν, with the unknowns held.

    Both are linear in ν, so their differences are exact.
    """
    viscosity, control = system.flow.viscosity, list(system.control())
    ends = []
    for factor in (2, 1):
        system.flow.set_viscosity(factor * viscosity)
        residual = system.residual()
        ends.append((system.lagrangian(control), residual))
    return ends[0][0] - ends[1][0], ends[0][1] - ends[1][1]
