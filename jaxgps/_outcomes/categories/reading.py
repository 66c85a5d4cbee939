"""Reading an outcome that falls in categories."""

import ast
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from jaxgps._data.design import one_column
from jaxgps._data.formulas import Terms, is_lookup, syntax_of
from jaxgps._data.table import as_categories
from jaxgps._errors import InputError, listing, warn

MOST_CATEGORIES = 30


def _wrapped(factor: Factor) -> tuple[bool, list[Hashable] | None]:
    """Whether it is a column, bare or in C(); and the levels that are listed there."""
    if is_lookup(factor):
        return True, None
    call: Any = syntax_of(factor)[0].body
    while getattr(getattr(call, "func", None), "id", None) == "I":
        call = call.args[0]
    if getattr(getattr(call, "func", None), "id", None) != "C" or not isinstance(
        call.args[0], ast.Name
    ):
        return False, None
    listed = [*call.args[1:], *(each.value for each in call.keywords if each.arg == "levels")]
    if not listed:
        return True, None
    try:
        items = listed[0].args if isinstance(listed[0], ast.Call) else listed[0].elts
        return True, list(dict.fromkeys(map(ast.literal_eval, items)))
    except (AttributeError, ValueError, TypeError):
        raise InputError(
            "Write the outcome's levels out, as in C(y, levels=['low', 'middle', 'high'])."
        ) from None


def _in_listed_order(values: pd.Series, listed: list[Hashable]) -> pd.Series:
    if others := [each for each in values.unique().tolist() if each not in listed]:
        raise InputError(
            f"{values.name!r} has the values {listing(others)}, which are not among its levels. "
            "List them too, or mark them missing."
        )
    codes = values.astype(object).map({level: j for j, level in enumerate(listed)})
    return pd.Series(pd.Categorical.from_codes(codes, listed, ordered=True), name=values.name)


def read_categories(
    side: Terms, columns: dict[str, pd.Series], ordered: bool
) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """Each row's code, and the categories in order."""
    plain, listed = _wrapped(side.factors[0])
    values = columns[side.variables[0]] if plain else pd.Series(one_column(side, columns))
    values, name = values if listed is None else _in_listed_order(values, listed), side.variables[0]
    coded = isinstance(values.dtype, pd.CategoricalDtype)
    in_order, found = coded and values.cat.ordered, as_categories(values)
    levels = found.cat.categories.tolist()
    if not 2 <= len(levels) <= MOST_CATEGORIES:
        raise InputError(
            f"The outcome needs 2 to {MOST_CATEGORIES} categories, and {side.text!r} has "
            f"{len(levels):,}." + " Merge some, or choose another family." * (len(levels) > 1)
        )
    if ordered and not in_order:
        if not all(isinstance(level, int | float) for level in levels):
            raise InputError(
                f"{name!r} holds the labels {listing(levels)}, whose order is not known. Make it "
                f"an ordered categorical, or list them from lowest to highest, as in C({name}, "
                "levels=['low', 'high']) ~ ...; or use family='multinomial'."
            )
        found = found.cat.reorder_categories(levels := sorted(levels))
    if coded and (
        unused := [each for each in values.cat.categories.tolist() if each not in levels]
    ):
        warn(f"No row in use has {listing(unused)} for {name!r}, so it has no curve.")
    whole = all(isinstance(level, float) and level % 1 == 0 for level in levels)
    return found.cat.codes.to_numpy(np.int32), tuple(map(int, levels) if whole else levels)
