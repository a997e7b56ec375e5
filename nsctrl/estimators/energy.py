"""The paper's residual indicators E_st,T, E_ad,T and E_ct,T."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ufl import Form, inner
from ufl.core.expr import Expr

from ..controls.control import Adjoint, Gap
from ..fem import cells
from ..fem.facets import summed_on
from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import PRESSURE, VELOCITY, State
from ..results.solution import Solution, controls_of, discrete_of, dual_of, states_of
from .residuals import Residual, adjoint_residuals, state_residuals


class FlowSquares(NamedTuple):
    """Each cell's squared terms of the state's indicator E_st,T, or of the adjoint's E_ad,T.

    `momentum` and `divergence` are kept apart, since they differ in units. `gradient` is the
    squared norm of the velocity's gradient. `scalars` has three rows for each scalar T: its
    indicator in the cell, that on the facets, and ‖∇T‖².
    """

    momentum: np.ndarray
    divergence: np.ndarray
    gradient: np.ndarray
    scalars: np.ndarray

    @property
    def total(self) -> np.ndarray:
        """Each cell's squared error indicator: the unscaled sum of its terms, as in the paper."""
        return self.momentum + self.divergence + self.scalars[:, :2].sum(axis=(0, 1))


CellForm = Callable[[Expr], Form]


def _squared(value: Expr) -> Expr:
    return inner(value, value)


def _balance_forms(flow: DiscreteFlow, name: str, residual: Residual) -> list[CellForm]:
    """Return the forms of one equation's squared indicator: in the cells, and on the facets.

    The first is `h²‖residual‖²_T`. The second is `h‖[flux·n]‖²` on the inner facets, plus h times
    the squared residual of the natural boundary condition, where the field is free.
    """
    h, dS, ds = flow.diameters, flow.coordinates.dS(2 * flow.settings.degree - 2), flow.boundary.ds
    free, fixed = flow.boundary.free, None
    if name != VELOCITY:
        free = tuple({tag for part in residual.given for tag in part.tags})
        fixed = flow.scalars[name].fixed
    misses = [
        (miss, ds(tags)) for tags, miss in summed_on(free, residual.given, -residual.traction)
    ]
    if fixed is not None:
        misses.append((residual.traction, flow.coordinates.ds(but=(*fixed, *free))))

    def in_cells(chi: Expr) -> Form:
        form = chi * h**2 * _squared(residual.cell) * flow.dx_data
        if residual.rough_flux is not None:
            form += chi * _squared(residual.rough_flux) * flow.dx_data
        return form

    def on_facets(chi: Expr) -> Form:
        form = ((chi * h)("+") + (chi * h)("-")) * _squared(residual.jump) * dS
        return form + sum(chi * h * _squared(miss) * measure for miss, measure in misses)

    return [in_cells, on_facets]


def _forms(flow: DiscreteFlow, residuals: dict[str, Residual], state: State) -> list[CellForm]:
    """Return the cell forms of the state's or the adjoint's squares, in the order of `FlowSquares`.

    E_T² is the momentum's part, in the cell and on its facets, plus `‖div‖²_T`.
    """
    is_polynomial = flow.maps.degree == 1 and not flow.coordinates.is_axisymmetric
    dx = flow.coordinates.dx(2 * flow.settings.degree - 2) if is_polynomial else flow.dx_data

    def square_of(value: Expr) -> CellForm:
        return lambda chi: chi * _squared(value) * dx

    momentum = _balance_forms(flow, VELOCITY, residuals[VELOCITY])
    forms = [lambda chi: sum(form(chi) for form in momentum), square_of(residuals[PRESSURE].cell)]
    forms.append(square_of(state.grad()))
    for name in flow.scalars:
        forms += [*_balance_forms(flow, name, residuals[name]), square_of(state.grad(name))]
    return forms


def flow_squares(solution: Solution) -> tuple[FlowSquares, FlowSquares]:
    """Assemble each cell's terms of E_st,T² and of E_ad,T², the state's and the adjoint's.

    The adjoint's are zero if the cost has no term of the state.
    """
    discrete, (state, dual) = discrete_of(solution), states_of(solution)
    forms = _forms(discrete.flow, state_residuals(solution), state)
    count = len(forms)
    if discrete.terms:
        forms += _forms(discrete.flow, adjoint_residuals(solution), dual)
    rows = cells.integrate_by_cell(solution.mesh, forms)
    ours, theirs = (
        FlowSquares(part[0], part[1], part[2], part[3:].reshape(count // 3 - 1, 3, part.shape[1]))
        for part in (rows[:count], rows[count:] if discrete.terms else 0 * rows)
    )
    return ours, theirs


def in_the_adjoints_norm(solution: Solution, squares: FlowSquares) -> FlowSquares:
    """Return the adjoint's squared indicators, in a weaker norm if the cost has point sources.

    Point sources leave z outside H¹, so its indicators there would never fall. It reaches the flow
    as a force, in H⁻¹, and in that norm each indicator gains the factor (h/size)².
    """
    discrete = discrete_of(solution)
    if not any(term.has_point_sources for term in discrete.terms):
        return squares
    flow = discrete.flow
    factors = (flow.diameters.dat.data_ro / flow.length).clip(0, 1) ** 4
    return squares._replace(
        momentum=factors * squares.momentum, divergence=factors * squares.divergence
    )


def control_gaps(solution: Solution, negligible_force: float) -> Gap:
    """Return each cell's squared control indicator E_ct,T², summed over the controls.

    It comes both as it is and relative to the control's size. `negligible_force` is ‖u‖² for a
    force that is too small to matter.
    """
    z, gradients = dual_of(solution).driver, dual_of(solution).gradients
    gaps = [
        control.gap(value, Adjoint(z, negligible_force, gradients.get(control)))
        for control, value in controls_of(solution)
    ]
    nothing = np.zeros((2, solution.mesh.cell_set.size))
    return Gap(*sum((np.array(gap) for gap in gaps if gap is not None), nothing))
