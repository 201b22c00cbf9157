"""Formulas over points, parsed against an allow-list and evaluated without `eval`.

Nothing in the language repeats or grows without bound: powers are taken in floats, shifts are
limited, and the length of the text bounds the rest.
"""

import ast
import math
import operator
import re
import warnings

from relaygate.block_runtime.formula_terms import (
    Operation,
    Term,
    applied,
    chosen,
    compared,
    constant,
    joined,
    point,
)
from relaygate.block_runtime.numbers import clamp, nearest
from relaygate.config.problems import Invalid, shown, suggest
from relaygate.config.scalars import try_number

MAX_LENGTH = 1000
MAX_DEPTH = 100
MAX_SHIFT = 64


def _shift(value: float, places: float) -> int:
    if abs(places) > MAX_SHIFT:
        raise ValueError(f"a shift by more than {MAX_SHIFT}")
    count = nearest(places)
    return nearest(value) << count if count >= 0 else nearest(value) >> -count


def _round(value: float, digits: float) -> float:
    scale: float = 10.0 ** nearest(clamp(digits, -15, 15))
    return nearest(value * scale) / scale


_OPERATORS: dict[type[ast.AST], Operation] = {
    ast.Add: (operator.add, None),
    ast.Sub: (operator.sub, None),
    ast.Mult: (operator.mul, None),
    ast.Div: (operator.truediv, "float"),
    ast.FloorDiv: (operator.floordiv, None),
    ast.Mod: (operator.mod, None),
    ast.Pow: (math.pow, "float"),
    ast.BitAnd: (lambda a, b: nearest(a) & nearest(b), "int"),
    ast.BitOr: (lambda a, b: nearest(a) | nearest(b), "int"),
    ast.LShift: (_shift, "int"),
    ast.RShift: (lambda value, places: _shift(value, -places), "int"),
    ast.USub: (operator.neg, None),
    ast.UAdd: (operator.pos, None),
    ast.Not: (operator.not_, "bool"),
    ast.Eq: (operator.eq, "bool"),
    ast.NotEq: (operator.ne, "bool"),
    ast.Lt: (operator.lt, "bool"),
    ast.LtE: (operator.le, "bool"),
    ast.Gt: (operator.gt, "bool"),
    ast.GtE: (operator.ge, "bool"),
}
FUNCTIONS: dict[str, dict[int, Operation]] = {
    "abs": {1: (abs, None)},
    "min": dict.fromkeys(range(2, 17), (min, None)),
    "max": dict.fromkeys(range(2, 17), (max, None)),
    "clamp": {3: (clamp, None)},
    "round": {1: (nearest, "int"), 2: (_round, "float")},
    "floor": {1: (math.floor, "int")},
    "ceil": {1: (math.ceil, "int")},
    **{
        name: {1: (getattr(math, name), "float")}
        for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan")
    },
}
"""By name and number of arguments."""

_KEYWORDS = ("and", "or", "not", "if", "else")
_CONSTANTS = {"true": "True", "false": "False"}
_NAME = r"[^\W\d]\w*(?:\.\w+)*"
_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<number>0[xX][0-9a-fA-F]+|0[bB][01]+|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)
      | (?P<point>(?:previous\s+)?(?:{_NAME}|\{{[\w.-]+\}}))
      | (?P<sign>\*\*|//|<<|>>|[<>=!]=|[-+*/%&|<>(),])
    )\s*""",
    re.VERBOSE,
)
_FIXES = {
    "^": "write ** for a power, or != for exclusive or",
    "=": "write == to compare",
    "!": "write not",
}


def _is_choice(node: ast.AST) -> bool:
    is_chain = isinstance(node, ast.Compare) and len(node.ops) > 1
    return is_chain or isinstance(node, ast.BoolOp | ast.IfExp)


class Formula:
    def __init__(self, text: str) -> None:
        """Raises `Invalid`."""
        self.text = text
        self.operands: list[str] = []
        """The points that it reads, as operands are written, in the order of `evaluate`."""
        if len(text) > MAX_LENGTH:
            raise Invalid(f"longer than the limit of {MAX_LENGTH} characters", "split it in two")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self._normalized(text.strip()), mode="eval")
        except (SyntaxError, RecursionError, MemoryError):
            fix = "check its brackets, and that each operator has its operands"
            raise Invalid(f"{shown(text)} is not a formula", fix) from None
        term = self._term(tree.body, 1)
        self.evaluate, self.decide, self.type = term.evaluate, term.decide, term.type
        self.has_choices = any(map(_is_choice, ast.walk(tree)))
        """Without any, it needs all its points, and `decide` tells nothing new."""

    def _normalized(self, text: str) -> str:
        """The formula in tokens of our own, with `_0`, `_1` and so on for its points."""
        words, position = [], 0
        while position < len(text):
            token = _TOKEN.match(text, position)
            if token is None:
                found = text[position:].lstrip()[0]
                fix = _FIXES.get(found, "use numbers, points, operators and brackets")
                raise Invalid(f"{found!r} at character {position + 1} has no meaning here", fix)
            position = token.end()
            words.append(self._word(token, is_call=text[position : position + 1] == "("))
        return " ".join(words)

    def _word(self, token: re.Match[str], is_call: bool) -> str:
        if token["number"]:
            if (number := try_number(token["number"])) is None:
                raise Invalid(f"{shown(token['number'])} is out of range", "use a smaller number")
            return repr(number)
        if token["sign"]:
            return token["sign"]
        word = token["point"].lower()
        if word in _KEYWORDS or word in _CONSTANTS or (is_call and word in FUNCTIONS):
            return _CONSTANTS.get(word, word)
        if is_call:
            raise Invalid(f"unknown function {shown(token['point'])}", suggest(word, FUNCTIONS))
        operand = token["point"].replace("{", "").replace("}", "")
        if operand not in self.operands:
            self.operands.append(operand)
        return f"_{self.operands.index(operand)}"

    def _term(self, node: ast.AST, depth: int) -> Term:
        if depth > MAX_DEPTH:
            raise Invalid(f"nested deeper than the limit of {MAX_DEPTH}", "split it in two")

        def terms(*nodes: ast.AST) -> list[Term]:
            return [self._term(inner, depth + 1) for inner in nodes]

        match node:
            case ast.Constant(value=bool() | int() | float() as value):
                return constant(value)
            case ast.Name(id=name) if name.startswith("_"):
                return point(int(name[1:]))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return applied(_OPERATORS[type(op)], terms(left, right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return applied(_OPERATORS[type(op)], terms(operand))
            case ast.Compare(left, ops, rights):
                return compared([_OPERATORS[type(op)][0] for op in ops], terms(left, *rights))
            case ast.BoolOp(op, operands):
                return joined(isinstance(op, ast.Or), terms(*operands))
            case ast.IfExp(test, body, orelse):
                return chosen(*terms(test, body, orelse))
            case ast.Call(ast.Name(id=name), arguments, []) if name in FUNCTIONS:
                if len(arguments) not in FUNCTIONS[name]:
                    message = f"{name} cannot take {len(arguments)} arguments"
                    raise Invalid(message, f"give {min(FUNCTIONS[name])}")
                return applied(FUNCTIONS[name][len(arguments)], terms(*arguments))
        fix = "use a decimal point, and commas only between a function's arguments"
        raise Invalid("this is not one value", fix)
