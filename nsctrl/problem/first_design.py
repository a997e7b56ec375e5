"""A problem before it is optimised, and the quantities that must keep their values."""

from collections.abc import Mapping
from dataclasses import replace

from ..costs.geometric import GeometricQuantity, geometric_value
from ..costs.quantity import FirstValue, Quantity, unconstrained
from ..model.boundaries import Slip
from .control_problem import ControlProblem, coordinates_of, fits_viscosity


def first_design(problem: ControlProblem, viscosity: float | None = None) -> ControlProblem:
    """Return a problem with no control, no constraint and the shape that its mesh has.

    A viscosity that was to be fitted has this value, or else its guess.
    """
    boundaries = {
        key: condition if isinstance(condition, Slip) else replace(condition, control=None)
        for key, condition in problem.boundaries.items()
    }
    return problem.replace(
        **dict.fromkeys(("alpha", "lower", "upper", "control_region", "geometry", "shape")),
        **(
            {"viscosity": viscosity or problem.viscosity["guess"]}
            if fits_viscosity(problem)
            else {}
        ),
        sparsity=0,
        actuators={},
        boundaries=boundaries,
        quantities=unconstrained(problem.quantities),
    )


def first_flow(problem: ControlProblem) -> ControlProblem | None:
    """Return the flow that gives the fixed quantities their values. None if they need none."""
    fixed = {
        name: replace(q, weight=0.0, target=None, fixed=False)
        for name, q in problem.quantities.items()
        if q.fixed and not isinstance(q, GeometricQuantity)
    }
    if not fixed:
        return None
    return first_design(problem).replace(quantities=fixed, target=None, observation_region=None)


def held_at(
    problem: ControlProblem, values: Mapping[str, float], bars: Mapping[str, float]
) -> ControlProblem:
    """Return a problem whose fixed quantities have bounds, from the values of its `first_flow`."""

    def held(name: str, quantity: Quantity) -> Quantity:
        if isinstance(quantity, GeometricQuantity):
            value = FirstValue(geometric_value(quantity, coordinates_of(problem)))
        else:
            value = FirstValue(values[name])
        value.bar = bars.get(name, 0.0)
        return replace(quantity, lower=value, upper=value, fixed=False)

    fixed = {name: held(name, q) for name, q in problem.quantities.items() if q.fixed}
    return problem.replace(quantities={**problem.quantities, **fixed}) if fixed else problem
