"""`uncertainty`: the standard deviations of a fit to noisy vectors, and what they leave out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from ..costs.measurements import Measurements
from ..costs.term import CostTerm
from ..errors import InputError, flag
from ..flow.choices import VISCOSITY
from ..isolation import isolated
from ..measurements.measured import knows_noise
from ..model.boundaries import control_on, is_measured
from ..optimality.posterior import Posterior
from ..results.fit import PLAUSIBLE_NOISE, noise_ratio
from ..results.history import as_columns
from ..results.solution import Solution, check_is_solution, discrete_of, named_values, system_at
from ..solvers.scope import solving
from .walls import as_vector, force_terms


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The standard deviations of a fit to noisy vectors, as :func:`uncertainty` returns them.

    Attributes:
        quantity_deviations: The standard deviation of each quantity, by name. It is infinite if
            the data do not determine the quantity.
        amplitude_deviations: The standard deviation of each actuator's amplitude, by name.
        covariance: The covariance of two quantities, as `covariance[name][other]`. It gives the
            deviation of their difference, such as a pressure drop.
        velocity_deviation: The standard deviation of each component of the velocity, as a
            Function. It is None with `maps=False`, or if one of the deviations above is infinite.
        pressure_deviation: The standard deviation of the pressure, as a Function. It is None if
            the velocity's is.
        left_out: The sources of error that the deviations do not count, in words.
    """

    quantity_deviations: dict[str, float]
    amplitude_deviations: dict[str, float]
    covariance: dict[str, dict[str, float]] = field(repr=False)
    velocity_deviation: fd.Function | None = field(repr=False)
    pressure_deviation: fd.Function | None = field(repr=False)
    left_out: tuple[str, ...] = field(repr=False)
    _of_forces: dict[str, list[float]] = field(repr=False)


def why_no_uncertainty(solution: Solution) -> str:
    """Return the reason why a solution has no standard deviations, or '' if it has them."""
    discrete = discrete_of(solution)
    if discrete.measurements is None:
        return "the target must be measured vectors with a noise: a number, or 'unknown'"
    if solution.problem.geometry is not None:
        return "the shape is among the unknowns. Hold it, with problem.replace(...)"
    if not (discrete.controls or discrete.chosen or discrete.flow.boundary.measured):
        return "nothing is fitted to the vectors"
    return ""


@isolated
def uncertainty(solution: Solution, *, maps: bool = True) -> Uncertainty:
    """Return the standard deviations of a flow that was fitted to noisy vectors.

    They count the noise, and what the vectors leave open of the controls and a fitted viscosity.
    They come from the Laplace approximation, in which the reduced Hessian at the optimum is the
    inverse of the controls' covariance. A deviation is not an error bar: refinement shrinks the
    bar, and only better data shrink the deviation.

    Args:
        solution: The result of :func:`solve`, or the `solution` of :func:`solve_adaptive`. Its
            target must be a :class:`MeasuredTarget` with a noise.
        maps: Whether to find the deviations of the velocity and the pressure too, as by default.
            That takes about fifty linear solves, where each quantity takes one. The maps come from
            random samples, so each of their values is uncertain by 10%.

    Returns:
        An :class:`Uncertainty`.

    Raises:
        InputError: If nothing is fitted to noisy vectors, the shape is among the unknowns, or the
            noise is unknown and the vectors are too few to show it.
        ConvergenceError: If a linear solve with the Hessian fails.

    Example:
        Find a channel's flow rate from three vectors of Poiseuille flow.

        >>> import firedrake as fd
        >>> import nsctrl
        >>> points = [(1, 0.25), (1, 0.5), (1, 0.75)]
        >>> velocities = [(1.125, 0), (1.5, 0), (1.125, 0)]
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"right": nsctrl.Outflow()},
        ...     target=nsctrl.MeasuredTarget(points, velocities, noise=0.1),
        ...     actuators={"rate": nsctrl.Actuator(boundary="left", flow_rate=1)},
        ... )
        >>> solution = nsctrl.solve(problem)
        >>> deviations = nsctrl.uncertainty(solution, maps=False).amplitude_deviations
        >>> round(solution.amplitudes["rate"], 3), round(deviations["rate"], 3)
        (1.0, 0.046)
    """
    check_is_solution(solution)
    if reason := why_no_uncertainty(solution):
        raise InputError(f"this solution has no standard deviations: {reason}")
    return uncertainty_of(solution, flag("maps", maps), {})


