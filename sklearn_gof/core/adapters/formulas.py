"""The names in a formula, as its own library parsed it."""

import ast
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple


class Side(NamedTuple):
    """One side of a formula, as its library parsed it: the code of each factor."""

    factors: tuple[str, ...] = ()

    def names(self, frame: Any) -> set[str]:
        """The values that it reads, whether or not they are columns of the frame."""
        return {name for code in self.factors for name in _names(code, set(frame))}

    def variables(self, frame: Any) -> list[Any]:
        """The frame's columns that it reads."""
        names = self.names(frame)
        return [name for name in frame if name in names]

    def only_as_levels(self, frame: Any) -> list[Any]:
        """Those that it reads through ``C`` alone."""
        coded = Side(tuple(code for code in self.factors if code.startswith("C(")))
        others = Side(tuple(set(self.factors) - set(coded.factors))).names(frame)
        return [name for name in coded.variables(frame) if name not in others]


def patsy_side(terms: Any) -> Side:
    """From some of patsy's terms."""
    return Side(tuple(factor.code for term in terms for factor in term.factors))


def patsy_sides(formula: str) -> tuple[Side, Side]:
    """The left and the right."""
    from patsy import ModelDesc

    parsed = ModelDesc.from_formula(formula)
    return patsy_side(parsed.lhs_termlist), patsy_side(parsed.rhs_termlist)


def formulaic_side(terms: Any) -> Side:
    """From the terms of a ``Formula``. A name that is looked up need not be valid Python."""
    factors = [factor for term in terms for factor in term.factors]
    kinds = {"lookup": "Q({!r})", "python": "{}"}
    known = (f for f in factors if f.eval_method.value in kinds)
    return Side(tuple(kinds[f.eval_method.value].format(f.expr) for f in known))


def formulaic_sides(formula: str) -> tuple[Side, Side]:
    """The left and the right."""
    from formulaic import Formula

    parsed = Formula(formula)
    left, right = getattr(parsed, "lhs", ()), getattr(parsed, "rhs", parsed)
    return formulaic_side(left), formulaic_side(right)


def _names(code: str, columns: set[Any]) -> Iterator[Any]:
    """The values that a factor's code reads. Both libraries quote a name as ``Q("name")``."""

    def within(node: ast.AST) -> Iterator[Any]:
        if isinstance(node, ast.Call):
            if ast.unparse(node.func) == "Q" and isinstance(node.args[0], ast.Constant):
                yield node.args[0].value
            # The owner of a method counts if it is a column, as x does in x.mean(), and not np.
            owner = node.func.value if isinstance(node.func, ast.Attribute) else None
            if owner is not None and (not isinstance(owner, ast.Name) or owner.id in columns):
                yield from within(owner)
            for argument in (*node.args, *node.keywords):
                yield from within(argument)
        elif (
            isinstance(node, ast.Name)
            or type(node) is ast.Attribute
            and ast.unparse(node) in columns
        ):
            yield ast.unparse(node)
        else:
            for child in ast.iter_child_nodes(node):
                yield from within(child)

    return within(ast.parse(re.sub("`(.*?)`", lambda match: f"Q({match[1]!r})", code).strip()))


def safe_names(labels: Any) -> list[str]:
    """Names for added columns that any formula takes."""
    words = (
        re.sub(r"\W+", "_", text.replace("^", " pow ").replace("*", " x "), flags=re.ASCII)
        for text in labels
    )
    names = (word.strip("_") for word in words)
    return [f"{name if name.isidentifier() else 'term'}_{k + 1}" for k, name in enumerate(names)]


def with_clipped(formula: str, limits: dict[str, tuple[float, float]]) -> str:
    """The formula with these columns clipped wherever its right side uses them as numbers."""
    left, tilde, right = formula.partition("~")
    string = r"""(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
    # Categories, levels and other strings are matched so that they are passed over whole.
    passed = rf"(?<![\w.])C\((?:[^()]|\([^()]*\))*\)|\[T\.[^\]]*\]|{string}"
    name = r"(?<![\w.])[^\W\d]\w*(?![\w(.]|\s*=[^=])"

    def clip(match: re.Match[str]) -> str:
        column = ast.literal_eval(match["quoted"]) if match["quoted"] else match["name"]
        if column not in limits:
            return match[0]
        return f"np.clip({match[0]}, {limits[column][0]!r}, {limits[column][1]!r})"

    pattern = rf"(?<![\w.])Q\((?P<quoted>{string})\)|{passed}|(?P<name>{name})"
    return left + tilde + re.sub(pattern, clip, right)


def unclipped(name: str, limits: Iterable[tuple[float, float]]) -> str:
    """The name that a column of a formula had before ``with_clipped`` gave it these limits."""
    column = r"""\w+|Q\((?:'[^']*'|"[^"]*")\)"""
    for low, high in limits:
        ends = rf", ?{re.escape(repr(low))}, ?{re.escape(repr(high))}"
        name = re.sub(rf"np\.clip\(({column}){ends}\)", r"\1", name)
    return name
