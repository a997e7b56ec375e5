"""Whether a steady flow would be seen: how small perturbations grow, with the controls fixed."""

import logging
from dataclasses import KW_ONLY, dataclass, field

import firedrake as fd
import numpy as np
from ufl import dot, max_value

from .. import parallel
from ..adapt.loop import AdaptiveResult
from ..errors import InputError, whole
from ..fem.cells import Mesh
from ..fem.expressions import with_same_values
from ..flow.open_inflow import open_inflows
from ..isolation import isolated
from ..modes.mirrors import keys_of, untested_mirrors
from ..modes.perturbations import Mode
from ..modes.rightmost import THOROUGH
from ..physics.state import VELOCITY
from ..results.solution import Flow, Solution
from .steady_flow import SteadyFlow, flow_of_scenario, given_flow, optimal_flow
from .verdict import Verdict, decide, verdict_for, without_bars

MAX_COUNT = 20


@dataclass(frozen=True, eq=False)
class Stability:
    """The perturbation that grows fastest is the real part of (mode + i·mode_imaginary) e^{λt}.

    Attributes:
        eigenvalues: From the right, with imaginary parts ≥ 0.
        mode: A velocity, whose largest nodal amplitude is 1 and whose real part is as large as its
            phase allows.
        mode_imaginary: Its imaginary part.
        growth_rate_bar: The exact growth rate lies within this of the first eigenvalue's real part.
            It is infinite if the mesh is too coarse to tell.
        frequency_bar: The same for its imaginary part.
        odd: The mirror planes that the mode crosses.
        untested: The flat slip walls that could be mirror planes, and that no perturbation crossed.
        wavenumber: About an axis, the mode's azimuthal m, and else None. With m > 0 the mode has
            three components, and is given where θ = 0. Without swirl, the third is that where
            mθ = π/2.
    """

    eigenvalues: tuple[complex, ...]
    mode: fd.Function = field(repr=False)
    mode_imaginary: fd.Function = field(repr=False)
    _: KW_ONLY
    growth_rate_bar: float = np.inf
    frequency_bar: float = np.inf
    odd: tuple[str | int, ...] = ()
    untested: tuple[str | int, ...] = ()
    wavenumber: int | None = None

    @property
    def eigenvalue(self) -> complex:
        """The rightmost eigenvalue."""
        return self.eigenvalues[0]

    @property
    def is_stable(self) -> bool:
        """Whether the growth rate is negative, whatever its bar."""
        return self.eigenvalue.real < 0

    @property
    def verdict(self) -> str:
        """It is "stable" or "unstable" if the growth rate's bar leaves out zero, or "undecided"."""
        return verdict_for(self.eigenvalue.real, self.growth_rate_bar)


def _as_functions(found: Mode, mesh: Mesh) -> list[fd.Function]:
    """On this mesh, if the mode's own differs from it only in how the cells are curved."""
    flow, unknowns = found.pencil.flow, found.pencil.unknowns
    size, rows = unknowns[VELOCITY].space.block_size, unknowns.slices[VELOCITY]
    mode, weights = (
        v[rows].reshape(-1, size)[:, :3] for v in (found.pair.vector, found.pencil.weights)
    )
    mode = mode * np.exp(-0.5j * np.angle(flow.comm.allreduce(np.sum((weights * mode) ** 2))))
    mode /= parallel.largest(flow.comm, np.linalg.norm(mode, axis=1)) or 1
    space = fd.VectorFunctionSpace(flow.mesh, "CG", flow.settings.degree, dim=mode.shape[1])
    parts = [fd.Function(space, name=name) for name in ("mode", "mode_imaginary")]
    parts[0].dat.data_wo[:], parts[1].dat.data_wo[:] = mode.real, mode.imag
    is_bent = mesh is not flow.mesh and mesh.topology is flow.mesh.topology
    return [with_same_values(part, mesh) for part in parts] if is_bent else parts


def stability_of(found: Verdict, count: int = 1, mesh: Mesh | None = None) -> Stability:
    """Return what is public of a verdict. `mesh` is that of the flow as it was given."""
    first = found.eigenvalues[0]
    return Stability(
        tuple(eigenvalue.mode.value for eigenvalue in found.eigenvalues[:count]),
        *_as_functions(first.mode, found.flow.flow.mesh if mesh is None else mesh),
        growth_rate_bar=float(found.growth_rate_bar),
        frequency_bar=float(first.frequency_bar),
        odd=keys_of(first.mode.pencil.odd),
        untested=tuple(untested_mirrors(found.flow.flow)),
        wavenumber=first.mode.pencil.wavenumber
        if found.flow.flow.coordinates.is_axisymmetric
        else None,
    )


def feeding_boundary(found: Verdict) -> str | int | None:
    """Return the open boundary that gives a growing mode more energy than the flow's shear does."""
    flow, velocity = found.flow.flow, found.flow.velocity
    if found.eigenvalue.real < 0 or not (inflows := open_inflows(flow, velocity)):
        return None
    parts = [
        flow.coordinates.lifted(v) for v in _as_functions(found.eigenvalues[0].mode, flow.mesh)
    ]
    production = -fd.assemble(
        sum(dot(found.flow.state.symbolic.grad() * v, v) for v in parts) * flow.dx_data
    )
    influx = max_value(-dot(velocity, flow.boundary.normal), 0) / 2 * sum(dot(v, v) for v in parts)
    supplies = {i.key: fd.assemble(influx * flow.boundary.ds(i.tags)) for i in inflows}
    key = max(supplies, key=supplies.__getitem__)
    return key if supplies[key] > max(production, 0) else None


def _steady_flow(given: object) -> SteadyFlow:
    if isinstance(given, AdaptiveResult):
        given = given.solution
    if isinstance(given, Solution):
        if names := list(given.problem.scenarios):
            raise InputError(f"choose one flow, as in solution.scenarios[{names[0]!r}]")
        return optimal_flow(given)
    if isinstance(given, Flow) and given._member is not None:
        return flow_of_scenario(given._member)
    if isinstance(given, Flow) and given._state is not None:
        return given_flow(given._state, given._force)
    raise InputError(
        f"expected the result of solve, solve_adaptive or solve_flow, not {type(given).__name__}"
    )


@isolated
def stability(
    solution_or_flow: AdaptiveResult | Solution | Flow,
    *,
    count: int = 1,
    max_dofs: int | None = None,
) -> Stability:
    """Find the rightmost eigenvalues of a flow, the first one's error bars, and a verdict.

    Args:
        solution_or_flow: What `solve`, `solve_adaptive` or `solve_flow` returned.
        count: The number of eigenvalues.
        max_dofs: While the verdict is in doubt, the mesh is refined until a level on it would have
            so many unknowns. By default the flow's own mesh decides, and the mode lies on it.
    """
    count = whole("count", count, 1, MAX_COUNT)
    limit = 0 if max_dofs is None else whole("max_dofs", max_dofs)
    flow = _steady_flow(solution_or_flow)
    if flow.is_outdated():
        message = "the flow's data have changed since it was solved, so its eigenvalue has no bar"
        parallel.log(flow.flow.comm, logging.WARNING, message)
        return stability_of(without_bars(flow, count, THOROUGH), count)
    return stability_of(decide(flow, count, limit, limit, THOROUGH), count, flow.flow.mesh)
