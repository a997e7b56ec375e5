"""The borders of several scenarios as one, and how their vectors lie in the whole system's.

The whole has [every state, every adjoint, b], as one flow's system has. Its Lagrangian is the
weighted sum, so each adjoint and each multiplier is its scenario's own times that weight.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..border.unknowns import Border
from ..system import Member


class ScenarioBorder(Border):
    """The unknowns of several scenarios besides their states and adjoints.

    They are the shared controls' parameters, each scenario's multipliers, and the multiplier of the
    constraint on the net flux.
    """

    def __init__(self, members: Sequence[Member]) -> None:
        self._borders = [system.border for _, system in members]
        self._weights = np.array([weight for weight, _ in members])
        first, self._total = self._borders[0], self._weights.sum()
        self.comm, self.parameters, self.s = first.comm, first.parameters, first.s
        self.targeted = [term for border in self._borders for term in border.targeted]
        self.multipliers = slice(self.s.stop, self.s.stop + len(self.targeted))
        self.holds = {
            str(t.name): i for i, t in enumerate(self.targeted, self.s.stop) if t.shift is not None
        }
        self.size = self.multipliers.stop + first.size - first.flux.start
        self.flux = slice(self.multipliers.stop, self.size)
        self.lower = self.padded(self.parameters.lower, -np.inf)
        self.upper = self.padded(self.parameters.upper, np.inf)
        self.is_field = self.padded(~self.parameters.is_amplitude).astype(bool)
        # For each member: where its b lies in the whole, and the factors of those entries.
        self.places, self.factors, start = list[np.ndarray](), list[np.ndarray](), self.s.stop
        for weight, border in zip(self._weights, self._borders, strict=True):
            own, start = slice(start, start + len(border.targeted)), start + len(border.targeted)
            self.places.append(np.r_[self.s, own, self.flux])
            self.factors.append(border.padded(np.ones(self.s.stop), weight))
            self.factors[-1][border.flux] = self._total

    def of_values(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Combine each scenario's parameters and multipliers into those of the joint system."""
        b = np.zeros(self.size)
        for places, factors, part in zip(self.places, self.factors, parts, strict=True):
            b[places] = factors * part
        return b

    @property
    def values(self) -> np.ndarray:
        return self.of_values([border.values for border in self._borders])

    @values.setter
    def values(self, b: np.ndarray) -> None:
        b = b.clip(self.lower, self.upper)
        for border, places, factors in zip(self._borders, self.places, self.factors, strict=True):
            border.values = b[places] / factors

    @cached_property
    def reach(self) -> np.ndarray:
        return np.average([border.reach for border in self._borders], 0, self._weights)

    def anchor(self, stiffness: float | np.ndarray) -> None:
        for border in self._borders:
            border.anchor(stiffness / self._total * (self.reach / border.reach) ** 2)


class Layout:
    """The maps between the scenarios' own vectors and those of the system that stacks them.

    Given a matrix with a vector in each row, it maps each.
    """

    def __init__(self, members: Sequence[Member]) -> None:
        self.members, self.border = members, ScenarioBorder(members)
        self.weights = np.array([weight for weight, _ in members])
        lengths = [len(system.state.values) for _, system in members]
        self.length, self._ends = sum(lengths), np.cumsum(2 * lengths)
        self._has_border = self.border.comm.rank == 0

    def _split(self, vector: np.ndarray, i: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return scenario `i`'s state, adjoint, and parameters with multipliers, still weighted.

        They are taken from a vector of the joint system as they stand in it.
        """
        parts, places = np.split(vector, self._ends, -1), self.border.local(self.border.places[i])
        return parts[i], parts[len(self.members) + i], parts[-1][..., places]

    def _joined(self, parts: list[list[np.ndarray]], tail: np.ndarray) -> np.ndarray:
        """Stack the scenarios' states, weighted adjoints, and parameters and multipliers `tail`."""
        adjoints = [weight * part[1] for weight, part in zip(self.weights, parts, strict=True)]
        return np.concatenate([*(part[0] for part in parts), *adjoints, tail], -1)

    def _factors(self, i: int) -> np.ndarray:
        return self.border.local(self.border.factors[i])

    def parts(self, values: np.ndarray) -> list[np.ndarray]:
        """Split the whole system's unknowns, or a change in them, into each scenario's own."""
        return [
            np.concatenate([state, adjoint / weight, tail / self._factors(i)], -1)
            for i, weight in enumerate(self.weights)
            for state, adjoint, tail in [self._split(values, i)]
        ]

    def of_values(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Combine the scenarios' unknowns, or changes in them, into the whole system's vector."""
        parts = [system.split(v) for (_, system), v in zip(self.members, values, strict=True)]
        tails = [part[2] for part in parts]
        return self._joined(parts, self.border.of_values(tails) if self._has_border else tails[0])

    def of_residuals(self, residuals: Sequence[np.ndarray]) -> np.ndarray:
        """Combine the scenarios' residuals, or changes in them, into the whole system's."""
        parts = [system.split(r) for (_, system), r in zip(self.members, residuals, strict=True)]
        tail = np.zeros((*residuals[0].shape[:-1], self.border.size * self._has_border))
        for i, (weight, part) in enumerate(zip(self.weights, parts, strict=True)):
            tail[..., self.border.local(self.border.places[i])] += (
                weight * part[2] / self._factors(i)
            )
        return self._joined(parts, tail)

    def residual_of(self, i: int, residual: np.ndarray) -> np.ndarray:
        """Return scenario `i`'s part of the joint residual, with the scenarios' weights removed.

        The rows of the shared parameters become the scenarios' weighted mean.
        """
        (state, adjoint, tail), weight = self._split(residual, i), self.weights[i]
        border = self.members[i].system.border
        sums = border.local(border.padded(np.full(border.s.stop, self.weights.sum()), 1.0))
        return np.concatenate([state, adjoint / weight, tail / sums])
