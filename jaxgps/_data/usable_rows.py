"""Which rows an analysis can use."""

import numpy as np
import pandas as pd

from jaxgps._data.counts import people_in
from jaxgps._data.design import still_missing
from jaxgps._data.formulas import Terms, gaps_handled, variables_of
from jaxgps._data.sampling import non_negative
from jaxgps._data.table import is_missing
from jaxgps._errors import InputError, one_of


def needed_columns(sides: dict[str, Terms], columns: dict[str, pd.Series]) -> list[pd.Series]:
    """Series whose missing values rule a row out.

    A column that every term tests or fills in is not one. What such a term makes of it is.
    """
    factors = [factor for side in sides.values() for factor in side.factors]
    unhandled = {name for f in factors for name in set(variables_of(f)) - gaps_handled(f)}
    needed = [values for name, values in columns.items() if name in unhandled]
    handled = {name for f in factors for name in variables_of(f)} - unhandled
    incomplete = {name for name in handled if is_missing(columns[name]).any()}
    if not incomplete:
        return needed
    complete = np.ones(len(columns[next(iter(incomplete))]), bool)
    for values in needed:
        complete &= ~is_missing(values)
    for side in sides.values() if complete.any() else ():
        for term in side.terms:
            alone = Terms(str(term), (term,))
            if incomplete & set(alone.variables):
                some = {name: only(columns[name], complete) for name in alone.variables}
                values = np.zeros(len(complete))
                values[complete] = np.where(still_missing(alone, some), np.nan, 0)
                needed.append(pd.Series(values, name=alone.text))
    return needed


def usable_rows(
    columns: list[pd.Series],
    given: dict[str, pd.Series],
    missing: str | None,
    inside: np.ndarray,
    member: np.ndarray,
    counts: np.ndarray | None,
) -> tuple[np.ndarray, dict[str, int], dict[str, int]]:
    """The rows to keep, how many go for each reason, and each column's missing values.

    `inside` marks the rows in the subset, and `member` those in the subgroup being fitted.
    """
    one_of("missing", "drop" if missing is None else missing, ("drop", "raise"))
    outside, inside = ~inside & member, inside & member  # other subgroups are not left out
    present = inside.copy() if counts is None else inside & (counts > 0)
    if "sample_weights" in given:
        known = ~is_missing(given["sample_weights"])
        present[known] &= non_negative(given["sample_weights"][known]) > 0
    keep, gaps = present.copy(), {}
    for values in columns:
        absent = is_missing(values)
        if absent.any() and (count := people_in(absent & present, counts)):
            gaps[values.name] = count
            keep &= ~absent
    listed = ", ".join(f"{name!r} ({count:,} rows)" for name, count in gaps.items())
    if gaps and missing == "raise":
        raise InputError(f"Values are missing in {listed}. Fill them in, or use missing='drop'.")
    if gaps and not keep.any():
        raise InputError(f"No row is complete: values are missing in {listed}. Use other columns.")
    dropped = {
        "being outside the subset": people_in(outside, counts),
        "missing values": people_in(present & ~keep, counts),
        "zero weight": people_in(inside & ~present, counts),
    }
    return keep, {reason: count for reason, count in dropped.items() if count}, gaps


def only(values: pd.Series, keep: np.ndarray) -> pd.Series:
    """The rows marked or listed, indexed by position again."""
    return pd.Series(values.array[keep], name=values.name, dtype=values.dtype, copy=False)
