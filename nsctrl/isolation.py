"""Keep nsctrl's work off the caller's pyadjoint tape and out of the PETSc options."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

P = ParamSpec("P")
T = TypeVar("T")

PETSC_PREFIX = "nsctrl_"


def untaped(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with stop_annotating():
            return function(*args, **kwargs)

    return wrapper


@contextmanager
def petsc_options(
    options: Mapping[str, Any], prefix: str = PETSC_PREFIX, insist: bool = False
) -> Iterator[None]:
    """Set options for a while. One that the caller has set already keeps its value, unless we
    `insist`.
    """
    database = PETSc.Options(prefix or None)
    before = {key: database.getString(key) for key in options if database.hasName(key)}
    changed = [key for key in options if insist or key not in before]
    for key in changed:
        database[key] = options[key]
    try:
        yield
    finally:
        for key in changed:
            database.delValue(key)
            if key in before:
                database[key] = before[key] or None
