"""Frequency weights: rows that each count for several people.

Knots, the search for terms and the diagnostics read rows one by one. So a row is shared out among
stand-ins, in proportion to its count, up to a fixed number in all. Each stand-in then counts for
its part in the estimating equations and their variance, so time and memory stop growing there.
"""

import numpy as np
import pandas as pd

from jaxgps._data.table import as_numbers
from jaxgps._errors import InputError

MOST_STAND_INS = 2**16  # in a subgroup, beyond one a row: more than any search for terms reads
_MOST_PEOPLE = 1e15  # which double precision still counts exactly


def whole_counts(values: pd.Series) -> np.ndarray:
    counts = as_numbers(values)
    if len(odd := counts[(counts < 0) | (counts % 1 != 0)]):
        cure = "Correct those." if odd.min() < 0 else "A survey's weights go in sample_weights."
        raise InputError(
            f"The counts {values.name!r} must be whole numbers from 0 up, but {len(odd):,} rows "
            f"have values such as {odd.min():g}. {cure}"
        )
    if len(counts) and not 0 < counts.sum() <= _MOST_PEOPLE:
        raise InputError(
            f"The counts {values.name!r} add up to {counts.sum():g}. Name another column."
        )
    return counts


def people_in(rows: np.ndarray, counts: np.ndarray | None) -> int:
    """In the rows marked, given any frequency weights."""
    return int(rows.sum() if counts is None else counts @ rows)


def stand_ins(counts: np.ndarray, groups: pd.Series | None) -> np.ndarray:
    """How many each row gets. That depends on the row's own subgroup alone."""
    codes = np.zeros(len(counts), int) if groups is None else pd.factorize(groups)[0]
    share = np.minimum(MOST_STAND_INS / np.bincount(codes, counts), 1)[codes]
    return np.maximum(np.round(counts * share), 1).astype(int)


def shared_out(counts: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each stand-in's whole count, and whether it is its row's first."""
    place = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    each, left = (np.repeat(v, parts) for v in np.divmod(counts, parts))
    return each + (place < left), place == 0
