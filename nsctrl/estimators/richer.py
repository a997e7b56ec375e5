"""One inexact Newton step on a richer problem, and what it says of each number's error.

The richer problem has the same mesh, with elements and curved cells of the next degree, and data
that are integrated more finely. The shape is among its unknowns, and a free wall has twice the
detail there. A number is the cost, a quantity, an amplitude, a parameter or a multiplier, and is
known by its column in the history.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..costs.quantity import FirstValue
from ..errors import ConvergenceError, InputError
from ..geometry.free_form.basis import Detail
from ..optimality.parameter_model import ParameterModel
from ..optimality.scenarios.system import system_of
from ..optimality.shape_model import ShapeModel
from ..optimality.system import OptimalitySystem
from ..optimality.wall_model import WallModel
from ..problem.control_problem import parameters_of
from ..problem.discrete_scenarios import discretised
from ..results.history import as_columns
from ..results.solution import (
    Solution,
    discrete_of,
    guess_of,
    multipliers_of,
    named_values,
    unmet_of,
)
from ..settings import THOROUGH
from ..solvers.newton import TOLERANCE
from ..transfer.curving import with_richer_cells
from ..transfer.reshaping import PROBE
from .bar import MARGIN

# The linear solves can be rough, since the estimate's error is quadratic in theirs.
CORRECTION_RTOL = 1e-3
# Those for the shape cannot: its reduced Hessian is a small difference of large terms.
SHAPE_RTOL = 1e-6
# The limits on the strain of the step in the shape, which are tried in turn. What a longer step
# would gain is added to the bar.
RESHAPINGS = 0.4, 0.1, 0.02


def richer_system(solution: Solution) -> OptimalitySystem:
    """Return the optimality system of one degree more on the same mesh, started at the solution."""
    settings = discrete_of(solution).settings
    problem = with_richer_cells(solution.problem, settings.degree)
    settings = replace(
        settings, degree=settings.degree + 1, scheme="variational", quadrature=THOROUGH
    )
    richer = discretised(problem, settings)
    richer.choose(discrete_of(solution).choices)
    system = system_of(richer)
    system.start_from(guess_of(solution))
    system.apply_control()
    return system


class Response(NamedTuple):
    """A number q's estimated error, and the optimum's derivative in ε if the cost gained εq.

    Attributes:
        estimate: The exact value less ours, as estimated.
        left_undone: The part of that which the one Newton step has left in the residual.
        derivative: The derivative of q in the system's unknowns.
        change: The optimum's derivative in ε.
        constraint_slopes: The derivative of q in each active constraint's bound, and in each other
            one's multiplier.
        rounding: The error that the solver's tolerance and the constraints' bounds leave.
        scale: The size that q would have if nothing in it cancelled.
        of_detail: The size of the part in the estimate that only a free wall's finer detail gives.
    """

    estimate: float
    left_undone: float
    derivative: np.ndarray
    change: np.ndarray
    constraint_slopes: dict[str, float]
    rounding: float
    scale: float
    of_detail: float


class RicherStep:
    """One Newton step from a solution on the optimality system of one degree more.

    Making it takes the step, which moves the unknowns by `change`, and the residual from `before`
    to `after`. `values` has the solution's own numbers, and `scales` its quantities' sizes, by the
    history's column. A free wall's finer detail lowers the cost by `of_detail`. What a longer step
    in the shape might gain, and what the derivatives miss of this one, is `unforeseen`.
    """

    def __init__(self, solution: Solution, system: OptimalitySystem) -> None:
        self.solution, self.system, self._holds = solution, system, system.discrete.holds or {}
        active = {name: solution.multipliers[name] for name in self._holds}
        self.values = named_values(solution) | as_columns({}, {}, {}, active)
        # Setting the start has moved it to the richer boundary values, and L includes that change.
        start, self.before = system.values, system.residual()
        lagrangian, problem = system.lagrangian(system.control()), solution.problem
        self._change_of_problem = lagrangian - solution.cost
        step = system.step(self.before, CORRECTION_RTOL, bool(self.values or problem.geometry))
        if step is None:
            raise ConvergenceError("the correction for the cost estimate could not be computed")
        self.terms = {f"quantity_{n}": term for n, term in system.discrete.quantities.items()}
        self._derivatives = {
            column: system.bordered.matrix.derivative_of(term)
            for column, term in self.terms.items()
        }
        self.scales = {column: system.scale_of(str(t.name)) for column, t in self.terms.items()}
        self._shape: ShapeModel | None = None
        self.of_detail = self.unforeseen = 0.0
        if problem.shape is not None:
            self._shape = WallModel(system, SHAPE_RTOL, is_richer=True)
        elif problem.geometry is not None:
            self._shape = ParameterModel(system, SHAPE_RTOL)
        corrected = self._corrected(start - step)
        self.change, self.after = corrected.values - start, corrected.residual()
        if problem.shape is not None:
            foreseen = lagrangian + self.of_cost()[0] - self._change_of_problem
            self.unforeseen += abs(corrected.lagrangian(corrected.control()) - foreseen)
        self._richer_values = as_columns(
            corrected.quantities(),
            corrected.state.amplitudes(),
            parameters_of(corrected.discrete.problem),
            multipliers_of(corrected),
        )

    def _corrected(self, values: np.ndarray) -> OptimalitySystem:
        """Return the richer system after the Newton step, which takes its unknowns to `values`.

        A shape that is optimised takes its step too. The result is then another system, on a mesh
        of its own.
        """
        system, shape = self.system, self._shape
        if shape is None:
            system.values = values
            system.apply_control()
            return system
        for radius in RESHAPINGS:
            self._reshaping = shape.step(radius)
            system.values = values + self._reshaping.change @ shape.responses
            try:
                moved = shape.moved(self._reshaping.change)
                self._shape_after = shape.partial_at(moved)
                break
            except InputError as error:
                message = f"the error in the shape could not be estimated: {error}"
        else:
            raise ConvergenceError(message)
        self._beyond = shape.beyond(self._reshaping.change)
        self.of_detail = shape.worth_of(self._beyond)
        self.unforeseen = shape.further_gain(self._reshaping)
        for either in (system, moved):
            either.apply_control()
        return moved

    def finer_detail(self) -> Detail | None:
        """Return a free wall's next knots or harmonics, or None if there is no free wall.

        They gain most of `of_detail`, by which the richer basis of displacements lowers the cost.
        """
        return None if self._shape is None else self._shape.finer_detail(self._beyond)

    def of_cost(self) -> tuple[float, float]:
        """Return the cost's estimated error, and its part from the residual after Newton's step."""
        before, after = (self.system.pairing(r, self.change) / 2 for r in (self.before, self.after))
        if self._shape is not None:
            before += self._shape.partial @ self._reshaping.change / 2
            after += self._shape_after @ self._reshaping.change / 2
        return self._change_of_problem + before + after, after

    def from_bounds(self, slopes: Mapping[str, np.ndarray], counts_misses: bool) -> float:
        """Return the error that a number inherits from the uncertain bounds of active constraints.

        A fixed quantity is held at its first value, which has an error bar of its own.

        Args:
            slopes: The number's derivative in each active bound.
            counts_misses: Whether to add what follows from the constraints' missing their bounds on
                the richer problem.
        """
        discrete, error = self.system.discrete, 0.0
        for name, hold in (discrete.holds or {}).items():
            bound = discrete.constraints[name].lower
            doubt = bound.bar if isinstance(bound, FirstValue) else 0.0
            if counts_misses:
                doubt += MARGIN * abs(self._richer_values[f"quantity_{name}"] - hold.bound)
            error += abs(float(slopes[name])) * doubt
        return error

    def _linearised(self, column: str) -> tuple[np.ndarray, np.ndarray, float]:
        """Return a number's derivatives in the unknowns and in the shape, and its typical size."""
        system, border, (kind, _, name) = self.system, self.system.border, column.partition("_")
        unit = np.zeros(border.size)
        slopes = np.zeros(0 if self._shape is None else len(self._shape.units))
        if kind == "quantity":
            slopes = slopes if self._shape is None else self._shape.slopes[name]
            return self._derivatives[column], slopes, self.scales[column]
        if kind == "amplitude":
            unit[border.s] = border.parameters.unit(column)
            scale = system.reference_size() / float(border.reach @ unit[border.s])
        elif kind == "multiplier":
            # The stiffness magnifies the quantity's rounding error.
            noise = 1e-3 * self._holds[name].stiffness
            scale = abs(self.values[column]) + noise * self.scales[f"quantity_{name}"]
            unit[border.holds[name]] = -1.0
        else:
            assert self._shape is not None
            slopes = self._shape.units * [name == other for other in self.solution.parameters]
            scale = float(slopes.sum())
        return system.bordered.matrix.on_border(unit), slopes, scale

    def response(self, column: str) -> Response:
        """Return an output q's estimated error, and the optimum's derivative if the cost gained εq.

        q is in this `column` of the history, and the derivative is in ε. That takes one linear
        solve. Raise ConvergenceError if it fails.
        """
        system, (derivative, slopes, scale) = self.system, self._linearised(column)
        if (change := system.bordered.solve(-derivative, CORRECTION_RTOL)) is None:
            raise ConvergenceError(f"the error in {column} could not be estimated")
        rounding, reshaping, left_undone = TOLERANCE * scale, np.zeros(len(slopes)), 0.0
        of_detail = 0.0
        if self._shape is not None:
            slopes, reshaping = self._shape.reshaped(change, slopes, self._reshaping.free)
            change = change + reshaping @ self._shape.responses
            left_undone, of_detail = self._shape_after @ reshaping, abs(slopes @ self._beyond)
            rounding += PROBE**2 * float(np.linalg.norm(slopes @ self._reshaping.free))
        left_undone += system.pairing(self.after, change)
        on_holds = system.on_holds(change)
        by_constraint = {name: float(slope) for name, slope in on_holds.items()}
        for name in (name for name in system.discrete.constraints if name not in self._holds):
            of_flow, of_shape, _ = self._linearised(f"quantity_{name}")
            by_constraint[name] = system.pairing(of_flow, change) + of_shape @ reshaping
        rounding += self.from_bounds(on_holds, counts_misses=not unmet_of(self.solution))
        estimate = self._richer_values[column] + left_undone - self.values[column]
        return Response(
            estimate, left_undone, derivative, change, by_constraint, rounding, scale, of_detail
        )
