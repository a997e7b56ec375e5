"""Terms that make the cycle's matrices stable. The equations themselves have none."""

import firedrake as fd
from ufl import as_vector, dot, grad, inner
from ufl.core.expr import Expr

from ..fem import cells
from .layout import Layout

# A regular simplex's edge to the power of the dimension, over its volume.
_EDGE_POWER = {2: 4 / 3**0.5, 3: 6 * 2**0.5}


def crossing_time(layout: Layout) -> fd.Function:
    """Return the stabilisation parameter τ, as a DG0 Function.

    It is about the time in which convection or viscous diffusion crosses each cell.
    """
    flow = layout.A.flow
    edges = (_EDGE_POWER[flow.dimension] * flow.maps.volumes) ** (1 / flow.dimension)
    speeds = cells.nodal_squares(layout.A.velocity).mean(axis=1) ** 0.5
    rates = (2 * speeds / edges) ** 2 + (12 * flow.viscosity / edges**2) ** 2
    return cells.cellwise(flow.mesh, rates**-0.5)


def along_streamlines(layout: Layout) -> fd.Form:
    """Return the streamline diffusion form τ(y·∇u, y·∇v), for one component of the velocity."""
    flow, y = layout.A.flow, layout.A.velocity
    space = fd.FunctionSpace(flow.mesh, "CG", flow.settings.degree)
    u, v = (dot(y, grad(f)) for f in (fd.TrialFunction(space), fd.TestFunction(space)))
    return flow.fluid.times_density(crossing_time(layout) * u * v) * fd.dx(
        degree=2 * flow.settings.degree
    )


def _velocities_and_pressures(argument: fd.Argument) -> list[tuple[Expr, Expr]]:
    """Split each row of a tensor-valued test or trial function into a velocity and a pressure."""
    count, block = argument.ufl_shape
    return [
        (as_vector([argument[i, j] for j in range(block - 1)]), argument[i, block - 1])
        for i in range(count)
    ]


def of_residuals(layout: Layout, space: cells.Space) -> fd.Form:
    """Return the SUPG and PSPG form on the multigrid cycle's coarse P1 `space`.

    Its residuals include the couplings between the state and the adjoint, so that it leaves smooth
    solutions as they are. A small α would magnify every error in those.
    """
    y, fluid, integrand = layout.A.velocity, layout.A.flow.fluid, 0
    trials = _velocities_and_pressures(fd.TrialFunction(space))
    tests = _velocities_and_pressures(fd.TestFunction(space))
    for i, is_adjoint in enumerate(layout.adjoints):
        (u, p), (v, q), flow_along = trials[i], tests[i], -y if is_adjoint else y
        stretching = dot(grad(y).T if is_adjoint else grad(y), u)
        residual = fluid.times_density(dot(grad(u), flow_along) + stretching) + grad(p)
        for coupling in layout.couplings:
            if coupling.row == i:
                residual += coupling.density * trials[1 - i][0]
        integrand += inner(residual, dot(grad(v), flow_along) - grad(q) / fluid.times_density(1))
    return crossing_time(layout) * integrand * fd.dx(degree=2)
