"""Build a `ControlProblem` from a case that has been read and checked."""

import logging
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import firedrake as fd
from ufl.core.expr import Expr

from .. import parallel
from ..controls.actuator import Actuator
from ..costs.dissipation import Dissipation
from ..costs.enstrophy import Enstrophy
from ..costs.flux import Flux
from ..costs.force import Force
from ..costs.geometric import Centroid, GeometricQuantity, Volume
from ..costs.integral import Integral
from ..costs.mean_pressure import MeanPressure
from ..costs.power_loss import PowerLoss
from ..costs.quantity import Quantity
from ..costs.scalar_flux import ScalarFlux
from ..errors import MEASURED, InputError
from ..fem.cells import Mesh
from ..fem.coordinates import checked_coordinates
from ..fem.expressions import GivenGroups
from ..fem.tags import boundary_tags, tags_of_boundaries
from ..formats.table import read_table
from ..geometry.parametric import ParametricGeometry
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
from ..model.free_shape import FreeShape, checked_free_shape
from ..model.scalars import Scalar, ScalarBoundary, checked_scalar
from ..physics.term import Term
from ..problem.control_problem import ControlProblem, checked_actuators, checked_quantities
from ..problem.scenario import BY_NAME, Scenario, without_controls
from ..settings import SCALAR_SHAPES
from ..transfer.curving import following_geometry
from .formulas import Formulas
from .meshes import first_mesh, name_by_condition, window_of
from .reader import Case, read_case
from .schema import TERM_KEYS, Table

_QUANTITIES: dict[str, type] = {
    "force": Force,
    "flux": Flux,
    "mean_pressure": MeanPressure,
    "power_loss": PowerLoss,
    "dissipation": Dissipation,
    "enstrophy": Enstrophy,
    "scalar_flux": ScalarFlux,
    "integral": Integral,
    "volume": Volume,
    "centroid": Centroid,
}


class LoadedCase(NamedTuple):
    """The named tuple `(problem, options)` that :func:`load_case` returns.

    Attributes:
        problem: The case's :class:`ControlProblem`, on its first mesh.
        options: The keys of `[discretization]`, `[solver]` and `[adapt]` in one dictionary, with
            their defaults. They are the keywords of :func:`solve_adaptive`.
    """

    problem: ControlProblem
    options: dict[str, Any]


@isolated
def load_case(
    source: str | PathLike[str], *overrides: str, comm: parallel.Comm = fd.COMM_WORLD
) -> LoadedCase:
    """Read a case file or a bundled case, and return its problem and its options.

    The mesh's cells are curved to follow the geometry, unless the case has `mesh.curved = false`.
    If the case has free parameters, the problem has a `geometry`, and :func:`solve` and
    :func:`solve_adaptive` then move the mesh. Under MPI, call it on every rank.

    Args:
        source: The path of a TOML case file, or the name of a bundled case such as `"vortex"`.
            The paths in a case file are relative to its folder.
        *overrides: Changes to the case, each written `"TABLE.KEY=VALUE"` as for `--set` on the
            command line, such as `"adapt.marking=uniform"`.
        comm: The MPI communicator of the mesh. The default is `COMM_WORLD`.

    Returns:
        A :class:`LoadedCase`, which unpacks as `problem, options`. To solve the case, call
        `solve_adaptive(problem, **options)`.

    Raises:
        InputError: If there is no such case, or if the case, an override or a file that it names
            cannot be used. The message gives the line of the key at fault, where there is one.

    Example:
        >>> import nsctrl
        >>> problem, options = nsctrl.load_case("vortex", "mesh.cells=4", "adapt.max_levels=2")
        >>> problem.viscosity, problem.alpha
        (0.1, 0.001)
        >>> options["max_levels"]
        2
    """
    case = read_case(str(source), overrides)
    return LoadedCase(curved_problem(case, comm), asdict(case.settings))


def build_problem(case: Case, comm: parallel.Comm = fd.COMM_WORLD) -> ControlProblem:
    """Build a case's first mesh and its problem, before the cells are curved to the geometry.

    It logs the case's warnings. Collective.
    """
    for warning in case.warnings:
        parallel.log(comm, logging.WARNING, "%s", warning)
    table, measured = case.tables["mesh"], None
    if table.get("outline") == MEASURED:
        measured = _converted(case, partial(_read_target, case, 2), "objective", "target")
        with case.at("mesh", "outline"):
            table = window_of(measured, table.get("axisymmetric", False)) | {
                k: v for k, v in table.items() if k != "outline"
            }
    if "outline" not in table:
        walls = list(case.tables.get("boundary", {}))
        with case.at("mesh"):
            mesh = first_mesh(table, case.path, walls, case.definitions, comm)
        return _Builder(case, mesh, measured).problem(None)
    from .drawing import OutlineDrawing, parametric_geometry

    drawing = OutlineDrawing(table, case.definitions)
    geometry = parametric_geometry(drawing, case.tables.get("parameter", {}))
    with case.at("mesh"):
        mesh = drawing.mesh({} if geometry is None else geometry.by_name, comm)
    return _Builder(case, mesh, measured).problem(geometry)


