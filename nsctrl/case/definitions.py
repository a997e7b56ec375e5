"""Named sub-expressions, and the limits on an expression once they are expanded."""

from typing import NamedTuple

from ..errors import InputError, number, unknown_name
from ..settings import FLOW_NAMES
from .syntax import FUNCTIONS, MAX_DEPTH, Node, parse

COORDINATES = ("x", "y", "z")
RESERVED = (*COORDINATES, "pi", "and", "or", "not", *FUNCTIONS)
MAX_SIZE, MAX_DERIVATIVES = 100_000, 4
# A derivative is taken to be this many times as large as what it differentiates.
DIFF_GROWTH = 3


class _Extent(NamedTuple):
    """An expression's number of terms, depth and nesting of derivatives, definitions included."""

    size: int
    depth: int
    derivatives: int
    # The names of the state, and the free parameters, that the expression uses.
    uses: frozenset[str] = frozenset()


def tree_of(value: object) -> Node:
    """Return the syntax tree of a case's value, which is an expression's text or a number."""
    return (
        parse(value) if isinstance(value, str) else Node("number", value=number("the value", value))
    )


class Definitions:
    """A case's named sub-expressions, and the other names that its expressions may use."""

    def __init__(self) -> None:
        self.trees: dict[str, Node] = {}
        # The names that diff() differentiates by.
        self.variables: set[str] = set()
        # The names of the flow's fields and the scalars. A definition hides one of the same name.
        self.state_names = list(FLOW_NAMES)
        # The free parameters, which only the geometry can use.
        self.parameters: list[str] = []
        self._extents: dict[str, _Extent] = {}

    def add(self, name: str, value: object) -> None:
        """Parse and store a named expression. A reserved or invalid name raises InputError."""
        if name in RESERVED or not name.isidentifier():
            raise InputError(f"{name!r} cannot be defined: it is built in, or not a plain name")
        self.trees[name] = tree_of(value)

    def check(self, value: object, of_state: bool = False, of_geometry: bool = False) -> None:
        """Raise InputError if an expression has an unknown name, is circular or is too large.

        It may use the flow and the scalars only if `of_state`, and the free parameters only if
        `of_geometry`.
        """
        if (free := self.uses(value) & set(self.parameters)) and not of_geometry:
            raise InputError(
                f"parameter {min(free)!r} has a bound, so only mesh.outline and mesh.holes can "
                "use it. For an inlet that it changes, give a flow_rate."
            )
        if (uses := self.uses(value) - free) and not of_state:
            raise InputError(
                f"unknown name {min(uses)!r} here. Only a viscosity, a resistance, a scalar's "
                "source and an integrand can use it."
            )

    def uses(self, value: object) -> frozenset[str]:
        """Return the names of the flow variables and free parameters that an expression uses."""
        return self._measure(tree_of(value), (), 0).uses

    def needs(self, text: str, name: str) -> bool:
        """Return whether a text is an expression that depends on the definition with this name."""
        try:
            nodes, seen = [parse(text)], set()
        except InputError:
            return False
        while nodes and name not in seen:
            node = nodes.pop()
            nodes += node.children
            if node.name in self.trees and node.name not in seen:
                seen.add(node.name)
                nodes.append(self.trees[node.name])
        return name in seen

    def _measure(self, node: Node, within: tuple[str, ...], level: int) -> _Extent:
        """Return a syntax tree's size and depth as an `_Extent`. Raise InputError if over a limit.

        `within` has the definitions that are being expanded, and `level` is the depth so far. It
        also adds each name that is differentiated by to `variables`.
        """
        too_deep = f"with its definitions, the expression is nested over the limit of {MAX_DEPTH}"
        if level > MAX_DEPTH:
            raise InputError(too_deep)
        if node.kind == "name":
            extent = self._measure_name(node.name, within, level)
        else:
            parts = [self._measure(child, within, level + 1) for child in node.children]
            is_diff = node.kind == "diff"
            if is_diff:
                self.variables.add(node.children[1].name)
            extent = _Extent(
                1 + sum(part.size for part in parts) * (DIFF_GROWTH if is_diff else 1),
                1 + max((part.depth for part in parts), default=0),
                is_diff + max((part.derivatives for part in parts), default=0),
                frozenset().union(*(part.uses for part in parts)),
            )
        if extent.depth > MAX_DEPTH:
            raise InputError(too_deep)
        if extent.size > MAX_SIZE:
            raise InputError(
                f"with its definitions, the expression is over the limit of {MAX_SIZE:,} terms"
            )
        if extent.derivatives > MAX_DERIVATIVES:
            raise InputError(f"the expression nests diff over the limit of {MAX_DERIVATIVES} times")
        return extent

    def _measure_name(self, name: str, within: tuple[str, ...], level: int) -> _Extent:
        """Return the size and depth, as an `_Extent`, of the expression that a name stands for.

        Raise InputError if the name is unknown, or its definition is circular.
        """
        if name in (*COORDINATES, "pi"):
            return _Extent(1, 1, 0)
        if name in within:
            raise InputError(
                "circular definition: " + " -> ".join((*within[within.index(name) :], name))
            )
        if name not in self.trees and name in (*self.state_names, *self.parameters):
            return _Extent(1, 1, 0, frozenset([name]))
        if name not in self.trees:
            raise unknown_name(
                "name",
                name,
                (
                    *COORDINATES,
                    "pi",
                    *self.trees,
                    *self.parameters,
                    *self.state_names[len(FLOW_NAMES) - 1 :],
                ),
            )
        if name not in self._extents:
            extent = self._measure(self.trees[name], (*within, name), level + 1)
            self._extents[name] = extent._replace(depth=extent.depth + 1)
        return self._extents[name]
