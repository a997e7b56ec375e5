"""The paper's cost term: the L² misfit of the velocity to a target field."""

from functools import cached_property

import firedrake as fd
import numpy as np
from ufl import inner
from ufl.core.expr import Expr

from .. import parallel
from ..fem import cells, sampling
from ..fem.quadrature import basis_at, data_rule
from ..fem.sampling import restricted, share_of_cells
from ..flow.discrete_flow import DiscreteFlow
from ..flow.loads import load_of
from ..measurements.measured import Folded, MeasuredTarget
from ..physics import equations
from ..physics.state import VELOCITY, Form, State
from ..physics.weak import Balance
from .term import CostTerm


class Tracking(CostTerm):
    """The cost term ½‖y − y_Ω‖² for a target velocity y_Ω, over the observation region.

    `sampled_target` and `sampled_region` have the true values at the data's quadrature points.
    `fitted_target` and `region` serve for integrals: in a cell that a jump cuts, their values are
    fitted so that the rule integrates across it. A region that is everywhere is None.
    """

    def __init__(
        self, flow: DiscreteFlow, target: Expr | MeasuredTarget, region: Expr | list[int] | None
    ) -> None:
        self.flow, self._is_measured = flow, isinstance(target, MeasuredTarget)
        if self._is_measured and flow.coordinates.is_axisymmetric:
            target = Folded(target)
        self._given = target, region
        self.region, self.fitted_target, self._remainders = flow.fitter.observation(
            region, target, self.sampled_region, self.sampled_target
        )
        if (
            flow.dimension == 3
            and not self._is_measured
            and self.fitted_target is not self.sampled_target
        ):
            # The samples would take a tenth of a solve's memory, and only the estimators read them.
            del self._samples
        within = "that the measured target covers" * self._is_measured
        flow.check_region("the observation region", self.region, within)
        self.constant = parallel.total(flow.comm, self._remainders)
        self._scale_of: tuple[fd.Function | None, float] = None, 0.0

    @cached_property
    def _samples(self) -> tuple[Expr, fd.Function | None]:
        """The target and the observation region's indicator, at the data's quadrature points."""
        (target, region), mesh = self._given, self.flow.mesh
        if self._is_measured:
            sampled, known = sampling.sample_measured(target, mesh)
        else:
            origin = " derived from exact" * (self.flow.exact is not None)
            sampled, known = sampling.sample(f"the target{origin}", target, mesh), None
        return sampled, sampling.sample_region(region, mesh, known)

    @property
    def sampled_target(self) -> Expr:
        return self._samples[0]

    @property
    def sampled_region(self) -> fd.Function | None:
        return self._samples[1]

    def form(self, state: State) -> fd.Form:
        misfit = equations.tracking(state.fields[VELOCITY], self.fitted_target)
        return restricted(self.region, misfit) * self.flow.dx_data

    def _product(self, y: Expr, w: Expr) -> fd.Form:
        """Return the form of the L² inner product (y, w) over the observation region."""
        return restricted(self.region, inner(y, w)) * self.flow.dx_on(self.region)

    def first_derivative(self, state: State, name: str, test: Expr) -> Form:
        return self._product(state.fields[name], test) if name == VELOCITY else 0

    def fixed_derivative(self) -> np.ndarray:
        return -load_of(self.flow, restricted(self.region, self.fitted_target))

    def second_derivative(self, state: State, row: str, column: str) -> Form:
        if not row == column == VELOCITY:
            return 0
        return self._product(fd.TrialFunction(self.flow.V), fd.TestFunction(self.flow.V))

    def sources(self, state: State) -> list[Balance]:
        miss = state.fields[VELOCITY] - self.sampled_target
        return [Balance(VELOCITY, restricted(self.sampled_region, miss))]

    def density(self, state: State) -> Expr:
        means = self.data_means(state.fields[VELOCITY], self.flow.maps.everywhere)
        return cells.cellwise(self.flow.mesh, means)

    def data_means(self, y: fd.Function, chosen: np.ndarray) -> np.ndarray:
        maps, rule = self.flow.maps, data_rule(self.flow.dimension)
        basis = basis_at(cells.scalar_element(y.function_space()), rule)
        target = cells.cell_coefficients(sampling.as_samples(self.fitted_target, self.flow.mesh))
        misses = cells.cell_coefficients(y)[chosen] @ basis - target[chosen]
        values = 0.5 * (misses**2).sum(axis=1) * maps.densities(chosen, rule.points)
        if self.region is not None:
            values *= cells.cell_coefficients(self.region)[chosen, 0]
        return (values @ rule.weights + self._remainders[chosen]) / maps.volumes[chosen]

    def misfit_scale(self, y: fd.Function) -> float:
        if self._scale_of[0] is not y:
            target, weights = self.sampled_target, data_rule(self.flow.dimension).weights
            if self.sampled_region is not None:
                weights = weights * cells.cell_coefficients(self.sampled_region)[:, 0]
            squares = cells.nodal_squares(y).mean(axis=1, keepdims=True) + (
                np.sum(target.values() ** 2)
                if isinstance(target, fd.Constant)
                else cells.nodal_squares(target)
            )
            by_cell = (squares * weights).sum(axis=1)
            self._scale_of = y, parallel.total(self.flow.comm, by_cell @ self.flow.maps.volumes)
        return self._scale_of[1]

    def mass_share(self) -> fd.Function:
        return share_of_cells(self.region, self.flow.mesh)

    def fields(self, space: cells.Space) -> dict[str, fd.Function]:
        return {"target": self._projected_target(space), "observation_region": self.mass_share()}

    def _projected_target(self, space: cells.Space) -> fd.Function:
        """Return the target's L² projection onto a discontinuous space, cell by cell.

        A cell in which measured data end gets the mean of its known part.
        """
        if isinstance(self.sampled_target, fd.Constant):
            return fd.Function(space).assign(self.sampled_target)
        rule, values = data_rule(self.flow.dimension), cells.cell_coefficients(self.sampled_target)
        basis = basis_at(cells.scalar_element(space), rule)
        weighted = basis * rule.weights
        coefficients = values @ np.linalg.solve(weighted @ basis.T, weighted).T
        if self._is_measured:
            observed = cells.cell_coefficients(self.sampled_region)
            is_cut = observed.any(axis=(1, 2)) & ~observed.all(axis=(1, 2))
            weights = observed[is_cut] * rule.weights
            means = (values[is_cut] * weights).sum(axis=2) / weights.sum(axis=2)
            coefficients[is_cut] = means[..., None]
        return cells.set_cell_coefficients(fd.Function(space), coefficients)
