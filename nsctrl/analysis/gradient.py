"""`check_gradient`: the hand-written derivatives against pyadjoint's, and in Taylor tests."""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from .. import parallel
from ..costs.geometric import GeometricQuantity
from ..costs.quantity import unconstrained
from ..errors import ConvergenceError, InputError
from ..isolation import isolated
from ..model.boundaries import control_on
from ..optimality.adjoint import AdjointEquation
from ..optimality.sensitivity import viscosity_derivatives
from ..optimality.system import OptimalitySystem
from ..problem.control_problem import ControlProblem, check_is_one_flow
from ..settings import SOLVE_TABLES, Settings
from ..solvers.continuation import solve_state
from ..solvers.newton import newton
from ..solvers.scope import solving
from ..solvers.solve import checked_discrete_problem
from ..transfer.curving import following_geometry
from .probes import VANISHING, Probes
from .shape_check import shape_difference
from .taped import record, taped_viscosity

MAX_DIFFERENCE = 1e-8
RATE_SLACK = 0.15
# The test control adds a flow of this Reynolds number, so that convection matters.
TEST_REYNOLDS = 30.0
# A Taylor remainder counts as zero only if the cost changes by this many rounding errors.
RESOLVED = 1e4
TAYLOR_STEPS = 0.08 / 2 ** np.arange(4)


