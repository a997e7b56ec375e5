"""From a checked case to a ControlProblem."""

import logging
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import firedrake as fd
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from .. import parallel
from ..controls.actuator import Actuator
from ..costs.dissipation import Dissipation
from ..costs.enstrophy import Enstrophy
from ..costs.flux import Flux
from ..costs.force import Force
from ..costs.integral import Integral
from ..costs.mean_pressure import MeanPressure
from ..costs.power_loss import PowerLoss
from ..costs.quantity import Quantity
from ..costs.scalar_flux import ScalarFlux
from ..errors import MEASURED, InputError
from ..fem import expressions
from ..fem.cells import Mesh
from ..fem.coordinates import checked_coordinates
from ..fem.tags import boundary_tags, tags_of_boundaries
from ..formats.table import read_table
from ..isolation import isolated
from ..measurements.measured import MeasuredTarget
from ..model.boundaries import (
    BoundaryControl,
    Condition,
    FlowRate,
    Outflow,
    Pressure,
    Slip,
    Symmetry,
    Velocity,
    checked_control,
)
from ..model.flow import ExactSolution, Setting
from ..model.laws import checked_terms, checked_viscosity
from ..model.scalars import Scalar, ScalarBoundary, checked_scalar
from ..physics.resistance import Resistance
from ..physics.state import VELOCITY, State, shear_rate
from ..physics.term import Term
from ..problem.control_problem import ControlProblem, checked_actuators, checked_quantities
from ..settings import SCALAR_SHAPES
from ..transfer.curving import following_geometry
from .meshes import first_mesh, name_by_condition, window_of
from .reader import Case, read_case
from .schema import is_auto, is_condition
from .symbolic import Evaluator

_QUANTITIES: dict[str, type] = {
    "force": Force,
    "flux": Flux,
    "mean_pressure": MeanPressure,
    "power_loss": PowerLoss,
    "dissipation": Dissipation,
    "enstrophy": Enstrophy,
    "scalar_flux": ScalarFlux,
    "integral": Integral,
}


class LoadedCase(NamedTuple):
    problem: ControlProblem
    options: dict[str, Any]


@isolated
def load_case(source: str | PathLike, *overrides: str, comm: Any = fd.COMM_WORLD) -> LoadedCase:
    """The problem of a case file or a bundled case, and its options for `solve_adaptive`.

    Each override is written as for --set: "adapt.marking=uniform".
    """
    case = read_case(str(source), overrides)
    return LoadedCase(curved_problem(case, comm), asdict(case.settings))


def build_problem(case: Case, comm: Any = fd.COMM_WORLD) -> ControlProblem:
    """Its cells do not follow the geometry yet."""
    for warning in case.warnings:
        parallel.log(comm, logging.WARNING, "%s", warning)
    table, measured = case.tables["mesh"], None
    if table.get("outline") == MEASURED:
        measured = _converted(case, partial(_read_target, case, 2), "objective", "target")
        with case.at("mesh", "outline"):
            table = window_of(measured, table.get("axisymmetric", False)) | {
                k: v for k, v in table.items() if k != "outline"
            }
    with case.at("mesh"):
        mesh = first_mesh(table, case.path, list(case.tables.get("boundary", {})), comm)
    return _Builder(case, mesh, measured).problem()


def _converted(case: Case, convert: Callable[..., Any], *keys: str) -> Any:
    """The converted value of a key, or None if the case leaves it out."""
    value: Any = case.tables
    for key in keys:
        value = (value or {}).get(key)
    with case.at(*keys):
        try:
            return None if value is None else convert(value)
        except InputError as error:
            raise InputError(f"{'.'.join(keys)}: {error}") from None


def _read_target(case: Case, dimension: int, target: dict[str, Any]) -> MeasuredTarget:
    options = {key: value for key, value in target.items() if key != "file"}
    return read_table(case.path(target["file"]), dimension=dimension, **options)


def curved_problem(case: Case, comm: Any = fd.COMM_WORLD) -> ControlProblem:
    problem = build_problem(case, comm)
    with case.at("mesh"):
        return following_geometry(problem, case.settings.degree)[0]


