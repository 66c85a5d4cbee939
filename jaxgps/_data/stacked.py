"""Refusing imputations that are stacked under a name which a real column may have too."""

import contextlib
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._data.subset import in_subset
from jaxgps._data.table import Table
from jaxgps._errors import InputError, warn

# Without case or punctuation.
_NUMBER = "(n|no|nr|num|number|id|idx|index|set)?"
_TELLING_NAMES = rf"imput\w*|(mi)?(imp|implicate|mi|mj|mice){_NUMBER}|mim{_NUMBER}"
_VAGUE_NAMES = rf"(mi)?(m|draw|dataset|copy){_NUMBER}"  # a month or a blood draw may have these
# Judgements: the share of rows that must recur, and by how many standard deviations beyond chance.
_LEAST_SHARE, _LEAST_SCORE = 0.05, 4
_LIKE_SIZES = 0.8  # the least ratio of two imputations' sizes, which a filter may have changed


def _is_among(names: str, name: Hashable) -> bool:
    return re.fullmatch(names, re.sub(r"[\W_]", "", str(name)).casefold()) is not None


def may_number_imputations(name: Hashable) -> bool:
    return _is_among(f"{_TELLING_NAMES}|{_VAGUE_NAMES}", name)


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


def refuse_stacked(table: Table, views: list[list[str]], given: dict[str, Any]) -> None:
    """Refuse rows that repeat across the values of a column that may number imputations.

    The `views` list the columns of the outcome formula, of both formulas, and of the table. Rows
    repeat if they do so in any of them. Where they may be repeated measures, this only warns.
    """
    subset, by = given.get("subset"), given.get("by")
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
        if not any(_recur(columns, one, other) for columns in others):
            continue
        message = (
            f"Rows repeat across the {len(parts):,} values of {name!r}, as stacked imputations "
            "do. Each counts as another person, so standard errors are too small. To pool them, "
            f"pass imputations={name!r}; if they are something else, imputations=False."
        )
        smaller, larger = sorted([one.sum(), other.sum()])
        may_be_visits = "cluster" in given or "id" in given or name in views[1]
        vague = may_be_visits and not _is_among(_TELLING_NAMES, name)
        if smaller >= _LIKE_SIZES * larger and not vague:
            raise InputError(message)
        warn(message)
