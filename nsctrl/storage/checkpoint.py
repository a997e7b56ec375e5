"""checkpoint.h5: Firedrake's checkpoint of one level, a JSON record and the domain's shape."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc

from .. import parallel
from ..adapt.loop import AdaptiveResult
from ..analysis.walls import walls_of
from ..controls.body_force.law import ControlLaw
from ..controls.control import Profile
from ..errors import InputError
from ..estimators.estimate import marking_field
from ..fem import internals
from ..fem.cells import Mesh, cell_coefficients, cell_count, vertices
from ..fem.expressions import with_same_values
from ..fem.tags import Names, names_of, set_names
from ..flow.choices import Choices, Hold
from ..flow.guess import Guess, Waypoint
from ..flow.unknowns import stored_name
from ..geometry.chart import Chart, chart_of, flat_mesh, set_chart, share_geometry
from ..geometry.free_form.state import FreeForm
from ..geometry.shape import Shape
from ..isolation import isolated
from ..matrices.state_matrix import FLOW
from ..problem.control_problem import ControlProblem
from ..results.history import HistoryRow, Record, named_columns
from ..results.route import Attempt, Route
from ..results.solution import Solution, discrete_of, named_values
from ..transfer.moving import problem_on
from . import files
from .facet_labels import without_facet_tags, write_facet_tags
from .fields import name_in
from .outlines import Outlines, outlines_of
from .records import check_format

CHECKPOINT_FORMAT = 8
_RECORD, _SHAPE, _FLAT = "nsctrl", "nsctrl_shape", "flat_coordinates"


class StoredFlow(NamedTuple):
    """The stored state and adjoint of one scenario, in the `scenarios` of a stored run.

    Attributes:
        velocity: The velocity, as a Function.
        pressure: The pressure, as a Function.
        adjoint_velocity: The scenario's own adjoint velocity.
        adjoint_pressure: The scenario's own adjoint pressure.
        scalars: Each transported scalar's Function, by name.
        adjoint_scalars: Each scalar's adjoint, by name.
    """

    velocity: fd.Function
    pressure: fd.Function
    adjoint_velocity: fd.Function
    adjoint_pressure: fd.Function
    scalars: dict[str, fd.Function]
    adjoint_scalars: dict[str, fd.Function]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StoredSolution:
    """The last finished level of a stored run, as :func:`load` returns it.

    Each field is a Function on `mesh`. It is None if the problem does not have it, or if the run's
    format did not store it. With scenarios, the fields are those of the first, but the indicators
    count all, and `adjoint_velocity` is the weighted mean.

    Attributes:
        mesh: The level's mesh, with the names of its boundaries and cell groups.
        history: A row for each finished level, with the columns of `history.csv` as attributes.
        velocity: The velocity.
        pressure: The pressure.
        adjoint_velocity: The adjoint velocity.
        adjoint_pressure: The adjoint pressure.
        indicators: Each cell's error indicator `E_T`.
        vorticity: The curl of the velocity: a number in 2D, and a vector in 3D or with swirl.
        wall_shear: The fluid's tangential stress at the nodes of the walls, and zero elsewhere.
        wall_sensitivity: On the walls, the change of the cost for each unit of volume that the
            fluid gains there, and zero elsewhere.
        control: The body force, as a discontinuous Function. In the variational scheme it is
            the interpolant, which rounds off the kinks.
        target: The L² projection of the target velocity.
        observation_region: The share of each cell that lies in the observation region.
        control_region: The share of each cell that lies in the control region.
        cost_indicators: With `goal="cost"`, the size of each cell's part in the cost's error.
        scaled_indicators: Each cell's part in the relative estimator.
        uncontrolled_velocity: The velocity without control, once the run has ended.
        uncontrolled_pressure: The pressure without control, once the run has ended.
        velocity_deviation: After a fit to noisy vectors, each component's standard deviation.
        pressure_deviation: After such a fit, the standard deviation of the pressure.
        boundary_controls: A Function for each controlled boundary, by its name or tag as text.
            It is zero at the nodes off that boundary.
        chosen: The values that the data decided, under the keys `"alpha"`, `"viscosity"` and
            `"boundary.NAME.control.alpha"`.
        scalars: Each transported scalar, by name.
        adjoint_scalars: Each scalar's adjoint, by name.
        uncontrolled_scalars: Each scalar without control, by name, once the run has ended.
        axisymmetric: Whether the flow is axisymmetric.
        scenarios: A :class:`StoredFlow` for each scenario, by name.
    """

    mesh: Mesh
    history: list[HistoryRow]
    velocity: fd.Function
    pressure: fd.Function
    adjoint_velocity: fd.Function
    adjoint_pressure: fd.Function
    indicators: fd.Function | None = None
    vorticity: fd.Function | None = None
    wall_shear: fd.Function | None = None
    wall_sensitivity: fd.Function | None = None
    control: fd.Function | None = None
    target: fd.Function | None = None
    observation_region: fd.Function | None = None
    control_region: fd.Function | None = None
    cost_indicators: fd.Function | None = None
    scaled_indicators: fd.Function | None = None
    uncontrolled_velocity: fd.Function | None = None
    uncontrolled_pressure: fd.Function | None = None
    velocity_deviation: fd.Function | None = None
    pressure_deviation: fd.Function | None = None
    boundary_controls: dict[str, fd.Function]
    chosen: dict[str, float]
    scalars: dict[str, fd.Function]
    adjoint_scalars: dict[str, fd.Function]
    uncontrolled_scalars: dict[str, fd.Function]
    axisymmetric: bool
    scenarios: dict[str, StoredFlow]
    _choices: Choices
    _marked_by: str
    _law: ControlLaw | None
    _profiles: list[Profile]
    _format: int
    _waypoint: Waypoint | None
    _route: list[Route]
    _outlines: Outlines | None
    _distortion: float
    _free_form: dict[str, object]
    # The cost, the quantities, the amplitudes and the parameters, by the history's column.
    _numbers: dict[str, float]

    @property
    def _members(self) -> list[StoredFlow]:
        """Each scenario's stored flow. `Guess.of` reads a `Solution`'s under the same name."""
        return list(self.scenarios.values())

    @property
    def viscosity(self) -> float | None:
        """The viscosity that a `continuation.h5` has reached, or None for a finished level."""
        return None if self._waypoint is None else self._waypoint.viscosity

    @property
    def cost(self) -> float:
        """The value of the cost."""
        return self._numbers["cost"]

    @property
    def quantities(self) -> dict[str, float]:
        """The value of each quantity, by name."""
        return self._named("quantity_")

    @property
    def amplitudes(self) -> dict[str, float]:
        """The amplitude of each actuator, by name."""
        return self._named("amplitude_")

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each free parameter of the geometry, by name."""
        return self._named("parameter_")

    def _named(self, kind: str) -> dict[str, float]:
        """Return the stored values whose history columns start with `kind`, such as "quantity_".

        The keys are the rest of the columns' names.
        """
        return {c.removeprefix(kind): v for c, v in self._numbers.items() if c.startswith(kind)}


