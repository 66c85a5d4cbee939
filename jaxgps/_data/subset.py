"""Which rows are in the domain that `subset` describes."""

import ast
import functools
import operator
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._data.dialect import QUOTED
from jaxgps._data.formulas import Python, gaps_handled, quote_columns, syntax_of, variables_of
from jaxgps._data.table import Table, is_missing
from jaxgps._errors import InputError

_EXAMPLE = (
    """a condition such as "age >= 40 and sex == 'female'", or a True or False for each row"""
)
# As words they bind more loosely than comparisons, as in R, Stata and pandas' query.
_WORDS = {
    "&": " and ",
    "|": " or ",
    "!": " not ",
    "~": " not ",
    "%": " in ",
    "T": "True",
    "F": "False",
}


def condition_of(text: str, names: list[str]) -> Python:
    """The condition in Python, from R's, Stata's or pandas' spelling."""
    pattern = rf"{QUOTED}|(&&?|\|\|?|%in%|[!~](?!=)|\bTRUE\b|\bFALSE\b)"
    python = f"`{text}`" if text in names else quote_columns(text, names)
    python = re.sub(pattern, lambda found: _WORDS[found[1][0]] if found[1] else found[0], python)
    condition = Python(re.sub(r"\bin\s+c\(([^()]*)\)", r"in [\1]", python).strip())
    try:
        tree = syntax_of(condition)[0]
    except SyntaxError:
        raise InputError(f"Cannot read subset={text!r}. It must be {_EXAMPLE}.") from None
    if not any(isinstance(node, ast.Name) for node in ast.walk(tree)):
        raise InputError(f"subset={text!r} uses no column. It must be {_EXAMPLE}.")
    return condition


def _truth(values: pd.Series) -> pd.Series:
    """True, false or unknown."""
    known = values[~is_missing(values)]
    if not known.isin([0, 1]).all():
        odd = known[~known.isin([0, 1])].tolist()[0]
        raise InputError(f"subset must be {_EXAMPLE}, but has values such as {odd!r}.")
    return known.astype(bool).astype("boolean").reindex(values.index)


def _evaluated(table: Table, node: ast.expr, quoted: dict[str, str]) -> pd.Series:
    """In three-valued (Kleene) logic, as in R."""
    if isinstance(node, ast.BoolOp):
        join = operator.and_ if isinstance(node.op, ast.And) else operator.or_
        return functools.reduce(join, (_evaluated(table, each, quoted) for each in node.values))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        return ~_evaluated(table, node.operand, quoted)
    part = Python(re.sub(r"_quoted\d+", lambda found: f"`{quoted[found[0]]}`", ast.unparse(node)))
    columns = {name: table.column(name) for name in variables_of(part)}
    try:
        found = pd.DataFrame(columns).eval(
            part.expr, engine="python", local_dict={}, global_dict={}
        )
    except Exception as error:
        raise InputError(f"Cannot evaluate {part.expr!r} in subset: {error}.") from error
    if not isinstance(found, pd.Series):
        raise InputError(f"subset must be {_EXAMPLE}, but {part.expr!r} is not.")
    # A comparison with a missing value is unknown, though NumPy calls it false.
    for name in columns.keys() - gaps_handled(part):
        found = found.astype(object).mask(is_missing(columns[name]))
    return _truth(found)


def in_subset(table: Table, subset: Any) -> np.ndarray:
    """A row is outside it if the condition is false or unknown."""
    if isinstance(subset, str):
        tree, quoted = syntax_of(condition_of(subset, table.names))
        found = _evaluated(table, tree.body, quoted)
    else:
        found = _truth(table.column_or_values("subset", subset))
    inside = found.to_numpy(bool, na_value=False)
    if not inside.any():
        raise InputError("No row is in the subset. Check its spelling of the values.")
    return inside
