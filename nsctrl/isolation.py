"""Change the process's global state only while nsctrl works: the tape, options and caches."""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, wraps
from typing import ParamSpec, TypeVar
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
    """Make Python collect garbage less often inside the block, unless collection is off."""
    first, *others = gc.get_threshold()
    gc.set_threshold(first and max(first, COLLECTION_THRESHOLD), *others)
    try:
        yield
    finally:
        gc.set_threshold(first, *others)


@cache
def _compiler(program: str) -> object:
    """Return PyOP2's description of a C compiler, which is run only on the first call."""
    return sniff_compiler(program, MPI.COMM_SELF)


def _known_compiler(program: str, comm: MPI.Comm = MPI.COMM_WORLD) -> object:
    """Return PyOP2's description of a C compiler from a cache, in place of `sniff_compiler`.

    PyOP2 would run the compiler twice for each kernel that it loads, to ask for its version.
    Collective.
    """
    return comm.bcast(_compiler(program) if comm.rank == 0 else None)


@contextmanager
def _quick_code_generation() -> Iterator[None]:
    """Speed up the generation of kernels inside the block, by patching loopy and PyOP2.

    It spares loopy a fifth of its time: its checks of kernels that Firedrake has generated, and the
    hashes of whole kernels by which it looks up memoised results. PyOP2 keeps the compiled kernels,
    so loopy's own cache is only a cost, and is turned off.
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
    """Decorate an entry point so that it runs without annotating the caller's pyadjoint tape.

    It also runs with rarer garbage collections and quicker code generation. All is undone
    afterwards.
    """

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with stop_annotating(), _rare_collections(), _quick_code_generation():
            return function(*args, **kwargs)

    return wrapper


@contextmanager
def petsc_options(
    options: Mapping[str, object], prefix: str = PETSC_PREFIX, insist: bool = False
) -> Iterator[None]:
    """Set PETSc options under a `prefix` inside the block, and restore the database afterwards.

    An option that is set already keeps its value, unless `insist` is true.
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
