"""`ControlProblem`, the problem as a user states it, and the checks of its arguments."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeVar

import firedrake as fd

from ..controls.actuator import Actuator, checked_actuator
from ..costs.geometric import GeometricQuantity
from ..costs.mean_pressure import MeanPressure
from ..costs.quantity import Quantity, is_constrained, unconstrained
from ..errors import AUTO, InputError, flag, non_negative, positive, positive_or_auto, unknown_name
from ..fem import expressions
from ..fem.cells import Mesh
from ..fem.coordinates import Coordinates, checked_coordinates, coordinates_on
from ..fem.expressions import GivenRegion, GivenVector
from ..geometry.free_form.state import FreeForm
from ..geometry.parametric import ParametricGeometry
from ..isolation import isolated
from ..measurements.measured import MeasuredTarget, is_pointwise
from ..model.boundaries import (
    Condition,
    FlowRate,
    Pressure,
    Velocity,
    checked_boundaries,
    control_on,
    is_measured,
)
from ..model.bounds import box
from ..model.flow import ExactSolution, Setting, checked_exact
from ..model.free_shape import FreeShape, checked_free_shape
from ..model.laws import checked_terms, checked_viscosity, divided
from ..model.scalars import Scalar, checked_scalars
from ..physics.term import Term
from ..physics.written import Law
from ..settings import NotGiven, check_scenario_name
from .scenario import (
    BY_NAME,
    WHOLE,
    Scenario,
    changed_boundaries,
    check_scenario,
    name_at,
    without_controls,
)

Geometry = ParametricGeometry | FreeForm
_Entry = TypeVar("_Entry", bound=Quantity | Actuator)


@dataclass(frozen=True, eq=False, repr=False)
class ControlProblem:
    """A steady Navier–Stokes flow, a cost, and the controls that are to minimise it.

    The cost is the sum of the misfit `½‖y − target‖²` of the velocity y, each quantity that has a
    weight, and each control's penalty. The controls are any mix of a body force u, the actuators,
    the boundary controls and a free shape. The body force is a control only if `alpha` is given.
    With no control, the problem is to find the flow and its quantities.

    Pass the problem to :func:`solve`, :func:`solve_adaptive` or :func:`solve_flow`. It is
    immutable, and :meth:`replace` gives a changed copy. Each argument is also an attribute, in its
    checked form. Use any consistent system of units.

    A vector is a tuple, a UFL expression or a Function on the mesh, and 0 is the zero vector. It is
    carried to every refined mesh, and cannot use `FacetNormal`. A region is a UFL condition, a UFL
    scalar that is positive inside it, or a cell group's name or tag, or a list of groups.

    Args:
        mesh: A Firedrake mesh of triangles or tetrahedra. Its boundaries have names if it comes
            from :func:`read_mesh` or Netgen, or is one of Firedrake's rectangles and boxes.
        viscosity: The kinematic viscosity. It is a positive number, UFL of the position, or a
            function of the :class:`State`, which can use the scalars and the shear rate. With
            `{"guess": 1e-3}` it is fitted, within a factor of 1,000 of the guess. Either this
            or `dynamic_viscosity` is required, and the attribute is always the kinematic one.
        alpha: The positive weight of the body force's penalty `(alpha/2)‖u‖²`. With `"auto"` it
            is chosen from a :class:`MeasuredTarget` that has a noise. By default there is no
            body force to control.
        target: The velocity to come near to: a vector or a :class:`MeasuredTarget`. By default
            the cost has no misfit.
        force: A given body force, as a vector. The default is zero.
        lower: The lower bound of u at every point: a number, or one for each component. By
            default there is none.
        upper: The upper bound of u, in the same form.
        boundaries: The condition on each boundary, by its name or tag: a :class:`Velocity`,
            :class:`FlowRate`, :class:`Outflow`, :class:`Pressure`, :class:`Slip` or
            :class:`Symmetry`. Every other boundary facet is a no-slip wall.
        sparsity: The weight of the further penalty `Σᵢ‖uᵢ‖₁`, which makes u vanish where it
            gains little. It needs the variational scheme. The default is 0.
        control_region: The region in which u acts. The default is everywhere.
        observation_region: The region in which the misfit counts. The default is everywhere.
        exact: An :class:`ExactSolution`, from which the target, the force and the boundary
            velocities are derived. An adaptive run then reports the true errors.
        curved: Whether the cells of an adaptive run are curved to follow the mesh's geometry.
            The default is True.
        quantities: The quantities by name, such as a :class:`Force` or a :class:`Flux`. Each is
            reported. One with a weight is part of the cost, and one with a bound is a constraint.
        actuators: An :class:`Actuator` for each name. Each has one unknown amplitude.
        density: The fluid's density. With it, every pressure, force and power is a physical
            one. Without it, they are divided by the density.
        dynamic_viscosity: The dynamic viscosity, in place of `viscosity` and in the same forms.
            It needs a `density`.
        axisymmetric: Whether the 2D mesh is a section through a body of revolution. Then x runs
            along the axis, and the second coordinate is the radius. The default is False.
        swirl: Whether the vectors of an axisymmetric flow have a third, azimuthal component.
            The default is False.
        scalars: A :class:`Scalar` for each name: fields that the flow carries, such as heat.
        terms: Further terms of the equations, each an instance of a :class:`Term`.
        geometry: The free parameters of the domain, which are optimised too. :func:`load_case`
            sets it if a case has parameters with bounds. With None, they stay as they are.
        shape: A :class:`FreeShape`: a wall whose form is optimised too.
        scenarios: A :class:`Scenario` for each name. The cost is then the weighted sum of the
            costs at these operating points, and every constraint holds at each.

    Raises:
        InputError: If an argument, or a condition, quantity or other part of one, is invalid or
            does not suit the mesh or the other arguments. Also if there is a control and nothing
            to minimise, or a constraint that nothing can change.

    Example:
        Find the flow rate that a pump must add to a channel's, so that 3 leaves it.

        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"outflow": nsctrl.Flux("right", weight=1, target=3)},
        ...     actuators={"pump": nsctrl.Actuator(boundary="left", flow_rate=1)},
        ... )
        >>> round(nsctrl.solve(problem).amplitudes["pump"], 4)
        2.0
    """

    mesh: Mesh
    _: KW_ONLY
    # The untyped arguments take many forms, which `__post_init__` narrows to those the code reads.
    viscosity: Any = None
    alpha: float | str | None = None
    target: GivenVector | MeasuredTarget | None = None
    force: GivenVector | None = None
    lower: Any = None
    upper: Any = None
    boundaries: Mapping[str | int, Condition] = dataclasses.field(default_factory=dict)
    sparsity: float = 0.0
    control_region: GivenRegion = None
    observation_region: GivenRegion = None
    exact: ExactSolution | None = None
    curved: bool = True
    quantities: Mapping[str, Quantity] = dataclasses.field(default_factory=dict)
    actuators: Mapping[str, Actuator] = dataclasses.field(default_factory=dict)
    density: float = NotGiven(1.0)
    dynamic_viscosity: Any = None
    axisymmetric: bool = False
    swirl: bool = False
    scalars: Mapping[str, Scalar] = dataclasses.field(default_factory=dict)
    terms: Sequence[Term] = ()
    geometry: Geometry | None = None
    shape: FreeShape | None = None
    scenarios: Mapping[str, Scenario] = dataclasses.field(default_factory=dict)
    # Set by `at`. One scenario needs no cost of its own, since another may supply it.
    _is_scenario: bool = False

    @isolated
    def __post_init__(self) -> None:
        mesh = self.mesh
        check_mesh_kind(mesh)
        if not isinstance(self.geometry, Geometry | None):
            raise InputError("geometry must be None, or that of a case with parameters")
        coordinates = checked_coordinates(mesh, self.axisymmetric, self.swirl)
        scalars = checked_scalars(self.scalars, coordinates)
        checked: dict[str, Any] = {
            **self._checked_fluid(coordinates, scalars),
            "alpha": None if self.alpha is None else positive_or_auto("alpha", self.alpha),
            "sparsity": non_negative("sparsity", self.sparsity),
            "curved": flag("curved", self.curved),
            "boundaries": checked_boundaries(self.boundaries, coordinates),
            "scalars": scalars,
            "terms": checked_terms(self.terms, coordinates, scalars),
        }
        setting = Setting(coordinates, checked["boundaries"], scalars)
        checked["lower"], checked["upper"] = box(self.lower, self.upper, coordinates.components)
        for name in ("control_region", "observation_region"):
            checked[name] = expressions.region(name, getattr(self, name), mesh)
        checked |= (
            self._checked_data(setting) if self.exact is None else self._checked_exact(setting)
        )
        checked["quantities"] = checked_quantities(self.quantities, setting)
        checked["actuators"] = checked_actuators(self.actuators, setting)
        checked |= self._checked_shape(setting, checked)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_scenarios()
        if not self._is_scenario:
            self._check_purpose()
        self._check_what_data_decide()

    def replace(self, **changes: Any) -> "ControlProblem":
        """Return a copy of the problem with some arguments changed.

        Args:
            **changes: Arguments of :class:`ControlProblem`. Each replaces the old one whole, also
                if it is a mapping. Either kind of viscosity replaces the other. `geometry=None`
                holds the free parameters as they are, and `shape=None` holds a free shape.

        Returns:
            The new :class:`ControlProblem`.

        Raises:
            InputError: If the changed problem is invalid.
        """
        if isinstance(self.geometry, FreeForm) and changes.keys() & {"mesh", "shape"}:
            changes.setdefault("geometry", None)
        if "viscosity" in changes:
            changes.setdefault("dynamic_viscosity", None)
        elif changes.get("dynamic_viscosity", self.dynamic_viscosity) is not None:
            changes["viscosity"] = None
        return dataclasses.replace(self, **changes)

    def at(self, scenario: str) -> "ControlProblem":
        """Return the problem at one operating point, as a problem of its own.

        :func:`solve_flow`, :func:`check_gradient` and :func:`reduced_functional` need this, since
        they take no scenarios.

        Args:
            scenario: The name of one of the problem's scenarios.

        Returns:
            A :class:`ControlProblem` with that scenario's changes, and without its weight.

        Raises:
            InputError: If the problem has no scenario of that name.
        """
        if scenario not in self.scenarios:
            raise unknown_name("scenario", scenario, self.scenarios)
        own = self.scenarios[scenario]
        check_scenario(own, self.scalars)
        changes = {key: value for key in WHOLE if (value := getattr(own, key)) is not None}
        return self.replace(
            **changes,
            boundaries=changed_boundaries(self.boundaries, own.boundaries),
            scalars={**self.scalars, **own.scalars},
            quantities={**self.quantities, **own.quantities},
            scenarios={},
            _is_scenario=True,
        )

    def _check_scenarios(self) -> None:
        """Check each scenario as a problem of its own, and keep those problems for `problems_of`.

        Each `Scenario` is replaced by one that holds its changes in their checked form.
        """
        if not isinstance(self.scenarios, Mapping | None):
            raise InputError(f"each scenario needs a name: give a mapping, not {self.scenarios!r}")
        checked, members = {}, dict[str, ControlProblem]()
        for name, given in (self.scenarios or {}).items():
            check_scenario_name(name)
            try:
                member = self.at(name)
                _check_suits_scenarios(member)
            except InputError as error:
                raise InputError(f"scenario {name!r}: {error}") from None
            parts = {k: getattr(member, k) for k in WHOLE if getattr(given, k) is not None}
            for key in BY_NAME:
                parts[key] = {
                    k: v for k, v in getattr(member, key).items() if k in vars(given)[key]
                }
            parts["boundaries"] = without_controls(parts["boundaries"])
            checked[name] = Scenario(float(given.weight), **parts)
            # All scenarios share the geometry, so only the first keeps its constraints.
            loose = unconstrained(member.quantities) if members else member.quantities
            renamed = {
                name_at(n, q, name): loose[n] if isinstance(q, GeometricQuantity) else q
                for n, q in member.quantities.items()
            }
            _check_names_are_new(renamed, len(loose), list(members.values()))
            object.__setattr__(member, "quantities", renamed)
            members[name] = member
        if checked and not any(scenario.weight for scenario in checked.values()):
            raise InputError("at least one scenario needs a weight above zero")
        object.__setattr__(self, "scenarios", checked)
        object.__setattr__(self, "_members", members)

    def _checked_fluid(
        self, coordinates: Coordinates, scalars: Collection[str]
    ) -> dict[str, object]:
        """Return the checked density and viscosities, by the names of their attributes."""
        has_density = not isinstance(self.density, NotGiven)
        density = positive("density", self.density) if has_density else self.density
        if self.dynamic_viscosity is None:
            if self.viscosity is None:
                raise InputError(
                    "the problem needs a viscosity, or a dynamic_viscosity and a density"
                )
            return {
                "viscosity": checked_viscosity("viscosity", self.viscosity, coordinates, scalars),
                "density": density,
            }
        if not has_density:
            raise InputError("dynamic_viscosity needs a density")
        given = checked_viscosity("dynamic_viscosity", self.dynamic_viscosity, coordinates, scalars)
        kinematic = divided(given, density)
        if self.viscosity is not None and self.viscosity != kinematic:
            raise InputError("give either viscosity or dynamic_viscosity, not both")
        return {"viscosity": kinematic, "dynamic_viscosity": given, "density": density}

    def _checked_shape(self, setting: Setting, checked: Mapping[str, Any]) -> dict[str, object]:
        """Validate a free shape, and return the arguments `shape` and `geometry`, or {} if none.

        `checked` has the problem's arguments that have been validated so far.
        """
        if self.shape is None:
            return {}
        shape = checked_free_shape(self.shape, setting)
        tags, found = (
            set(setting.tags_of(shape.boundary)),
            {
                "a parameter with a bound": isinstance(self.geometry, ParametricGeometry),
                "a measured table": isinstance(self.target, MeasuredTarget),
                "curved = false": not self.curved,
            },
        )
        for name, part in [*checked["quantities"].items(), *checked["actuators"].items()]:
            if isinstance(part, MeanPressure) or getattr(part, "flow_rate", None) is not None:
                what = "mean pressure" if isinstance(part, MeanPressure) else "flow rate"
                is_on_it = not tags.isdisjoint(setting.tags_of(part.boundary))
                found[f"the {what} {name!r} on the same boundary"] = is_on_it
        for what in (what for what, is_there in found.items() if is_there):
            raise InputError(f"a free shape cannot be combined with {what}")
        return {"shape": shape, "geometry": self.geometry or FreeForm(self.mesh)}

    def _check_purpose(self) -> None:
        """Raise InputError if the controls, the cost and the constraints do not go together."""
        is_bounded = any(map(math.isfinite, self.lower + self.upper))
        if self.alpha is None and (is_bounded or self.sparsity or self.control_region is not None):
            raise InputError(
                "the bounds, the control region and sparsity are those of the body force, which "
                "is a control only if alpha is given"
            )
        quantities, members = quantities_of(self), problems_of(self)
        counted = [members[n] for n, scenario in self.scenarios.items() if scenario.weight]
        is_weighted = any(q.weight for p in counted or [self] for q in p.quantities.values())
        has_target = any(problem.target is not None for problem in counted or [self])
        has_boundary_control = any(map(control_on, self.boundaries.values()))
        constrained = [name for name, q in quantities.items() if is_constrained(q)]
        has_more = is_weighted or has_boundary_control or self.actuators
        if self.exact is not None and (has_more or constrained or self.geometry):
            raise InputError(
                "exact is the optimum of a target and a body force, and cannot be combined with "
                "a quantity's weight, an actuator or a boundary control, nor with a constraint "
                "or a shape that can change"
            )
        can_move = any(actuator.lower < actuator.upper for actuator in self.actuators.values())
        has_cost = is_weighted or has_target or self.exact is not None
        has_control = self.alpha is not None or has_boundary_control or can_move
        for name in constrained:
            is_geometric = isinstance(quantities[name], GeometricQuantity)
            if not (self.geometry or (has_control and not is_geometric)):
                raise InputError(
                    f"quantity {name!r} is constrained, and nothing can change it. It needs "
                    f"{'' if is_geometric else 'a control, or '}a parameter with a bound, or a "
                    "free shape."
                )
        is_bounded = any(not quantities[name].fixed for name in constrained)
        if self.geometry and not (has_cost or is_bounded):
            what = "a free shape" if self.shape else "a parameter with a bound"
            raise InputError(
                f"the geometry has {what}, and there is nothing to minimise. It needs a target, or "
                "a quantity with a weight."
            )
        if has_control and not (has_cost or constrained):
            raise InputError(
                "the problem has a control and nothing to minimise. It needs a target, a quantity "
                "with a weight, or an exact solution to derive a target from."
            )

    def _check_what_data_decide(self) -> None:
        """Raise InputError if α, the viscosity or a boundary velocity is left to absent data."""
        if chooses_alpha(self) and not is_pointwise(self.target):
            raise InputError(
                "alpha = 'auto' is chosen from measured vectors, so the target must be a table "
                "with a noise: a number, or 'unknown'"
            )
        for key, condition in self.boundaries.items():
            if is_measured(condition) and not isinstance(self.target, MeasuredTarget):
                raise InputError(
                    f"the velocity on boundary {key!r} is 'measured', so the target must be a table"
                )
        is_weighted = any(quantity.weight for quantity in self.quantities.values())
        if fits_viscosity(self) and self.target is None and not is_weighted:
            raise InputError(
                "a viscosity with a guess is fitted, so it needs a target or a quantity's weight"
            )

    def _checked_data(self, setting: Setting) -> dict[str, object]:
        """Return the force and an analytic target as UFL, by name, and check a measured target."""
        components = setting.coordinates.components
        checked = {"force": expressions.vector("force", self.force, self.mesh, components)}
        if self.target is None:
            if self.observation_region is not None and not self.scenarios:
                raise InputError("an observation region needs a target")
        elif not isinstance(self.target, MeasuredTarget):
            checked["target"] = expressions.vector("target", self.target, self.mesh, components)
        elif self.swirl:
            raise InputError("swirl cannot be combined with a measured table, which has no swirl")
        elif self.target.points.shape[1] != self.mesh.geometric_dimension:
            raise InputError(
                f"the measured target has {self.target.points.shape[1]} components, "
                f"and the mesh needs {self.mesh.geometric_dimension}. read_table takes a dimension."
            )
        return checked

    def _checked_exact(self, setting: Setting) -> dict[str, object]:
        """Validate a manufactured solution, and return it under the key "exact".

        Raise InputError if the problem also gives data that it determines, such as a force or a
        target.
        """
        if not isinstance(self.exact, ExactSolution):
            raise InputError(f"exact must be an nsctrl.ExactSolution, not {self.exact!r}")
        for name in ("force", "target", "observation_region"):
            if getattr(self, name) is not None:
                raise InputError(f"{name} cannot be combined with exact, which determines the data")
        for key, condition in self.boundaries.items():
            if isinstance(condition, Velocity | FlowRate | Pressure):
                raise InputError(
                    f"a {condition.key} on boundary {key!r} cannot be "
                    "combined with exact, which determines the boundary data"
                )
        return {"exact": checked_exact(self.exact, setting)}


def _check_suits_scenarios(member: ControlProblem) -> None:
    """Raise InputError if one scenario's problem has a feature that scenarios cannot have."""
    found = {
        "an exact solution": member.exact is not None,
        "a viscosity that is fitted": fits_viscosity(member),
        "measured vectors that have a noise": is_pointwise(member.target),
    }
    for what in (what for what, is_there in found.items() if is_there):
        raise InputError(f"scenarios cannot be combined with {what}")


