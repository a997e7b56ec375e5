"""The state equation under given controls, and the values of the cost's terms on it."""

import firedrake as fd
import numpy as np

from .. import parallel
from ..costs.term import CostTerm
from ..errors import InputError
from ..flow.loads import LinearForms
from ..problem.discrete_problem import DiscreteProblem
from .state import StateEquation


class ControlledFlow(StateEquation):
    def __init__(self, discrete: DiscreteProblem) -> None:
        super().__init__(discrete.flow)
        self.discrete, self.parameters = discrete, np.zeros(discrete.parameters.size)
        self._given_load, self._given_velocity = self.load, self.boundary_values
        self._force_load: np.ndarray | float = 0.0
        self._forms: dict[CostTerm, fd.Form] = {}
        self._derivatives: dict[CostTerm, LinearForms] = {}
        self._gradients: dict[CostTerm, tuple[int, np.ndarray]] = {}

    def set_force_load(self, load: np.ndarray | float) -> None:
        """(u, v), for the body force."""
        self._force_load = load
        self.load = self._given_load + load
        if len(self.parameters):
            self.load += self.discrete.parameters.load @ self.parameters

    def set_parameters(self, s: np.ndarray) -> None:
        self.parameters = s
        self.boundary_values = self._given_velocity + self.discrete.parameters.lifting @ s
        self.set_force_load(self._force_load)
        self.values = self.values

    def integral(self, term: CostTerm) -> float:
        """The term's value, but for its part in the residual."""
        if term not in self._forms:
            self._forms[term] = term.form(self.velocity, self.pressure)
        by_traction = self.discrete.parameters.traction_gradient(term) @ self.parameters
        integral = fd.assemble(self._forms[term]) if self._forms[term] else 0.0
        return float(integral + term.nodal_value(self.velocity) + term.constant + by_traction)

    def values_of(self, terms: list[CostTerm]) -> list[float]:
        has_lifting = any(term.lifting is not None for term in terms)
        reaction = self.reaction()[: self.split] if has_lifting else None
        return [
            self.integral(term)
            if term.lifting is None
            else self.integral(term)
            - parallel.total(self.comm, term.lifting.dat.data_ro.ravel() @ reaction)
            for term in terms
        ]

    def quantities(self) -> dict[str, float]:
        terms = self.discrete.quantities
        values = dict(zip(terms, self.values_of(list(terms.values())), strict=True))
        for name, value in values.items():
            if not np.isfinite(value):
                raise InputError(f"quantity {name!r} is not finite for this flow")
        return values

    def amplitudes(self) -> dict[str, float]:
        parts = dict(self.discrete.parameters.split(self.parameters))
        return {name: float(parts[c][0]) for name, c in self.discrete.actuators.items()}

    def cost(self) -> float:
        """Without the body force's part."""
        terms = self.discrete.terms
        costs = [term.cost(q) for term, q in zip(terms, self.values_of(terms), strict=True)]
        return sum(costs) + self.discrete.parameters.cost(self.parameters)

    def gradient(self, term: CostTerm) -> np.ndarray:
        """Of `integral`, in the velocity and the pressure."""
        if term not in self._derivatives:
            spaces = self.flow.V, self.flow.Q
            y, p = self.velocity, self.pressure
            forms = [term.first_derivative(y, p, fd.TestFunction(space)) for space in spaces]
            self._derivatives[term] = LinearForms(*zip(spaces, forms, strict=True))
        if self._gradients.get(term, [None])[0] != self.version:
            self._gradients[term] = self.version, self._derivatives[term]()
        return self._gradients[term][1]

    def scale_of(self, term: CostTerm) -> float:
        """The term's size if none of its parts cancelled."""
        parts = np.abs(self.gradient(term) * self.values).sum()
        if term.lifting is not None:
            lifting = term.lifting.dat.data_ro.ravel()
            speeds = np.linalg.norm(term.lifting.dat.data_ro, axis=1)
            reactions = self.reaction()[: len(lifting)].reshape(len(speeds), self.flow.dimension)
            parts += speeds @ np.linalg.norm(reactions, axis=1)
        return parallel.total(self.comm, parts) + abs(term.constant)
