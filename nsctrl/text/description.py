"""What a run's folder says of its problem: a case file's tables, or the like from Python."""

import math
from dataclasses import asdict, fields, is_dataclass
from typing import Any, NamedTuple

import firedrake as fd

from ..geometry.parametric import ParametricGeometry
from ..measurements.measured import MeasuredTarget, is_pointwise
from ..physics.written import Law, WrittenTerm
from ..problem.control_problem import ControlProblem
from ..problem.scenario import Boundaries
from ..results.history import Record
from ..settings import CHECKS, NotGiven, Settings

FROM_PYTHON = "given in Python"


class Description(NamedTuple):
    """What an output folder records of its problem: a name, and the tables of its case.

    `identity` has the values that a run must share with this one to resume it.
    """

    name: str
    tables: Record
    identity: dict[str, object]


def _plain(value: object) -> Any:
    """Return a part of a problem as data for JSON, with `FROM_PYTHON` for what has no such form.

    Entries that are None or infinite are left out.
    """
    if isinstance(value, MeasuredTarget):
        return {"vectors": len(value.points)} | (
            {"noise": FROM_PYTHON} if is_pointwise(value) else {}
        )
    if isinstance(value, fd.Constant):
        return value.values().tolist() if value.ufl_shape else float(value)
    if isinstance(value, Law | WrittenTerm):
        return getattr(value, "name", FROM_PYTHON)
    if is_dataclass(value):
        value = {entry.name: getattr(value, entry.name) for entry in fields(value)}
    if isinstance(value, dict):
        return {str(key): _plain(part) for key, part in value.items() if _is_given(part)}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return value if isinstance(value, str | int | float) else FROM_PYTHON


def _is_given(value: object) -> bool:
    """Return whether a value, or any part of a tuple, is neither None nor infinite."""
    parts = value if isinstance(value, tuple) else (value,)
    return not all(part is None or (isinstance(part, float) and math.isinf(part)) for part in parts)


def _boundary_tables(boundaries: Boundaries) -> dict[str | int, dict[str, object]]:
    """Return boundary conditions as the [boundary.NAME] tables of a case file."""
    return {
        key: {
            condition.key: getattr(condition, "value", True),
            **{k: v for k, v in vars(condition).items() if k != "value" and v is not False},
        }
        for key, condition in boundaries.items()
    }


def describe(problem: ControlProblem, settings: Settings, name: str) -> Description:
    """Return the `Description` of a problem from Python, in tables like those of a case file."""
    options, geometry = asdict(settings), problem.geometry
    tables = {
        "flow": {
            "viscosity": problem.viscosity,
            "dynamic_viscosity": problem.dynamic_viscosity,
            "density": None if isinstance(problem.density, NotGiven) else problem.density,
            "force": problem.force,
            "swirl": problem.swirl or None,
            "terms": list(problem.terms) or None,
        },
        "mesh": {"axisymmetric": True} if problem.axisymmetric else None,
        "scalar": dict(problem.scalars) or None,
        "boundary": _boundary_tables(problem.boundaries),
        "objective": {
            "target": problem.target,
            "alpha": problem.alpha,
            "region": problem.observation_region,
            "sparsity": problem.sparsity,
        },
        "control": {
            "lower": problem.lower,
            "upper": problem.upper,
            "region": problem.control_region,
        },
        "quantity": {
            key: {"kind": type(quantity).__name__} | _plain(quantity)
            for key, quantity in problem.quantities.items()
        },
        "parameter": geometry.table() if isinstance(geometry, ParametricGeometry) else None,
        "shape": problem.shape,
        "actuator": dict(problem.actuators),
        "scenario": {
            name: {
                k: v
                for k, v in vars(own).items()
                if k != "boundaries" and not (isinstance(v, dict) and not v)
            }
            | {"boundary": _boundary_tables(own.boundaries) or None}
            for name, own in problem.scenarios.items()
        }
        or None,
        "exact": problem.exact,
        **{table: {key: options[key] for key in keys} for table, keys in CHECKS.items()},
    }
    return Description(name, _plain(tables), {"source": FROM_PYTHON})
