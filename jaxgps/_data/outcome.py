"""Reading the response and any offset, which under dropout some rows lack."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from jaxgps._data.design import one_column
from jaxgps._data.formulas import Terms
from jaxgps._data.table import as_numbers, is_missing
from jaxgps._data.usable_rows import needed_columns, only
from jaxgps._errors import InputError, warn
from jaxgps._runtime.blocks import Tree

if TYPE_CHECKING:
    from jaxgps._outcomes.outcome import Outcome

_LARGEST_OFFSET = 35  # e³⁵ is 10¹⁵, which no time at risk is


def lacking(side: Terms, columns: dict[str, pd.Series]) -> np.ndarray:
    """The rows in which these terms have no value."""
    columns = {name: columns[name] for name in side.variables}
    gaps = [is_missing(values) for values in needed_columns({"": side}, columns)]
    return np.any([np.zeros(len(columns[side.variables[0]]), bool), *gaps], axis=0)


def read_outcome(
    side: Terms, columns: dict[str, pd.Series], outcome: Outcome, dropout: bool
) -> tuple[Outcome, Tree, np.ndarray | None]:
    """With its response; and under `dropout` who has one, while the others get a placeholder."""
    if dropout and (followed := ~lacking(side, columns)).all():
        warn(f"No row in use lacks {side.text!r}, so the model of dropout has nothing to do.")
    if not dropout or followed.all():
        return *outcome.read(side, columns), None
    if followed.sum() < 3:
        raise InputError(f"Only {followed.sum()} rows have {side.text!r}. Name another outcome.")
    outcome, known = outcome.read(
        side, {name: only(columns[name], followed) for name in side.variables}
    )

    def filled(values: np.ndarray, placeholder: np.ndarray) -> np.ndarray:
        whole = np.full((len(followed), *values.shape[1:]), placeholder, values.dtype)
        whole[followed] = values
        return whole

    return outcome, jax.tree.map(filled, known, outcome.placeholder(known)), followed.astype(float)


def read_offset(
    side: Terms | None,
    columns: dict[str, pd.Series],
    given: pd.Series | None,
    followed: np.ndarray | None,
) -> tuple[np.ndarray, bool]:
    """Return the offset, from terms or else given values, and whether every row has one.

    A row without an outcome needs none. If any of those lacks one, all of them get a placeholder.
    """

    def of(rows: np.ndarray) -> np.ndarray:
        values = np.zeros(len(rows))
        if side is None:
            values[rows] = as_numbers(only(given, rows))
        else:
            values[rows] = one_column(side, {v: only(columns[v], rows) for v in side.variables})
        return values

    everyone = np.ones(len(next(iter(columns.values()))), bool)
    offset, complete = of(everyone if followed is None else followed > 0), followed is None
    if not complete and not (is_missing(given) if side is None else lacking(side, columns)).any():
        with contextlib.suppress(InputError):  # as for the logarithm of no time at risk
            offset, complete = of(everyone), True
    if np.abs(offset).max() > _LARGEST_OFFSET:
        raise InputError(
            "The offset is too large to be a logarithm. Give the log of the time at risk, as in "
            "offset='log(days)'."
        )
    return offset, complete
