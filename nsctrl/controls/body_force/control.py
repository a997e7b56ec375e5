"""The paper's control: a bounded force u in the control region."""

from dataclasses import replace

import firedrake as fd
from ufl import inner
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem import cells, sampling
from ...fem.expressions import GivenRegion
from ...fem.sampling import restricted
from ...flow.discrete_flow import DiscreteFlow
from ..control import Adjoint, Control, Gap
from .discrete import DiscreteScheme
from .law import ControlLaw
from .scheme import Scheme
from .variational import VariationalScheme

SCHEMES: dict[str, type[Scheme]] = {"variational": VariationalScheme, "discrete": DiscreteScheme}


class BodyForce(Control):
    """The distributed control on one mesh: a bounded force in the control region.

    Its value is not yet cut off outside the region. The attribute `region` is the fitted indicator,
    which serves for integrals, and None if that is everywhere. If it `is_auto`, the data choose α.
    """

    description = "the body force"

    def __init__(
        self, flow: DiscreteFlow, law: ControlLaw, region: GivenRegion, is_auto: bool
    ) -> None:
        settings = flow.settings
        if law.sparsity and settings.scheme != "variational":
            raise InputError(
                f"sparsity needs the variational scheme, and cannot be combined with "
                f"scheme = {settings.scheme!r}"
            )
        self.flow, self.law, self._given_region = flow, law, region
        self.alpha_key = "alpha" if is_auto else None
        self.sampled_region, fitted = sampling.sample_region(region, flow.mesh), None
        if self.sampled_region is not None:
            has_mass_matrix = settings.scheme == "discrete"
            fitted = flow.fitter.region(region, self.sampled_region, has_mass_matrix)
        self.region = None if fitted is None else fitted.weights
        flow.check_region("the control region", self.region)
        self.scheme = SCHEMES[settings.scheme](flow.V, flow.maps, law, fitted, settings)
        self.unknowns = self.scheme.unknowns

    def set_alpha(self, alpha: float) -> None:
        self.law = self.scheme.law = replace(self.law, alpha=alpha)

    def alpha_of_first_effect(self, weight: float, speed: float) -> float:
        return weight / self.flow.volume * self.flow.mobility(speed) ** 2

    def cut_off(self, value: Expr) -> Expr:
        """Return a force in UFL that is `value` inside the control region, and zero outside."""
        if self._given_region is None:
            return value
        return sampling.indicator(self._given_region, self.flow.mesh) * value

    def zero(self) -> fd.Function:
        """Return the zero force in a discontinuous Bernstein space, as the discrete scheme has it.

        Bounds on its coefficients hold at every point.
        """
        mesh = self.flow.mesh
        element = fd.FiniteElement("Bernstein", mesh.ufl_cell(), self.flow.settings.degree)
        space = fd.VectorFunctionSpace(mesh, fd.BrokenElement(element), dim=self.flow.V.block_size)
        return fd.Function(space, name="control")

    def penalty(self, value: Expr) -> fd.Form:
        square = fd.Constant(self.law.alpha / 2) * inner(value, value)
        form = restricted(self.region, square) * self.flow.dx_on(self.region)
        if self.law.sparsity:
            l1 = fd.Constant(self.law.sparsity) * sum(abs(value[i]) for i in range(len(value)))
            form += restricted(self.region, l1) * self.flow.dx_data
        return form

    def work(self, value: Expr, v: Expr) -> fd.Form:
        return restricted(self.region, inner(value, v)) * self.flow.dx_on(self.region)

    def force(self, value: Expr) -> Expr:
        return restricted(self.sampled_region, value)

    def gap(self, value: Expr, adjoint: Adjoint) -> Gap | None:
        """Return the force's squared distance ‖Π(−z/α) − u‖² from the control law, on each cell.

        The result is None in a scheme without a control space, where that distance is zero.
        """
        if not self.unknowns:
            return None
        flow, gap = self.flow, self.law.expression(adjoint.velocity) - value
        density = restricted(self.sampled_region, inner(gap, gap))
        (squares,) = cells.integrate_by_cell(flow.mesh, [lambda chi: chi * density * flow.dx_data])
        size = adjoint.negligible_force + flow.volume * flow.mean_square(value)
        return Gap(squares, squares / (size or 1))

    def fields(self, value: Expr, space: cells.Space) -> dict[str, fd.Function]:
        return {
            "control": fd.Function(space).interpolate(self.cut_off(value)),
            "control_region": sampling.share_of_cells(self.region, self.flow.mesh),
        }
