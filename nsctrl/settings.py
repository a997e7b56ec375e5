"""How a problem is discretised, solved and refined."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from .errors import InputError, non_negative, one_of, positive, unknown_name, whole

# The quadrature of the cost's estimate, which integrates data and kinks more finely than a solve.
THOROUGH = "thorough"
# Of the velocity on a boundary with a given flow rate.
PROFILES = ("developed", "uniform")
ACTUATOR_SHAPES = ("velocity", "flow_rate", "pressure", "force")
SCALAR_SHAPES = ("value", "flux", "source")
# What expressions call the velocity's components, the pressure and the shear rate.
FLOW_NAMES = ("u", "v", "w", "p", "shear_rate")


def actuator_shape(keys: Collection[str]) -> str:
    """Return the one shape among the keys that an actuator was given, or refuse them."""
    shapes = [key for key in (*ACTUATOR_SHAPES, *SCALAR_SHAPES) if key in keys]
    if "scalar" in keys and not (len(shapes) == 1 and shapes[0] in SCALAR_SHAPES):
        raise InputError("it acts on a scalar, so it needs exactly one of value, flux and source")
    if len(shapes) != 1:
        raise InputError("it needs exactly one of velocity, pressure and force, or a flow_rate")
    if shapes[0] in SCALAR_SHAPES and "scalar" not in keys:
        raise InputError(f"it has a {shapes[0]}, so it needs the name of a scalar")
    return shapes[0]


def check_scenario_name(name: object) -> None:
    """Refuse a name that cannot be part of a column's or a field's name."""
    if not (isinstance(name, str) and re.fullmatch(r"[\w-]+", name)):
        raise InputError(f"a scenario's name may have letters, digits, _ and -, unlike {name!r}")


def check_scalar_name(name: object) -> None:
    """Refuse a name that an expression or a stored field could not have."""
    if not (isinstance(name, str) and name.isidentifier() and name.isascii()):
        raise InputError(f"a scalar's name must be a plain word, such as T, not {name!r}")
    if name in ("x", "y", "z", "velocity", "pressure", *FLOW_NAMES):
        raise InputError(f"a scalar cannot be called {name!r}, which is a name of the flow's")


def _quadrature(name: str, value: Any) -> str | int:
    if isinstance(value, str):
        if value not in ("auto", "composite"):
            raise InputError(f"{name} must be 'auto', 'composite' or a degree, not {value!r}")
        return value
    return whole(name, value, 1, 50)


def _fraction(name: str, value: Any) -> float:
    if positive(name, value) > 1:
        raise InputError(f"{name} must be above 0 and at most 1, not {value!r}")
    return float(value)


def _petsc_options(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not all(
        isinstance(key, str) and isinstance(option, str | int | float | None)
        for key, option in value.items()
    ):
        raise InputError(f"{name} must map PETSc option names to plain values, not {value!r}")
    return {key.lstrip("-"): option for key, option in value.items()}


class NotGiven(float):
    """A default that other keys can change."""


def non_negative_or_default(name: str, value: Any) -> float:
    return value if isinstance(value, NotGiven) else non_negative(name, value)


class DefaultTolerance(float):
    """A tolerance that nobody gave. It is relative, where one that was given is absolute."""


DEFAULT_TOLERANCE = DefaultTolerance(1e-3)


def _tolerance(name: str, value: Any) -> float:
    if value is None or isinstance(value, DefaultTolerance):
        return DEFAULT_TOLERANCE
    return non_negative(name, value)


def _accuracy(name: str, value: Any) -> float | None:
    if value is not None and positive(name, value) >= 1:
        raise InputError(f"{name} is a relative error such as 1e-3, so it must be below 1")
    return value and float(value)


# Each setting's check, under the case file's table that holds it.
CHECKS: dict[str, dict[str, Callable[[str, Any], Any]]] = {
    "discretization": {
        "scheme": partial(one_of, choices=("variational", "discrete")),
        "quadrature": _quadrature,
        "degree": partial(whole, least=2, most=4),
        "grad_div": non_negative_or_default,
    },
    "solver": {
        "method": partial(one_of, choices=("newton", "projected-gradient")),
        "linear": partial(one_of, choices=("auto", "direct", "iterative")),
        "petsc_options": _petsc_options,
        "branch": partial(one_of, choices=("first", "stable")),
    },
    "adapt": {
        "marking": partial(one_of, choices=("dorfler", "maximum", "uniform")),
        "fraction": _fraction,
        "indicators": partial(one_of, choices=("scaled", "paper")),
        "tolerance": _tolerance,
        "accuracy": _accuracy,
        "max_dofs": whole,
        "max_levels": whole,
        "goal": partial(one_of, choices=("energy", "cost")),
    },
}
SOLVE_TABLES = ("discretization", "solver")


@dataclass(frozen=True)
class Settings:
    scheme: str = "variational"
    quadrature: str | int = "auto"
    degree: int = 2
    grad_div: float = NotGiven(0.0)
    method: str = "newton"
    linear: str = "auto"
    petsc_options: Mapping[str, Any] = field(default_factory=dict)
    marking: str = "dorfler"
    fraction: float = 0.5
    tolerance: float = DEFAULT_TOLERANCE
    max_dofs: int = 100_000
    max_levels: int = 100
    goal: str = "energy"
    indicators: str = "scaled"
    accuracy: float | None = None
    branch: str = "first"

    def __post_init__(self) -> None:
        if self.accuracy is not None:
            object.__setattr__(self, "goal", "cost")

    @classmethod
    def from_keywords(
        cls, keywords: Mapping[str, Any], tables: tuple[str, ...] = tuple(CHECKS)
    ) -> "Settings":
        checks = {key: check for table in tables for key, check in CHECKS[table].items()}
        for key in keywords:
            if key not in checks:
                raise unknown_name("option", key, checks)
        return cls(**{key: checks[key](key, value) for key, value in keywords.items()})
