"""A steady flow that can be found again, at a higher degree or on a finer mesh."""

from dataclasses import replace
from enum import Enum, auto

import firedrake as fd
import numpy as np
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from .. import parallel
from ..fem.expressions import with_same_values
from ..flow.guess import Guess
from ..optimality.controlled_flow import ControlledFlow
from ..optimality.system import OptimalitySystem
from ..problem.discrete_problem import DiscreteProblem
from ..results.solution import Solution, controls_of, discrete_of, guess_of
from ..solvers.continuation import by_newton_stage
from ..solvers.solve import force_load
from ..transfer.curving import refined, with_richer_cells
from ..transfer.moving import mover

# Near an onset, an eigenvalue magnifies what a solve leaves undone.
TOLERANCE = 1e-8
# No solve leaves a relative residual as large as this.
UNSTEADY = 1e-5


class Controls(Enum):
    """Whether the controls are re-optimised, kept or given, when a steady flow is solved again."""

    OPTIMAL = auto()  # They are optimised again.
    HELD = auto()  # They stay those of the guess.
    GIVEN = auto()  # The guess's parameters, and a body force that is given as data.


class SteadyFlow:
    """A steady flow with its controls, which can be solved again at another degree or mesh.

    Its `state` has the values of the guess until `solve` succeeds. `first_residual` is the state
    equation's residual at the guess. `force` is the body force of `Controls.GIVEN`.
    """

    def __init__(
        self, discrete: DiscreteProblem, guess: Guess, controls: Controls, force: Expr | None = None
    ) -> None:
        self.discrete, self.flow = discrete, discrete.flow
        self._controls, self._force = controls, force
        self.system = system = OptimalitySystem(discrete)
        system.start_from(guess)
        self.state, self.velocity = system.state, system.state.velocity
        if controls is not Controls.GIVEN:
            system.apply_control()
        else:
            # `start_from` has clipped the parameters, and given ones need not keep their bounds.
            self.state.set_parameters(discrete.parameters.guessed(guess))
            self.state.set_force_load(0.0 if force is None else force_load(discrete, force))
        self.is_solved = False
        self._first_values = self.state.values
        self.first_residual = self.state.residual()

    def solve(self) -> bool:
        """Find the steady flow by a few Newton steps, and return whether they converged.

        If not, the values stay those of the initial guess.
        """
        is_optimal = self._controls is Controls.OPTIMAL
        # The scalars that do not act on the flow have no say in its stability.
        equations = self.system if is_optimal else self.state.parts()[0]
        start = equations.values
        self.is_solved = by_newton_stage(equations, TOLERANCE)
        if not self.is_solved:
            equations.values = start
        if is_optimal:
            self.system.apply_control()
        return self.is_solved

    def is_outdated(self) -> bool:
        """Return whether a Constant or a Function in the data has changed since the solve."""
        problem, settings = self.discrete.problem, self.discrete.settings
        now = self._as(DiscreteProblem(problem, settings), self._guess(), self._force)
        residual = parallel.norm(self.flow.comm, now.weighted_residual())
        return residual > UNSTEADY * now.system.reference_size()

    def _acting(self, values: np.ndarray) -> np.ndarray:
        """Return a state's `values`, with zeros for the scalars that do not act on the flow."""
        return values * self.state.jacobian.rows_of(self.state.jacobian.groups[0])

    def weighted_residual(self) -> np.ndarray:
        """Return the state equation's residual vector at the guess, scaled by its norm's weights.

        The rows of scalars that do not act on the flow are zero.
        """
        return self._acting(self.state.weights() * self.first_residual)

    def change(self) -> float:
        """Return the relative L² distance of the solved steady flow from its initial guess."""
        unknowns, values = self.state.unknowns, self.state.values
        change, size = (
            sum(map(self.flow.mean_square, unknowns.functions(self._acting(unknowns.as_speeds(v)))))
            for v in (values - self._first_values, values)
        )
        return (change / size) ** 0.5 if size else 0.0

    def ndof_at(self, degree: int) -> int:
        """Return the number of state, adjoint and control unknowns on this mesh at `degree`."""
        if degree == self.flow.settings.degree:
            return self.discrete.ndof
        mesh, controls = self.flow.mesh, self.discrete.ndof - 2 * self.flow.ndof
        velocities, pressures = (
            fd.FunctionSpace(mesh, "CG", k).dim() for k in (degree, degree - 1)
        )
        return int(
            2 * ((self.flow.V.block_size + len(self.flow.scalars)) * velocities + pressures)
            + controls
        )

    def _guess(self) -> Guess:
        """Return the present state, adjoint and controls as an initial guess."""
        adjoint, border = self.system.adjoint, self.system.border
        return replace(
            _guess_at(self.state),
            fields=[*self.state.fields, *adjoint.fields],
            quantities=self.state.quantities() if border.targeted else {},
            flux_multiplier=float(border.values[border.flux].sum()),
        )

    def raised(self) -> "SteadyFlow":
        """Return this steady flow, unsolved, with elements and curved cells one degree higher."""
        settings, force = self.discrete.settings, self._force
        problem = with_richer_cells(self.discrete.problem, settings.degree)
        settings = replace(settings, degree=settings.degree + 1, scheme="variational")
        if (mesh := problem.mesh) is not self.flow.mesh:
            force = mover(mesh, lambda f: with_same_values(f, mesh))(force)
        return self._as(DiscreteProblem(problem, settings), self._guess(), force)

    def refined(self, marked: np.ndarray) -> "SteadyFlow":
        """Return this flow, not yet solved, with the marked cells refined."""
        guess, settings = self._guess(), self.discrete.settings
        given = () if self._force is None else extract_coefficients(self._force)
        parts = [part for function in given for part in function.subfunctions]
        problem, fields = refined(
            self.discrete.problem, settings.degree, [*parts, *guess.functions], marked
        )
        carried = dict(zip(parts, fields, strict=False))
        force = mover(problem.mesh, lambda f: carried[f if f in carried else f.subfunctions[0]])(
            self._force
        )
        guess = guess.with_functions(fields[len(parts) :])
        return self._as(DiscreteProblem(problem, settings), guess, force)

    def _as(self, discrete: DiscreteProblem, guess: Guess, force: Expr | None) -> "SteadyFlow":
        """Return an unsolved steady flow of `discrete`, optimising or fixing controls as here."""
        discrete.choose(guess.choices)
        return SteadyFlow(discrete, guess, self._controls, force)


