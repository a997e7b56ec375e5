"""The check of a control's box constraints: a lower and an upper bound for each component."""

import math
from typing import Any

from ..errors import InputError, number


def box(
    lower: object, upper: object, dimension: int
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return a control's checked lower and upper bounds, as tuples of `dimension` floats.

    Each is given as one number for all components, or as one for each. None becomes infinite.
    Raises InputError if no value lies between them.
    """
    low = _components("lower", lower, -math.inf, dimension)
    high = _components("upper", upper, math.inf, dimension)
    for i, (a, b) in enumerate(zip(low, high, strict=True), start=1):
        if a > b:
            raise InputError(f"lower is above upper in component {i}: {a:g} > {b:g}")
        if a == math.inf or b == -math.inf:
            raise InputError(f"no control lies between lower = {a:g} and upper = {b:g}")
    return low, high


def _components(name: str, bound: Any, unbounded: float, dimension: int) -> tuple[float, ...]:
    """Return one bound as a tuple of `dimension` floats, with `unbounded` in place of None.

    `bound` is None, a number, a list, a tuple, an array or a Firedrake Constant.
    """
    if getattr(bound, "ufl_shape", ()) and hasattr(bound, "values"):
        bound = list(bound.values())
    is_sequence = isinstance(bound, list | tuple) or getattr(bound, "ndim", 0) == 1
    parts = list(bound) if is_sequence else [bound] * dimension
    if len(parts) != dimension:
        or_more = f" or have {dimension} components on this mesh" * (dimension > 1)
        raise InputError(f"{name} must be a number{or_more}, not {len(parts)}")
    return tuple(unbounded if part is None else number(name, part, infinite=True) for part in parts)
