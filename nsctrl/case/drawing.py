"""The outline of a case, whose coordinates can be expressions of its parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import parallel
from ..errors import InputError
from ..fem.cells import Mesh
from ..formats import cad
from ..geometry.curves import NODES, Curves
from ..geometry.parametric import ParametricGeometry
from .definitions import Definitions
from .meshes import mesh_of_part
from .schema import DRAWN_KEYS, Table
from .symbolic import Evaluator


@dataclass(frozen=True, eq=False)
class OutlineDrawing:
    """The plane domain that a case's outline and holes give, as a function of its free parameters.

    `table` is the case's [mesh]. In each method, `values` has the free parameters by name.
    """

    table: Table
    definitions: Definitions

    def _part(self, values: Mapping[str, float]) -> cad.Part:
        """Evaluate the outline and the holes at these parameter values, and return the CAD part."""
        evaluate = Evaluator(self.definitions, (), values)

        def number(name: str, value: str | float) -> float:
            try:
                return evaluate.constant(value)
            except InputError as error:
                raise InputError(f"{value!r} in {name}: {error}") from None

        def numbers(name: str, value: list[Any] | str | float) -> object:
            if isinstance(value, list):
                return [numbers(name, part) for part in value]
            return number(name, value)

        holes = [
            hole | {k: numbers(f"the {k} of hole {i}", hole[k]) for k in DRAWN_KEYS if k in hole}
            for i, hole in enumerate(self.table.get("holes", []), start=1)
        ]
        corners = [[number("mesh.outline", x) for x in corner] for corner in self.table["outline"]]
        sides, spline = self.table.get("sides"), self.table.get("spline", False)
        return cad.outline(corners, sides, holes, spline, is_movable=bool(values))

    def curves(self, values: Mapping[str, float]) -> Curves:
        """Return the domain's edges as polynomial curves, at these values of the parameters."""
        return Curves.through(*cad.edge_points(self._part(values), NODES))

    def mesh(self, values: Mapping[str, float], comm: parallel.Comm) -> Mesh:
        """Return a first mesh of the domain, for these values of the free parameters."""
        return mesh_of_part(self._part(values), self.table["size"], comm)

    def write_step(self, values: Mapping[str, float], path: Path) -> None:
        """Write the domain as a STEP file, for these values of the free parameters."""
        cad.write_step(self._part(values), path)


def parametric_geometry(
    drawing: OutlineDrawing, parameters: Mapping[str, Table]
) -> ParametricGeometry | None:
    """Return a case's outline at its parameters' first values, or None if none is free."""
    if not (names := tuple(drawing.definitions.parameters)):
        return None
    first, lower, upper = (
        np.array([parameters[name].get(key, default) for name in names])
        for key, default in (("value", 0.0), ("lower", -math.inf), ("upper", math.inf))
    )
    return ParametricGeometry(drawing, names, first, lower, upper, first)