def _controls_record(solution: Solution) -> Record:
    """Return a checkpoint's JSON entries on a solution's controls, shape, constraints and fit."""
    discrete, fit = discrete_of(solution), solution.fit
    law = None if discrete.body_force is None else discrete.body_force.law
    profiles = dict.fromkeys(control.profile() for control in discrete.controls)
    if fit is not None:
        for name, tags in walls_of(solution).items():
            profiles[Profile(f"Shear stress on {name}", "wall_shear", tags)] = None
    geometry, design = solution.problem.geometry, dict[str, object]()
    if geometry is not None:
        design = {"outlines": outlines_of(solution.problem)._asdict()}
    if isinstance(geometry, FreeForm):
        design["free_form"] = geometry.record()
    elif geometry is not None:
        design["distortion"] = geometry.distortion
    if discrete.holds is not None:
        design["holds"] = {name: hold._asdict() for name, hold in discrete.holds.items()}
    return design | {
        "law": law and asdict(law),
        "boundary_controls": {str(key): g.name() for key, g in solution.boundary_controls.items()},
        "profiles": [profile._asdict() for profile in profiles if profile is not None],
        "marked_by": marking_field(discrete.settings),
        "chosen": solution.chosen,
        "scalars": list(solution.scalars),
        "scenarios": list(solution.problem.scenarios),
        "axisymmetric": solution.problem.axisymmetric,
        "vectors": 0 if fit is None else len(fit.points),
        "outliers": [] if fit is None else np.flatnonzero(fit.is_outlier).tolist(),
    }


