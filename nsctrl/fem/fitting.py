"""Correct sampled data in the cells where they jump, so that their integrals are right."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from .. import parallel
from ..measurements.measured import MeasuredTarget, next_plane, spacing
from . import bernstein, cells
from .cut_cells import MAX_DEGREE, Batch, CutCells
from .expressions import CheckedRegion
from .formula import Formula, may_jump
from .maps import CellMaps
from .pieces import Fineness, Pieces, bisected, cut_at_planes, cut_at_switches
from .quadrature import DATA_DEGREE, data_rule, gauss_rule
from .sampling import as_samples, indicator, with_values

# How finely cells are cut, by dimension: for a solve, and for the estimate of its error.
FINENESS = {
    2: (Fineness(5e-4, 400), Fineness(1e-4, 1000)),
    3: (Fineness(2e-2, 50), Fineness(1e-2, 120)),
}
# By dimension: a cell is cut along the cells of a measured target's interpolant if that takes at
# most this many pieces, and if it is narrower than this many spacings of the target's points.
MEASURED_PIECES, MEASURED_WIDTH = {2: 120, 3: 40}, {2: 5, 3: 1.5}
# Data are rough in a cell where a polynomial misses them by this share of their largest value.
ROUGH = 1e-4
_CELLS_AT_ONCE = 2000


class Region(NamedTuple):
    """A region's indicator, moment-fitted so that quadrature follows a border inside cells.

    `weights` is that indicator, `cut` has the numbers of the cells that were cut for it, and
    `inside` their sub-simplices that lie in the region.
    """

    weights: fd.Function
    cut: np.ndarray
    inside: list[Batch]


class Observation(NamedTuple):
    """A target velocity and its observation region, as `Fitter` prepares them for the misfit.

    The true ½∫|y − target|² over the region is the integral with this `target` and these `weights`,
    plus each cell's `remainder`. `weights` is None for the whole domain.
    """

    weights: fd.Function | None
    target: Expr
    remainder: np.ndarray


class Fitter:
    """A corrector of sampled data in the cells where they jump, by moment fitting.

    Integrals against products of two polynomials of the element's `degree` come out exact, up to
    `MAX_DEGREE`. A `thorough` one cuts finer, and also subdivides the cells where the data are
    rough. `is_fitted` marks every cell that it has changed. All methods are collective.
    """

    def __init__(self, maps: CellMaps, degree: int, thorough: bool = False) -> None:
        self.maps, self.mesh, self.thorough = maps, maps.mesh, thorough
        self.degree = min(2 * degree, MAX_DEGREE[maps.dimension])
        self._is_exact = self.degree == 2 * degree
        self.is_fitted = np.zeros(len(maps.corners), dtype=bool)

    def force(self, expression: Expr, sampled: Expr) -> Expr:
        """Return a vector expression's quadrature samples, moment-fitted where it jumps."""
        formula, cut = self._cut(expression, [sampled])
        if formula is None:
            return sampled
        integrands = ((batch, _values(formula, batch)) for batch in cut.batches())
        moments = cut.moments(integrands, len(expression), self.degree)
        return with_values(sampled, cut.cells, cut.fitted(moments, self.degree))

    def region(self, region: CheckedRegion, sampled: fd.Function, definite: bool) -> Region:
        """Moment-fit a region's indicator at quadrature points, in the cells its border crosses.

        `sampled` has its true values. If `definite`, no cell's mass matrix becomes indefinite, even
        where the fit cannot be exact.
        """
        formula, cut = self._cut(indicator(region, self.mesh), [sampled])
        if formula is None:
            return Region(sampled, cut.cells, [])
        inside = []
        for batch in cut.batches():
            weights = batch.weights * _values(formula, batch)[:, 0]
            if weights.any():
                inside.append(replace(batch, weights=weights)[weights.sum(axis=1) > 0])
        moments = cut.moments(((batch, np.ones(1)) for batch in inside), 1, self.degree)
        values = self._indicator(cut, moments)
        if definite and not self._is_exact:
            values = values.clip(0)
            volumes = (values * cut.data_weights()).sum(axis=2, keepdims=True)
            values *= moments.sum(axis=2, keepdims=True) / np.where(volumes > 0, volumes, 1)
        return Region(with_values(sampled, cut.cells, values), cut.cells, inside)

    def observation(
        self,
        region: CheckedRegion,
        target: Expr | MeasuredTarget,
        observed: fd.Function | None,
        sampled: Expr,
    ) -> Observation:
        """Correct the samples of a target velocity and its region, in the cells where either jumps.

        `observed` is the region's sampled indicator, or None for everywhere, and `sampled` is the
        sampled target.
        """
        remainder, dimension = np.zeros(len(self.is_fitted)), self.maps.dimension
        measured = target if isinstance(target, MeasuredTarget) else None
        parts = [
            indicator(region, self.mesh),
            *(() if isinstance(target, MeasuredTarget) else target),
        ]
        formula, cut = self._cut(ufl.as_vector(parts), [observed, sampled], measured)
        if formula is None:
            return Observation(observed, sampled, remainder)
        samples = as_samples(sampled, self.mesh)
        # The target less its mean leaves less rounding error in the remainder.
        means = cells.cell_coefficients(samples).mean(axis=2, keepdims=True)

        def integrand(batch: Batch) -> np.ndarray:
            """Return χ, χ|t|² and χt at the quadrature points of a batch of cut cells.

            χ is the observation region's indicator, and t the target less its cell's mean.
            """
            inside, values = np.split(_values(formula, batch), [1], axis=1)
            if measured:
                places = self.maps.points(batch.pieces.cells, batch.points)
                values = (
                    measured(places.reshape(-1, dimension)).reshape(places.shape).swapaxes(1, 2)
                )
                inside = inside * ~np.isnan(values[:, :1])
            values = inside * (np.nan_to_num(values) - means[batch.pieces.cells])
            return np.concatenate([inside, (values**2).sum(axis=1, keepdims=True), values], axis=1)

        integrands = ((batch, integrand(batch)) for batch in cut.batches())
        moments = cut.moments(integrands, 2 + means.shape[1], self.degree)
        weights, degree = self._indicator(cut, moments[:, :1]), self.degree // 2
        lowered = moments[:, 2:] @ bernstein.elevation(dimension, degree, self.degree).T
        values, captured = cut.best_polynomial(weights, lowered, degree)
        remainder[cut.cells] = 0.5 * (moments[:, 1].sum(axis=1) - captured).clip(0)
        return Observation(
            None if observed is None else with_values(observed, cut.cells, weights),
            with_values(samples, cut.cells, values + means[cut.cells]),
            remainder,
        )

    def _indicator(self, cut: CutCells, moments: np.ndarray) -> np.ndarray:
        """Return an indicator's moment-fitted values at quadrature points, exactly 1 in full cells.

        A cell that lies wholly inside can still be cut, as in a union of regions.
        """
        shares = moments.sum(axis=2, keepdims=True) / self.maps.volumes[cut.cells, None, None]
        return np.where(np.abs(shares - 1) < 1e-13, 1, cut.fitted(moments, self.degree))

    def _cut(
        self,
        expression: Expr,
        samples: Sequence[Expr | None],
        measured: MeasuredTarget | None = None,
    ) -> tuple[Formula | None, CutCells]:
        """Cut into simplices the cells where an expression jumps, or a measured target has kinks.

        If `thorough`, also subdivide those where no polynomial fits the `samples`. Return the
        expression's `Formula` and the cut cells. The formula is None if no rank has a cut cell.
        """
        maps, comm, dimension = self.maps, self.mesh.comm, self.maps.dimension
        is_rough = self._rough(samples)
        if not (measured or may_jump(expression) or comm.allreduce(is_rough.any())):
            return None, CutCells(maps, [])
        formula, fineness = Formula(expression, maps), FINENESS[dimension][self.thorough]
        # In 3D the data rule on every piece would cost more than the solve.
        degree = DATA_DEGREE[2] if dimension == 2 and not measured else self.degree + 1
        rule, groups = gauss_rule(dimension, max(degree, 2 * dimension if measured else 0)), []
        for chosen in cells.batches(np.ones_like(is_rough), 1, _CELLS_AT_ONCE):
            pieces = Pieces.whole(maps, chosen, len(formula.switches))
            pieces = cut_at_switches(pieces, formula, fineness)
            if measured:
                pieces, unresolved = self._along_data(pieces, measured)
                rough = unresolved[(unresolved.siblings() == 1) & is_rough[unresolved.cells]]
                groups.append((unresolved[unresolved.siblings() > 1], data_rule(dimension)))
            else:
                rough = pieces[(pieces.siblings() == 1) & is_rough[pieces.cells]]
            rough.sides[:] = 0
            for _ in range(3):
                rough = bisected(rough)
            groups += [(pieces[pieces.siblings() > 1], rule), (rough, data_rule(dimension))]
        cut = CutCells(maps, groups)
        self.is_fitted[cut.cells] = True
        return formula if parallel.total(comm, len(cut.cells)) else None, cut

    def _along_data(self, pieces: Pieces, measured: MeasuredTarget) -> tuple[Pieces, Pieces]:
        """Cut cells' sub-simplices further, until the interpolated target is a polynomial on each.

        Return those, and the given pieces of the cells for which that would take too many.
        """
        dimension, widths = self.maps.dimension, cells.diameters(self.maps.corners[pieces.cells])
        resolved = cut_at_planes(
            pieces[widths < MEASURED_WIDTH[dimension] * spacing(measured)],
            self.maps,
            lambda corners: next_plane(measured, corners),
            MEASURED_PIECES[dimension],
        )
        return resolved, pieces[~np.isin(pieces.cells, resolved.cells)]

    def _rough(self, samples: Sequence[Expr | None]) -> np.ndarray:
        """Return a mask of the cells where no polynomial fits the data's quadrature samples.

        It is all false unless the fitter is `thorough`.
        """
        is_rough = np.zeros_like(self.is_fitted)
        for function in samples:
            if self.thorough and isinstance(function, fd.Function):
                values, beyond = cells.cell_coefficients(function), _beyond(self.maps.dimension)
                limit = ROUGH * parallel.largest(self.mesh.comm, np.abs(function.dat.data_ro))
                for chosen in cells.batches(np.ones_like(is_rough), values[:1].size or 1):
                    misses = np.abs(np.tensordot(values[chosen], beyond, 1))
                    is_rough[chosen] |= misses.max(axis=(1, 2)) > limit
        return is_rough


@cache
def _beyond(dimension: int) -> np.ndarray:
    """Return the matrix from values at the data rule's points to their least-squares residual.

    The fit is a polynomial of half the rule's degree. The matrix multiplies from the right.
    """
    table = bernstein.basis(DATA_DEGREE[dimension] // 2, data_rule(dimension).points)
    return np.eye(table.shape[1]) - np.linalg.pinv(table) @ table


def _values(formula: Formula, batch: Batch) -> np.ndarray:
    """Return an expression's values at the quadrature points of some cut cells' sub-simplices.

    Shape (pieces, components, points).
    """
    return formula.values(batch.pieces.cells, batch.points, batch.pieces.sides)
