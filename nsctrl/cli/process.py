"""The process itself: its rank, its signals and what PETSc sees of it."""

import atexit
import gc
import importlib
import io
import os
import shlex
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import TYPE_CHECKING, NoReturn, TypeVar

if TYPE_CHECKING:
    from ..parallel import Comm

T = TypeVar("T")

INTERRUPTED = 130
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
# Open MPI takes up to a second to look for networks, which a single process does not need.
_NO_NETWORK = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}

# What to tell the user if a signal ends the process now.
advice = ""


def world() -> "Comm | None":
    """Return MPI's world communicator under an MPI launcher, or else None, without starting MPI."""
    if not any(name in os.environ for name in _RANK_VARIABLES):
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD


def is_root() -> bool:
    """Return whether this process is rank 0, or runs without an MPI launcher."""
    return (comm := world()) is None or comm.rank == 0


def on_root(action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give every rank its result, or its input or file error.

    Collective. Without an MPI launcher it is a plain call, which loads neither MPI nor NumPy.
    """
    if (comm := world()) is None:
        return action()
    from .. import parallel

    return parallel.on_root(comm, action)


@contextmanager
def quiet_off_root() -> Iterator[None]:
    """Discard standard output and standard error within the block, on every rank but 0."""
    if is_root():
        yield
    else:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            yield


def command_line(arguments: Sequence[str]) -> str:
    """Return the `nsctrl` command with these arguments, quoted for a shell."""
    return shlex.join(["nsctrl", *arguments])


def prepare_for_firedrake(module: str = "firedrake") -> None:
    """Import a module that needs Firedrake, quickly and with our arguments hidden from PETSc.

    It does nothing if Firedrake is loaded already.
    """
    if "firedrake" in sys.modules:
        return
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # PETSc reads sys.argv on import, and would warn about our flags.
    arguments, sys.argv = sys.argv, sys.argv[:1]
    # Modules leave no garbage, and the collector takes seconds to scan them, so they are frozen.
    gc.disable()
    is_alone = world() is None and not any(name in os.environ for name in _NO_NETWORK)
    os.environ.update(_NO_NETWORK if is_alone else {})
    try:
        importlib.import_module(module)
    finally:
        for name in _NO_NETWORK if is_alone else ():
            del os.environ[name]
        sys.argv = arguments
        gc.freeze()
        gc.enable()
    atexit.register(gc.freeze)
    if threading.current_thread() is threading.main_thread():
        # PETSc has set itself to abort when the reader of our output goes, as `head` does.
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)


@contextmanager
def ending_on_signals() -> Iterator[None]:
    """Make SIGINT and SIGTERM print `advice` and end the process at once, within the block.

    That is safe, since every finished level is on the disk already. A thread waits for the signal,
    because the main one may be deep in a factorisation or an MPI call.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    signals, speaks = (signal.SIGINT, signal.SIGTERM), is_root()
    reading, writing = os.pipe()
    os.set_blocking(writing, False)

    def end(*_: object) -> NoReturn:
        with ending:
            if speaks:
                os.write(2, f"\nnsctrl: interrupted. {advice}\n".encode())
            else:
                time.sleep(5)  # The launcher kills the others as soon as one rank ends.
            os._exit(INTERRUPTED)

    def wait() -> None:
        while number := os.read(reading, 1):
            if number[0] in signals:
                end()
        os.close(reading)

    ending = threading.Lock()
    handlers = {number: signal.signal(number, end) for number in signals}
    earlier = signal.set_wakeup_fd(writing)
    threading.Thread(target=wait, daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        os.close(writing)
        for number, handler in handlers.items():
            signal.signal(number, handler)
