"""Noticing imputations that are stacked under a name which a real column may have too."""

import contextlib
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._data.subset import in_subset
from jaxgps._data.table import Table
from jaxgps._errors import warn

# Without case or punctuation.
_NAMES = r"imput\w*|(mi)?(imp|implicate|mi|mj|m|draw)(n|no|nr|num|number|id|idx|index|set)?"
# Judgements: the share of rows that must recur, and by how many standard deviations beyond chance.
_LEAST_SHARE, _LEAST_SCORE = 0.05, 4


def may_number_imputations(name: Hashable) -> bool:
    return re.fullmatch(_NAMES, re.sub(r"[\W_]", "", str(name)).casefold()) is not None


def _recur(columns: list[pd.Series], one: np.ndarray, other: np.ndarray) -> bool:
    """Whether equal rows pair up across the two parts more often than within them."""
    both, codes = one | other, np.zeros((one | other).sum(), int)
    for values in columns:
        with contextlib.suppress(TypeError):  # cells such as lists, which cannot be compared
            own, levels = pd.factorize(values[both], use_na_sentinel=False)
            codes = pd.factorize(codes * len(levels) + own)[0]
    a, b = (np.bincount(codes[part[both]], minlength=codes.max() + 1) for part in (one, other))
    ratio = a.sum() / b.sum()
    by_chance = (a @ (a - 1) / ratio + b @ (b - 1) * ratio) / 2
    noise = np.sqrt(1 + 2 * by_chance)
    return a @ b - by_chance > max(_LEAST_SHARE * min(a.sum(), b.sum()), _LEAST_SCORE * noise)


def warn_if_stacked(table: Table, views: list[list[str]], subset: Any, by: Any) -> None:
    """Rows repeat if they do so in the columns of any one of the `views`. The last has all."""
    for name in filter(may_number_imputations, views[-1]):
        if isinstance(by, str) and by == name:
            continue
        try:
            codes = pd.factorize(table.column(name), sort=True)[0]
        except TypeError:
            continue
        if subset is not None:
            codes = np.where(in_subset(table, subset), codes, -1)
        if len(parts := np.unique(codes[codes >= 0])) < 2:
            continue
        # The last two, since the first may be the data as observed.
        one, other = codes == parts[-1], codes == parts[-2]
        others = ([table.column(each) for each in view if each != name] for view in views)
        if any(_recur(columns, one, other) for columns in others):
            warn(
                f"Rows repeat across the {len(parts):,} values of {name!r}, as stacked imputations "
                "do. Each counts as another person, so standard errors are too small. To pool "
                f"them, pass imputations={name!r}; if they are something else, imputations=False."
            )
            return
