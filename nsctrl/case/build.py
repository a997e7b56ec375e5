"""From a checked case to a ControlProblem."""

import logging
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import firedrake as fd

from .. import parallel
from ..controls.actuator import Actuator
from ..costs.dissipation import Dissipation
from ..costs.enstrophy import Enstrophy
from ..costs.flux import Flux
from ..costs.force import Force
from ..costs.mean_pressure import MeanPressure
from ..costs.power_loss import PowerLoss
from ..costs.quantity import Quantity
from ..errors import MEASURED, InputError
from ..fem import expressions
from ..fem.cells import Mesh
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
from ..model.flow import ExactSolution
from ..problem.control_problem import ControlProblem, checked_actuators, checked_quantities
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
            table = window_of(measured) | {k: v for k, v in table.items() if k != "outline"}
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
                **{
                    key: get(
                        self._vector if key.endswith("velocity") else self.evaluate.value,
                        "exact",
                        key,
                    )
                    for key in tables["exact"]
                }
            )
        arguments = {
            **{key: get(self._constant, "flow", key) for key in tables["flow"] if key != "force"},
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
        arguments["quantities"] = {
            name: self._quantity(name) for name in tables.get("quantity", {})
        }
        arguments["actuators"] = {
            name: self._actuator(name, arguments["boundaries"])
            for name in tables.get("actuator", {})
        }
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
            "it", [self.evaluate.value(part) for part in components], self.mesh
        )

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
        return checked_control("it", BoundaryControl(**keys), self.mesh)

    def _keywords(self, kind: str, name: str) -> dict[str, Any]:
        converters: dict[str, Callable[[Any], Any]] = {
            "kind": str,
            "boundary": lambda keys: tags_of_boundaries(self.mesh, keys) and keys,
            "velocity": self._vector,
            "force": self._vector,
            "pressure": self.evaluate.value,
            "region": self._region,
        }
        return {
            key: self._get(converters.get(key, self._constant), kind, name, key)
            for key in self.case.tables[kind][name]
        }

    def _quantity(self, name: str) -> Quantity:
        keywords = self._keywords("quantity", name)
        with self.case.at("quantity", name):
            quantity = _QUANTITIES[keywords.pop("kind")](**keywords)
            return checked_quantities({name: quantity}, self.mesh)[name]

    def _actuator(self, name: str, boundaries: dict[str, Condition]) -> Actuator:
        actuator = Actuator(**self._keywords("actuator", name))
        with self.case.at("actuator", name):
            return checked_actuators({name: actuator}, self.mesh, boundaries)[name]