class _Builder:
    def __init__(self, case: Case, mesh: Mesh, measured: MeasuredTarget | None) -> None:
        """`measured` is the target, if the mesh has needed it already."""
        self.case, self.mesh, self._measured = case, mesh, measured
        self._get = partial(_converted, case)
        self.evaluate = Evaluator(case.definitions, fd.SpatialCoordinate(mesh))
        self._about_axis = {
            "axisymmetric": case.tables["mesh"].get("axisymmetric", False),
            "swirl": case.tables["flow"].get("swirl", False),
        }
        with case.at("mesh", "axisymmetric"):
            self.coordinates = checked_coordinates(mesh, **self._about_axis)

    def problem(self) -> ControlProblem:
        tables, get = self.case.tables, self._get
        for name in tables["mesh"].get("names", {}):
            get(
                lambda text, name=name: name_by_condition(
                    self.mesh, name, self.evaluate.condition(text)
                ),
                "mesh",
                "names",
                name,
            )
        exact = None
        if "exact" in tables:
            exact = ExactSolution(
                **{key: get(partial(self._exact, key), "exact", key) for key in tables["exact"]}
            )
        viscosities = [key for key in tables["flow"] if key.endswith("viscosity")]
        arguments = {
            **self._about_axis,
            **{key: get(partial(self._viscosity, key), "flow", key) for key in viscosities},
            **(
                {"density": get(self._constant, "flow", "density")}
                if "density" in tables["flow"]
                else {}
            ),
            "scalars": {name: self._scalar(name) for name in tables.get("scalar", {})},
            "terms": get(self._resistance, "flow", "resistance") or (),
            "force": get(self._vector, "flow", "force"),
            "boundaries": {name: self._boundary(name) for name in tables.get("boundary", {})},
            "target": get(self._target, "objective", "target"),
            "alpha": get(self._constant, "objective", "alpha"),
            "sparsity": get(self._constant, "objective", "sparsity"),
            "observation_region": get(self._region, "objective", "region"),
            "lower": get(self._constant, "control", "lower"),
            "upper": get(self._constant, "control", "upper"),
            "control_region": get(self._region, "control", "region"),
        }
        setting = Setting(self.coordinates, arguments["boundaries"], arguments["scalars"])
        arguments["quantities"] = {
            n: self._quantity(n, setting) for n in tables.get("quantity", {})
        }
        arguments["actuators"] = {n: self._actuator(n, setting) for n in tables.get("actuator", {})}
        with self.case.at():
            return ControlProblem(
                self.mesh, exact=exact, curved=tables["mesh"]["curved"], **arguments
            )

    def _constant(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._constant(part) for part in value]
        if isinstance(value, dict):
            return {key: self._constant(part) for key, part in value.items()}
        if is_auto(value, self.case.definitions):
            return value
        return self.evaluate.constant(value) if isinstance(value, str) else value

    def _vector(self, components: list) -> Any:
        return expressions.vector(
            "it",
            [self.evaluate.value(part) for part in components],
            self.mesh,
            self.coordinates.components,
        )

    def _exact(self, key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: self.evaluate.value(part) for name, part in value.items()}
        return self._vector(value) if key.endswith("velocity") else self.evaluate.value(value)

    def _at(self, text: str | float, state: State, pressure: Expr | None = None) -> Expr:
        """An expression's value, where the flow and the scalars are those of a state."""
        names = dict(zip("uvw", self.coordinates.lowered(state.velocity), strict=False))
        names |= {"shear_rate": state.shear_rate, **state.scalars}
        if pressure is not None:
            # Its derivative must be finite in a fluid at rest.
            names |= {"p": pressure, "shear_rate": shear_rate(state.grad(), 1e-30)}
        return Evaluator(self.case.definitions, state.position, names).value(text)

    def _law(self, text: str | float) -> Expr | float | Callable[[State], Expr]:
        return (
            partial(self._at, text)
            if self.case.definitions.uses(text)
            else self.evaluate.value(text)
        )

    def _integrand(self, text: str | float) -> Callable[..., Expr]:
        def integrand(y: Expr, p: Expr, **scalars: Expr) -> Expr:
            return self._at(text, State.of(self.coordinates, {VELOCITY: y, **scalars}), p)

        return integrand

    def _viscosity(self, key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return self._constant(value)
        law = self._law(value)
        if isinstance(law, Expr) and not extract_domains(law):
            law = self.evaluate.constant(value)
        is_number = isinstance(law, float)
        return (
            law if is_number else checked_viscosity("it", law, self.coordinates, self._scalar_names)
        )

    @property
    def _scalar_names(self) -> list[str]:
        return list(self.case.tables.get("scalar", {}))

    def _resistance(self, text: str | float) -> tuple[Term, ...]:
        law = self._law(text)
        term = Resistance(fd.Constant(law) if isinstance(law, float) else law)
        return checked_terms([term], self.coordinates, self._scalar_names)

    def _scalar(self, name: str) -> Scalar:
        get, boundaries = partial(self._get_in, ("scalar", name)), {}
        for key, table in self.case.tables["scalar"][name].get("boundary", {}).items():
            with self.case.at("scalar", name, "boundary", key):
                boundary_tags(self.mesh, key)
            boundaries[key] = ScalarBoundary(
                **{k: get(self.evaluate.value, "boundary", key, k) for k in table}
            )
        scalar = Scalar(
            get(self._constant, "diffusivity"),
            source=get(self._law, "source"),
            buoyancy=get(self._vector, "buoyancy"),
            boundaries=boundaries,
        )
        with self.case.at("scalar", name):
            return checked_scalar(name, scalar, self.coordinates, self._scalar_names)

    def _get_in(self, table: tuple[str, ...], convert: Callable[..., Any], *keys: str) -> Any:
        return self._get(convert, *table, *keys)

    def _target(self, target: Any) -> Any:
        if isinstance(target, list):
            return self._vector(target)
        return self._measured or _read_target(self.case, self.mesh.geometric_dimension, target)

    def _region(self, region: Any) -> Any:
        return (
            self.evaluate.condition(region)
            if is_condition(region, self.case.definitions)
            else region
        )

    def _boundary(self, name: str) -> Condition:
        table, keys = self.case.tables["boundary"][name], ("boundary", name)
        with self.case.at(*keys):
            boundary_tags(self.mesh, name)
        control = self._get(self._control, *keys, "control")
        if table.get("slip"):
            return Slip()
        if table.get("symmetry"):
            return Symmetry()
        if table.get("outflow"):
            return Outflow(control=control)
        if "pressure" in table:
            pressure = self._get(self.evaluate.value, *keys, "pressure")
            return Pressure(pressure, control=control, developed=table.get("developed", False))
        if "flow_rate" in table:
            rate = self._get(self._constant, *keys, "flow_rate")
            return FlowRate(rate, profile=table.get("profile", "developed"), control=control)
        if table.get("velocity") == MEASURED:
            return Velocity(MEASURED, control=control)
        return Velocity(self._get(self._vector, *keys, "velocity"), control=control)

    def _control(self, table: dict[str, Any]) -> BoundaryControl | None:
        keys = {key: v if key == "direction" else self._constant(v) for key, v in table.items()}
        return checked_control("it", BoundaryControl(**keys), self.coordinates.components)

    def _keywords(self, kind: str, name: str) -> dict[str, Any]:
        converters: dict[str, Callable[[Any], Any]] = {
            "kind": str,
            "boundary": lambda keys: tags_of_boundaries(self.mesh, keys) and keys,
            "velocity": self._vector,
            "force": self._vector,
            **dict.fromkeys(("pressure", *SCALAR_SHAPES), self.evaluate.value),
            "scalar": str,
            "integrand": self._integrand,
            "region": self._region,
        }
        return {
            key: self._get(converters.get(key, self._constant), kind, name, key)
            for key in self.case.tables[kind][name]
        }

    def _quantity(self, name: str, setting: Setting) -> Quantity:
        keywords = self._keywords("quantity", name)
        with self.case.at("quantity", name):
            quantity = _QUANTITIES[keywords.pop("kind")](**keywords)
            return checked_quantities({name: quantity}, setting)[name]

    def _actuator(self, name: str, setting: Setting) -> Actuator:
        actuator = Actuator(**self._keywords("actuator", name))
        with self.case.at("actuator", name):
            return checked_actuators({name: actuator}, setting)[name]
