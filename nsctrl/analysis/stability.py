"""Whether a steady flow would be seen: the growth of small perturbations, with the controls fixed.

A perturbation v e^{λt} solves λMv + Av = 0, with A the state's Jacobian and M the mass matrix.
"""

from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import dot, grad, inner, max_value

from .. import parallel
from ..adapt.loop import AdaptiveResult
from ..errors import ConvergenceError, InputError, whole
from ..fem import cells, derived
from ..isolation import isolated, petsc_options
from ..optimality.discrete_flow import DiscreteFlow
from ..optimality.matrices import FlowMatrix, VelocityBlock
from ..optimality.open_inflow import open_inflows
from ..optimality.solution import Flow, Solution, discrete_of
from ..solvers.linear.direct import Factorisation
from ..solvers.linear.krylov import Action, Preconditioner
from ..solvers.linear.masters import WithMasters, with_masters
from ..solvers.linear.presets import PRESETS
from .rightmost import REACH, Rightmost, Search, rightmost

MAX_COUNT = 20
# Viscosity allows no instability much faster than speed²/ν over this.
FASTEST_OSCILLATION = 60
# A mesh's error can carry an eigenvalue across the axis from this share of its modulus.
CLEAR_DECAY = 0.2
# A flow with up to so many unknowns of its own gets a second look at degree 3, by dimension.
CUBIC_UP_TO = {2: 50_000, 3: 20_000}


@dataclass(frozen=True, eq=False)
class Stability:
    """The perturbation that grows fastest is the real part of (mode + i·mode_imaginary) e^{λt}.

    `eigenvalues` run from the right, with imaginary parts ≥ 0. The mode is a velocity, whose
    largest nodal amplitude is 1 and whose real part is as large as its phase allows.
    """

    eigenvalues: tuple[complex, ...]
    mode: fd.Function = field(repr=False)
    mode_imaginary: fd.Function = field(repr=False)
    _runners_up: tuple[complex, ...] = field(default=(), repr=False)

    @property
    def eigenvalue(self) -> complex:
        return self.eigenvalues[0]

    @property
    def is_stable(self) -> bool:
        return self.eigenvalue.real < 0


def _is_clearly_stable(found: Stability) -> bool:
    return all(e.real < -CLEAR_DECAY * abs(e) for e in found.eigenvalues + found._runners_up)


def _shift(flow: DiscreteFlow, velocity: fd.Function) -> float:
    """A rate of the flow itself. It sets the number of steps, and not the eigenvalue."""
    comm, volumes = flow.comm, flow.maps.volumes
    spins, speeds = (
        cells.nodal_squares(f).mean(axis=1) ** 0.5 for f in (derived.vorticity(velocity), velocity)
    )
    shear = parallel.total(comm, volumes * spins**2) / (parallel.total(comm, volumes * spins) or 1)
    fastest = min(
        parallel.largest(comm, speeds) ** 2 / (FASTEST_OSCILLATION * flow.viscosity),
        parallel.largest(comm, speeds / cells.diameters(flow.maps.corners)),
    )
    return max(shear / 2, fastest / REACH) + 1 / flow.response_time(0)


class _Resolvent:
    """(A + σM)⁻¹M on velocities, scaled so that their plain norm is about that of L²."""

    def __init__(self, flow: DiscreteFlow, velocity: fd.Function, shift: float) -> None:
        A, developed = FlowMatrix(flow, velocity), flow.boundary.developed
        form = flow.fluid.times_density(inner(fd.TrialFunction(flow.V), fd.TestFunction(flow.V)))
        mass = VelocityBlock(form * flow.dx, flow, 0.0)
        M = mass.keep_boundary() if developed.count else mass.matrix
        for block in (A.F, mass):
            block.assemble()
        same_pattern = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        A.F.matrix.axpy(shift, mass.matrix, same_pattern)
        self.factors = Factorisation("direct", A.regular(), flow.dimension)
        self._solve: Preconditioner = self.factors.apply
        moves = mass.matrix.getDiagonal().array_r > 0
        if developed.count:
            A.F.keep_boundary().axpy(shift, M, same_pattern)
            whole = WithMasters(A, transposed=False)
            solve = with_masters(flow, whole, self.factors.apply)
            self._solve = lambda load: whole.spread(solve(whole.collected(load)))
            moves |= abs(developed.profiles).sum(axis=0) > 0
        self._mass, self._no_source = Action(M.mult, M), np.zeros(flow.Q.node_set.size)
        self.weights = moves * np.sqrt(M.getDiagonal().array_r)
        self.inverse_weights = moves / np.where(moves, self.weights, 1)

    def __call__(self, scaled: np.ndarray) -> np.ndarray:
        load = np.concatenate([self._mass(self.inverse_weights * scaled), self._no_source])
        return self.weights * self._solve(load)[: len(scaled)]


