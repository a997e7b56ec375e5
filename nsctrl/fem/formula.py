"""A user's UFL expression, evaluated by NumPy at points that differ from cell to cell.

Firedrake's kernels share their points between the cells, which cannot follow a jump.
"""

import operator
from collections.abc import Callable, Iterator

import firedrake as fd
import numpy as np
from scipy import special
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from . import bernstein
from .expressions import in_pointwise_space, pointwise_space
from .maps import CellMaps, bernstein_coefficients

_POINTWISE: dict[type, Callable[..., np.ndarray]] = {
    getattr(classes, name): function
    for name, function in {
        "Sum": np.add,
        "Product": np.multiply,
        "Division": np.divide,
        "Power": np.power,
        "Abs": np.abs,
        "MinValue": np.minimum,
        "MaxValue": np.maximum,
        "Sqrt": np.sqrt,
        "Exp": np.exp,
        "Ln": np.log,
        "Sin": np.sin,
        "Cos": np.cos,
        "Tan": np.tan,
        "Sinh": np.sinh,
        "Cosh": np.cosh,
        "Tanh": np.tanh,
        "Asin": np.arcsin,
        "Acos": np.arccos,
        "Atan": np.arctan,
        "Atan2": np.arctan2,
        "Erf": special.erf,
        "BesselJ": special.jv,
        "BesselY": special.yv,
        "BesselI": special.iv,
        "BesselK": special.kv,
        "Conj": np.real,
        "Real": np.real,
        "Imag": np.imag,
        "LT": operator.lt,
        "LE": operator.le,
        "GT": operator.gt,
        "GE": operator.ge,
        "EQ": operator.eq,
        "NE": operator.ne,
        "AndCondition": np.logical_and,
        "OrCondition": np.logical_or,
        "NotCondition": np.logical_not,
        "Conditional": np.where,
    }.items()
}
_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE)
_KINKS = (classes.Abs, classes.MinValue, classes.MaxValue)
_INDEXING = (classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor)


def may_jump(expression: Expr) -> bool:
    """Return whether a UFL expression contains an inequality, at which it may be discontinuous."""
    return any(isinstance(node, _COMPARISONS) for node in unique_pre_traversal(expression))


def _operands(node: Expr) -> list[Expr]:
    """Return the operands of a UFL node that NumPy can evaluate, and none for any other node."""
    if type(node) in (*_POINTWISE, *_INDEXING, classes.Variable):
        labels = (classes.MultiIndex, classes.Label)
        return [part for part in node.ufl_operands if not isinstance(part, labels)]
    return []


def _leaves_first(*roots: Expr) -> Iterator[Expr]:
    """Yield each node of these UFL expressions once, after its operands."""
    seen, stack = set(), [(root, False) for root in roots]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((part, False) for part in _operands(node))]


