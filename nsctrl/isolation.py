"""Change the process's global state only while nsctrl works: the tape, options and caches."""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar
from unittest.mock import patch

import loopy
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import stop_annotating
from pyop2.compilation import sniff_compiler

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


@cache
def _compiler(program: str) -> object:
    return sniff_compiler(program, MPI.COMM_SELF)


def _known_compiler(program: str, comm: MPI.Comm = MPI.COMM_WORLD) -> object:
    """PyOP2 would run the compiler twice for each kernel that it loads, to ask for its version."""
    return comm.bcast(_compiler(program) if comm.rank == 0 else None)


@contextmanager
def _quick_code_generation() -> Iterator[None]:
    """Spare loopy a fifth of its time: its checks of kernels that Firedrake has generated, and the
    digests of whole kernels by which it looks up its notes. PyOP2 keeps the compiled kernels, so
    loopy's own cache is only a cost.
    """
    with (
        patch("pyop2.compilation.sniff_compiler", _known_compiler),
        loopy.CacheMode(False),
        patch("loopy.check.pre_schedule_checks", lambda _: None),
        patch("loopy.check.pre_codegen_checks", lambda _: None),
        patch.object(loopy.LoopKernel, "__hash__", lambda kernel: hash(kernel.name)),
    ):
        yield


def isolated(function: Callable[P, T]) -> Callable[P, T]:
    """Run an entry point off the caller's tape, with settings that are undone afterwards."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with stop_annotating(), _rare_collections(), _quick_code_generation():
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
