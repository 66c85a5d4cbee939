"""The outcome as numbers that its family can take."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxgps._data.design import one_column
from jaxgps._data.formulas import Surv, Terms
from jaxgps._data.table import as_numbers, is_missing
from jaxgps._data.usable_rows import needed_columns, only
from jaxgps._errors import InputError, listing, warn
from jaxgps._outcomes.categories.models import Categories
from jaxgps._outcomes.categories.reading import read_categories, telling_category
from jaxgps._outcomes.families import Family
from jaxgps._outcomes.survival.follow_up import early_events, read_follow_up

_LARGEST_OFFSET = 35


class Response(NamedTuple):
    """The outcome's part of `Rows`, and of the study."""

    family: Any
    y: np.ndarray
    full: Any = None
    levels: tuple[Any, ...] = ()
    followed: np.ndarray | None = None


def _numbers(side: Terms, columns: dict[str, pd.Series], family: Family) -> np.ndarray:
    y = one_column(side, columns, yes_no=True)
    low, high = (0, 1) if family.is_probability else family.bounds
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


def _checked(side: Terms, columns: dict[str, pd.Series], family: Any, dose: np.ndarray) -> Response:
    if isinstance(side, Surv):
        follow_up = read_follow_up(side, columns)
        return Response(family, early_events(follow_up), follow_up)
    if isinstance(family, Categories):
        codes, levels = read_categories(side, columns, family.ordered)
        summary = telling_category(codes, dose, family.ordered)
        return Response(dataclasses.replace(family, count=len(levels)), summary, codes, levels)
    return Response(family, _numbers(side, columns, family))


def lacking(side: Terms, columns: dict[str, pd.Series]) -> np.ndarray:
    """The rows in which these terms have no value."""
    columns = {name: columns[name] for name in side.variables}
    gaps = [is_missing(values) for values in needed_columns({"": side}, columns)]
    return np.any([np.zeros(len(columns[side.variables[0]]), bool), *gaps], axis=0)


def read_outcome(
    side: Terms, columns: dict[str, pd.Series], family: Any, dose: np.ndarray, dropout: bool
) -> Response:
    """With `dropout`, rows without one get a placeholder."""
    if not dropout:
        return _checked(side, columns, family, dose)
    if (followed := ~lacking(side, columns)).all():
        warn(f"No row in use lacks {side.text!r}, so the model of dropout has nothing to do.")
        return _checked(side, columns, family, dose)
    if followed.sum() < 3:
        raise InputError(f"Only {followed.sum()} rows have {side.text!r}. Name another outcome.")
    some = {name: only(columns[name], followed) for name in side.variables}
    known = _checked(side, some, family, dose[followed])
    source = np.where(followed, np.cumsum(followed) - 1, 0)
    return known._replace(
        y=np.where(followed, known.y[source], known.y.mean()),
        full=jax.tree.map(lambda values: values[source], known.full),
        followed=followed.astype(float),
    )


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
        offset[wanted] = one_column(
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