def _pop_flow(fields: dict[str, fd.Function], scenario: str, scalars: list[str]) -> StoredFlow:
    """Remove one scenario's state and adjoint from `fields`, and return them."""
    state, adjoint = (
        {n: fields.pop(name_in(scenario, stored_name(n, is_adjoint))) for n in (*FLOW, *scalars)}
        for is_adjoint in (False, True)
    )
    (y, p), (z, r) = ([own.pop(name) for name in FLOW] for own in (state, adjoint))
    return StoredFlow(y, p, z, r, state, adjoint)


def _stored(
    mesh: Mesh, history: list[HistoryRow], fields: dict[str, fd.Function], record: Record
) -> StoredSolution:
    """Assemble a `StoredSolution` from a checkpoint's fields and its JSON record, in any format.

    Formats 1 and 2 always have a body force's alpha and bounds, and no boundary controls, boundary
    profiles to plot or values chosen from the data. Formats 1 to 5 are Cartesian, and have no
    scalars, constraints or parameters. Formats 1 to 6 have no scenarios.
    """
    fields = dict(fields)
    scenarios = {
        name: _pop_flow(fields, name, record["scalars"]) for name in record.get("scenarios", [])
    }
    scalars, adjoints, uncontrolled = (
        {
            n: fields.pop(key)
            for n in record.get("scalars", [])
            if (key := prefix + stored_name(n)) in fields
        }
        for prefix in ("", "adjoint_", "uncontrolled_")
    )
    names, chosen = record.get("boundary_controls", {}), record.get("chosen", {})
    outliers = np.isin(np.arange(record.get("vectors", 0)), record.get("outliers", []))
    numbers = record.get("numbers") or {
        column: getattr(history[-1], column) for column in ("cost", *named_columns(history[-1]))
    }
    holds = {name: Hold(**hold) for name, hold in record.get("holds", {}).items()}
    return StoredSolution(
        mesh=mesh,
        history=history,
        **{name: field for name, field in fields.items() if name not in names.values()},
        boundary_controls={key: fields[name] for key, name in names.items()},
        chosen=chosen,
        scalars=scalars,
        adjoint_scalars=adjoints,
        uncontrolled_scalars=uncontrolled,
        axisymmetric=record.get("axisymmetric", False),
        scenarios=scenarios,
        _choices=Choices(chosen, outliers, holds=holds if "holds" in record else None),
        _marked_by=record.get("marked_by", "indicators"),
        _law=record["law"] and ControlLaw(**record["law"]),
        _profiles=[Profile(**profile) for profile in record.get("profiles", [])],
        _format=record.get("format", CHECKPOINT_FORMAT),
        _waypoint=Waypoint(**record["waypoint"]) if "waypoint" in record else None,
        _route=[[Attempt(**attempt) for attempt in level] for level in record.get("route", [])],
        _outlines=Outlines(**record["outlines"]) if "outlines" in record else None,
        _distortion=record.get("distortion", 1.0),
        _free_form=record.get("free_form", {}),
        _numbers=numbers,
    )


