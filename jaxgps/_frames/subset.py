"""Which rows are in the domain that `subset` describes."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._errors import InputError
from jaxgps._frames.dialect import QUOTED
from jaxgps._frames.formulas import Python, gaps_handled, quote_columns, syntax_of, variables_of
from jaxgps._frames.table import Table, is_missing

_EXAMPLE = (
    """a condition such as "age >= 40 and sex == 'female'", or a True or False for each row"""
)
_FROM_R = {"&&": "&", "||": "|", "%in%": " in ", "!": "~", "TRUE": "True", "FALSE": "False"}


def condition_of(text: str, names: list[Any]) -> Python:
    pattern = rf"{QUOTED}|(&&|\|\||%in%|!(?!=)|\bTRUE\b|\bFALSE\b)"
    text = f"`{text}`" if text in names else quote_columns(text, names)
    text = re.sub(pattern, lambda found: _FROM_R[found[1]] if found[1] else found[0], text)
    condition = Python(re.sub(r"\bin\s+c\(([^()]*)\)", r"in [\1]", text).strip())
    try:
        tree = syntax_of(condition)[0]
    except SyntaxError:
        raise InputError(f"Cannot read subset={text!r}. It must be {_EXAMPLE}.") from None
    if not any(isinstance(node, ast.Name) for node in ast.walk(tree)):
        raise InputError(f"subset={text!r} uses no column. It must be {_EXAMPLE}.")
    return condition


def _evaluated(table: Table, text: str) -> pd.Series:
    condition = condition_of(text, table.names)
    columns = {name: table.column(name) for name in variables_of(condition)}
    try:
        # pandas gives & and | the precedence that they have in R and Stata.
        found = pd.DataFrame(columns).eval(
            condition.expr, engine="python", local_dict={}, global_dict={}
        )
    except Exception as error:
        raise InputError(
            f"Cannot evaluate subset={text!r}: {error}. It must be {_EXAMPLE}."
        ) from error
    if not isinstance(found, pd.Series):
        raise InputError(f"subset={text!r} must be {_EXAMPLE}.")
    # A comparison with a missing value is unknown, though NumPy calls it false.
    for name in columns.keys() - gaps_handled(condition):
        found = found.astype(object).mask(is_missing(columns[name]))
    return found


def in_subset(table: Table, subset: Any) -> np.ndarray:
    """A row is outside it if the condition is false or unknown."""
    if isinstance(subset, str):
        found = _evaluated(table, subset)
    else:
        found = table.column_or_values("subset", subset)
    known = found[~is_missing(found)]
    if not known.isin([0, 1]).all():
        raise InputError(f"subset must be {_EXAMPLE}, but has values such as {known.max()!r}.")
    inside = np.zeros(len(found), bool)
    inside[known.index] = known.to_numpy(bool)
    if not inside.any():
        raise InputError("No row is in the subset. Check its spelling of the values.")
    return inside
