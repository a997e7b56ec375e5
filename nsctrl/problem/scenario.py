"""An operating point: what differs from the problem, whose geometry and controls it shares."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

from ufl.core.expr import Expr

from ..costs.geometric import GeometricQuantity
from ..costs.quantity import Quantity
from ..errors import InputError, non_negative, unknown_name
from ..measurements.measured import MeasuredTarget
from ..model.boundaries import Condition, Slip, control_on, is_open
from ..model.scalars import Scalar
from ..physics.term import Term
from ..physics.written import Law

Boundaries = Mapping[str | int, Condition]
# The parts that a scenario replaces whole, and those that it replaces name by name.
WHOLE = "viscosity", "dynamic_viscosity", "density", "force", "target", "terms"
BY_NAME = "boundaries", "scalars", "quantities"


@dataclass(frozen=True, eq=False)
class Scenario:
    """One operating point of a design. What it leaves out is as the problem has it.

    Args:
        weight: The factor of its cost in the sum. With 0, only its constraints count.
        viscosity: The kinematic viscosity.
        dynamic_viscosity: Or the dynamic one.
        density: The density.
        force: The given body force.
        target: The velocity to come near to.
        terms: The user's own terms in the equations.
        boundaries: The conditions that change. Each keeps the problem's control.
        scalars: The scalars that change, each as a whole.
        quantities: The quantities that change, each as a whole, or that it alone has.
    """

    weight: float = 1.0
    _: KW_ONLY
    viscosity: float | Expr | Law | None = None
    dynamic_viscosity: float | Expr | Law | None = None
    density: float | None = None
    force: Expr | Sequence[Expr | float] | None = None
    target: Expr | Sequence[Expr | float] | MeasuredTarget | None = None
    terms: Sequence[Term] | None = None
    boundaries: Boundaries = field(default_factory=dict)
    scalars: Mapping[str, Scalar] = field(default_factory=dict)
    quantities: Mapping[str, Quantity] = field(default_factory=dict)


def check_scenario(scenario: object, scalars: Mapping[str, Scalar]) -> None:
    """Refuse a scenario that does not suit a problem with these scalars."""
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
    """Return these conditions with no control on any."""
    return {
        k: c if isinstance(c, Slip) else replace(c, control=None) for k, c in boundaries.items()
    }


def changed_boundaries(own: Boundaries, changes: Boundaries) -> dict[str | int, Condition]:
    """Return a problem's conditions after a scenario's changes, with the problem's controls."""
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
