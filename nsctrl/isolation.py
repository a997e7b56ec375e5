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
def petsc_options(options: Mapping[str, Any], prefix: str = PETSC_PREFIX) -> Iterator[None]:
    """Set options for a while. One that the caller has set already keeps its value."""
    database = PETSc.Options(prefix or None)
    added = [key for key in options if not database.hasName(key)]
    for key in added:
        database[key] = options[key]
    try:
        yield
    finally:
        for key in added:
            database.delValue(key)