def _check_names_are_new(
    quantities: Mapping[str, Quantity], count: int, others: Sequence[ControlProblem]
) -> None:
    """Raise InputError if names of quantities clash once they end in their scenario's name.

    `quantities` are one scenario's, by their new names, and `count` is their number before the
    renaming. `others` are the problems of the scenarios before it.
    """
    taken = {n: q for other in others for n, q in other.quantities.items()}
    names = [*quantities, *taken]
    for name, quantity in {**taken, **quantities}.items():
        is_shared = all(isinstance(q, GeometricQuantity) for q in (quantity, taken.get(name)))
        if (names.count(name) > 1 and not is_shared) or f"{name}_bar" in names:
            raise InputError(f"with the scenarios' names, {name!r} has two meanings. Rename one.")
    if len(quantities) < count:
        raise InputError("with a scenario's name, two quantities have the same one. Rename one.")


def problems_of(problem: ControlProblem) -> dict[str, ControlProblem]:
    """Return each scenario's own problem, by the scenario's name. Empty without scenarios.

    Their quantities are called NAME_SCENARIO, except for the geometric ones.
    """
    members: dict[str, ControlProblem] = vars(problem)["_members"]
    return members


def quantities_of(problem: ControlProblem) -> dict[str, Quantity]:
    """Return a problem's quantities by their reported names, at each scenario if it has any."""
    found: dict[str, Quantity] = {}
    for member in problems_of(problem).values() or [problem]:
        found |= {name: q for name, q in member.quantities.items() if name not in found}
    by_kind = sorted(found.items(), key=lambda pair: isinstance(pair[1], GeometricQuantity))
    return dict(by_kind) if problem.scenarios else found


