"""The exceptions that nsctrl raises, and checks shared by everything that reads input."""

import difflib
import math
from collections.abc import Iterable
from typing import Any

# The words that stand for what the measured vectors decide.
AUTO, MEASURED = "auto", "measured"


class InputError(ValueError):
    """The problem, a setting or a file cannot be used as given."""


class ConvergenceError(RuntimeError):
    """A solve failed. From `solve_adaptive`, `result` holds the last finished level, if any.

    If its continuation in the viscosity stopped short, `solution` is the last one that it found.
    """

    result: Any = None
    solution: Any = None


class Infeasible(ConvergenceError):
    """No design was found that meets the constraints. `solution` is the nearest."""


class OutputError(OSError):
    """A result could not be written."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Refuse `name`, with the nearest known one and the whole list."""
    known = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Known: {', '.join(known) or 'none'}.")


def number(name: str, value: Any, *, infinite: bool = False) -> float:
    """`value` as a float. A Firedrake Constant counts as a number, text and booleans do not."""
    try:
        result = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise InputError(f"{name} must be a {'' if infinite else 'finite '}number, not {value!r}")
    return result


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {float(value):g}")
    return float(value)


def positive_or_auto(name: str, value: Any) -> Any:
    if not isinstance(value, str):
        return positive(name, value)
    if value != AUTO:
        raise InputError(f"{name} must be a positive number or {AUTO!r}, not {value!r}")
    return value


def non_negative(name: str, value: Any) -> float:
    if number(name, value) < 0:
        raise InputError(f"{name} must be zero or positive, not {float(value):g}")
    return float(value)


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    result = number(name, value)
    if not result.is_integer() or not least <= result <= most:
        span = f"of at least {least}" if math.isinf(most) else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}")
    return int(result)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(name, value, choices)
    return value


def format_point(point: Iterable[float]) -> str:
    """What is only the rounding error of the other coordinates shows as 0."""
    point = list(point)
    rounding = 1e-12 * max(map(abs, point))
    return "(" + ", ".join(f"{0 if abs(x) <= rounding else x:.4g}" for x in point) + ")"


def checked_frame(name: str, value: object) -> int | str:
    """Return the number of a frame, from 1, or "mean"."""
    if isinstance(value, str) and value != "mean":
        raise InputError(f"{name} must be a number from 1, or 'mean', not {value!r}")
    return value if isinstance(value, str) else whole(name, value)