def _led_by_root(
    comm: parallel.Comm, S: _Resolvent, shift: float, count: int, may_move: bool
) -> Search:
    """ARPACK is serial. Rank 0 runs it on whole vectors, and all ranks share in each product."""
    ends = np.cumsum(comm.allgather(len(S.weights)))

    def product(whole_vector: np.ndarray) -> np.ndarray:
        part = comm.scatter(np.split(whole_vector, ends[:-1]))
        return np.concatenate(comm.gather(S(part)))

    found: Search = None
    if comm.rank == 0:
        try:
            found = rightmost(product if comm.size > 1 else S, ends[-1], shift, count, may_move)
        finally:
            comm.scatter([None] * comm.size)
    else:
        while (part := comm.scatter(None)) is not None:
            comm.gather(S(part))
    if not isinstance(found, Rightmost):
        return comm.scatter([found] * comm.size)
    return comm.scatter([found._replace(vector=part) for part in np.split(found.vector, ends[:-1])])


def _as_functions(flow: DiscreteFlow, mode: np.ndarray, weights: np.ndarray) -> list[fd.Function]:
    square = flow.comm.allreduce(np.sum((weights * mode) ** 2))
    mode = (mode * np.exp(-0.5j * np.angle(square))).reshape(-1, flow.dimension)
    mode /= parallel.largest(flow.comm, np.linalg.norm(mode, axis=1))
    parts = [fd.Function(flow.V, name=name) for name in ("mode", "mode_imaginary")]
    parts[0].dat.data_wo[:], parts[1].dat.data_wo[:] = mode.real, mode.imag
    return parts


def _in_space_of(flow: DiscreteFlow, velocity: fd.Function, count: int) -> Stability:
    found: Search = _shift(flow, velocity)
    may_move = True
    with petsc_options({**PRESETS, **flow.settings.petsc_options}):
        while isinstance(shift := found, float):
            S = _Resolvent(flow, velocity, shift)
            try:
                has_failed = S.factors.has_failed
                found = None if has_failed else _led_by_root(flow.comm, S, shift, count, may_move)
            finally:
                S.factors.destroy()
            may_move = False
    if not isinstance(found, Rightmost):
        raise ConvergenceError(
            "the flow's rightmost eigenvalue did not converge. The mesh may be too coarse for "
            "this Reynolds number."
        )
    mode, imaginary = _as_functions(flow, S.inverse_weights * found.vector, S.weights)
    return Stability(tuple(found.eigenvalues), mode, imaginary, tuple(found.runners_up))


def stability_of(
    flow: DiscreteFlow, velocity: fd.Function, count: int = 1
) -> tuple[Stability, bool]:
    """Also whether the verdict is clear on this mesh.

    Quadratic elements damp a wake's waves on cells that are fine enough for the steady flow.
    """
    found = _in_space_of(flow, velocity, count)
    is_clear = _is_clearly_stable(found)
    if is_clear or flow.settings.degree > 2 or flow.ndof > CUBIC_UP_TO[flow.dimension]:
        return found, is_clear
    cubic = flow.at_degree(3)
    sharper = _in_space_of(cubic, fd.Function(cubic.V).interpolate(velocity), count)
    rate = sharper.eigenvalue.real
    return sharper, abs(rate - found.eigenvalue.real) < abs(rate)


def feeding_boundary(
    flow: DiscreteFlow, velocity: fd.Function, found: Stability
) -> str | int | None:
    """Return the open boundary that gives a growing mode more energy than the flow's shear does."""
    if found.is_stable or not (inflows := open_inflows(flow, velocity)):
        return None
    parts, inward = (found.mode, found.mode_imaginary), -dot(velocity, flow.boundary.normal)
    production = -fd.assemble(sum(dot(grad(velocity) * v, v) for v in parts) * flow.dx_data)
    influx = max_value(inward, 0) / 2 * sum(dot(v, v) for v in parts)
    supplies = {i.key: fd.assemble(influx * flow.boundary.ds(i.tags)) for i in inflows}
    key = max(supplies, key=supplies.__getitem__)
    return key if supplies[key] > max(production, 0) else None


@isolated
def stability(solution_or_flow: Any, *, count: int = 1) -> Stability:
    """The `count` rightmost eigenvalues of a flow on its own mesh, with the controls held fixed.

    It takes a factorisation and from 70 to a few hundred solves, and a second such round at degree
    3 if quadratic elements leave the verdict in doubt.
    """
    count, given = whole("count", count, 1, MAX_COUNT), solution_or_flow
    if isinstance(given, AdaptiveResult):
        given = given.solution
    if isinstance(given, Solution):
        return stability_of(discrete_of(given).flow, given.velocity, count)[0]
    if isinstance(given, Flow) and given._flow is not None:
        return stability_of(given._flow, given.velocity, count)[0]
    raise InputError(
        f"expected the result of solve, solve_adaptive or solve_flow, not {type(given).__name__}"
    )
