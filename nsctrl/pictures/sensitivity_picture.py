"""sensitivity.png: where a wall would have to move to lower the cost."""

import numpy as np
from matplotlib.collections import Collection, LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from .. import parallel
from ..fem.facets import FacetNodes
from ..fem.tags import tagged_facets
from ..storage.checkpoint import StoredSolution
from .flow_picture import WIDTH

# The colours end at the size that this share of the wall stays below. Corners are singular.
SHOWN = 0.97
LABEL = "change of the cost for each unit of volume that the fluid gains"


def sensitivity_figure(stored: StoredSolution) -> Figure | None:
    """Return the figure of the walls, coloured by the cost's sensitivity to moving them.

    Collective: rank 0 gets it, if the run has that field, and the others None.
    """
    if (field := stored.wall_sensitivity) is None:
        return None
    facets = FacetNodes(field.function_space(), ~tagged_facets(stored.mesh, []))
    found = facets.corners(), facets.areas(), field.dat.data_ro_with_halos[facets.nodes]
    corners, areas, values = (parallel.gather_all(stored.mesh.comm, part) for part in found)
    counts = (values != 0).sum(axis=1)
    is_wall, values = counts > 0, values.sum(axis=1) / counts.clip(1)
    if stored.mesh.comm.rank != 0 or not is_wall.any():
        return None
    top = np.quantile(np.abs(values[is_wall]), SHOWN, weights=areas[is_wall], method="inverted_cdf")
    colours = {"array": values[is_wall], "cmap": "coolwarm", "norm": Normalize(-top, top)}
    sides, shown = np.ptp(corners, axis=(0, 1)), Collection()
    height = 5.0 if len(sides) == 3 else min((WIDTH - 1) * sides[1] / sides[0], 5.5) + 2
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    if len(sides) == 3:
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        axes = figure.add_subplot(projection="3d", zlabel="z")
        axes.add_collection3d(shown := Poly3DCollection(corners[is_wall], **colours))
    else:
        axes = figure.add_subplot()
        axes.add_collection(LineCollection(corners[~is_wall], colors="0.15", linewidths=0.6))
        shown = LineCollection(corners[is_wall], linewidths=4, capstyle="round", **colours)
        axes.add_collection(shown)
        axes.autoscale()
    axes.set(aspect="equal", xlabel="x", ylabel="y", title="Sensitivity of the walls")
    figure.colorbar(
        shown,
        location="bottom",
        shrink=0.7,
        aspect=40,
        extend="both",
        format="{x:.2g}",
        label=LABEL,
    )
    return figure