def coordinates_of(problem: ControlProblem) -> Coordinates:
    """Return a problem's `Coordinates`: its gradient, its divergence and its measures."""
    return coordinates_on(problem.mesh, problem.axisymmetric, problem.swirl)


def parameters_of(problem: ControlProblem) -> dict[str, float]:
    """Return the values of the free parameters of a problem's geometry."""
    return problem.geometry.by_name if isinstance(problem.geometry, ParametricGeometry) else {}


def chooses_alpha(problem: ControlProblem) -> bool:
    """Return whether the α of a problem's body force or of a boundary control is "auto"."""
    controls = [control for c in problem.boundaries.values() if (control := control_on(c))]
    return AUTO in (problem.alpha, *(control.alpha for control in controls))


def fits_viscosity(problem: ControlProblem) -> bool:
    """Return whether a problem's viscosity is an unknown, given as {"guess": ...}."""
    return isinstance(problem.viscosity, Mapping)


def first_viscosity(problem: ControlProblem) -> float | Law:
    """Return a problem's kinematic viscosity, or the guess if it is to be fitted."""
    return problem.viscosity["guess"] if fits_viscosity(problem) else problem.viscosity


def checked_quantities(given: object, setting: Setting) -> dict[str, Quantity]:
    """Return a user's quantities by name, each checked against the flow's `setting`."""
    return _named("quantity", given, Quantity, lambda quantity: quantity._checked(setting))


