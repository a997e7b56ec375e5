"""The list of named fields that a flow solves for, and the one vector that holds their values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..fem.cells import Space
from ..fem.coordinates import Coordinates
from ..physics.state import PRESSURE, VELOCITY, State
from .developed import DevelopedBoundaries

# A function that makes a field's Dirichlet condition, from a space and the boundary value.
Fixing = Callable[[Space, Expr | int], fd.DirichletBC]


def stored_name(name: str, is_adjoint: bool = False) -> str:
    """Return what a field, or its adjoint, is called in a checkpoint and in ParaView."""
    return "adjoint_" * is_adjoint + "scalar_" * (name not in (VELOCITY, PRESSURE)) + name


@dataclass(frozen=True, eq=False)
class Field:
    """One unknown field. `fixing` gives its Dirichlet condition on a space, if it can have one.

    A scalar's `unit` is its typical value over the typical speed, and its `diffusivity` is one
    that makes its residuals compare with the momentum's.
    """

    name: str
    space: Space
    fixing: Fixing | None = None
    unit: float = 1.0
    diffusivity: float = 0.0

    @cached_property
    def bc(self) -> fd.DirichletBC | None:
        """The field's homogeneous Dirichlet condition, or None if it can have none."""
        return None if self.fixing is None else self.fixing(self.space, 0)

    @cached_property
    def is_fixed(self) -> np.ndarray:
        """A mask of the Dirichlet entries, among the field's entries that this rank owns."""
        nodes = np.zeros(self.space.node_set.total_size, dtype=bool)
        nodes[[] if self.bc is None else self.bc.nodes] = True
        return np.repeat(nodes[: self.space.node_set.size], self.space.block_size)


class Unknowns:
    """The fields that a flow solves for, and their layout in this rank's part of one vector.

    The order is the velocity, the pressure, and then any scalars. `has_level` says whether the
    fields' matrix determines the pressure's constant. The `developed` boundaries each add an
    unknown, which is stored in the velocity at one node.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        fields: Sequence[Field],
        has_level: bool,
        developed: DevelopedBoundaries,
    ) -> None:
        self.coordinates, self.fields = coordinates, fields
        self.has_level, self.developed = has_level, developed
        self.names, self.spaces = [f.name for f in fields], [f.space for f in fields]
        self.is_fixed = np.concatenate([field.is_fixed for field in fields])
        self.ends = np.cumsum([0, *(len(field.is_fixed) for field in fields)])
        self.size = int(self.ends[-1])
        self.slices = {n: slice(*self.ends[i : i + 2]) for i, n in enumerate(self.names)}

    def __getitem__(self, name: str) -> Field:
        return self.fields[self.names.index(name)]

    @property
    def scalars(self) -> Sequence[Field]:
        """The `Field`s of the transported scalars: all but the velocity and the pressure."""
        return self.fields[2:]

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Split a vector of all the unknowns into views: the velocity, pressure and each scalar."""
        return np.split(values, self.ends[1:-1])

    def placed(self, name: str, values: np.ndarray | float) -> np.ndarray:
        """Return the vector with these values for the field `name`, and zeros for the others."""
        vector = np.zeros(self.size)
        vector[self.slices[name]] = np.ravel(values)
        return vector

    def repeated(self, numbers: Sequence[float]) -> np.ndarray:
        """Return the vector in which all the entries of field i equal `numbers[i]`."""
        return np.repeat(numbers, np.diff(self.ends))

    def as_speeds(self, values: np.ndarray) -> np.ndarray:
        """Return a vector with its scalars scaled to a velocity's unit, and its pressure zeroed."""
        return values * self.repeated([(f.name != PRESSURE) / f.unit for f in self.fields])

    def functions(
        self, values: np.ndarray | None = None, is_adjoint: bool = False
    ) -> list[fd.Function]:
        """Return a new Function for each field, with a vector's `values` or else with zeros.

        No boundary values are imposed. `is_adjoint` chooses the Functions' names.
        """
        functions = [
            fd.Function(f.space, name=stored_name(f.name, is_adjoint)) for f in self.fields
        ]
        if values is not None:
            self.assign(functions, values)
        return functions

    def assign(self, functions: Sequence[fd.Function], values: np.ndarray) -> None:
        """Copy a vector's values into `functions`, which has one Function for each field."""
        for function, part in zip(functions, self.split(values), strict=True):
            function.dat.data_wo[:] = part.reshape(function.dat.data_wo.shape)

    def harmonics(self, fields: dict[str, Expr]) -> list[State]:
        """Return UFL fields as a list of `State`s, one for each azimuthal part to sum a form over.

        There is one, unless a subclass has fields that vary round an axis. Those have two: the
        parts in cos mθ and in sin mθ.
        """
        return [State.of(self.coordinates, fields)]

    def tests(self, name: str) -> list[State]:
        """Return field `name`'s test function as a `State`, or two for cos mθ and sin mθ parts."""
        return self.harmonics({name: fd.TestFunction(self[name].space)})

    def trials(self, name: str) -> list[State]:
        """Return field `name`'s trial function as a `State`, or two for cos mθ and sin mθ parts."""
        return self.harmonics({name: fd.TrialFunction(self[name].space)})
