"""The exceptions that nsctrl raises, and checks shared by everything that reads input.

Each check takes the `name` that its message should use, and the value that the user gave.
"""

import difflib
import math
from collections.abc import Iterable
from typing import Any

# A user gives these words in place of a value that the measured velocities are to decide.
AUTO, MEASURED = "auto", "measured"


class InputError(ValueError):
    """A problem, an option or a file that cannot be used as given.

    It is a `ValueError`, whose message says what is wrong. Under MPI every rank raises it. The
    command line prints the message and exits with status 2.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> try:
        ...     nsctrl.ControlProblem(fd.UnitSquareMesh(4, 4), viscosity=-1)
        ... except nsctrl.InputError as error:
        ...     print(error)
        viscosity must be positive, not -1
    """


class ConvergenceError(RuntimeError):
    """A solve that failed, or a cost that has no lower bound.

    It is a `RuntimeError`, and not Firedrake's exception of the same name. The command line prints
    the message and exits with status 3.

    Attributes:
        result: From :func:`solve_adaptive`, an :class:`AdaptiveResult` of the levels that were
            finished. It is None if there are none, and from any other call.
        solution: The best :class:`Solution` that was found, or None. If the continuation in the
            viscosity stopped short, it is the last one, at the larger `solution.viscosity`. If
            the constraints could not be met, it is the nearest design.

    Example:
        A pump that is too weak for the flux that is asked of it:

        >>> import firedrake as fd
        >>> import nsctrl
        >>> pump = nsctrl.Actuator(boundary="left", pressure=1, alpha=1, upper=1.2)
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.Pressure(0), "right": nsctrl.Outflow()},
        ...     quantities={"flux": nsctrl.Flux("right", lower=1)},
        ...     actuators={"pump": pump},
        ... )
        >>> try:
        ...     nsctrl.solve(problem)
        ... except nsctrl.ConvergenceError as error:
        ...     print(round(error.solution.quantities["flux"], 6))
        0.5
    """

    # Their classes lie in folders that this module may not import.
    result: Any = None
    solution: Any = None


class Infeasible(ConvergenceError):
    """A failure to find a design that meets the constraints. `solution` is the nearest design."""


class OutputError(OSError):
    """A failure to write a result to its file."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return an InputError for an unknown `name`, which suggests the nearest and lists the `known`.

    `kind` says what the name is of, such as "option".
    """
    known = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Known: {', '.join(known) or 'none'}.")


def number(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return `value` as a float, or raise InputError if it is not a number.

    A Firedrake Constant counts as a number. Text, booleans and NaN do not, and ±∞ does only if
    `infinite` is true.
    """
    try:
        result = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise InputError(f"{name} must be a {'' if infinite else 'finite '}number, not {value!r}")
    return result


def positive(name: str, value: object) -> float:
    """Return `value` as a float, or raise InputError unless it is finite and above zero."""
    if (result := number(name, value)) <= 0:
        raise InputError(f"{name} must be positive, not {result:g}")
    return result


def positive_or_auto(name: str, value: object) -> float | str:
    """Return `value` as a positive float or as "auto", or raise InputError if it is neither."""
    if not isinstance(value, str):
        return positive(name, value)
    if value != AUTO:
        raise InputError(f"{name} must be a positive number or {AUTO!r}, not {value!r}")
    return value


def non_negative(name: str, value: object) -> float:
    """Return `value` as a float, or raise InputError unless it is finite and at least zero."""
    if (result := number(name, value)) < 0:
        raise InputError(f"{name} must be zero or positive, not {result:g}")
    return result


def whole(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an int, or raise InputError unless it is whole, from `least` to `most`."""
    result = number(name, value)
    if not result.is_integer() or not least <= result <= most:
        span = f"of at least {least}" if math.isinf(most) else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}")
    return int(result)


def flag(name: str, value: object) -> bool:
    """Return `value` if it is True or False, or else raise InputError."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of the `choices`, or else raise InputError with the nearest."""
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(name, value, choices)
    return value


def format_point(point: Iterable[float]) -> str:
    """Return a point as text such as "(0.5, 0)", with four significant digits.

    A coordinate that is only rounding error beside the others shows as 0.
    """
    point = list(point)
    rounding = 1e-12 * max(map(abs, point))
    return "(" + ", ".join(f"{0 if abs(x) <= rounding else x:.4g}" for x in point) + ")"


def checked_frame(name: str, value: object) -> int | str:
    """Return which snapshot of measurements to use, from 1 or "mean". Else raise InputError."""
    if isinstance(value, str) and value != "mean":
        raise InputError(f"{name} must be a number from 1, or 'mean', not {value!r}")
    return value if isinstance(value, str) else whole(name, value)
