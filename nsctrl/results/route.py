"""The record of how a level was solved: which strategies were tried, and how each ended."""

from enum import StrEnum
from typing import NamedTuple


class Outcome(StrEnum):
    """How a strategy ended."""

    SOLVED = "solved"
    FAILED = "failed"
    # The equations may have a solution, but the mesh is too coarse for it to be trusted.
    UNRESOLVED = "unresolved"
    SADDLE = "saddle"


class Attempt(NamedTuple):
    """One strategy on one mesh. `viscosity` is the last at which it had a solution, if any."""

    strategy: str
    outcome: str
    ndof: int
    viscosity: float | None
    newton_iterations: int
    krylov_iterations: int


Route = list[Attempt]
