"""`Scenario`, an operating point of a problem, and how its changes are checked and applied."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

from ..costs.geometric import GeometricQuantity
from ..costs.quantity import Quantity
from ..errors import InputError, non_negative, unknown_name
from ..fem.expressions import GivenScalar, GivenVector
from ..measurements.measured import MeasuredTarget
from ..model.boundaries import Condition, Slip, control_on, is_open
from ..model.scalars import Scalar
from ..physics.state import State
from ..physics.term import Term
from ..physics.written import Law

Boundaries = Mapping[str | int, Condition]
# The parts that a scenario replaces whole, and those that it replaces name by name.
WHOLE = "viscosity", "dynamic_viscosity", "density", "force", "target", "terms"
BY_NAME = "boundaries", "scalars", "quantities"


@dataclass(frozen=True, eq=False)
class Scenario:
    """One operating point of a design: a problem with some of its data changed.

    Scenarios are the values of a :class:`ControlProblem`'s `scenarios`. They share its mesh, its
    shape and the values of all its controls. The cost is the weighted sum of their costs, each with
    the controls' penalties, and every constraint holds in each. What a scenario leaves out is as
    the problem has it, and what it gives has the same form as there.

    A quantity of the flow is reported for each scenario, as `NAME_SCENARIO`. A :class:`Volume` and
    a :class:`Centroid` keep their names.

    Args:
        weight: The factor of its cost in the sum, 1 by default. The weights are not normalised.
            With 0, only its constraints count.
        viscosity: The kinematic viscosity.
        dynamic_viscosity: The dynamic viscosity, in place of `viscosity`.
        density: The fluid's density. A term of your own that holds it needs new `terms` too.
        force: The given body force.
        target: The velocity to come near to.
        terms: The further terms of the equations. They replace all of the problem's.
        boundaries: The conditions that change, by name or tag. Each keeps the problem's control,
            and can have none of its own.
        scalars: Those of the problem's scalars that change, by name, each as a whole.
        quantities: The quantities that change, by name, each as a whole, and any that this
            scenario alone has. None can be a :class:`Volume` or a :class:`Centroid`.

    Raises:
        InputError: From :class:`ControlProblem`, if the changed problem is invalid, or no weight
            is above zero. A scenario cannot open or close a boundary that has a control, nor
            change which boundaries slip. Scenarios do not go with an exact solution, a fitted
            viscosity or measured vectors that have a noise.

    Example:
        One pump serves two inflows, so the outflow misses its target by 1 in each.

        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"outflow": nsctrl.Flux("right", weight=1, target=3)},
        ...     actuators={"pump": nsctrl.Actuator(boundary="left", flow_rate=1)},
        ...     scenarios={
        ...         "slow": nsctrl.Scenario(),
        ...         "fast": nsctrl.Scenario(boundaries={"left": nsctrl.FlowRate(3)}),
        ...     },
        ... )
        >>> solution = nsctrl.solve(problem)
        >>> {name: round(value, 4) for name, value in solution.quantities.items()}
        {'outflow_slow': 2.0, 'outflow_fast': 4.0}
    """

    weight: float = 1.0
    _: KW_ONLY
    viscosity: GivenScalar | Callable[[State], GivenScalar] | Law | None = None
    dynamic_viscosity: GivenScalar | Callable[[State], GivenScalar] | Law | None = None
    density: float | None = None
    force: GivenVector | None = None
    target: GivenVector | MeasuredTarget | None = None
    terms: Sequence[Term] | None = None
    boundaries: Boundaries = field(default_factory=dict)
    scalars: Mapping[str, Scalar] = field(default_factory=dict)
    quantities: Mapping[str, Quantity] = field(default_factory=dict)


def check_scenario(scenario: object, scalars: Mapping[str, Scalar]) -> None:
    """Raise InputError unless `scenario` is a `Scenario` that suits a problem's `scalars`."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"it needs an nsctrl.Scenario(...), not {scenario!r}")
    non_negative("weight", scenario.weight)
    for key in BY_NAME:
        if not isinstance(part := getattr(scenario, key), Mapping):
            raise InputError(f"{key} must be a mapping, not {part!r}")
    for name in (name for name in scenario.scalars if name not in scalars):
        raise unknown_name("scalar", name, scalars)
    for name, quantity in scenario.quantities.items():
        if isinstance(quantity, GeometricQuantity):
            raise InputError(f"quantity {name!r} is of the geometry, which all scenarios share")


def without_controls(boundaries: Boundaries) -> dict[str | int, Condition]:
    """Return the boundary conditions with their boundary controls removed."""
    return {
        k: c if isinstance(c, Slip) else replace(c, control=None) for k, c in boundaries.items()
    }


def changed_boundaries(own: Boundaries, changes: Boundaries) -> dict[str | int, Condition]:
    """Return a problem's `own` boundary conditions after a scenario's `changes`.

    Each keeps the problem's control. Raise InputError if a change has a control, alters which
    boundaries slip, or opens or closes a controlled boundary.
    """
    boundaries = {**own, **changes}
    for key, new in changes.items():
        if not isinstance(new, Condition):
            continue
        old = own.get(key)
        if control_on(new) is not None:
            raise InputError(f"the control on {key!r} belongs to the problem, not to a scenario")
        if type(new) is not type(old) and (isinstance(new, Slip) or isinstance(old, Slip)):
            raise InputError(f"boundary {key!r} must slip in every scenario, or in none")
        if old is not None and (control := control_on(old)) and not isinstance(new, Slip):
            if is_open(new) != is_open(old):
                raise InputError(f"{key!r} has a control, so it is open in every scenario or none")
            boundaries[key] = replace(new, control=control)
    return boundaries


def name_at(name: str, quantity: Quantity, scenario: str) -> str:
    """Return what a quantity is called at an operating point. A geometric one keeps its name."""
    return name if isinstance(quantity, GeometricQuantity) else f"{name}_{scenario}"
