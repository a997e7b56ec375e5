"""A problem's data as UFL: as given, or derived from a manufactured solution."""

import firedrake as fd
from ufl.core.expr import Expr

from ..controls.body_force.law import ControlLaw
from ..errors import AUTO
from ..fem.sampling import indicator
from ..flow.discrete_flow import DiscreteFlow
from ..measurements.measured import MeasuredTarget
from ..model.flow import FlowProblem
from ..physics.state import VELOCITY
from ..physics.written import WrittenTerm
from .control_problem import ControlProblem, coordinates_of, first_viscosity


def control_law(problem: ControlProblem) -> ControlLaw | None:
    """Return the body force's α, bounds and sparsity as a `ControlLaw`, or None without α."""
    if problem.alpha is None:
        return None
    # An α of "auto" gets its first value from `DiscreteProblem`, so 1 only holds its place.
    alpha = 1.0 if problem.alpha == AUTO else float(problem.alpha)
    return ControlLaw(alpha, problem.lower, problem.upper, problem.sparsity)


def exact_control(problem: ControlProblem) -> Expr:
    """Return the body force that a manufactured adjoint velocity gives, or zero without α."""
    assert problem.exact is not None
    if (law := control_law(problem)) is None:
        return fd.Constant([0.0] * len(problem.lower))
    control = law.expression(problem.exact.adjoint_velocity)
    return indicator(problem.control_region, problem.mesh) * control


def flow_of(problem: ControlProblem) -> FlowProblem:
    """Return the part of a problem that describes its flow.

    With a manufactured solution, the given force is minus the exact control, so that they cancel.
    """
    return FlowProblem(
        coordinates_of(problem),
        first_viscosity(problem),
        problem.density,
        problem.force if problem.exact is None else -exact_control(problem),
        problem.boundaries,
        problem.scalars,
        [term for term in problem.terms if isinstance(term, WrittenTerm)],
        problem.exact,
        problem.target,
    )


def target_of(flow: DiscreteFlow) -> Expr | MeasuredTarget | None:
    """Return the target as it is given, or the one that makes a manufactured adjoint exact."""
    if (made := flow.manufactured) is None:
        return flow.problem.target
    return made.state.fields[VELOCITY] - made.adjoint_source(VELOCITY)
