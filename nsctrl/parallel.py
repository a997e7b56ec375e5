"""MPI helpers, so that every rank takes the same branch and only rank 0 logs."""

import logging
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from .errors import InputError

T = TypeVar("T")
Comm: TypeAlias = MPI.Intracomm
# The log level of a step that is over before news of it would be read.
PASSING = logging.DEBUG - 1
# The log level of a line that the command line prints between the levels' rows.
NEWS = logging.INFO + 1
_is_world_kept = False


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and return its result on every rank. Collective.

    If it raises an InputError or an OSError, every rank raises that.
    """
    local, error = None, None
    if comm.rank == 0:
        try:
            local = action()
        except (InputError, OSError) as caught:
            error = caught
    result, error = comm.bcast((local, error))
    if error is not None:
        raise error
    return result


def keep_petsc_communicator(comm: Comm) -> None:
    """Keep PETSc's copy of the world communicator alive until the process ends. Collective.

    PETSc frees that copy with a rank's last object, which Python collects at its own time. A rank
    that still has the copy at the end then waits for ever for one that has not. Nothing is done in
    serial, or for another communicator.
    """
    global _is_world_kept
    if comm.size > 1 and not _is_world_kept and comm == MPI.COMM_WORLD:
        from petsc4py import PETSc

        PETSc.Vec().create(comm).incRef()
        _is_world_kept = True


def total(comm: Comm, values: ArrayLike) -> float:
    """Return the sum of all the ranks' `values`. For a mask that is its count. Collective."""
    return comm.allreduce(float(np.sum(values)))


def largest(comm: Comm, values: ArrayLike) -> float:
    """Return the maximum of all the ranks' `values`, or −∞ if there are none. Collective."""
    return comm.allreduce(
        float(np.max(np.asarray(values, dtype=float), initial=-np.inf)), op=MPI.MAX
    )


def norm(comm: Comm, values: np.ndarray) -> float:
    """Return the Euclidean norm of a vector of which each rank holds a part. Collective."""
    with np.errstate(over="ignore", invalid="ignore"):
        return total(comm, np.vdot(values, values)) ** 0.5


def gather_all(comm: Comm, rows: np.ndarray) -> np.ndarray:
    """Return all the ranks' `rows`, joined in order of rank. Collective, and for short arrays."""
    return np.concatenate(comm.allgather(rows))


def log(comm: Comm, level: int, message: str, *arguments: object) -> None:
    """Send a message to the logger "nsctrl" on rank 0, and do nothing on the other ranks."""
    if comm.rank == 0:
        logging.getLogger("nsctrl").log(level, message, *arguments)
