"""Adaptive optimal control of steady Navier–Stokes flow.

Describe a problem with `ControlProblem`, or read one with `load_case`. `solve_adaptive` solves it
to an accuracy, `solve` solves it on its own mesh, and `solve_flow` finds the flow for given
controls. `save` and `plot` show a result, and `load` reads a stored one.

The names in `__all__` are the public interface, and `help` gives each one's arguments and an
example. Every submodule is private. Each folder's `__init__.py` says what lives there, and these
files beside them import no folder:

- `errors.py`: the exceptions, and the checks of single values.
- `settings.py`: the options of a run, with their defaults and checks.
- `parallel.py`: reductions, logging and work on one rank, under MPI.
- `isolation.py`: keeps a public call from changing its caller's state.
- `nearest.py`: a k-d tree for near points.
- `quiet.py`: silences what compiled libraries print.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from .adapt.loop import solve_adaptive as solve_adaptive
    from .analysis.diagnostics import diagnose as diagnose
    from .analysis.gradient import check_gradient as check_gradient
    from .analysis.taped import reduced_functional as reduced_functional
    from .analysis.uncertainty import uncertainty as uncertainty
    from .case.build import load_case as load_case
    from .controls.actuator import Actuator as Actuator
    from .costs.dissipation import Dissipation as Dissipation
    from .costs.enstrophy import Enstrophy as Enstrophy
    from .costs.flux import Flux as Flux
    from .costs.force import Force as Force
    from .costs.geometric import Centroid as Centroid
    from .costs.geometric import Volume as Volume
    from .costs.integral import Integral as Integral
    from .costs.mean_pressure import MeanPressure as MeanPressure
    from .costs.power_loss import PowerLoss as PowerLoss
    from .costs.scalar_flux import ScalarFlux as ScalarFlux
    from .estimators.estimate import estimate as estimate
    from .formats.mesh_file import read_mesh as read_mesh
    from .formats.table import read_table as read_table
    from .measurements.measured import MeasuredTarget as MeasuredTarget
    from .model.boundaries import BoundaryControl as BoundaryControl
    from .model.boundaries import FlowRate as FlowRate
    from .model.boundaries import Outflow as Outflow
    from .model.boundaries import Pressure as Pressure
    from .model.boundaries import Slip as Slip
    from .model.boundaries import Symmetry as Symmetry
    from .model.boundaries import Velocity as Velocity
    from .model.flow import ExactSolution as ExactSolution
    from .model.free_shape import FreeShape as FreeShape
    from .model.scalars import Scalar as Scalar
    from .model.scalars import ScalarBoundary as ScalarBoundary
    from .output.saving import plot as plot
    from .output.saving import save as save
    from .physics.resistance import Resistance as Resistance
    from .physics.state import State as State
    from .physics.term import Term as Term
    from .problem.control_problem import ControlProblem as ControlProblem
    from .problem.scenario import Scenario as Scenario
    from .solvers.solve import solve as solve
    from .solvers.solve import solve_flow as solve_flow
    from .storage.checkpoint import load as load
    from .verdicts.stability import stability as stability

__version__ = "0.1.0"

# Firedrake takes seconds to import, so these names load on first use.
_HOMES = {
    "Actuator": "controls.actuator",
    "BoundaryControl": "model.boundaries",
    "Centroid": "costs.geometric",
    "ControlProblem": "problem.control_problem",
    "Dissipation": "costs.dissipation",
    "Enstrophy": "costs.enstrophy",
    "ExactSolution": "model.flow",
    "FlowRate": "model.boundaries",
    "Flux": "costs.flux",
    "Force": "costs.force",
    "FreeShape": "model.free_shape",
    "Integral": "costs.integral",
    "MeanPressure": "costs.mean_pressure",
    "MeasuredTarget": "measurements.measured",
    "Outflow": "model.boundaries",
    "PowerLoss": "costs.power_loss",
    "Pressure": "model.boundaries",
    "Resistance": "physics.resistance",
    "Scalar": "model.scalars",
    "ScalarBoundary": "model.scalars",
    "ScalarFlux": "costs.scalar_flux",
    "Scenario": "problem.scenario",
    "Slip": "model.boundaries",
    "State": "physics.state",
    "Symmetry": "model.boundaries",
    "Term": "physics.term",
    "Velocity": "model.boundaries",
    "Volume": "costs.geometric",
    "check_gradient": "analysis.gradient",
    "diagnose": "analysis.diagnostics",
    "estimate": "estimators.estimate",
    "load": "storage.checkpoint",
    "load_case": "case.build",
    "plot": "output.saving",
    "read_mesh": "formats.mesh_file",
    "read_table": "formats.table",
    "reduced_functional": "analysis.taped",
    "save": "output.saving",
    "solve": "solvers.solve",
    "solve_adaptive": "adapt.loop",
    "solve_flow": "solvers.solve",
    "stability": "verdicts.stability",
    "uncertainty": "analysis.uncertainty",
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
