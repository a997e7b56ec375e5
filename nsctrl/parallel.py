"""Collective helpers, so that every rank takes the same branch and only one speaks."""

import logging
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI

from .errors import InputError

T = TypeVar("T")
Comm: TypeAlias = MPI.Intracomm
# The log level of a step that is over before news of it would be read.
PASSING = logging.DEBUG - 1
# That of a line which the command line prints between the levels' rows.
NEWS = logging.INFO + 1
_is_world_kept = False


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0. Every rank gets its result, or its input or file error."""
    result: Any = None
    error = None
    if comm.rank == 0:
        try:
            result = action()
        except (InputError, OSError) as caught:
            error = caught
    result, error = comm.bcast((result, error))
    if error is not None:
        raise error
    return result


def keep_petsc_communicator(comm: Comm) -> None:
    """PETSc frees its copy of the world with a rank's last object, which Python collects at its
    own time. A rank that still has the copy at the end then waits for ever for one that has not.
    """
    global _is_world_kept
    if comm.size > 1 and not _is_world_kept and comm == MPI.COMM_WORLD:
        from petsc4py import PETSc

        PETSc.Vec().create(comm).incRef()
        _is_world_kept = True


def total(comm: Comm, values: Any) -> float:
    return comm.allreduce(float(np.sum(values)))


def largest(comm: Comm, values: Any) -> float:
    return comm.allreduce(
        float(np.max(np.asarray(values, dtype=float), initial=-np.inf)), op=MPI.MAX
    )


def norm(comm: Comm, values: np.ndarray) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return total(comm, np.vdot(values, values)) ** 0.5


def gather_all(comm: Comm, rows: np.ndarray) -> np.ndarray:
    """Every rank's rows, on every rank. For short lists only."""
    return np.concatenate(comm.allgather(rows))


def log(comm: Comm, level: int, message: str, *arguments: Any) -> None:
    if comm.rank == 0:
        logging.getLogger("nsctrl").log(level, message, *arguments)
