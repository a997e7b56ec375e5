"""An actuator on a scalar: a value or a flux on a boundary, or a source."""

import firedrake as fd
import numpy as np

from ..fem import dirichlet
from ..fem.facets import OnFacets
from ..fem.tags import tagged_facets
from .actuator import DiscreteActuator


class ScalarActuator(DiscreteActuator):
    """An actuator on a scalar, on one mesh. It moves no fluid, and has no boundary plot."""

    def _on_boundary(self) -> None:
        flow, actuator, scalar = self.flow, self.actuator, self.flow.scalars[self.field]
        if actuator.flux is not None:
            scalar.at_nodes(self.description, self.tags, actuator.flux)
            self._tractions = [OnFacets(self.tags, actuator.flux)]
            return
        # It is zero where its boundary meets another with a prescribed value.
        nodes = scalar.nodes_on(tagged_facets(flow.mesh, self.tags) & scalar.is_fixed)
        values = dirichlet.values_on(self.description, actuator.value, flow.S, nodes)[:, 0]
        self._shape, self._lifted = actuator.value, fd.Function(flow.S)
        self._lifted.dat.data_wo[:] = values * ~scalar.rim(self.tags)

    def carries_flux(self) -> bool:
        return False

    def jumps(self) -> np.ndarray:
        rim = self.flow.scalars[self.field].rim(self.tags) if self._lifted is not None else None
        return (
            np.zeros((0, self.flow.dimension))
            if rim is None
            else dirichlet.vertices_among(self.flow.S, rim)
        )

    def profile(self) -> None:
        return None