def as_stored(result: AdaptiveResult, fields: dict[str, fd.Function]) -> StoredSolution:
    """Return a run's result and these fields as if loaded from a checkpoint, with no file."""
    return _stored(result.solution.mesh, result.history, fields, _controls_record(result.solution))


def route_record(route: Sequence[Sequence[Attempt]]) -> list[list[dict[str, object]]]:
    """Return the solver's attempts on each level as lists of dictionaries, for JSON."""
    return [[attempt._asdict() for attempt in level] for level in route]


def waypoint_record(solution: Solution, waypoint: Waypoint) -> dict[str, object]:
    """Return the JSON entries of continuation.h5: the viscosity reached, the cost and named values.

    Those are such as quantities and amplitudes. A solution at a larger viscosity has no row of the
    history to hold them.
    """
    numbers = {"cost": solution.cost} | named_values(solution)
    return {"waypoint": waypoint._asdict(), "numbers": numbers}


def write_checkpoint(
    path: Path, solution: Solution, fields: dict[str, fd.Function], of_the_run: dict[str, object]
) -> None:
    """Write a solution's mesh, these fields and a JSON record to a checkpoint. Collective.

    `of_the_run` has the record's entries for the problem, the history and the route. An earlier
    file is replaced only once the new one is whole.
    """
    mesh, fields = solution.mesh, dict(fields)
    chart = chart_of(mesh)
    record = {
        "format": CHECKPOINT_FORMAT,
        "mesh": mesh.name,
        "names": asdict(names_of(mesh)),
        "fields": list(fields),
        **_controls_record(solution),
        **of_the_run,
    }
    if chart is not None:
        record["shape"] = {"degree": chart.shape.degree, "caveat": chart.shape.caveat}
        fields[_FLAT] = with_same_values(chart.flat.coordinates, mesh)
    # An upper bound on the file's bytes: twice the values, and the topology and the sections.
    size = (
        16 * sum(f.function_space().dim() for f in (*fields.values(), mesh.coordinates))
        + (0 if chart is None else 2 * chart.shape.displacements.nbytes)
        + 1500 * cell_count(mesh)
        + 2**20
    )
    parallel.on_root(mesh.comm, lambda: files.check_room(path, size))
    with internals.OneMeshCheckpoint(str(files.partial(path)), "w", comm=mesh.comm) as file:
        with without_facet_tags(mesh) as facet_tags:
            file.save_mesh(mesh)
        for name, function in fields.items():
            file.save_function(function, name=name)

    def finish() -> None:
        with files.writing(path) as temporary:
            with h5py.File(temporary, "a") as file:
                file[_RECORD] = json.dumps(record)
                write_facet_tags(file, facet_tags)
                if chart is not None:
                    file[f"{_SHAPE}/corners"] = chart.shape.corners
                    file[f"{_SHAPE}/displacements"] = chart.shape.displacements
            files.publish(path)

    mesh.comm.barrier()
    parallel.on_root(mesh.comm, finish)


def read_record(path: Path) -> Record:
    """Return a checkpoint's JSON record, with the arrays of a curved domain under "shape".

    Raise InputError if the file is missing, damaged or of a newer format.
    """
    if not path.is_file():
        raise InputError(f"there is no checkpoint {path}")
    try:
        with h5py.File(path, "r") as file:
            record = json.loads(file[_RECORD][()])
            if "shape" in record:
                record["shape"] |= {name: array[()] for name, array in file[_SHAPE].items()}
    except (OSError, KeyError, ValueError):
        raise InputError(f"{path} is damaged, or is not an nsctrl checkpoint") from None
    check_format(path, record.get("format"), CHECKPOINT_FORMAT)
    return record


