"""The first design, which is a problem before it is optimised, and its fixed quantities.

A quantity with `fixed=True` is constrained to the value that it has in the first design.
"""

from collections.abc import Mapping
from dataclasses import replace

from ..costs.geometric import GeometricQuantity, geometric_value
from ..costs.quantity import FirstValue, Quantity, unconstrained
from .control_problem import ControlProblem, coordinates_of, fits_viscosity, quantities_of
from .scenario import name_at, without_controls


def first_design(problem: ControlProblem, viscosity: float | None = None) -> ControlProblem:
    """Return a problem with no control, no constraint and the shape that its mesh has.

    A viscosity that was to be fitted is set to `viscosity`, or else to its guess.
    """
    return problem.replace(
        **dict.fromkeys(("alpha", "lower", "upper", "control_region", "geometry", "shape")),
        **(
            {"viscosity": viscosity or problem.viscosity["guess"]}
            if fits_viscosity(problem)
            else {}
        ),
        sparsity=0,
        actuators={},
        boundaries=without_controls(problem.boundaries),
        quantities=unconstrained(problem.quantities),
        scenarios={
            name: replace(scenario, quantities=unconstrained(scenario.quantities))
            for name, scenario in problem.scenarios.items()
        },
    )


def has_fixed(problem: ControlProblem) -> bool:
    """Return whether a quantity has `fixed=True`, so that its value is yet to be found."""
    return any(quantity.fixed for quantity in quantities_of(problem).values())


def _fixed_of_flow(quantities: Mapping[str, Quantity]) -> dict[str, Quantity]:
    """Return the fixed quantities that depend on the flow, as quantities that are only reported."""
    return {
        name: replace(q, weight=0.0, target=None, fixed=False)
        for name, q in quantities.items()
        if q.fixed and not isinstance(q, GeometricQuantity)
    }


def first_flow(problem: ControlProblem) -> ControlProblem | None:
    """Return the problem without control whose solution gives the fixed quantities their values.

    Return None if no fixed quantity depends on the flow.
    """
    if not _fixed_of_flow(quantities_of(problem)):
        return None
    scenarios = {
        name: replace(own, target=None, quantities=_fixed_of_flow(problem.at(name).quantities))
        for name, own in problem.scenarios.items()
    }
    fixed = {} if scenarios else _fixed_of_flow(problem.quantities)
    return first_design(problem).replace(
        quantities=fixed, target=None, observation_region=None, scenarios=scenarios
    )


def held_at(
    problem: ControlProblem, values: Mapping[str, float], bars: Mapping[str, float]
) -> ControlProblem:
    """Return the problem with each fixed quantity constrained to its first value by equal bounds.

    `values` and their error `bars` are by name, from a solution of `first_flow`. Geometric
    quantities are evaluated here.
    """

    def held(name: str, quantity: Quantity) -> Quantity:
        if isinstance(quantity, GeometricQuantity):
            value = FirstValue(geometric_value(quantity, coordinates_of(problem)))
        else:
            value = FirstValue(values[name])
        value.bar = bars.get(name, 0.0)
        return replace(quantity, lower=value, upper=value, fixed=False)

    scenarios = {}
    for name, scenario in problem.scenarios.items():
        quantities = problem.at(name).quantities
        own = {
            n: held(name_at(n, quantities[n], name), quantities[n])
            for n in _fixed_of_flow(quantities)
        }
        scenarios[name] = replace(scenario, quantities={**scenario.quantities, **own})
    at_scenarios = _fixed_of_flow(problem.quantities) if scenarios else {}
    fixed = {n: at_scenarios.get(n) or held(n, q) for n, q in problem.quantities.items() if q.fixed}
    return problem.replace(quantities={**problem.quantities, **fixed}, scenarios=scenarios)