def checked_actuators(given: object, setting: Setting) -> dict[str, Actuator]:
    """Return a user's actuators by name, each checked against the flow's `setting`."""
    return _named("actuator", given, Actuator, lambda a: checked_actuator(a, setting))


def _named(
    kind: str, given: object, base: type, check: Callable[[Any], _Entry]
) -> dict[str, _Entry]:
    """Return a mapping of names to instances of `base`, each passed through `check`.

    The names become columns of the history, so they must be printable and must not clash with an
    error bar's. `kind` is what messages call an entry.
    """
    if not isinstance(given, Mapping | None):
        raise InputError(f"each {kind} needs a name: give a mapping, not {given!r}")
    checked = {}
    for name, entry in (given or {}).items():
        if not (isinstance(name, str) and name and name.isprintable()):
            raise InputError(f"the name of each {kind} must be plain text, not {name!r}")
        if name.endswith("_bar") and name.removesuffix("_bar") in (given or {}):
            raise InputError(f"{kind} {name!r} has the name of another's error bar. Rename it.")
        if not isinstance(entry, base):
            example = "Actuator(...)" if base is Actuator else "Force(...), Flux(...) or the like"
            raise InputError(f"{kind} {name!r} needs an nsctrl.{example}, not {entry!r}")
        try:
            checked[name] = check(entry)
        except InputError as error:
            raise InputError(f"{kind} {name!r}: {error}") from None
    return checked


