"""Everything about a level that is stored or drawn, as Functions."""

from pathlib import Path

import firedrake as fd
import numpy as np

from .. import parallel
from ..adapt.loop import AdaptiveResult
from ..discretization import Discretization
from ..fem import cells
from ..fem.quadrature import basis_at, data_rule
from ..fem.sampling import share_of_cells
from ..measured import MeasuredTarget
from ..solution import FIELDS
from . import files


def named_fields(result: AdaptiveResult) -> dict[str, fd.Function]:
    solution, d = result.solution, result.solution._discretization
    # These nodes are ParaView's too, so the values that it shows lie within the bounds.
    space = fd.VectorFunctionSpace(d.mesh, "DG", d.settings.degree, variant="equispaced")
    fields = {name: getattr(solution, name) for name in FIELDS} | {
        "control": fd.Function(space).interpolate(solution.control),
        "target": _target(d, space),
        "observation_region": share_of_cells(d.observed, d.mesh),
        "control_region": share_of_cells(d.actuated, d.mesh),
        "indicators": result.estimate.indicators,
        "scaled_indicators": result.estimate.scaled_indicators,
    }
    if result.estimate.cost_indicators is not None:
        fields["cost_indicators"] = result.estimate.cost_indicators
    for name, field in fields.items():
        field.rename(name)
    return fields


def _target(d: Discretization, space: cells.Space) -> fd.Function:
    """Its L² projection, or on a cell where measured data end, the mean of the known part."""
    target = d.sampled.target
    if isinstance(target, fd.Constant):
        return fd.Function(space).assign(target)
    rule, values = data_rule(space.block_size), cells.cell_coefficients(target)
    basis = basis_at(cells.scalar_element(space), rule)
    weighted = basis * rule.weights
    coefficients = values @ np.linalg.solve(weighted @ basis.T, weighted).T
    if isinstance(d.problem.target, MeasuredTarget):
        observed = cells.cell_coefficients(d.sampled.observed)
        is_cut = observed.any(axis=(1, 2)) & ~observed.all(axis=(1, 2))
        weights = observed[is_cut] * rule.weights
        coefficients[is_cut] = ((values[is_cut] * weights).sum(axis=2) / weights.sum(axis=2))[
            ..., None
        ]
    return cells.set_cell_coefficients(fd.Function(space), coefficients)


def write_paraview(folder: Path, fields: dict[str, fd.Function]) -> None:
    path, control = folder / files.PARAVIEW, fields["control"].function_space()
    # Every field is written at every node of every cell, and vectors with three components.
    size = 8 * (3 * len(fields)) * control.dim() // control.block_size

    def prepare() -> None:
        files.check_room(path, size)
        for piece in files.paraview_pieces(folder):
            piece.unlink()

    parallel.on_root(control.comm, prepare)
    fd.VTKFile(str(path), comm=control.comm).write(
        *(_at_nodes_of(control, f) for f in fields.values())
    )


def _at_nodes_of(space: cells.Space, field: fd.Function) -> fd.Function:
    """Left to VTKFile, this would compile a kernel for each kind of field."""
    element = space.ufl_element() if field.ufl_shape else space.ufl_element().sub_elements[0]
    nodes = cells.reference_nodes(cells.scalar_element(space))
    table = cells.tabulate(cells.scalar_element(field.function_space()), nodes)
    result = fd.Function(fd.FunctionSpace(space.mesh(), element), name=field.name())
    return cells.set_cell_coefficients(result, cells.cell_coefficients(field) @ table)
