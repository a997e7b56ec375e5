"""Adaptive optimal control of steady Navier–Stokes flow.

The names in `__all__` are the public interface. Every submodule is private.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from .adapt.loop import solve_adaptive as solve_adaptive
    from .case.build import load_case as load_case
    from .case.gmsh import read_mesh as read_mesh
    from .case.table import read_table as read_table
    from .estimators.driver import estimate as estimate
    from .measured import MeasuredTarget as MeasuredTarget
    from .output.checkpoint import load as load
    from .problem import ControlProblem as ControlProblem
    from .problem import ExactSolution as ExactSolution
    from .problem import Outflow as Outflow
    from .problem import Velocity as Velocity
    from .solvers.driver import solve as solve
    from .solvers.driver import solve_flow as solve_flow
    from .verification.diagnostics import diagnose as diagnose
    from .verification.gradient import check_gradient as check_gradient
    from .verification.taped import reduced_functional as reduced_functional

__version__ = "0.1.0"

# Firedrake takes seconds to import, so these names load on first use.
_HOMES = {
    "ControlProblem": "problem",
    "ExactSolution": "problem",
    "MeasuredTarget": "measured",
    "Outflow": "problem",
    "Velocity": "problem",
    "check_gradient": "verification.gradient",
    "diagnose": "verification.diagnostics",
    "estimate": "estimators.driver",
    "load": "output.checkpoint",
    "load_case": "case.build",
    "read_mesh": "case.gmsh",
    "read_table": "case.table",
    "reduced_functional": "verification.taped",
    "solve": "solvers.driver",
    "solve_adaptive": "adapt.loop",
    "solve_flow": "solvers.driver",
}
__all__ = ["ConvergenceError", "InputError"]
__all__ += _HOMES

logging.getLogger("nsctrl").addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nsctrl' has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