def check_is_problem(problem: object) -> None:
    """Raise InputError unless `problem` is a `ControlProblem`."""
    if not isinstance(problem, ControlProblem):
        raise InputError(f"expected an nsctrl.ControlProblem, not {type(problem).__name__}")


def check_is_one_flow(problem: ControlProblem) -> None:
    """Raise InputError unless `problem` is a `ControlProblem` without scenarios."""
    check_is_problem(problem)
    if problem.scenarios:
        raise InputError(
            "this needs one operating point, and the problem has scenarios. Choose one, as in "
            f"problem.at({next(iter(problem.scenarios))!r})."
        )


def check_mesh_kind(mesh: Mesh) -> None:
    """Raise InputError unless `mesh` is a Firedrake mesh of triangles or tetrahedra.

    Periodic meshes and surfaces in 3D are refused too.
    """
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"mesh must be a Firedrake mesh, not {type(mesh).__name__}")
    cell = mesh.ufl_cell().cellname
    if cell not in ("triangle", "tetrahedron"):
        raise InputError(f"the mesh has {cell} cells, and nsctrl needs triangles or tetrahedra")
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise InputError("the mesh is a surface in 3D, and nsctrl needs a flat or a volume mesh")
    if mesh.coordinates.function_space().finat_element.is_dg():
        raise InputError("the mesh is periodic, which nsctrl does not support")
