"""What a report says beyond the last level: the diagnostics, and the flow without control."""

import logging
from dataclasses import asdict
from typing import Any

from .. import parallel
from ..errors import ConvergenceError
from ..optimality.net_flux import is_balanced_without_control
from ..optimality.solution import Solution, discrete_of
from ..solvers.solve import solved_state
from .diagnostics import diagnose
from .walls import wall_forces

# The diagnostics cost many flow solves, so they use the last level up to the first size,
# and are left out if even the first level is over the second.
DIAGNOSE_UP_TO, DIAGNOSE_AT_MOST = 15_000, 40_000


class Examiner:
    """It is shown every level, and examines a modest one."""

    def __init__(self) -> None:
        self._modest_level: Solution | None = None
        self._last_level: Solution | None = None

    def consider(self, solution: Solution) -> None:
        self._last_level = solution
        if self._modest_level is None or solution.ndof <= DIAGNOSE_UP_TO:
            self._modest_level = solution

    def findings(self, earlier: dict[str, Any]) -> dict[str, Any]:
        """`earlier` ones are those of the run that this one resumes."""
        solution, findings = self._modest_level, dict(earlier)
        if self._last_level is not None and self._last_level.fit is not None:
            findings["forces"] = wall_forces(self._last_level)
        if solution is None or (earlier and solution.ndof > DIAGNOSE_UP_TO):
            return findings
        if not (discrete := discrete_of(solution)).controls:
            return findings
        comm, size = solution.mesh.comm, {"ndof": solution.ndof}
        try:
            if solution.ndof <= DIAGNOSE_AT_MOST:
                parallel.log(comm, logging.DEBUG, "computing the diagnostics")
                findings["diagnostics"] = asdict(diagnose(solution)) | size
            # A measured flow was never without what the controls stand for.
            if solution.fit is None and is_balanced_without_control(discrete.parameters):
                parallel.log(comm, logging.DEBUG, "solving the flow without control")
                state = solved_state(discrete)
                findings["uncontrolled"] = {
                    "cost": state.cost(),
                    "cost_with_control": solution.cost,
                    "quantities": state.quantities(),
                    "quantities_with_control": solution.quantities,
                } | size
        except ConvergenceError as error:
            parallel.log(comm, logging.WARNING, "the report is incomplete: %s", error)
        return findings
