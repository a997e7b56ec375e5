"""What is asked: the data, the boundary conditions and the bounds."""

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import firedrake as fd

from ..errors import InputError, flag, non_negative, positive
from ..fem import expressions
from ..fem.cells import Mesh
from ..isolation import untaped
from .boundaries import Condition, Velocity, checked_boundaries
from .bounds import box
from .flow import ExactSolution
from .measured import MeasuredTarget


@dataclass(frozen=True, eq=False, repr=False)
class ControlProblem:
    """Minimise ½‖y − target‖² + (alpha/2)‖u‖² + sparsity Σᵢ‖uᵢ‖₁ over lower ≤ u ≤ upper,

    where y is the steady Navier–Stokes flow under the body force `force` + u.
    Boundary facets that `boundaries` does not mention are no-slip walls. Unless `curved` is
    false, the cells of an adaptive run follow the mesh's geometry at the element's degree.
    """

    mesh: Mesh
    _: KW_ONLY
    viscosity: float
    alpha: float
    target: Any = None
    force: Any = None
    lower: Any = None
    upper: Any = None
    boundaries: Mapping[Any, Condition] = dataclasses.field(default_factory=dict)
    sparsity: float = 0.0
    control_region: Any = None
    observation_region: Any = None
    exact: ExactSolution | None = None
    curved: bool = True

    @untaped
    def __post_init__(self) -> None:
        mesh = self.mesh
        check_mesh_kind(mesh)
        checked: dict[str, Any] = {
            "viscosity": positive("viscosity", self.viscosity),
            "alpha": positive("alpha", self.alpha),
            "sparsity": non_negative("sparsity", self.sparsity),
            "curved": flag("curved", self.curved),
            "boundaries": checked_boundaries(self.boundaries, mesh),
        }
        checked["lower"], checked["upper"] = box(self.lower, self.upper, mesh.geometric_dimension)
        for name in ("control_region", "observation_region"):
            checked[name] = expressions.region(name, getattr(self, name), mesh)
        checked |= self._checked_data() if self.exact is None else self._checked_exact()
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def replace(self, **changes: Any) -> "ControlProblem":
        """The same problem with some arguments changed."""
        return dataclasses.replace(self, **changes)

    def _checked_data(self) -> dict[str, Any]:
        if self.target is None:
            raise InputError("the problem needs a target, or an exact solution to derive one from")
        checked = {"force": expressions.vector("force", self.force, self.mesh)}
        if not isinstance(self.target, MeasuredTarget):
            checked["target"] = expressions.vector("target", self.target, self.mesh)
        elif self.target.points.shape[1] != self.mesh.geometric_dimension:
            raise InputError(
                f"the measured target has {self.target.points.shape[1]} components, "
                f"and the mesh needs {self.mesh.geometric_dimension}"
            )
        return checked

    def _checked_exact(self) -> dict[str, Any]:
        if not isinstance(self.exact, ExactSolution):
            raise InputError(f"exact must be an nsctrl.ExactSolution, not {self.exact!r}")
        for name in ("force", "target", "observation_region"):
            if getattr(self, name) is not None:
                raise InputError(f"{name} cannot be combined with exact, which determines the data")
        for key, condition in self.boundaries.items():
            if isinstance(condition, Velocity):
                raise InputError(
                    f"a velocity on boundary {key!r} cannot be combined with exact, "
                    "which determines the boundary data"
                )
        fields = {}
        for name, value in vars(self.exact).items():
            convert = expressions.vector if name.endswith("velocity") else expressions.scalar
            fields[name] = expressions.on_mesh(
                convert(f"exact.{name}", value, self.mesh), self.mesh
            )
        return {"exact": ExactSolution(**fields)}


def check_is_problem(problem: object) -> None:
    if not isinstance(problem, ControlProblem):
        raise InputError(f"expected an nsctrl.ControlProblem, not {type(problem).__name__}")


def check_mesh_kind(mesh: Mesh) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"mesh must be a Firedrake mesh, not {type(mesh).__name__}")
    cell = mesh.ufl_cell().cellname
    if cell not in ("triangle", "tetrahedron"):
        raise InputError(f"the mesh has {cell} cells, and nsctrl needs triangles or tetrahedra")
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise InputError("the mesh is a surface in 3D, and nsctrl needs a flat or a volume mesh")
    if mesh.coordinates.function_space().finat_element.is_dg():
        raise InputError("the mesh is periodic, which nsctrl does not support")