def _guess_at(state: ControlledFlow) -> Guess:
    """Return a flow's fields, boundary controls and amplitudes as an initial guess."""
    discrete = state.discrete
    values = dict(discrete.parameters.split(state.parameters))
    controls = {str(key): c.value(values[c]) for key, c in discrete.boundary_controls.items()}
    guess = Guess.of_flow(state.fields, discrete.choices)
    return replace(guess, boundary_controls=controls, amplitudes=state.amplitudes())


def optimal_flow(solution: Solution) -> SteadyFlow:
    """Return a solution's flow, whose controls are optimised again whenever it is solved again.

    The controls of a fit to noisy vectors are held, since the noise limits them, not the mesh.
    """
    discrete = discrete_of(solution)
    is_optimal = bool(discrete.controls) and solution.fit is None
    return SteadyFlow(
        discrete, guess_of(solution), Controls.OPTIMAL if is_optimal else Controls.HELD
    )


def flow_of_scenario(member: Solution) -> SteadyFlow:
    """Return the flow at one operating point, with the controls that it shares as given data."""
    discrete = discrete_of(member)
    force = next((u for control, u in controls_of(member) if control is discrete.body_force), None)
    return SteadyFlow(discrete, guess_of(member), Controls.GIVEN, force)


def given_flow(state: ControlledFlow, force: Expr | None = None) -> SteadyFlow:
    """Wrap a flow that was solved under given controls, so that it can be solved on other meshes.

    `force` is the body force that it was solved with.
    """
    return SteadyFlow(state.discrete, _guess_at(state), Controls.GIVEN, force)
