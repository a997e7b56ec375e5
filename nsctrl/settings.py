"""The options that say how a problem is discretised, solved and refined, and their checks.

It also has the names and checks that case files and the Python interface share, since it loads
without NumPy or Firedrake.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

from .errors import InputError, non_negative, one_of, positive, unknown_name, whole

PetscValue: TypeAlias = str | int | float | None

# The quadrature of the cost's estimate, which integrates data and kinks more finely than a solve.
THOROUGH = "thorough"
# The profiles that the velocity can have on a boundary with a given flow rate.
PROFILES = ("developed", "uniform")
# The keys that say what an actuator's amplitude multiplies: in the flow, and for a scalar.
ACTUATOR_SHAPES = ("velocity", "flow_rate", "pressure", "force")
SCALAR_SHAPES = ("value", "flux", "source")
# What expressions call the velocity's components, the pressure and the shear rate.
FLOW_NAMES = ("u", "v", "w", "p", "shear_rate")


def actuator_shape(keys: Collection[str]) -> str:
    """Return the one key that says what an actuator's amplitude multiplies, such as "velocity".

    `keys` are those that the actuator was given. Raise InputError unless there is exactly one such
    key, and "scalar" comes with it just if it is one of `SCALAR_SHAPES`.
    """
    shapes = [key for key in (*ACTUATOR_SHAPES, *SCALAR_SHAPES) if key in keys]
    if "scalar" in keys and not (len(shapes) == 1 and shapes[0] in SCALAR_SHAPES):
        raise InputError("it acts on a scalar, so it needs exactly one of value, flux and source")
    if len(shapes) != 1:
        raise InputError("it needs exactly one of velocity, pressure and force, or a flow_rate")
    if shapes[0] in SCALAR_SHAPES and "scalar" not in keys:
        raise InputError(f"it has a {shapes[0]}, so it needs the name of a scalar")
    return shapes[0]


def check_scenario_name(name: object) -> None:
    """Raise InputError if a scenario's name cannot be part of a column's or a field's name."""
    if not (isinstance(name, str) and re.fullmatch(r"[\w-]+", name)):
        raise InputError(f"a scenario's name may have letters, digits, _ and -, unlike {name!r}")


def check_scalar_name(name: object) -> None:
    """Raise InputError if a scalar's name is no ASCII identifier, or is taken by the flow."""
    if not (isinstance(name, str) and name.isidentifier() and name.isascii()):
        raise InputError(f"a scalar's name must be a plain word, such as T, not {name!r}")
    if name in ("x", "y", "z", "velocity", "pressure", *FLOW_NAMES):
        raise InputError(f"a scalar cannot be called {name!r}, which is a name of the flow's")


def _quadrature(name: str, value: object) -> str | int:
    """Return "auto", "composite" or a quadrature degree from 1 to 50, or raise InputError."""
    if isinstance(value, str):
        if value not in ("auto", "composite"):
            raise InputError(f"{name} must be 'auto', 'composite' or a degree, not {value!r}")
        return value
    return whole(name, value, 1, 50)


def _fraction(name: str, value: object) -> float:
    """Return `value` as a float, or raise InputError unless it is above 0 and at most 1."""
    if (result := positive(name, value)) > 1:
        raise InputError(f"{name} must be above 0 and at most 1, not {value!r}")
    return result


def _petsc_options(name: str, value: object) -> dict[str, PetscValue]:
    """Return a mapping of PETSc options without the names' leading dashes, or raise InputError."""
    if not isinstance(value, Mapping) or not all(
        isinstance(key, str) and isinstance(option, str | int | float | None)
        for key, option in value.items()
    ):
        raise InputError(f"{name} must map PETSc option names to plain values, not {value!r}")
    return {key.lstrip("-"): option for key, option in value.items()}


class NotGiven(float):
    """A float that marks an option's default, so that it can be told from a value the user gave.

    Other input may change such a default.
    """


def non_negative_or_default(name: str, value: object) -> float:
    """Return an option's `NotGiven` default as it is, or check that its value is at least 0."""
    return value if isinstance(value, NotGiven) else non_negative(name, value)


class DefaultTolerance(float):
    """The default tolerance at which refinement stops. It is relative, and a given one absolute."""


DEFAULT_TOLERANCE = DefaultTolerance(1e-3)


def _tolerance(name: str, value: object) -> float:
    """Return a tolerance of at least zero, or the default for None. Else raise InputError."""
    if value is None or isinstance(value, DefaultTolerance):
        return DEFAULT_TOLERANCE
    return non_negative(name, value)


def _accuracy(name: str, value: object) -> float | None:
    """Return a relative error strictly between 0 and 1, or None. Else raise InputError."""
    if value is None:
        return None
    if (result := positive(name, value)) >= 1:
        raise InputError(f"{name} is a relative error such as 1e-3, so it must be below 1")
    return result


# Each setting's check, under the case file's table that holds it.
CHECKS: dict[str, dict[str, Callable[[str, object], Any]]] = {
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
# The tables that apply to a solve on one mesh.
SOLVE_TABLES = ("discretization", "solver")


@dataclass(frozen=True)
class Settings:
    """The options of a run: the keys of a case file's [discretization], [solver] and [adapt].

    `from_keywords` checks them against `CHECKS`, and the constructor does not.

    Attributes:
        scheme: Whether the body force is a projection of the adjoint or has a space of its own.
        quadrature: The rule for the variational scheme's body force, by name or degree.
        degree: The k of the Taylor–Hood pair Pk/Pk−1.
        grad_div: The weight of the grad-div stabilisation.
        method: The optimisation method.
        linear: Whether linear systems are solved directly or iteratively.
        petsc_options: Further options for PETSc's solvers.
        marking: The rule that chooses the cells to refine.
        fraction: That rule's parameter.
        tolerance: The estimated error at which refinement stops.
        max_dofs: The number of unknowns at which it stops.
        max_levels: The number of levels at which it stops.
        goal: Whether the error is estimated in the energy norm or in the cost.
        indicators: Whether the energy goal marks by unit-free indicators or by the paper's.
        accuracy: The cost's relative error at which refinement stops. It sets `goal` to "cost".
        branch: Whether to keep the first steady flow that is found, or to seek a stable one.
    """

    scheme: str = "variational"
    quadrature: str | int = "auto"
    degree: int = 2
    grad_div: float = NotGiven(0.0)
    method: str = "newton"
    linear: str = "auto"
    petsc_options: Mapping[str, PetscValue] = field(default_factory=dict)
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
        cls, keywords: Mapping[str, object], tables: tuple[str, ...] = tuple(CHECKS)
    ) -> "Settings":
        """Return the settings for a user's keywords, which must belong to these `tables`.

        Raise InputError for an unknown keyword or a bad value.
        """
        checks = {key: check for table in tables for key, check in CHECKS[table].items()}
        for key in keywords:
            if key not in checks:
                raise unknown_name("option", key, checks)
        return cls(**{key: checks[key](key, value) for key, value in keywords.items()})
