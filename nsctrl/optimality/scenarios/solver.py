"""Linear solves for several scenarios.

The lead scenario is solved with the controls, as if it were alone. Then each other one follows
those controls, with the factors of its own flow. If a cheap body force couples flows that are too
unlike for that, all of them are factored together.
"""

import numpy as np

from ...linear.krylov import Preconditioner
from ..border.deflation import FreeSystem
from ..border.solver import BorderedSolver
from ..border.with_fields import WithFields
from .matrix import ScenarioMatrix
from .whole import WholeMatrix

# The Krylov steps that the other scenarios may add, with boundary controls and without.
FIELD_STEPS, FORCE_STEPS = 100, 30


class FreeScenarios(FreeSystem):
    """The bordered Jacobian of several scenarios on its free unknowns, and its preconditioners."""

    matrix: ScenarioMatrix

    def __init__(self, matrix: ScenarioMatrix, is_free: np.ndarray, responses: np.ndarray) -> None:
        super().__init__(matrix, is_free, responses)
        more = FIELD_STEPS if self.fields.any() else FORCE_STEPS
        self.response_steps, self.extra_steps = self.response_steps + more, self.extra_steps + more
        self._members = []
        for i, (own, places) in enumerate(
            zip(matrix.matrices, matrix.layout.border.places, strict=True)
        ):
            nothing = np.zeros((0, len(own.on_border(0.0 * places))))
            self._members.append(FreeSystem(own, self.fields[places] & (i == matrix.lead), nothing))

    def around(self, core: Preconditioner) -> Preconditioner:
        return self._followed(self._members[self.matrix.lead].around(core))

    def with_fields(self, weights: np.ndarray) -> WithFields:
        lead = self.matrix.layout.members[self.matrix.lead].system
        return self._members[self.matrix.lead].with_fields(lead.weights())

    def around_fields(self, core: Preconditioner) -> Preconditioner:
        return self._followed(self._members[self.matrix.lead].around_fields(core))

    def _followed(self, of_lead: Preconditioner) -> Preconditioner:
        """Extend one scenario's preconditioner `of_lead` to the joint system of all of them.

        It gives the change in the shared controls, for which each other scenario is then solved.
        """
        matrix, layout, lead = self.matrix, self.matrix.layout, self.matrix.lead
        others = {
            i: free.around(
                free.matrix.state.linear.uncoupled(free.matrix.core, matrix.state.linear)
            )
            for i, free in enumerate(self._members)
            if i != lead
        }

        def apply(residual: np.ndarray) -> np.ndarray:
            first = of_lead(layout.residual_of(lead, residual))
            _, dz, db = matrix.matrices[lead].split(first)
            load = None if matrix.coupled is None else -matrix.coupled(dz[: matrix.state.split])
            changes = [first] * len(matrix.matrices)
            for i, solve in others.items():
                own, left = matrix.matrices[i], layout.residual_of(i, residual)
                controls = own.on_border(own.border.padded(db[own.border.s]))
                if self.fields.any():
                    left -= own @ controls
                if load is not None:
                    left -= own.of_load(load)
                changes[i] = controls + solve(left)
            if load is not None:
                changes[lead] = self._with_mean_adjoint(changes)
            return layout.of_values(changes)

        return self._deflated(apply)

    def _with_mean_adjoint(self, changes: list[np.ndarray]) -> np.ndarray:
        """Return the change of the scenario that sets the controls, with its adjoint corrected.

        The scenarios' weighted mean adjoint velocity then equals the one from which the body force
        was computed. Otherwise 1/α would magnify the difference.
        """
        matrix, weights, lead = self.matrix, self.matrix.layout.weights, self.matrix.lead
        pairs, split = zip(matrix.matrices, changes, strict=True), matrix.state.split
        parts = [own.split(change) for own, change in pairs]
        dx, dz, db = parts[lead]
        excess = weights @ [dz[:split] - part[1][:split] for part in parts] / weights[lead]
        dz = matrix.state.constrain(dz + matrix.state.padded(excess))
        return matrix.matrices[lead].joined(dx, dz, db)


class ScenarioSolver(BorderedSolver):
    """The solver of the bordered Newton system of several scenarios that share their controls."""

    free_system = FreeScenarios
    matrix: ScenarioMatrix

    _is_whole = False

    def _solve(self, system: FreeSystem, rhs: np.ndarray, rtol: float) -> np.ndarray | None:
        matrix, linear = self.matrix, self.matrix.state.linear
        if not self._is_whole:
            if (solution := super()._solve(system, rhs, rtol)) is not None:
                return solution
            # The lead's solver renews its own factors only.
            for own in matrix.matrices:
                own.state.linear.release()
            if matrix.coupled is None or linear.flow.settings.linear == "iterative":
                return super()._solve(system, rhs, rtol)
            self._is_whole = True
        whole = WholeMatrix(matrix), system.keep * rhs, self._weights
        solution = linear.solve_by_factors(*whole, rtol, system)
        return None if solution is None else system.keep * solution
