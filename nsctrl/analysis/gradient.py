"""Check the hand-written adjoint, gradient and Hessian against pyadjoint and by Taylor's rule."""

from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

from .. import parallel
from ..adapt.curving import following_geometry
from ..errors import ConvergenceError
from ..fem import cells
from ..isolation import untaped
from ..optimality.discrete_problem import DiscreteProblem
from ..optimality.system import OptimalitySystem
from ..problem.control_problem import ControlProblem, check_is_problem
from ..problem.settings import SOLVE_TABLES, Settings
from ..solvers.continuation import solve_state
from ..solvers.newton import newton
from ..solvers.solve import checked_discrete_problem, solving
from .hessian import SecondOrder
from .taped import record

MAX_DIFFERENCE = 1e-8
RATE_SLACK = 0.15
# The test control adds a flow of this Reynolds number, so that convection matters.
TEST_REYNOLDS = 30.0
TAYLOR_STEPS = 0.08 / 2 ** np.arange(4)


@dataclass(frozen=True)
class GradientCheck:
    """Taylor rates with our gradient and Hessian, and relative differences from pyadjoint."""

    gradient_rate: float
    hessian_rate: float
    adjoint_difference: float
    gradient_difference: float
    hessian_difference: float
    reynolds: float

    def _lines(self) -> list[tuple[str, str, bool]]:
        rates = [("gradient", self.gradient_rate, 2), ("Hessian", self.hessian_rate, 3)]
        differences = [
            ("adjoint state", self.adjoint_difference),
            ("gradient", self.gradient_difference),
            ("Hessian action", self.hessian_difference),
        ]
        return [
            (
                f"Taylor rate with the {name}",
                f"{rate:.3f} (expected {due})",
                rate >= due - RATE_SLACK,
            )
            for name, rate, due in rates
        ] + [
            (
                f"{name} against pyadjoint",
                f"{gap:.1e} (at most {MAX_DIFFERENCE:g})",
                gap <= MAX_DIFFERENCE,
            )
            for name, gap in differences
        ]

    @property
    def passed(self) -> bool:
        return all(is_ok for _, _, is_ok in self._lines())

    def __str__(self) -> str:
        lines = [
            f"  {name:34}{value:28}{'ok' if is_ok else 'FAILED'}"
            for name, value, is_ok in self._lines()
        ]
        return "\n".join(
            [f"Gradient check, at a flow of Reynolds number {self.reynolds:.0f}", *lines]
        )


class _CellControls:
    """Controls as polynomials on each cell, handled by the scheme's own patches."""

    def __init__(self, discrete: DiscreteProblem) -> None:
        self.scheme, self.space = (
            discrete.body_force.scheme,
            discrete.body_force.zero().function_space(),
        )
        nodes = cells.reference_nodes(self.scheme.element)
        self._to_nodal = cells.tabulate(cells.scalar_element(self.space), nodes)
        low, high = cells.bounding_box(discrete.flow.mesh)
        self._points = (cells.physical_points(cells.vertices(discrete.flow.mesh), nodes) - low) / (
            high - low
        )
        self._patches = list(self.scheme.patches(np.zeros_like(self.swirl(0))))

    def swirl(self, phase: float) -> np.ndarray:
        """A field that is no gradient, and is positive, so that an L¹ term is smooth there."""
        across = np.roll(self._points, 1, axis=2)
        angles = 3 * across + self._points + phase * np.arange(1, across.shape[2] + 1)
        return (1.3 + np.sin(angles)).transpose(0, 2, 1)

    def function(self, u: np.ndarray) -> fd.Function:
        return cells.set_cell_coefficients(
            fd.Function(self.space), u @ np.linalg.inv(self._to_nodal)
        )

    def load(self, u: np.ndarray) -> np.ndarray:
        return self.scheme.load((patch, patch.sample(u)) for patch in self._patches)

    def dual(self, u: np.ndarray) -> np.ndarray:
        """(u, φ) over the control region, for the basis of the taped control's space."""
        moments = np.zeros_like(u)
        for patch in self._patches:
            moments[patch.cells] = patch.moments(patch.sample(u))
        return cells.sum_over_cells(self.space, moments @ self._to_nodal.T)


def _rate(remainders: np.ndarray, cost: float) -> float:
    """From the last two remainders that are above rounding error."""
    above = np.abs(remainders[np.abs(remainders) > 1e-13 * abs(cost)])
    return float(np.log2(above[-2] / above[-1])) if len(above) > 1 else np.inf


@untaped
def check_gradient(problem: ControlProblem, **options: Any) -> GradientCheck:
    """Run on the problem's mesh, at a smooth control that is large enough to make convection
    matter. The bounds play no part. The options are those of `solve`.
    """
    settings = replace(
        Settings.from_keywords(options, SOLVE_TABLES), quadrature="auto", linear="direct"
    )
    check_is_problem(problem)
    discrete = checked_discrete_problem(following_geometry(problem, settings.degree)[0], settings)
    system, controls = OptimalitySystem(discrete, manufactured=False), _CellControls(discrete)
    state, viscosity = system.state, problem.viscosity
    with solving(state):
        solve_state(state)
        response = SecondOrder(system).velocity_change(controls.load(controls.swirl(0.4)))
        amplitude = (
            TEST_REYNOLDS
            * viscosity
            / discrete.flow.extent
            / parallel.largest(discrete.comm, np.abs(response))
        )
        u, du = amplitude * controls.swirl(0.4), amplitude * controls.swirl(1.1)
        state.set_control_load(controls.load(u))
        solve_state(state, tolerance=1e-13)
        # A wrong adjoint may not converge. The differences below then report it.
        newton(system.adjoint, tolerance=1e-13)
        z = cells.cell_coefficients(system.adjoint.velocity)
        gradient = controls.dual(z + problem.alpha * u + problem.sparsity * np.sign(u))
        hessian = controls.dual(
            SecondOrder(system).adjoint_change(controls.load(du)) + problem.alpha * du
        )

    def difference(ours: np.ndarray, theirs: np.ndarray) -> float:
        reference = theirs.ravel()
        return parallel.norm(discrete.comm, ours.ravel() - reference) / parallel.norm(
            discrete.comm, reference
        )

    functional, taped_adjoint = record(discrete, controls.function(u), state)
    cost, direction = float(functional.functional), controls.function(du)
    gradient_difference = difference(gradient, functional.derivative().dat.data_ro)
    adjoint_difference = difference(system.adjoint.velocity.dat.data_ro, taped_adjoint())
    hessian_difference = difference(hessian, functional.hessian(direction).dat.data_ro)

    slope, curvature = (
        parallel.total(discrete.comm, v @ direction.dat.data_ro.ravel())
        for v in (gradient, hessian)
    )
    try:
        costs = np.array([float(functional(controls.function(u + h * du))) for h in TAYLOR_STEPS])
    except fd.ConvergenceError:
        raise ConvergenceError("a flow solve of the Taylor test failed. Refine the mesh.") from None
    remainders = costs - cost - TAYLOR_STEPS * slope
    return GradientCheck(
        gradient_rate=_rate(remainders, cost),
        hessian_rate=_rate(remainders - TAYLOR_STEPS**2 / 2 * curvature, cost),
        adjoint_difference=adjoint_difference,
        gradient_difference=gradient_difference,
        hessian_difference=hessian_difference,
        reynolds=parallel.largest(discrete.comm, np.abs(state.velocity.dat.data_ro))
        * discrete.flow.extent
        / viscosity,
    )
