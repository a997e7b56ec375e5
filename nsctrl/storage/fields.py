"""A level's Functions by their stored names, and the ParaView files that show them."""

from pathlib import Path

import firedrake as fd

from .. import parallel
from ..adapt.loop import AdaptiveResult
from ..fem import cells
from ..flow.guess import fields_of
from ..flow.unknowns import stored_name
from ..problem.discrete_scenarios import flows_of
from ..results.solution import Solution, controls_of, discrete_of, members_of
from . import files


def _pointwise(velocity: fd.Function) -> cells.Space:
    """Return the discontinuous vector space of the velocity's degree, with equispaced nodes.

    These nodes are ParaView's too, so the values that it shows of a control lie within the bounds.
    """
    mesh, degree = velocity.function_space().mesh(), velocity.ufl_element().degree()
    return fd.VectorFunctionSpace(mesh, "DG", degree, dim=len(velocity), variant="equispaced")


def fields_to_resume_from(solution: Solution) -> dict[str, fd.Function]:
    """Return a solution's states, adjoints and boundary controls, by their stored names."""
    controls = {field.name(): field for field in solution.boundary_controls.values()}
    return _own_fields(solution) | controls | _at_scenarios(solution)


def name_in(scenario: str, field: str) -> str:
    """Return the stored name of a scenario's field, such as "velocity_at_cruise"."""
    return f"{field}_at_{scenario}"


def _at_scenarios(solution: Solution) -> dict[str, fd.Function]:
    """Return the state and adjoint fields of every scenario, by their stored names.

    They are new Functions on the same data, since the first scenario's are also stored under their
    plain names.
    """
    return {
        name_in(scenario, key): fd.Function(f.function_space(), f.dat, name=name_in(scenario, key))
        for scenario, (_, own) in zip(
            solution.problem.scenarios, members_of(solution), strict=False
        )
        for key, f in _own_fields(own).items()
    }


def _own_fields(solution: Solution) -> dict[str, fd.Function]:
    """Return a solution's state and adjoint fields, by their stored names."""
    names = discrete_of(solution).flow.unknowns.names
    keys = [stored_name(name, is_adjoint) for is_adjoint in (False, True) for name in names]
    return dict(zip(keys, fields_of(solution), strict=True))


def named_fields(result: AdaptiveResult) -> dict[str, fd.Function]:
    """Return every field of a level that is stored or drawn, by its stored name.

    Each Function is renamed to its key.
    """
    solution, discrete = result.solution, discrete_of(result.solution)
    space = _pointwise(solution.velocity)
    fields = _own_fields(solution) | {
        "vorticity": solution.vorticity,
        "wall_shear": solution.wall_shear,
    }
    for control, value in controls_of(solution):
        fields |= control.fields(value, space)
    for term in flows_of(discrete)[0].terms:
        fields |= term.fields(space)
    fields |= _at_scenarios(solution)
    fields["indicators"] = result.estimate.indicators
    fields["scaled_indicators"] = result.estimate.scaled_indicators
    if result.estimate.cost_indicators is not None:
        fields["cost_indicators"] = result.estimate.cost_indicators
    for name, field in fields.items():
        field.rename(name)
    return fields


def write_paraview(folder: Path, fields: dict[str, fd.Function]) -> None:
    """Write these fields to a folder's solution.pvd, in place of any earlier ones. Collective."""
    path, space = folder / files.PARAVIEW, _pointwise(fields["velocity"])
    # Every field is written at every node of every cell, and vectors with three components.
    size = 8 * (3 * len(fields)) * space.dim() // space.block_size

    def prepare() -> None:
        files.check_room(path, size)
        for piece in files.paraview_pieces(folder):
            piece.unlink()

    parallel.on_root(space.comm, prepare)
    fd.VTKFile(str(path), comm=space.comm).write(*(_at_nodes_of(space, f) for f in fields.values()))


def _at_nodes_of(space: cells.Space, field: fd.Function) -> fd.Function:
    """Interpolate a field at the nodes of a discontinuous vector space, with NumPy.

    A scalar field stays scalar. Left to VTKFile, this would compile a kernel for each kind of
    field.
    """
    element = space.ufl_element() if field.ufl_shape else space.ufl_element().sub_elements[0]
    nodes = cells.reference_nodes(cells.scalar_element(space))
    table = cells.tabulate(cells.scalar_element(field.function_space()), nodes)
    result = fd.Function(fd.FunctionSpace(space.mesh(), element), name=field.name())
    return cells.set_cell_coefficients(result, cells.cell_coefficients(field) @ table)
