"""The drag of a filter or a porous insert."""

from collections.abc import Callable
from dataclasses import dataclass

from ufl import as_ufl
from ufl.core.expr import Expr

from .state import State
from .term import Term


@dataclass(frozen=True, eq=False)
class Resistance(Term):
    """The drag of a filter or a porous insert: a force `−coefficient·y` on each unit of volume.

    Give it in the `terms` of a :class:`ControlProblem`.

    Args:
        coefficient: The dynamic viscosity over the permeability. It is a number, UFL of the
            position, or a function of the :class:`State`. Its jumps may cut through cells.

    Raises:
        InputError: From :class:`ControlProblem`, if the coefficient does not give UFL on the
            problem's mesh, or depends on the pressure.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={
        ...         "left": nsctrl.Velocity((1, 0)),
        ...         "right": nsctrl.Outflow(),
        ...         "bottom": nsctrl.Slip(),
        ...         "top": nsctrl.Slip(),
        ...     },
        ...     terms=[nsctrl.Resistance(5.0)],
        ...     quantities={"drop": nsctrl.MeanPressure("left")},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["drop"], 6)
        10.0
    """

    coefficient: Expr | float | Callable[[State], Expr]

    def source(self, state: State) -> Expr:
        """Return the drag on a unit of volume.

        Args:
            state: The flow, as a :class:`State`.

        Returns:
            The vector `−coefficient·y`, in UFL.
        """
        given = self.coefficient
        if callable(given) and not isinstance(given, Expr):
            given = given(state)
        return -as_ufl(given) * state.velocity
