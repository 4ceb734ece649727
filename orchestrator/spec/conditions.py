"""Checks and evaluates a job's `if`. simpleeval walks the expression, so no code is ever run."""

import ast
import operator
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from orchestrator.spec.late_values import member
from protocol.errors import quoted, suggest

STATUSES = ("completed", "failed", "terminated", "canceled", "skipped", "disabled")
_LONGEST = 2_000
_TABLES = ("inputs", "results", "status")
_OF_A_COPY = ("item", "index")
_CONSTANTS = {"true": True, "false": False, "null": None}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    one.__name__: one for one in (len, int, float, str, abs, min, max, sum, any, all)
}
_ALLOWED = (
    *(
        ast.Name,
        ast.Constant,
        ast.Attribute,
        ast.Subscript,
        ast.List,
        ast.Tuple,
        ast.Call,
        ast.Load,
    ),
    *(ast.BoolOp, ast.boolop, ast.UnaryOp, ast.Not, ast.USub, ast.Compare, ast.cmpop, ast.IfExp),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod),
)
_EXAMPLE = 'Write it like results.count.rows > 0 and not status.build == "failed".'


class Status(str):
    """How a job ended. It also equals a broader word, as "terminated" does "failed"."""

    also: str | None = None

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.also or str(self))

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


class Condition:
    """A checked expression, with the names that it reads."""

    def __init__(self, text: str) -> None:
        """Raise ValueError, with the remedy, if the text is not a valid condition."""
        self.reads: dict[str, set[str]] = {table: set() for table in _TABLES}
        self.reads_item = False
        self._text = text
        self._tree = _parsed(text)
        self._check(self._tree)

    def holds(self, tables: Mapping[str, Any]) -> bool:
        """Evaluate it, given the values of `inputs`, `results` and so on. Raises ValueError."""
        import simpleeval  # Most workflows have no condition.

        evaluator = simpleeval.EvalWithCompoundTypes(
            functions=dict(_FUNCTIONS), names={**_CONSTANTS, **tables}
        )

        def look_up(node: ast.Attribute | ast.Subscript) -> Any:
            """Read a key. A dot never reaches a Python attribute, so `.items` is just a key."""
            key = node.attr if isinstance(node, ast.Attribute) else evaluate(node.slice)
            return member(evaluate(node.value), key, ast.unparse(node.value))

        def evaluate(node: ast.expr) -> Any:
            return evaluator.eval(self._text, node)

        evaluator.nodes |= {ast.Attribute: look_up, ast.Subscript: look_up}
        evaluator.operators[ast.Mod] = _remainder
        try:
            return bool(evaluate(self._tree))
        except (TypeError, ArithmeticError, RecursionError, simpleeval.InvalidExpression) as error:
            remedy = "A text result needs int() or float() to be compared with a number."
            raise ValueError(f"{error}. {remedy * ('str' in str(error))}".strip()) from None
        except ValueError as error:
            # Python's own message quotes the value, which a `read` token must not see.
            if str(error).startswith(("invalid literal", "could not convert")):
                raise ValueError("int() or float() got text that is not such a number.") from None
            raise

    def _check(self, node: ast.AST) -> None:
        if not isinstance(node, _ALLOWED):
            shown = quoted(ast.unparse(node)) if isinstance(node, ast.expr) else "that operator"
            raise ValueError(f"cannot use {shown}. {_EXAMPLE}")
        children = list(ast.iter_child_nodes(node))
        if entry := _entry(node):
            self.reads[entry[0]].add(entry[1])
            children = []
        elif isinstance(node, ast.Call):
            if not (isinstance(node.func, ast.Name) and node.func.id in _FUNCTIONS):
                raise ValueError(f"can call only {', '.join(_FUNCTIONS)}.")
            children.remove(node.func)
        elif isinstance(node, ast.Name):
            self._check_name(node.id)
        elif isinstance(node, ast.Compare):
            _check_statuses([node.left, *node.comparators])
        for child in children:
            self._check(child)

    def _check_name(self, name: str) -> None:
        if name in _OF_A_COPY:
            self.reads_item = True
        elif name in _TABLES:
            raise ValueError(f'needs a name after {name}, as in {name}.NAME or {name}["my-name"].')
        elif name not in _CONSTANTS:
            remedy = 'Put text in quotes, and write a name with a dash like results["my-job"].'
            known = (*_TABLES, *_OF_A_COPY)
            raise ValueError(f"has the unknown name {quoted(name)}.{suggest(name, known, remedy)}")


@lru_cache(maxsize=256)
def read_condition(text: str) -> Condition:
    """Parse and check a condition. Raises ValueError, whose text follows the word `if`."""
    return Condition(text)


def _parsed(text: str) -> ast.expr:
    if len(text) > _LONGEST:
        raise ValueError(f"is past the limit of {_LONGEST:,} characters. Work it out in a job.")
    try:
        tree = ast.parse(f"({text}\n)", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        hints = {
            "&&": "and",
            "||": "or",
            "${": "results.JOB, with no ${...}",
            "!": "not",
            "=": "==",
        }
        plain = text.replace("!=", "").replace("==", "").replace("<=", "").replace(">=", "")
        hint = next(
            (f"For {k}, write {word}." for k, word in hints.items() if k in plain), _EXAMPLE
        )
        raise ValueError(f"is not an expression. {hint}") from None
    if sum(1 for _ in ast.walk(tree)) > _LONGEST / 4:
        raise ValueError("has too many parts. Work it out in a job.")
    return tree


def _entry(node: ast.AST) -> tuple[str, str] | None:
    """Return the table and the name if the node is like `results.x` or `results["x"]`."""
    match node:
        case ast.Attribute(ast.Name(table), name) if table in _TABLES:
            return table, name
        case ast.Subscript(ast.Name(table), ast.Constant(str(name))) if table in _TABLES:
            return table, name
    return None


def _check_statuses(operands: list[ast.expr]) -> None:
    """Refuse a comparison of a status with a word that it can never be."""
    if not any((entry := _entry(one)) and entry[0] == "status" for one in operands):
        return
    for node in (part for one in operands if not _entry(one) for part in ast.walk(one)):
        if isinstance(node, ast.Constant) and node.value not in STATUSES:
            raise ValueError(
                f"compares a status with {quoted(str(node.value))}, which it never is. "
                f"Use one of {', '.join(STATUSES)}."
            )


def _remainder(left: Any, right: Any) -> Any:
    if isinstance(left, str):  # Formatting could build a text of any size.
        raise TypeError("% is only for numbers")
    return operator.mod(left, right)
