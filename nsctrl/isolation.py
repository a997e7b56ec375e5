"""Change the process's global state only while nsctrl works: the tape, options and caches."""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import loopy
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

P = ParamSpec("P")
T = TypeVar("T")

PETSC_PREFIX = "nsctrl_"
# New objects between two garbage collections. Each full one walks through all of Firedrake.
COLLECTION_THRESHOLD = 20_000


@contextmanager
def _rare_collections() -> Iterator[None]:
    first, *others = gc.get_threshold()
    gc.set_threshold(first and max(first, COLLECTION_THRESHOLD), *others)
    try:
        yield
    finally:
        gc.set_threshold(first, *others)


def isolated(function: Callable[P, T]) -> Callable[P, T]:
    """For each entry point. PyOP2 keeps the compiled kernels, so loopy's cache is only a cost."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with stop_annotating(), _rare_collections(), loopy.CacheMode(False):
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