class Formula:
    """A UFL expression that NumPy evaluates at any reference points of any cells.

    Its `switches` are its inequalities, and the kinks (abs, min, max) inside them, innermost first.
    Each has a level-set function that changes sign where it switches.

    The methods take a row of `reference` points for each of the `chosen` cells. `sides` has, for
    each row and each switch, the sign that the level-set function is taken to have there, or 0 to
    let each point decide. Making a Formula is collective.
    """

    def __init__(self, expression: Expr, maps: CellMaps) -> None:
        self.maps, self._root = maps, apply_derivatives(apply_algebra_lowering(expression))
        nodes = list(_leaves_first(self._root))
        compared = set(_leaves_first(*(node for node in nodes if isinstance(node, _COMPARISONS))))
        self.switches = [
            node
            for node in nodes
            if node in compared
            and isinstance(node, _COMPARISONS + _KINKS)
            and not any(part.ufl_shape or part.ufl_free_indices for part in node.ufl_operands)
        ]
        self._numbers = {node: number for number, node in enumerate(self.switches)}
        known = (classes.ConstantValue, classes.SpatialCoordinate)
        self._fields = {
            node: bernstein_coefficients(self._as_function(node))
            for node in nodes
            if not _operands(node) and not isinstance(node, known)
        }

    def _as_function(self, leaf: Expr) -> fd.Function:
        """Return a leaf of the expression as a Lagrange Function, interpolated if need be."""
        if isinstance(leaf, fd.Function) and len(leaf.subfunctions) == 1:
            return in_pointwise_space(leaf)
        inside = [node for node in unique_pre_traversal(leaf) if isinstance(node, fd.Function)]
        degree = max((f.ufl_element().embedded_superdegree for f in inside), default=0)
        space = pointwise_space(self.maps.mesh, degree, leaf.ufl_shape)
        return fd.Function(space).interpolate(leaf)

    def values(self, chosen: np.ndarray, reference: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Return the expression's values at reference points of shape (rows, points, d).

        Shape (rows, components, points). A value that is not finite on the given `sides` is taken
        on the point's own side, or else is 0.
        """
        values = self._evaluate(self._root, chosen, reference, sides)
        if not np.isfinite(values).all():
            # A branch may be undefined just beyond its own side.
            own = self._evaluate(self._root, chosen, reference, 0 * sides)
            values = np.where(np.isfinite(values), values, np.where(np.isfinite(own), own, 0))
        return values.reshape(-1, *reference.shape[:2]).swapaxes(0, 1)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Evaluate a scalar expression of the coordinates alone at any physical points."""
        sides = np.zeros((1, len(self.switches)))
        return self._evaluate(self._root, None, points[None], sides)[0]

    def level(
        self, switch: int, chosen: np.ndarray, reference: np.ndarray, sides: np.ndarray
    ) -> np.ndarray:
        """Evaluate the level-set function of an expression's inequality or kink, at given points.

        `switch` is its number, and the function is a − b for a < b or max(a, b), and a for |a|.
        Shape (rows, points).
        """
        first, *second = self.switches[switch].ufl_operands
        return self._evaluate(first - second[0] if second else first, chosen, reference, sides)

    def _evaluate(
        self, root: Expr, chosen: np.ndarray | None, reference: np.ndarray, sides: np.ndarray
    ) -> np.ndarray:
        """Evaluate UFL in NumPy at reference points, or at physical ones if `chosen` is None.

        Each node's array has the axes of its shape, of its free indices, of rows and of points.
        """
        known: dict[Expr, np.ndarray] = {}
        with np.errstate(all="ignore"):
            for node in _leaves_first(root):
                parts = _operands(node)
                if not parts:
                    value = self._leaf(node, chosen, reference)
                elif isinstance(node, _INDEXING):
                    value = _indexed(node, [known[part] for part in parts])
                elif isinstance(node, classes.Variable):
                    value = known[parts[0]]
                else:
                    operands = [_aligned(part, known[part], node) for part in parts]
                    value = _POINTWISE[type(node)](*operands)
                    if node in self._numbers:
                        side = sides[:, self._numbers[node], None]
                        value = np.where(side == 0, value, _on_side(node, operands, side))
                known[node] = value
        return np.broadcast_to(known[root], (*root.ufl_shape, *reference.shape[:2]))

    def _leaf(self, node: Expr, chosen: np.ndarray | None, reference: np.ndarray) -> np.ndarray:
        """Return the values of a node without operands: the coordinates, a field or a constant."""
        if isinstance(node, classes.SpatialCoordinate):
            points = reference if chosen is None else self.maps.points(chosen, reference)
            return np.moveaxis(points, -1, 0)
        if node in self._fields:
            degree, coefficients = self._fields[node]
            values = coefficients[chosen] @ bernstein.basis(degree, reference)
            return values.swapaxes(0, 1).reshape(*node.ufl_shape, *reference.shape[:2])
        shape = (*node.ufl_shape, *node.ufl_index_dimensions)
        if isinstance(node, fd.Constant):
            numbers = node.values()
        elif isinstance(node, classes.Zero):
            numbers = np.zeros(shape)
        else:
            numbers = [float(node((), component=place)) for place in np.ndindex(shape)]
        return np.reshape(numbers, (*shape, 1, 1))


def _on_side(switch: Expr, operands: list[np.ndarray], side: np.ndarray) -> np.ndarray:
    """Return the value of an inequality, abs, min or max on a prescribed branch.

    That is the branch on which its level-set function has the sign `side`.
    """
    if isinstance(switch, _COMPARISONS):
        return _POINTWISE[type(switch)](side, 0)
    if isinstance(switch, classes.Abs):
        return side * operands[0]
    return np.where((side > 0) == isinstance(switch, classes.MaxValue), *operands)


def _free(node: Expr) -> tuple[int, ...]:
    """Return a UFL node's free indices. A condition has none."""
    return () if isinstance(node, classes.Condition) else node.ufl_free_indices


def _aligned(part: Expr, value: np.ndarray, node: Expr) -> np.ndarray:
    """Return an operand's `value` with an axis for each free index of `node`, for broadcasting."""
    rank = value.ndim - len(_free(part)) - 2
    missing = [rank + i for i, index in enumerate(_free(node)) if index not in _free(part)]
    return np.expand_dims(value, missing) if missing else value


def _indexed(node: Expr, values: list[np.ndarray]) -> np.ndarray:
    """Evaluate a UFL indexing node, such as Indexed or IndexSum, from its operands' values."""
    if isinstance(node, classes.ListTensor):
        return np.stack(np.broadcast_arrays(*values))
    (value,), (part, indices) = values, node.ufl_operands
    if isinstance(node, classes.IndexSum):
        return value.sum(axis=len(part.ufl_shape) + _free(part).index(indices[0].count()))
    named: list[int] = [index.count() for index in indices if isinstance(index, classes.Index)]
    if isinstance(node, classes.ComponentTensor):
        given, wanted = list(_free(part)), [*named, *_free(node)]
    else:
        fixed = (slice(None) if isinstance(i, classes.Index) else int(i) for i in indices)
        value, given, wanted = value[tuple(fixed)], [*named, *_free(part)], list(_free(node))
    axes_in, axes_out = ([given.index(index) for index in axes] for axes in (given, wanted))
    return np.einsum(value, [*axes_in, ...], [*axes_out, ...])