@isolated
def load(path: str | PathLike[str], *, comm: parallel.Comm = fd.COMM_WORLD) -> StoredSolution:
    """Read the last finished level of a stored run, with its fields as Functions.

    It reads the runs of the command line and of :func:`save`, from this release and every earlier
    one. Under MPI, call it on every rank. The number of ranks need not be that of the run.

    Args:
        path: An output folder, or a checkpoint file such as its `checkpoint.h5` or its
            `continuation.h5`.
        comm: The MPI communicator of the mesh. The default is `COMM_WORLD`.

    Returns:
        A :class:`StoredSolution`, which :func:`plot` can draw.

    Raises:
        InputError: If there is no checkpoint, or if it is damaged or from a newer nsctrl.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(4, 2, 2, 1),
        ...     viscosity=1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"outflow": nsctrl.Flux("right")},
        ... )
        >>> folder = nsctrl.save(nsctrl.solve(problem), "channel")
        >>> stored = nsctrl.load(folder)
        >>> round(stored.quantities["outflow"], 6)
        1.0
        >>> round(float(stored.velocity.dat.data_ro.max()), 6)
        1.5
    """
    path = Path(path) / files.CHECKPOINT if Path(path).is_dir() else Path(path)
    record = parallel.on_root(comm, lambda: read_record(path))
    try:
        with fd.CheckpointFile(str(path), "r", comm=comm) as file:
            mesh = file.load_mesh(record["mesh"], distribution_parameters={"partition": True})
            fields = {name: file.load_function(mesh, name) for name in record["fields"]}
            flat = file.load_function(mesh, _FLAT) if "shape" in record else None
    except (PETSc.Error, OSError, KeyError):
        raise InputError(f"{path} is damaged") from None
    set_names(mesh, Names(**record["names"]))
    if flat is not None:
        corners = cell_coefficients(flat).swapaxes(1, 2)
        set_chart(mesh, Chart(Shape(**record["shape"], is_final=True), flat_mesh(mesh, corners)))
    return _stored(mesh, [HistoryRow.from_dict(row) for row in record["history"]], fields, record)


def guess_from(stored: StoredSolution) -> Guess:
    """Return the initial guess of a run that resumes from a stored solution."""
    return replace(Guess.of(stored), waypoint=stored._waypoint)


def stored_route(stored: StoredSolution) -> list[Route]:
    """Return the solver's attempts on each stored level. Formats 1 to 4 have none."""
    return stored._route


def stored_outlines(stored: StoredSolution) -> Outlines | None:
    """Return the outlines of the first and the best shape, or None if no boundary has moved."""
    return stored._outlines


def resumed(problem: ControlProblem, stored: StoredSolution) -> ControlProblem:
    """Return a case's problem on the mesh, and with the shape, of its stored solution."""
    if (geometry := problem.geometry) is None:
        adopt_geometry(stored, problem.mesh)
        return problem_on(problem, stored.mesh)
    if isinstance(geometry, FreeForm):
        return problem_on(problem, stored.mesh, geometry=geometry.restored(stored._free_form))
    values = np.array([stored.parameters[name] for name in geometry.names])
    geometry = replace(geometry, values=values, distortion=stored._distortion)
    return problem_on(problem, stored.mesh, geometry=geometry)


def adopt_geometry(stored: StoredSolution, first_mesh: Mesh) -> None:
    """Give a stored mesh the curved geometry of the case's first mesh, so that a run can resume."""
    mesh, chart = stored.mesh, chart_of(first_mesh)
    if stored._format == 1 and chart is not None:
        # Format 1 has no shape. It moved new vertices to a Netgen geometry, and left a Gmsh
        # mesh flat.
        if hasattr(first_mesh, "netgen_mesh"):
            from ngsPETSc import createNetgenMesh

            mesh.netgen_mesh = createNetgenMesh(internals.plex_of(mesh), first_mesh.netgen_mesh)
        else:
            set_chart(mesh, Chart(chart.shape, flat_mesh(mesh, vertices(mesh))))
    chart_of(mesh)
    share_geometry(mesh, first_mesh)