def _converted(case: Case, convert: Callable[..., object], *keys: str) -> Any:
    """Return `convert` of the value under these nested keys, or None if the case leaves it out.

    An InputError from `convert` gains the key's name, the file and the line.
    """
    value: Any = case.tables
    for key in keys:
        value = (value or {}).get(key)
    with case.at(*keys):
        try:
            return None if value is None else convert(value)
        except InputError as error:
            raise InputError(f"{'.'.join(keys)}: {error}") from None


def _read_target(case: Case, dimension: int, target: Table) -> MeasuredTarget:
    """Read the measured vectors that an [objective.target] table names."""
    options = {key: value for key, value in target.items() if key != "file"}
    return read_table(case.path(target["file"]), dimension=dimension, **options)


def curved_problem(case: Case, comm: parallel.Comm = fd.COMM_WORLD) -> ControlProblem:
    """Build a case's problem, with its cells curved to follow the geometry. Collective."""
    problem = build_problem(case, comm)
    with case.at("mesh"):
        return following_geometry(problem, case.settings.degree)[0]


class _Builder:
    """The converter of a case's tables into the arguments of `ControlProblem`, on one mesh.

    Each part is checked as it is made, so that an error names its line in the case file. `measured`
    is the target, if it has been read already to make the mesh.
    """

    def __init__(self, case: Case, mesh: Mesh, measured: MeasuredTarget | None) -> None:
        self.case, self.mesh, self._measured = case, mesh, measured
        self._get = partial(_converted, case)
        self._about_axis = {
            "axisymmetric": case.tables["mesh"].get("axisymmetric", False),
            "swirl": case.tables["flow"].get("swirl", False),
        }
        with case.at("mesh", "axisymmetric"):
            self.coordinates = checked_coordinates(mesh, **self._about_axis)
        self.formulas = Formulas(
            case.definitions, self.coordinates, list(case.tables.get("scalar", {}))
        )
        self.evaluate = self.formulas.evaluate

    def problem(self, geometry: ParametricGeometry | None) -> ControlProblem:
        """Return the case's problem. `geometry` has its free parameters, if there are any."""
        tables, get = self.case.tables, self._get
        for name in tables["mesh"].get("names", {}) if "geometry" in tables["mesh"] else ():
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
                    key: get(partial(self.formulas.exact, key), "exact", key)
                    for key in tables["exact"]
                }
            )
        arguments = self._of_the_flow() | {
            **self._about_axis,
            "alpha": get(self.formulas.constant, "objective", "alpha"),
            "sparsity": get(self.formulas.constant, "objective", "sparsity"),
            "observation_region": get(self.formulas.region, "objective", "region"),
            "lower": get(self.formulas.constant, "control", "lower"),
            "upper": get(self.formulas.constant, "control", "upper"),
            "control_region": get(self.formulas.region, "control", "region"),
        }
        setting = Setting(self.coordinates, arguments["boundaries"], arguments["scalars"])
        arguments["actuators"] = {n: self._actuator(n, setting) for n in tables.get("actuator", {})}
        arguments["scenarios"] = {name: self._scenario(name) for name in self.case.scenarios}
        if "shape" in tables:
            boundary = get(self._named_boundaries, "shape", "boundary")
            shape = FreeShape(boundary, region=get(self.evaluate.condition, "shape", "region"))
            with self.case.at("shape"):
                arguments["shape"] = checked_free_shape(shape, setting)
        with self.case.at():
            return ControlProblem(
                self.mesh,
                exact=exact,
                curved=tables["mesh"]["curved"],
                geometry=geometry,
                **arguments,
            )

    def _of_the_flow(self) -> dict[str, Any]:
        """Return the arguments of `ControlProblem` that a scenario can change."""
        tables, get = self.case.tables, self._get
        viscosities = [key for key in tables["flow"] if key.endswith("viscosity")]
        arguments = {key: get(self.formulas.viscosity, "flow", key) for key in viscosities}
        if "density" in tables["flow"]:
            arguments["density"] = get(self.formulas.constant, "flow", "density")
        arguments |= {
            "scalars": {name: self._scalar(name) for name in tables.get("scalar", {})},
            "terms": self._terms(),
            "force": get(self.formulas.vector, "flow", "force"),
            "boundaries": {name: self._boundary(name) for name in tables.get("boundary", {})},
            "target": get(self._target, "objective", "target"),
        }
        setting = Setting(self.coordinates, arguments["boundaries"], arguments["scalars"])
        quantities = {name: self._quantity(name, setting) for name in tables.get("quantity", {})}
        return arguments | {"quantities": quantities}

    def _terms(self) -> tuple[Term, ...]:
        """Return the physical terms that the `TERM_KEYS` of [flow] give."""
        return self._get(self.formulas.resistance, "flow", "resistance") or ()

    def _scenario(self, name: str) -> Scenario:
        """Return the `Scenario` of a [scenario.NAME] table."""
        changes = self.case.tables["scenario"][name]
        parts = _Builder(self.case.scenarios[name], self.mesh, None)._of_the_flow()
        parts["boundaries"] = without_controls(parts["boundaries"])
        parts["quantities"] = {
            n: q for n, q in parts["quantities"].items() if not isinstance(q, GeometricQuantity)
        }
        if "definitions" not in changes:
            # Pass only what changes, so that the rest follows the problem, also after `replace`.
            keys = {*changes.get("flow", {}), *changes.get("objective", {})}
            given = [key for key in TERM_KEYS if key in self.case.scenarios[name].tables["flow"]]
            if any(keys & {key, *TERM_KEYS[key]} for key in given):
                keys = keys - set(TERM_KEYS) | {"terms"}
            named = {
                key: {n: part for n, part in parts[key].items() if n in changes.get(table, {})}
                for key, table in zip(BY_NAME, ("boundary", "scalar", "quantity"), strict=True)
            }
            parts = {key: parts[key] for key in keys} | named
        return Scenario(changes.get("weight", 1.0), **parts)

    def _scalar(self, name: str) -> Scalar:
        """Return the checked `Scalar` of a [scalar.NAME] table."""
        get, boundaries = partial(self._get_in, ("scalar", name)), {}
        for key, table in self.case.tables["scalar"][name].get("boundary", {}).items():
            with self.case.at("scalar", name, "boundary", key):
                boundary_tags(self.mesh, key)
            boundaries[key] = ScalarBoundary(
                **{k: get(self.evaluate.value, "boundary", key, k) for k in table}
            )
        scalar = Scalar(
            get(self.formulas.constant, "diffusivity"),
            source=get(self.formulas.law, "source"),
            buoyancy=get(self.formulas.vector, "buoyancy"),
            boundaries=boundaries,
        )
        with self.case.at("scalar", name):
            return checked_scalar(name, scalar, self.coordinates, self.formulas.scalar_names)

    def _get_in(self, table: tuple[str, ...], convert: Callable[..., object], *keys: str) -> Any:
        """Return the converted value of a key within `table`, or None if it is left out."""
        return self._get(convert, *table, *keys)

    def _target(self, target: list[str | float] | Table) -> Expr | MeasuredTarget:
        """Return the target velocity: UFL from a list, or measured vectors from a table."""
        if isinstance(target, list):
            return self.formulas.vector(target)
        return self._measured or _read_target(self.case, self.mesh.geometric_dimension, target)

    def _boundary(self, name: str) -> Condition:
        """Return the boundary condition of a [boundary.NAME] table."""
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
            rate = self._get(self.formulas.constant, *keys, "flow_rate")
            return FlowRate(rate, profile=table.get("profile", "developed"), control=control)
        if table.get("velocity") == MEASURED:
            return Velocity(MEASURED, control=control)
        return Velocity(self._get(self.formulas.vector, *keys, "velocity"), control=control)

    def _control(self, table: Table) -> BoundaryControl | None:
        """Return the checked `BoundaryControl` of a boundary's `control` table."""
        keys = {
            key: v if key == "direction" else self.formulas.constant(v) for key, v in table.items()
        }
        return checked_control("it", BoundaryControl(**keys), self.coordinates.components)

    def _named_boundaries(self, keys: GivenGroups) -> GivenGroups:
        """Return these boundary names or tags unchanged, or raise InputError if one is unknown."""
        tags_of_boundaries(self.mesh, keys)
        return keys

    def _keywords(self, kind: str, name: str) -> dict[str, Any]:
        """Return the converted keys of a [quantity.NAME] or an [actuator.NAME] table."""
        converters: dict[str, Callable[..., object]] = {
            "kind": str,
            "boundary": self._named_boundaries,
            "velocity": self.formulas.vector,
            "force": self.formulas.vector,
            **dict.fromkeys(("pressure", *SCALAR_SHAPES), self.evaluate.value),
            "scalar": str,
            "integrand": self.formulas.integrand,
            "region": self.formulas.region,
        }
        return {
            key: self._get(converters.get(key, self.formulas.constant), kind, name, key)
            for key in self.case.tables[kind][name]
        }

    def _quantity(self, name: str, setting: Setting) -> Quantity:
        """Return the checked `Quantity` of a [quantity.NAME] table."""
        keywords = self._keywords("quantity", name)
        with self.case.at("quantity", name):
            quantity = _QUANTITIES[keywords.pop("kind")](**keywords)
            return checked_quantities({name: quantity}, setting)[name]

    def _actuator(self, name: str, setting: Setting) -> Actuator:
        """Return the checked `Actuator` of an [actuator.NAME] table."""
        actuator = Actuator(**self._keywords("actuator", name))
        with self.case.at("actuator", name):
            return checked_actuators({name: actuator}, setting)[name]
