"""The record of how a level was solved: which strategies were tried, and how each ended."""

from enum import StrEnum
from typing import NamedTuple


class Outcome(StrEnum):
    """How a strategy's solve ended: solved, failed, unresolved by the mesh, or at a saddle."""

    SOLVED = "solved"
    FAILED = "failed"
    # The equations may have a solution, but the mesh is too coarse for it to be trusted.
    UNRESOLVED = "unresolved"
    SADDLE = "saddle"


class Attempt(NamedTuple):
    """The record of one strategy that was tried on one mesh. A level's route is a list of them.

    Attributes:
        strategy: The strategy's name, such as `"newton"` or `"flow continuation"`.
        outcome: How it ended. `"solved"`: it did its part. `"failed"`: it did not converge.
            `"unresolved"`: the mesh is too coarse for the solution to be believed or followed
            further. `"saddle"`: the cost curves down from the point that it found.
        ndof: The number of unknowns on that mesh.
        viscosity: The last viscosity at which it had a solution, or None.
        newton_iterations: The number of its Newton steps.
        krylov_iterations: The number of its Krylov steps.
    """

    strategy: str
    outcome: str
    ndof: int
    viscosity: float | None
    newton_iterations: int
    krylov_iterations: int


Route = list[Attempt]
