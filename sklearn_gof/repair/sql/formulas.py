"""The columns of a library's formula in SQL, read from the names that the library gives them."""

import ast
import re
from collections.abc import Callable

from .expressions import ByLevel, Column, Unwritable, clip, indicator, number
from .steps import FUNCTIONS

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_COMPARISONS = {
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Eq: "=",
    ast.NotEq: "<>",
}
# A factor of a column's name: some code, perhaps a level in brackets, and then a colon or the end.
_FACTOR = re.compile(
    r"""(?P<code>(?:[^:\['"]|'[^']*'|"[^"]*")+)(?:\[(?P<level>.*?)\])?(?::|$)""", re.DOTALL
)


class FormulaColumns:
    """``read`` gives the SQL of a column of the table, which has these ``names``.

    ``levels`` has the known labels of each category. The library refuses a row with any other.
    """

    def __init__(
        self, names: list[str], read: Callable[[str], Column], levels: dict[str, list[str]]
    ) -> None:
        self.names, self.read, self.levels = names, read, levels

    def column(self, name: str) -> str:
        """The column of the design that has this name."""
        if name in self.names:
            return self.read(name).number
        if name in ("Intercept", "const"):
            return number(1)
        try:
            factors = [self._factor(m["code"], m["level"]) for m in _FACTOR.finditer(name)]
        except (SyntaxError, LookupError, ValueError) as error:
            if isinstance(error, Unwritable):
                raise
            raise Unwritable(f"the model's column {name}") from None
        return f"({' * '.join(factors)})"

    def _factor(self, code: str, level: str | None) -> str:
        node = ast.parse(code.strip(), mode="eval").body
        if level is None:
            return self._number(node)
        level = level.removeprefix("T.")
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "C":
            if not all(ast.unparse(each).startswith("Treatment") for each in node.args[1:]):
                raise LookupError  # another contrast than indicators
            node = node.args[0]
        if isinstance(node, ast.Compare) or (
            isinstance(node, ast.Call) and ast.unparse(node.func) == "I"
        ):
            return {"True": "{}", "False": "(1e0 - {})"}[level].format(self._number(node))
        name = self._name(node)
        labels = self.levels[name]
        place = labels.index(level) if level in labels else labels.index(_as_float(level))
        key, levels = self.read(name).compared_with(labels)
        return ByLevel(key, tuple(levels), {place: 1.0}, None, None).number

    def _name(self, node: ast.expr) -> str:
        is_quoted = isinstance(node, ast.Call) and ast.unparse(node.func) == "Q"
        name = ast.literal_eval(node.args[0]) if is_quoted else ast.unparse(node)  # type: ignore[attr-defined]
        return self.names[self.names.index(name)]

    def _number(self, node: ast.expr) -> str:
        match node:
            case ast.Constant(value=int() | float() as value):
                return number(value)
            case ast.UnaryOp(op=ast.USub()):
                return f"(0e0 - {self._number(node.operand)})"
            case ast.BinOp(op=ast.Pow()):
                return f"POWER({self._number(node.left)}, {self._number(node.right)})"
            case ast.BinOp():
                sign = _OPERATORS[type(node.op)]
                return f"({self._number(node.left)} {sign} {self._number(node.right)})"
            case ast.Compare(ops=[operator], comparators=[right]):
                sign = _COMPARISONS[type(operator)]
                return indicator(f"{self._number(node.left)} {sign} {self._number(right)}")
            case ast.Call(func=ast.Name(id="I"), args=[inner]):
                return self._number(inner)
            case ast.Call(
                func=ast.Attribute(value=ast.Name(id="np"), attr="clip"), args=[inner, low, high]
            ):
                return clip(self._number(inner), ast.literal_eval(low), ast.literal_eval(high))
            case ast.Call(
                func=ast.Attribute(value=ast.Name(id="np"), attr=function),
                args=[inner],
                keywords=[],
            ):
                return FUNCTIONS[function].format(self._number(inner))
        return self.read(self._name(node)).number


def _as_float(level: str) -> str:
    """A level of a number or of a flag, as its column's labels have it."""
    return str(float({"True": 1, "False": 0}.get(level, level)))  # type: ignore[arg-type]
