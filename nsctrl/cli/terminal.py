"""The table of levels and the progress line."""

import logging
import os
import shutil
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..fem.internals import start_pyop2
from ..parallel import NEWS, PASSING
from ..results.history import HistoryRow, named_columns
from . import process

# Column: heading, width and format.
_COLUMNS = {
    "level": ("level", 5, "d"),
    "ndof": ("unknowns", 10, ",d"),
    "cost": ("cost", 16, ".8e"),
    "cost_error": ("cost error", 11, ".2e"),
    "cost_bar": ("bar", 9, ".1e"),
    "estimator": ("estimator", 10, ".2e"),
    "relative_estimator": ("relative", 9, ".1e"),
    "error": ("error", 9, ".2e"),
    "alpha": ("alpha", 10, ".2e"),
    "viscosity": ("viscosity", 12, ".4e"),
    "active_fraction": ("active", 7, ".1%"),
    "newton_iterations": ("Newton", 7, "d"),
    "krylov_iterations": ("Krylov", 7, "d"),
    "seconds": ("seconds", 8, ".1f"),
}
# At most this many quantities and amplitudes are shown, in place of these columns.
NAMED_COLUMNS, _DETAILS = 3, ("cost_error", "estimator", "krylov_iterations")
# Without a terminal, progress gets a line of its own after this many silent seconds.
PLAIN_PROGRESS_SECONDS = 20


def _errors_are_read_apart() -> bool:
    """Return whether standard error goes to a pipe of its own, apart from standard output.

    The reader of such a pipe may show it after all the output. `mpiexec` does not, so under it the
    answer is False.
    """
    try:
        output, errors = (os.fstat(stream.fileno()) for stream in (sys.stdout, sys.stderr))
    except (OSError, ValueError):
        return False
    is_apart = not (stat.S_ISREG(errors.st_mode) or sys.stderr.isatty())
    return is_apart and not os.path.samestat(output, errors) and process.world() is None


class Terminal(logging.Handler):
    """The command line's screen, and the log handler that writes to it.

    Results go to standard output, and warnings and progress to standard error. `speaks` is true on
    the one rank that prints, and `quiet` leaves only the warnings. `hidden` names the history's
    columns that the table of levels leaves out.
    """

    def __init__(self, speaks: bool, quiet: bool) -> None:
        super().__init__()
        self.speaks, self.chatty = speaks, speaks and not quiet
        self._rewrites = (
            sys.stderr.isatty() and sys.stdout.isatty() and os.environ.get("TERM") != "dumb"
        )
        self._has_plain_progress = not _errors_are_read_apart()
        self._columns: list[str] = []
        self.hidden: set[str] = set()
        self._last_line = time.monotonic()
        self._has_noted_compiling = False

    def erase(self) -> None:
        """Clear the progress line, if the output is an interactive terminal."""
        if self._rewrites and self.chatty:
            print("\r\033[K", end="", file=sys.stderr, flush=True)

    def say(self, text: str) -> None:
        """Print text to standard output, unless this rank or this run is quiet."""
        if self.chatty:
            self.erase()
            self._last_line = time.monotonic()
            try:
                print(text, flush=True)
            except BrokenPipeError:
                # The reader has gone, as `head` does. The run goes on.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def end_with(self, text: str) -> None:
        """Print a run's last text, and silence all later output except warnings."""
        self.say(text)
        self.chatty = False

    def show_level(self, row: HistoryRow) -> None:
        """Print a level's row of the table, after a heading if the columns have changed."""
        columns = {
            name: style
            for name, style in _COLUMNS.items()
            if getattr(row, name) is not None and name not in self.hidden
        }
        for column in named_columns(row)[:NAMED_COLUMNS]:
            heading = column.partition("_")[2]
            columns[column] = heading, max(len(heading) + 2, 14), ".7g"
        if named_columns(row):
            columns = {name: style for name, style in columns.items() if name not in _DETAILS}
        if list(columns) != self._columns:
            self._columns = list(columns)
            self.say("".join(heading.rjust(width) for heading, width, _ in columns.values()))
        cells = (
            f"{getattr(row, name):{width}{form}}" for name, (_, width, form) in columns.items()
        )
        self.say("".join(cells))

    def _progress(self, text: str, is_passing: bool = False) -> None:
        """Show what the run is doing: on a line that a terminal rewrites, or else on a new line.

        A new line is printed only after a long silence, and never for a brief step that
        `is_passing`.
        """
        waited = time.monotonic() - self._last_line
        if self._rewrites:
            line = f"  {text} ({waited:.0f} s)"[: shutil.get_terminal_size().columns - 1]
            print(f"\r\033[K{line}", end="", file=sys.stderr, flush=True)
        elif waited > PLAIN_PROGRESS_SECONDS and self._has_plain_progress and not is_passing:
            self._last_line = time.monotonic()
            print(f"  ... {text}", file=sys.stderr, flush=True)

    def emit(self, record: logging.LogRecord) -> None:
        """Show a log record as a warning, a line between the levels' rows, or progress."""
        if record.levelno >= logging.WARNING and self.speaks:
            self.erase()
            print(f"nsctrl: warning: {record.getMessage()}", file=sys.stderr, flush=True)
        elif not self.chatty:
            return
        elif record.levelno == NEWS:
            self.say(f"  {record.getMessage()}")
        elif record.name == "nsctrl" and record.levelno <= logging.DEBUG:
            self._progress(record.getMessage(), record.levelno == PASSING)
        elif record.getMessage().startswith("Compiling"):
            if not self._has_noted_compiling and not self._rewrites:
                note = "compiling kernels slows this run, and later runs reuse them"
                print(f"nsctrl: note: {note}", file=sys.stderr, flush=True)
            self._has_noted_compiling = True
            self._progress("compiling kernels, which later runs reuse")


@contextmanager
def terminal(speaks: bool, quiet: bool = False) -> Iterator[Terminal]:
    """Yield a `Terminal` that shows nsctrl's log, and PyOP2's news that it is compiling.

    The loggers are restored afterwards.
    """
    start_pyop2()
    handler = Terminal(speaks, quiet)
    levels = {logging.getLogger("nsctrl"): PASSING, logging.getLogger("pyop2"): logging.INFO}
    saved = {logger: (logger.level, logger.handlers, logger.propagate) for logger in levels}
    for logger, level in levels.items():
        logger.setLevel(level)
        logger.handlers, logger.propagate = [handler], False
    try:
        yield handler
    finally:
        handler.erase()
        for logger, (level, logger.handlers, logger.propagate) in saved.items():
            logger.setLevel(level)