def uncertainty_of(solution: Solution, maps: bool, walls: dict[str, list[CostTerm]]) -> Uncertainty:
    """Return a solution's standard deviations, with those of the forces on some walls.

    `walls` has the components of each force, as `force_terms` gives them.
    """
    discrete, system = discrete_of(solution), system_at(solution)
    data, names = discrete.measurements, list(discrete.quantities)
    assert data is not None
    terms = [*discrete.quantities.values(), *(term for own in walls.values() for term in own)]
    fields: Sequence[fd.Function | None] = None, None
    with solving(system.state):
        system.state.linear.expect_many_solves()
        posterior = Posterior(system, data)
        variance = _noise_variance(solution, posterior)
        covariance = posterior.covariance(terms, variance)
        if maps and np.isfinite(covariance).all():
            values = np.sqrt(posterior.variances(covariance, variance))
            fields = system.state.unknowns.functions(values)[:2]
            for function in fields:
                function.rename(f"{function.name()}_deviation")
    sizes = iter(np.sqrt(covariance.diagonal().clip(0)).tolist())
    return Uncertainty(
        quantity_deviations={name: next(sizes) for name in names},
        _of_forces={n: as_vector(solution, [next(sizes) for _ in own]) for n, own in walls.items()},
        amplitude_deviations={name: next(sizes) for name in discrete.actuators},
        covariance={
            name: dict(zip(names, row, strict=False))
            for name, row in zip(names, covariance.tolist(), strict=False)
        },
        velocity_deviation=fields[0],
        pressure_deviation=fields[1],
        left_out=tuple(_left_out(solution, data)),
    )


def _noise_variance(solution: Solution, posterior: Posterior) -> float:
    """Return the noise's variance, divided by the variance that the misfit's weights assume.

    It is 1 if the noise is given, and is otherwise estimated from the residuals.
    """
    if knows_noise((data := posterior.data).data):
        return 1.0
    left = data.independent_count - (freedom := posterior.freedom)
    if left < 3:
        raise InputError("the vectors are too few to show their noise, so give it as a number")
    # Student's distribution, since the noise is an estimate itself.
    return noise_ratio(data, solution.velocity, freedom) ** 2 * left / (left - 2)


def _left_out(solution: Solution, data: Measurements) -> Iterator[str]:
    """Yield in words each source of error that a solution's standard deviations do not count."""
    discrete, fit, conditions = discrete_of(solution), solution.fit, solution.problem.boundaries
    assert fit is not None
    if data.pattern_length(solution.velocity):
        yield "the pattern in the residuals, whose neighbours are missed alike"
    if (fit.misfit_over_noise or 0) > PLAUSIBLE_NOISE[1]:
        yield "the part of the misfit that the given noise does not explain"
    viscosity = "" if VISCOSITY in solution.chosen else "the viscosity, "
    yield f"errors in the geometry, {viscosity}the given boundary conditions and the equations"
    yield "a bias that all the vectors share, as from a wrong scale"
    yield "the mesh's error"
    if discrete.body_force is not None:
        yield "a gradient part of the body force that is larger or smoother than the rest of it"
    if has_fields := discrete.body_force is not None or bool(discrete.boundary_controls):
        yield "a control that is far larger than its alpha expects, where no vector sees it"
    if any(is_measured(c) and control_on(c) is None for c in conditions.values()):
        yield "the smoothing of a measured boundary that has no control"
    if has_fields and solution.active_fraction:
        yield "any move of a body force or a boundary control away from a bound that it has reached"
    yield "other flows that fit as well, and are not near this one"


def uncertainty_record(solution: Solution) -> tuple[dict[str, object], dict[str, fd.Function]]:
    """Return a fit's standard deviations as entries of the run's summary, and as fields by name."""
    found = uncertainty_of(solution, True, force_terms(solution))
    columns = as_columns(found.quantity_deviations, found.amplitude_deviations, suffix="_deviation")
    # A quantity that is itself called NAME_deviation keeps its key.
    record: dict[str, object] = {
        c: v for c, v in columns.items() if c not in named_values(solution)
    }
    record["uncertainty"] = {
        "quantities": found.quantity_deviations,
        "amplitudes": found.amplitude_deviations,
        "forces": found._of_forces,
        "covariance": found.covariance,
        "left_out": found.left_out,
    }
    maps = found.velocity_deviation, found.pressure_deviation
    return record, {function.name(): function for function in maps if function is not None}