@dataclass(frozen=True)
class GradientCheck:
    """The Taylor rates and the differences from pyadjoint that :func:`check_gradient` finds.

    Printing it gives a table with a verdict on each figure. A rate is infinite if the Taylor
    expansion is exact to rounding, and NaN if the test cannot tell.

    Attributes:
        gradient_rate: The order at which the Taylor remainder with nsctrl's gradient falls. It
            should be 2.
        hessian_rate: The order at which the remainder with the Hessian too falls. It should be 3.
        adjoint_difference: The relative difference of the adjoint state from pyadjoint's.
        gradient_difference: The relative difference of the gradient from pyadjoint's. It is the
            largest over the controls and a fitted viscosity.
        hessian_difference: The relative difference of the Hessian's action from pyadjoint's. It
            is the largest over the controls.
        reynolds: The Reynolds number of the flow at which the check was made, by its top speed
            and the domain's extent.
        shape_difference: The relative difference of the shape gradient from pyadjoint's, or None
            without a free shape.
    """

    gradient_rate: float
    hessian_rate: float
    adjoint_difference: float
    gradient_difference: float
    hessian_difference: float
    reynolds: float
    shape_difference: float | None = None

    def _lines(self) -> list[tuple[str, str, bool]]:
        """Return the name, the value as text and the pass or fail of each derivative test."""
        rates = [("gradient", self.gradient_rate, 2), ("Hessian", self.hessian_rate, 3)]
        differences = [
            ("adjoint state", self.adjoint_difference),
            ("gradient", self.gradient_difference),
            ("Hessian action", self.hessian_difference),
        ]
        if self.shape_difference is not None:
            differences.append(("shape gradient", self.shape_difference))
        return [
            (
                f"Taylor rate with the {name}",
                "exact to rounding" if rate == np.inf else f"{rate:.3f} (expected {due})",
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
        """Whether the Taylor rates reach 1.85 and 2.85, and all agree with pyadjoint to 1e-8."""
        return all(is_ok for _, _, is_ok in self._lines())

    def __str__(self) -> str:
        lines = [
            f"  {name:34}{value:28}{'ok' if is_ok else 'FAILED'}"
            for name, value, is_ok in self._lines()
        ]
        return "\n".join(
            [f"Gradient check, at a flow of Reynolds number {self.reynolds:.0f}", *lines]
        )


def _rate(remainders: np.ndarray, changes: np.ndarray, cost: float) -> float:
    """Return the order at which Taylor remainders fall as the step is halved.

    It comes from the last two that are above rounding error. Without two, it is infinite if the
    cost's `changes` stand far above rounding, since the expansion is then exact, and else NaN.
    """
    rounding = 1e-13 * max(abs(cost), np.abs(changes).max())
    if not np.isfinite([*remainders, rounding]).all():
        return np.nan
    above = np.abs(remainders[np.abs(remainders) > rounding])
    if len(above) > 1:
        return float(np.log2(above[-2] / above[-1]))
    return np.inf if np.abs(changes).min() > RESOLVED * rounding else np.nan


def _with_something_to_check(problem: ControlProblem) -> ControlProblem:
    """Return the problem with a control and a cost, and without constraints or free parameters.

    Without a control it gains a body force, and without a cost its quantities gain weights.
    """
    has_control = problem.actuators or any(map(control_on, problem.boundaries.values()))
    # So small that the penalty does not hide the rest.
    alpha = problem.alpha or (None if has_control else 1e-30)
    quantities = unconstrained(problem.quantities)
    if problem.target is None and problem.exact is None:
        if not quantities:
            raise InputError("there is no gradient to check: give a target or a quantity")
        of_flow = {n: q for n, q in quantities.items() if not isinstance(q, GeometricQuantity)}
        if not any(quantity.weight for quantity in of_flow.values()):
            quantities |= {name: replace(q, weight=1.0) for name, q in of_flow.items()}
    return problem.replace(alpha=alpha, quantities=quantities, geometry=None)


def _adjoint_difference(adjoint: AdjointEquation, taped: np.ndarray) -> float:
    """Return the relative difference of the hand-written adjoint from the `taped` one.

    The velocity and the scalars are compared at the free nodes. The adjoint of a flux can be a
    pressure alone, so the pressure counts in the size too.
    """
    flow, fields = adjoint.flow, adjoint.unknowns.scalars
    # A scalar's adjoint counts as the velocity that does the same work.
    units = [1, 0, *(f.diffusivity * f.unit / flow.dynamic_viscosity for f in fields)]
    ours, taped = (
        v * ~adjoint.is_fixed * adjoint.unknowns.repeated(units) for v in (adjoint.values, taped)
    )
    pressure = parallel.norm(flow.comm, adjoint.pressure.dat.data_ro)
    size = max(
        parallel.norm(flow.comm, taped), 1e-4 * pressure * flow.extent / flow.dynamic_viscosity
    )
    return parallel.norm(flow.comm, ours - taped) / (size or 1)


@isolated
def check_gradient(problem: ControlProblem, **options: object) -> GradientCheck:
    """Check nsctrl's adjoint, gradient and Hessian for a problem, against pyadjoint and by Taylor.

    The check runs on the problem's mesh, curved as by :func:`solve_adaptive`, so a coarse one is
    quickest. It works at smooth controls that add a flow of Reynolds number about 30, so that
    convection matters. Bounds and constraints play no part, and the geometry's parameters are held.
    With a free shape, the shape gradient is checked too.

    A problem with no control is checked under a body force, and one with no cost on the sum of its
    quantities.

    Args:
        problem: A :class:`ControlProblem` without scenarios. For one of them, pass
            `problem.at(name)`.
        **options: Those of :func:`solve`: `scheme`, `quadrature`, `degree`, `grad_div`, `method`,
            `linear`, `petsc_options` and `branch`. `degree` is that of the velocity, from 2 to 4.
            The check always takes the default quadrature and a direct linear solver.

    Returns:
        A :class:`GradientCheck`. Print it, or test its `passed`.

    Raises:
        InputError: If the problem has scenarios, has neither a target nor a quantity, or is ill
            posed on its mesh, or if an option is unknown or invalid.
        ConvergenceError: If a flow solve fails.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> mesh = fd.UnitSquareMesh(4, 4)
        >>> x, y = fd.SpatialCoordinate(mesh)
        >>> target = fd.as_vector([y - 0.5, 0.5 - x])
        >>> problem = nsctrl.ControlProblem(mesh, viscosity=1, alpha=1e-3, target=target)
        >>> check = nsctrl.check_gradient(problem)
        >>> check.passed, round(check.gradient_rate)
        (True, 2)
    """
    settings = replace(
        Settings.from_keywords(options, SOLVE_TABLES), quadrature="auto", linear="direct"
    )
    check_is_one_flow(problem)
    free = following_geometry(_with_something_to_check(problem), settings.degree)[0]
    problem = free.replace(shape=None)
    system = OptimalitySystem(checked_discrete_problem(problem, settings), manufactured=False)
    flow, state, comm = system.flow, system.state, system.comm
    with solving(state):
        solve_state(state)
        probes = Probes(system, TEST_REYNOLDS * flow.viscosity / flow.extent)
        point, direction = probes.sample(0.4), probes.sample(1.1)
        probes.apply(point)
        solve_state(state, tolerance=1e-13)
        system.match_multipliers()
        # A wrong adjoint may not converge. The differences below then report it.
        newton(system.adjoint, tolerance=1e-13)
        gradient, hessian = probes.gradient(point), probes.hessian_action(direction)

    viscosity, no_change = (taped_viscosity(system.discrete, v) for v in (None, 0.0))
    functional, taped_adjoint = record(system.discrete, probes.taped(point) + viscosity, state)
    cost, taped_gradient = float(functional.functional), functional.derivative()
    gradient_difference = probes.difference(gradient, taped_gradient, direction)
    adjoint_difference = _adjoint_difference(system.adjoint, taped_adjoint())
    taped_hessian = functional.hessian(probes.taped(direction) + no_change)
    hessian_difference = probes.difference(hessian, taped_hessian, direction)
    if viscosity:
        theirs = flow.viscosity * float(taped_gradient[-1].dat.data_ro[0])
        gap = abs(viscosity_derivatives(system)[0] - theirs)
        scale = max(abs(theirs), VANISHING * abs(probes.pairing(gradient, direction)))
        gradient_difference = max(gradient_difference, gap / (scale or 1))

    slope, curvature = (probes.pairing(dual, direction) for dual in (gradient, hessian))
    points = ([u + h * du for u, du in zip(point, direction, strict=True)] for h in TAYLOR_STEPS)
    try:
        costs = np.array([float(functional(probes.taped(moved) + viscosity)) for moved in points])
    except fd.ConvergenceError:
        raise ConvergenceError("a flow solve of the Taylor test failed. Refine the mesh.") from None
    remainders = costs - cost - TAYLOR_STEPS * slope
    speed = parallel.largest(comm, np.abs(state.velocity.dat.data_ro))
    return GradientCheck(
        gradient_rate=_rate(remainders, costs - cost, cost),
        hessian_rate=_rate(remainders - TAYLOR_STEPS**2 / 2 * curvature, costs - cost, cost),
        adjoint_difference=adjoint_difference,
        gradient_difference=gradient_difference,
        hessian_difference=hessian_difference,
        reynolds=speed * flow.extent / flow.viscosity,
        shape_difference=None if free.shape is None else shape_difference(free, settings),
    )
