"""The outcome as numbers that its family can take."""

import numpy as np
import pandas as pd

from jaxgps._core.families import Family
from jaxgps._errors import InputError, listing, warn
from jaxgps._frames.design import evaluate
from jaxgps._frames.formulas import Terms, is_lookup
from jaxgps._frames.table import as_numbers, is_missing
from jaxgps._frames.usable_rows import needed_columns, only

_LARGEST_OFFSET = 35


def _single(side: Terms, columns: dict[str, pd.Series], yes_no: bool = False) -> np.ndarray:
    if len(side.factors) == 1 and is_lookup(side.factors[0]):
        return as_numbers(columns[side.variables[0]], yes_no)
    found = evaluate(side, columns).columns
    if len(found) != 1:
        raise InputError(f"{side.text!r} must give one column of numbers, not {len(found)}.")
    return next(iter(found.values()))


def _checked(side: Terms, columns: dict[str, pd.Series], family: Family) -> np.ndarray:
    y = _single(side, columns, yes_no=True)
    low, high = family.bounds
    if outside := int(((y < low) | (y > high)).sum()):
        levels, cure = np.unique(y), "Recode it, or choose another family."
        if high == 1 and len(levels) <= 5:
            event = levels[0] if levels[0] == 1 else levels[-1]
            cure = (
                f"Its values are {listing(float(v) if v % 1 else int(v) for v in levels)}: say "
                f"which is the event, as in 'I({side.text} == {event:g}) ~ ...'."
            )
        raise InputError(
            f"family={family.name!r} needs an outcome between {low} and {high}, but {side.text!r} "
            f"is outside that in {outside:,} rows. {cure}"
        )
    if np.ptp(y) == 0:
        raise InputError(f"The outcome {side.text!r} is constant, so there is nothing to explain.")
    return y


def lacking(side: Terms, columns: dict[str, pd.Series]) -> np.ndarray:
    """The rows in which these terms have no value."""
    columns = {name: columns[name] for name in side.variables}
    gaps = [is_missing(values) for values in needed_columns({"": side}, columns)]
    return np.any([np.zeros(len(columns[side.variables[0]]), bool), *gaps], axis=0)


def read_outcome(
    side: Terms, columns: dict[str, pd.Series], family: Family, dropout: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """With `dropout`, also which rows have one. The others get the mean as a placeholder."""
    if not dropout:
        return _checked(side, columns, family), None
    if (followed := ~lacking(side, columns)).all():
        warn(f"No row in use lacks {side.text!r}, so the model of dropout has nothing to do.")
        return _checked(side, columns, family), None
    if followed.sum() < 3:
        raise InputError(f"Only {followed.sum()} rows have {side.text!r}. Name another outcome.")
    known = _checked(side, {name: only(columns[name], followed) for name in side.variables}, family)
    y = np.full(len(followed), known.mean())
    y[followed] = known
    return y, followed.astype(float)


def read_offset(
    side: Terms | None,
    columns: dict[str, pd.Series],
    given: pd.Series | None,
    followed: np.ndarray | None,
) -> np.ndarray:
    """From terms, or else given values. A row without an outcome needs none."""
    wanted = np.ones(len(next(iter(columns.values()))), bool) if followed is None else followed > 0
    offset = np.zeros(len(wanted))
    if side is not None:
        offset[wanted] = _single(
            side, {name: only(columns[name], wanted) for name in side.variables}
        )
    else:
        offset[wanted] = as_numbers(only(given, wanted))
    if np.abs(offset).max() > _LARGEST_OFFSET:
        raise InputError(
            "The offset is too large to be a logarithm. Give the log of the time at risk, as in "
            "offset='log(days)'."
        )
    return offset
