"""A flow whose first mesh is left open, and the tables that many flows share."""

import json
from dataclasses import dataclass

INLET_PRESSURE = {"pressure": {"kind": "mean_pressure", "boundary": "inlet"}}
# By dimension.
ACCURACY = {2: 1e-2, 3: 5e-2}


def _toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(part)}" for key, part in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value)


@dataclass
class Flow:
    """`passage` is the width of the narrowest one. A 3D flow has a `solid` of OpenCASCADE."""

    name: str
    reynolds: float
    passage: float
    tables: dict
    control: str = ""
    solid: object = None

    def write(self, cells, folder):
        """Write the case file with so many cells across the passage, and return its path."""
        mesh = self.tables.get("mesh", {}) | {"size": self.passage / cells}
        if self.solid is not None:
            self.solid.WriteBrep(str(folder / "part.brep"))
            mesh["geometry"] = "part.brep"
        accuracy = ACCURACY[2 if self.solid is None else 3]
        tables = self.tables | {"mesh": mesh, "adapt": {"accuracy": accuracy}}
        path = folder / f"{self.name}.toml"
        path.write_text("".join(f"{name} = {_toml(table)}\n" for name, table in tables.items()))
        return path


def outline(*corners):
    """The mesh's keys, from each corner's x and y and the name of the side that starts there."""
    return {"outline": [[x, y] for x, y, _ in corners], "sides": [name for *_, name in corners]}


def through(rate):
    """The boundaries of a flow that enters by `inlet` at this rate, and leaves by `outlet`."""
    return {"inlet": {"flow_rate": rate}, "outlet": {"outflow": True}}
