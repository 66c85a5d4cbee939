"""The subgroups that `by` names."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgps._data.formulas import Terms
from jaxgps._data.table import as_categories
from jaxgps._errors import InputError

_MOST_GROUPS = 50  # each is a fit of its own, and more suggest a continuous column; a judgement


def require_apart(by: Any, sides: dict[str, Terms], rows: int) -> None:
    """`by` must be one column, and neither the outcome nor the exposure."""
    if np.ndim(by) and len(by) != rows:
        raise InputError(
            "by must name one column, or hold a value for each row. To cross several columns, "
            "make one that combines them."
        )
    for role in ("outcome", "exposure"):
        if isinstance(by, str) and by in sides[role].variables[: 2 if role == "outcome" else None]:
            raise InputError(
                f"by={by!r} is the {role}. Subgroups must be fixed before the exposure."
            )
    if isinstance(by, str) and by in sides["curve"].variables:
        raise InputError(f"The curve varies with {by!r} already. Leave by out.")


def groups_of(values: pd.Series) -> pd.Categorical:
    found = as_categories(values).array
    if not 2 <= len(found.categories) <= _MOST_GROUPS:
        few = len(found.categories) < 2
        cure = "Leave it out." if few else "Cut it into a few, as with pandas.cut."
        raise InputError(
            f"by needs 2 to {_MOST_GROUPS} groups, and {values.name!r} makes "
            f"{len(found.categories):,} among the rows used. {cure}"
        )
    return found
