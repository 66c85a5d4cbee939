"""The covariates as a first table lists them: the variables, whatever terms were made of them."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from jaxgps._data.table import as_categories, is_missing

_MOST_LEVELS = 50  # of a category that is worth listing: a judgement
_LEVEL = r"(?:(?:C|factor)\(([^(),]+)(?:,[^:]*)?\)|([^():\[]+))\[(?:T\.)?(.*)\]"


def variable_and_level(column: str) -> tuple[str, str | None]:
    """From "C(region)[T.west]", "region" and "west". Any other column has no level."""
    if "]:" in column or not (found := re.fullmatch(_LEVEL, column)):
        return column, None
    return (found[1] or found[2]).strip("`"), found[3]


def not_in_design(
    variables: Iterable[str], design: Collection[str], columns: dict[str, pd.Series]
) -> dict[str, np.ndarray]:
    """The variables that the design holds only transformed, as in a spline; categories by level."""
    held, found = {variable_and_level(column)[0] for column in design}, {}
    for name in (name for name in variables if name not in held):
        if (values := columns[name]).dtype.kind in "biuf":
            found[name] = values.to_numpy(float, na_value=np.nan, copy=True)
            continue
        coded = as_categories(values[known := ~is_missing(values)]).array
        for code, level in enumerate(
            coded.categories if len(coded.categories) <= _MOST_LEVELS else ()
        ):
            found[f"{name}[{level}]"] = shares = np.full(len(values), np.nan)
            shares[known] = coded.codes == code
    return found
