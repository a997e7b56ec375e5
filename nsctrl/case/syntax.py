"""Parse an expression into a tree. Nothing in it is ever executed."""

import math
import re
from typing import NamedTuple

from ..errors import InputError, unknown_name

MAX_CHARACTERS, MAX_DEPTH = 20_000, 100

# Each function's least and greatest number of arguments.
FUNCTIONS = {
    **dict.fromkeys(
        "sin cos tan asin acos atan sinh cosh tanh exp log ln log10 sqrt erf abs sign".split(),
        (1, 1),
    ),
    **dict.fromkeys(("atan2", "pow", "hypot"), (2, 2)),
    **dict.fromkeys(("min", "max"), (2, 20)),
    "where": (3, 3),
    "diff": (2, 5),
}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<symbol>\*\*|[<>=!]=|\S))"
)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "π": "pi", "²": "^2", "³": "^3"}
)


class Node(NamedTuple):
    """A node of an expression's syntax tree.

    `kind` is "number", with a `value`; "name", with a `name`; or an operator or a function, whose
    arguments are the `children`.
    """

    kind: str
    children: tuple["Node", ...] = ()
    value: float = 0.0
    name: str = ""


def parse(text: str) -> Node:
    """Return the syntax tree of an expression. Raise InputError if it is malformed or too long."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"the expression has {len(text):,} characters, over the limit of {MAX_CHARACTERS:,}"
        )
    return _Parser(text.translate(_TYPOGRAPHY)).whole()


class _Parser:
    """A recursive-descent parser of one expression, with a method for each level of precedence."""

    def __init__(self, text: str) -> None:
        self.text, self.position, self.depth = text, 0, 0
        self.tokens = [
            (m.lastgroup or "", m[m.lastgroup or 0], m.end()) for m in _TOKEN.finditer(text)
        ]
        self.tokens.append(("end", "", len(text)))

    def whole(self) -> Node:
        """Return the syntax tree of the whole expression. Raise InputError if text is left over."""
        node = self._logic()
        if self.tokens[self.position][0] != "end":
            raise self._unexpected()
        return node

    def _take(self, *wanted: str) -> str | None:
        """Consume and return the next token if it is among those `wanted`, or else return None."""
        token = self.tokens[self.position][1]
        if token not in wanted:
            return None
        self.position += 1
        return token

    def _unexpected(self) -> InputError:
        """Return the syntax error for the next token, with its place in the text."""
        kind, token, end = self.tokens[self.position]
        shown = (
            self.text if len(self.text) < 70 else f"...{self.text[max(end - 40, 0) : end + 20]}..."
        )
        if kind == "end":
            return InputError(f"{shown!r} ends too early: a value or a ')' is missing")
        follows_value = self.position and self.tokens[self.position - 1][0] == "number"
        hint = (
            ". Write a product with *" if follows_value and (kind == "name" or token == "(") else ""
        )
        return InputError(
            f"unexpected {token!r} at character {end - len(token) + 1} of {shown!r}{hint}"
        )

    def _deeper(self, change: int) -> None:
        """Add `change` to the parser's depth of nesting. Raise InputError if over the limit."""
        self.depth += change
        if self.depth > MAX_DEPTH:
            raise InputError(f"the expression is nested more deeply than the limit of {MAX_DEPTH}")

    def _logic(self) -> Node:
        """Parse comparisons that are joined by `and` and `or`."""
        alternatives: list[Node] = []
        while not alternatives or self._take("or"):
            parts = [self._comparison()]
            while self._take("and"):
                parts.append(self._comparison())
            alternatives.append(_joined("and", parts))
        return _joined("or", alternatives)

    def _comparison(self) -> Node:
        """Parse a sum or a chain of comparisons, such as 0 < x < 1, with any leading `not`."""
        is_negated = False
        while self._take("not"):
            is_negated = not is_negated
        left, links = self._sum(), []
        while operator := self._take(*COMPARISONS):
            links.append(Node(operator, (left, left := self._sum())))
        node = _joined("and", links) if links else left
        return Node("not", (node,)) if is_negated else node

    def _sum(self) -> Node:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            terms.append(self._product() if sign == "+" else Node("negative", (self._product(),)))
        return _joined("+", terms)

    def _product(self) -> Node:
        node = self._power()
        while operator := self._take("*", "/"):
            node = Node(operator, (node, self._power()))
        return node

    def _power(self) -> Node:
        """Parse a power with any leading signs. Powers group from the right."""
        self._deeper(1)
        if sign := self._take("+", "-"):
            node = self._power() if sign == "+" else Node("negative", (self._power(),))
        else:
            node = self._atom()
            if self._take("^", "**"):
                node = Node("pow", (node, self._power()))
        self._deeper(-1)
        return node

    def _atom(self) -> Node:
        """Parse a number, a name, a function call or an expression in brackets."""
        kind, token, _ = self.tokens[self.position]
        if kind not in ("number", "name") and token != "(" or token in ("and", "or", "not"):
            raise self._unexpected()
        self.position += 1
        if kind == "number":
            if math.isinf(float(token)):
                raise InputError(f"the number {token[:20]} is not finite")
            return Node("number", value=float(token))
        if kind == "name" and not self._take("("):
            return Node("name", name=token)
        if kind == "name" and token not in FUNCTIONS:
            raise unknown_name("function", token, FUNCTIONS)
        arguments = [self._logic()]
        while kind == "name" and self._take(","):
            arguments.append(self._logic())
        if not self._take(")"):
            raise self._unexpected()
        return _call(token, arguments) if kind == "name" else arguments[0]


def _joined(kind: str, parts: list[Node]) -> Node:
    """Join operands by a binary operator into a balanced tree, so that a long sum is not deep."""
    if len(parts) == 1:
        return parts[0]
    middle = len(parts) // 2
    return Node(kind, (_joined(kind, parts[:middle]), _joined(kind, parts[middle:])))


def _call(name: str, arguments: list[Node]) -> Node:
    """Return the tree of a function call, or raise InputError if its arguments do not fit."""
    least, most = FUNCTIONS[name]
    if not least <= len(arguments) <= most:
        wanted = str(least) if least == most else f"{least} to {most}"
        raise InputError(f"{name} takes {wanted} argument{'s' * (most > 1)}, not {len(arguments)}")
    if name in ("min", "max"):
        return _joined(name, arguments)
    if name != "diff":
        return Node(name, tuple(arguments))
    node = arguments[0]
    for variable in arguments[1:]:
        if variable.kind != "name" or variable.name == "pi":
            raise InputError("diff(f, x, ...) differentiates by x, y, z or a definition's name")
        node = Node("diff", (node, variable))
    return node
