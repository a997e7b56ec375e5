"""How the distributed control follows from the adjoint: one file a scheme."""

from .base import Scheme
from .discrete import DiscreteScheme
from .variational import VariationalScheme

SCHEMES: dict[str, type[Scheme]] = {"variational": VariationalScheme, "discrete": DiscreteScheme}
