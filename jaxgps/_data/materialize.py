"""Having formulaic compute terms, and saying plainly why it could not."""

import ast
import builtins
import re
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, ModelSpec
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxgps._data.dialect import as_term
from jaxgps._data.formulas import is_lookup, syntax_of
from jaxgps._errors import InputError, JaxgpsError, suggestion

# Endings for a function that a column would hide, and for a column read as yes or no.
_CALLED, _TRUTH = "__called", "__truth"

_INSTEAD = {
    "relevel": "Write C(g, levels=[...]), with the reference first.",
    "seq": "Write the numbers out, as in c(0, 10, 20).",
    "rcs": "Write ns(age, 3) for a restricted cubic spline with four knots.",
}


def _conditions(node: ast.AST) -> list[ast.expr]:
    """The operands of &, | or ~."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        return [node.left, node.right]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
        return [node.operand]
    return []


def _kind(operand: ast.AST) -> str:
    """Operands of two kinds show that a comparison has been cut in half."""
    called = getattr(operand, "func", None)
    tests = getattr(called, "attr", getattr(called, "id", "")).startswith(("is", "not", "between"))
    if isinstance(operand, ast.Compare) or _conditions(operand) or tests:
        return "condition"
    return "column" if isinstance(operand, ast.Name) else "number"


def _check_precedence(node: ast.AST, text: str) -> None:
    if isinstance(node, ast.BoolOp) or isinstance(getattr(node, "op", None), ast.Not):
        raise InputError(f"In {text!r}, write &, | and ~ for and, or and not: I((a > 0) & ~b).")
    if not isinstance(node, ast.Compare):
        return
    joined = [v for v in (node.left, *node.comparators) if isinstance(v, ast.BinOp)]
    if len(node.ops) > 1 or any(len(set(map(_kind, _conditions(j)))) > 1 for j in joined):
        raise InputError(
            f"In {text!r}, each comparison needs its own parentheses, since & and | bind more "
            "tightly in Python: write I((a > 0) & (b == 1))."
        )


def _runnable(factor: Factor, columns: Collection[str]) -> Factor:
    if is_lookup(factor):
        return factor
    tree, quoted = syntax_of(factor)
    before = ast.unparse(tree)
    for node in ast.walk(tree):
        _check_precedence(node, factor.expr)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            node.func.id += _CALLED * (node.func.id in columns)
        for operand in _conditions(node):
            if isinstance(operand, ast.Name):
                operand.id += _TRUTH
    if (after := ast.unparse(tree)) == before:
        return factor
    after = re.sub(rf"(_quoted\d+)({_TRUTH})?", lambda m: f"`{quoted[m[1]]}{m[2] or ''}`", after)
    return Factor(after, eval_method="python")


def runnable(term: Term, columns: Collection[str]) -> Term:
    """The term as formulaic must be given it. `as_written` takes its columns' names back."""
    return Term([_runnable(factor, columns) for factor in term.factors])


def as_written(name: object) -> str:
    return str(name).replace(_CALLED, "").replace(_TRUTH, "")


def _as_truth(values: pd.Series, name: str) -> pd.Series:
    if not values.isin([0, 1]).all():
        raise InputError(
            f"&, | and ~ need {name!r} to be 0 or 1, and it has other values. Write out the "
            f"condition, as in I(({as_term(name)} == 1) & (age > 50))."
        )
    return values == 1


def _explained(
    error: Exception, text: str, functions: dict[str, Callable[..., object]]
) -> InputError:
    cause = error.__cause__ or error
    if isinstance(cause, NameError) and cause.name:
        name = as_written(cause.name)
        known = [each for each in [*functions, *TRANSFORMS] if each not in ("np", "contr", "c")]
        cure = f"Write np.{name}." if callable(getattr(np, name, None)) else suggestion(name, known)
        cure = _INSTEAD.get(name, cure)
        return InputError(f"Cannot evaluate {text!r}: formulas have no function {name!r}. {cure}")
    term = re.match(r"Unable to evaluate factor `(.*)`\. \[", str(error))
    reason = re.sub(r"^\w+\(\) ", "it ", as_written(cause).split("\n")[0].rstrip("."))
    if isinstance(cause, AttributeError):
        reason = f"there is no method {cause.name!r} for such values"
    elif isinstance(cause, TypeError) and re.search(
        "Categorical|category|'str'|ufunc|operand", reason
    ):
        reason = "it does arithmetic on text or categories, or logic on numbers"
    return InputError(
        f"Cannot evaluate {as_written(term[1]) if term else text!r}: {reason}. Correct the term, "
        "or compute it as a column of the data."
    )


def _names_for(
    code: str, frame: dict[str, pd.Series], functions: dict[str, Callable[..., object]]
) -> tuple[dict[str, pd.Series], dict[str, Callable[..., object]]]:
    """The columns and the functions, with those that `runnable` has renamed."""
    frame = frame | {
        name + _TRUTH: _as_truth(values, name)
        for name, values in frame.items()
        if re.search(rf"(?<!\w){re.escape(name)}{_TRUTH}", code)
    }
    every = vars(builtins) | TRANSFORMS | functions
    return frame, functions | {name + _CALLED: every[name] for name in frame if name in every}


@np.errstate(all="ignore")
def value_of(
    factor: Factor, frame: dict[str, pd.Series], functions: dict[str, Callable[..., object]]
) -> np.ndarray | pd.Series:
    """What a factor's code gives, before it is coded as columns."""
    code = _runnable(factor, frame).expr
    frame, functions = _names_for(code, frame, functions)
    return stateful_eval(code, TRANSFORMS | functions | frame, None, None, None)


@np.errstate(all="ignore")
def materialize(
    recipe: ModelSpec,
    frame: dict[str, pd.Series],
    text: str,
    functions: dict[str, Callable[..., object]],
) -> ModelMatrix:
    """The columns of a `recipe` whose terms are `runnable`."""
    code = " ".join(factor.expr for term in recipe.formula for factor in term.factors)
    frame, context = _names_for(code, frame, functions)
    try:
        return recipe.get_model_matrix(pd.DataFrame(frame, copy=False), context=context)
    except Exception as error:
        if isinstance(error.__cause__, JaxgpsError):
            raise error.__cause__ from None
        raise _explained(error, text, functions) from error
