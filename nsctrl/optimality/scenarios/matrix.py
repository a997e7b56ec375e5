"""The Jacobian of several scenarios' optimality systems, which only their controls couple."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...costs.term import CostTerm
from ...linear.krylov import Action
from ..border.matrix import BorderedMatrix
from .border import Layout


class ScenarioMatrix(BorderedMatrix):
    """The bordered Jacobian of several scenarios, as a product with their stacked vectors.

    Its `core` and its `state` are those of the `lead` scenario, which alone has the body force's
    block.
    """

    def __init__(self, layout: Layout, lead: int) -> None:
        self.layout, self.lead, self.border = layout, lead, layout.border
        self.matrices = [system.bordered.matrix for _, system in layout.members]
        own = self.matrices[lead]
        self.core, self.comm, self.state, self._length = (
            own.core,
            own.comm,
            own.state,
            layout.length,
        )

    def assemble(self) -> None:
        for matrix in self.matrices:
            matrix.assemble()

    @cached_property
    def coupled(self) -> Action | None:
        """The product with the body force's block M_I/α, or None without a body force.

        For an adjoint velocity, it gives minus the load of the force that follows it.
        """
        coupling = self.core.whole_coupling
        return None if coupling is None else Action(coupling.mult, coupling)

    def __matmul__(self, change: np.ndarray) -> np.ndarray:
        pairs = list(zip(self.matrices, self.layout.parts(change), strict=True))
        images = [matrix @ part for matrix, part in pairs]
        if self.coupled is not None:
            adjoints = [matrix.expanded(part)[1][: self.state.split] for matrix, part in pairs]
            mean = np.average(adjoints, 0, self.layout.weights)
            loads = [-self.coupled(mean)] * len(pairs)
            loads[self.lead] = -self.coupled(mean - adjoints[self.lead])
            for image, matrix, load in zip(images, self.matrices, loads, strict=True):
                image += matrix.of_load(load)
        return self.layout.of_residuals(images)

    def derivative_of(self, term: CostTerm) -> np.ndarray:
        parts = self.layout.parts(self.on_border(np.zeros(self.border.size)))
        i = [matrix.state.flow for matrix in self.matrices].index(term.flow)
        parts[i] = self.matrices[i].derivative_of(term) / self.layout.weights[i]
        return self.layout.of_residuals(parts)

    def field_curvature(self) -> sparse.csr_array:
        pairs = zip(self.layout.weights, self.matrices, strict=True)
        return sparse.csr_array(sum(weight * matrix.field_curvature() for weight, matrix in pairs))
