"""`stability`: whether small perturbations of a steady flow die out, with the controls fixed."""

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
    """The rightmost eigenvalues of a flow and its verdict, as :func:`stability` returns them.

    The perturbation that grows fastest is the real part of `(mode + i·mode_imaginary) exp(λt)`,
    where λ is `eigenvalue`. The real part of λ is the growth rate, and its imaginary part the
    angular frequency. :func:`plot` draws the mode.

    Attributes:
        eigenvalues: The `count` rightmost eigenvalues, from the right. Of a conjugate pair, only
            the one with the positive imaginary part is there.
        mode: The real part of the perturbation's velocity, as a Function. The largest nodal
            amplitude is 1, and the phase makes this part as large as it can be. It can be of a
            higher degree than the flow, and lies on the flow's mesh unless that was refined.
        mode_imaginary: The imaginary part of the perturbation's velocity, as a Function.
        growth_rate_bar: The error bar of the growth rate: the exact one lies within this of the
            first eigenvalue's real part. It is infinite if the mesh is too coarse to tell, or too
            large to get a bar.
        frequency_bar: The error bar of the first eigenvalue's imaginary part. It can be infinite.
        odd: The :class:`Symmetry` boundaries that the mode crosses, by name or tag.
        untested: The flat :class:`Slip` walls that could be mirror planes. No perturbation that
            crosses them was tested.
        wavenumber: In an axisymmetric flow, the mode's azimuthal wavenumber m, and else None. With
            m > 0 the mode has three components, and is given where θ = 0. Without swirl, the third
            is that where mθ = π/2.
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
        """The rightmost eigenvalue, which is the growth rate plus i times the frequency."""
        return self.eigenvalues[0]

    @property
    def is_stable(self) -> bool:
        """Whether the computed growth rate is negative, whatever its error bar."""
        return self.eigenvalue.real < 0

    @property
    def verdict(self) -> str:
        """`"stable"`, `"unstable"`, or `"undecided"` if the growth rate's error bar holds zero."""
        return verdict_for(self.eigenvalue.real, self.growth_rate_bar)


def _as_functions(found: Mode, mesh: Mesh) -> list[fd.Function]:
    """Return the real and the imaginary part of a mode's velocity, normalised, as Functions.

    They lie on `mesh` if the mode's own mesh differs from it only in how the cells are curved.
    """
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
    """Convert a verdict on stability to the public `Stability`, with its first `count` eigenvalues.

    `mesh` is that of the flow as it was given, on which the eigenmode is put if it can be.
    """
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
    """Return the open boundary that gives a growing mode more energy than the flow's shear does.

    Return None if there is none, or if the mode decays.
    """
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
    """Return the `SteadyFlow` of what a user passed to `stability`, or raise InputError."""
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
    """Find whether a steady flow is linearly stable, with an error bar on its growth rate.

    With every control held fixed, a small perturbation `v exp(λt)` solves `λMv + Av = 0`, where A
    is the flow's Jacobian and M its mass matrix. Arnoldi's method finds the rightmost λ. The flow
    and its modes are found again at the next degree, which gives the error bars. Nothing is said of
    large perturbations, and in a plane flow only plane ones count.

    The verdict is `"undecided"`, with no bar, on a mesh with over 300,000 unknowns in 2D. In 3D
    that limit is 40,000, or a third of `max_dofs` up to 120,000. There is also no bar if a Constant
    or a Function in the problem's data has changed since the solve.

    Args:
        solution_or_flow: What :func:`solve`, :func:`solve_adaptive` or :func:`solve_flow`
            returned. With scenarios, pass one of the solution's `scenarios`.
        count: The number of eigenvalues, from 1 to 20. The default is 1.
        max_dofs: While the verdict is in doubt, the mesh is refined until a level on it would have
            so many unknowns. By default the flow's own mesh decides, and the mode lies on it.

    Returns:
        A :class:`Stability`.

    Raises:
        InputError: If an argument is invalid, or the solution has scenarios.
        ConvergenceError: If the rightmost eigenvalue does not converge.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ... )
        >>> found = nsctrl.stability(nsctrl.solve_flow(problem))
        >>> found.verdict, found.eigenvalue.real < 0
        ('stable', True)
    """
    count = whole("count", count, 1, MAX_COUNT)
    limit = 0 if max_dofs is None else whole("max_dofs", max_dofs)
    flow = _steady_flow(solution_or_flow)
    if flow.is_outdated():
        message = "the flow's data have changed since it was solved, so its eigenvalue has no bar"
        parallel.log(flow.flow.comm, logging.WARNING, message)
        return stability_of(without_bars(flow, count, THOROUGH), count)
    return stability_of(decide(flow, count, limit, limit, THOROUGH), count, flow.flow.mesh)
