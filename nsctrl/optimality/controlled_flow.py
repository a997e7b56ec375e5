"""The state equation under given controls, and the values of the cost's terms on it."""

import firedrake as fd
import numpy as np

from .. import parallel
from ..costs.term import CostTerm
from ..errors import InputError
from ..flow.loads import LinearForms
from ..problem.discrete_problem import DiscreteProblem
from .state import StateEquation

# (u, v) for a body force u, on the velocities alone.
Load = np.ndarray | float


class ControlledFlow(StateEquation):
    """The state equation under given controls, which also evaluates the cost and the quantities.

    It holds the load of one body force. A method that takes a `force_load` uses that instead.
    """

    def __init__(self, discrete: DiscreteProblem) -> None:
        super().__init__(discrete.flow)
        self.discrete, self.parameters = discrete, np.zeros(discrete.parameters.size)
        self._given_load, self._given_values = self.load, self.boundary_values
        self._force_load: Load = 0.0
        self._forms: dict[CostTerm, fd.Form] = {}
        self._derivatives: dict[CostTerm, LinearForms] = {}
        self._gradients: dict[CostTerm, tuple[int, np.ndarray]] = {}

    def _load_with(self, force_load: Load) -> np.ndarray:
        """Return the whole load: the given data's, this body force's and the parameters'."""
        load = self._given_load + self.padded(force_load)
        return (
            load + self.discrete.parameters.load @ self.parameters if len(self.parameters) else load
        )

    def set_force_load(self, force_load: Load) -> None:
        """Set the body force, by its load vector (u, v) on the velocities."""
        self._force_load, self.load = force_load, self._load_with(force_load)

    def set_parameters(self, s: np.ndarray) -> None:
        """Set the controls' parameters, and the load and Dirichlet values that they give."""
        self.parameters = s
        self.set_force_load(self._force_load)
        self.impose(self._given_values + self.discrete.parameters.lifting @ s)

    def reaction(self, force_load: Load | None = None) -> np.ndarray:
        return self.forms() - (self.load if force_load is None else self._load_with(force_load))

    def integral(self, term: CostTerm) -> float:
        """Return a cost term's value at the current state, less its boundary reactions."""
        if term not in self._forms:
            self._forms[term] = term.form(self.symbolic)
        by_traction = self.discrete.parameters.traction_gradient(term) @ self.parameters
        integral = fd.assemble(self._forms[term]) if self._forms[term] else 0.0
        return float(integral + term.nodal_value(self.velocity) + term.constant + by_traction)

    def values_of(self, terms: list[CostTerm], force_load: Load | None = None) -> list[float]:
        """Return the whole value of each of these cost terms at the current state."""
        has_lifting = any(term.lifting is not None for term in terms)
        reaction = self.reaction(force_load) if has_lifting else None
        return [
            self.integral(term)
            - (0.0 if term.lifting is None else parallel.total(self.comm, term.lifted @ reaction))
            for term in terms
        ]

    def quantities(self) -> dict[str, float]:
        """Return each quantity's value by name, or raise InputError if one is not finite."""
        terms = self.discrete.quantities
        values = dict(zip(terms, self.values_of(list(terms.values())), strict=True))
        for name, value in values.items():
            if not np.isfinite(value):
                raise InputError(f"quantity {name!r} is not finite for this flow")
        return values

    def amplitudes(self) -> dict[str, float]:
        """Return each actuator's amplitude by name."""
        parts = dict(self.discrete.parameters.split(self.parameters))
        return {name: float(parts[c][0]) for name, c in self.discrete.actuators.items()}

    def cost(self, force_load: Load | None = None, is_augmented: bool = False) -> float:
        """Return the cost at the current state, without the body force's penalty.

        If it `is_augmented`, the active constraints' terms count.
        """
        terms = self.discrete.terms if is_augmented else self.discrete.own_terms
        costs = [
            term.cost(q) for term, q in zip(terms, self.values_of(terms, force_load), strict=True)
        ]
        return sum(costs) + self.discrete.parameters.cost(self.parameters)

    def gradient(self, term: CostTerm) -> np.ndarray:
        """Return the derivative of a term's `integral` in the state, as a vector.

        It leaves out the term's nodal and fixed parts, and is kept until the state changes.
        """
        if term not in self._derivatives:
            self._derivatives[term] = LinearForms(
                *(
                    (
                        f.space,
                        term.first_derivative(self.symbolic, f.name, fd.TestFunction(f.space)),
                    )
                    for f in self.unknowns.fields
                )
            )
        if self._gradients.get(term, [None])[0] != self.version:
            self._gradients[term] = self.version, self._derivatives[term]()
        return self._gradients[term][1]

    def scale_of(self, term: CostTerm) -> float:
        """Return the size that a term's value would have if none of its parts cancelled."""
        parts = np.abs(self.gradient(term) * self.values).sum()
        if term.lifting is not None:
            rows, shape = (
                self.unknowns.slices[term.field],
                (-1, term.lifting.function_space().block_size),
            )
            sizes = [
                np.linalg.norm(v[rows].reshape(shape), axis=1)
                for v in (term.lifted, self.reaction())
            ]
            parts += sizes[0] @ sizes[1]
        scale = parallel.total(self.comm, parts) + abs(term.constant) + term.cancelled
        if term.pressure_factor:
            pressures = np.abs(self.pressure.dat.data_ro)
            scale += term.pressure_factor * parallel.largest(self.comm, pressures)
        return scale
