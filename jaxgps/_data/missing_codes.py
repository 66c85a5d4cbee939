"""Finding codes for missing values, such as 999, that would pass for measurements.

A value at either end of a column is suspect if a wide gap parts it from the rest, and it either
looks like a code or is repeated. The rule is our own, and its thresholds are judgements.
"""

import re

import numpy as np
import pandas as pd

from jaxgps._data.formulas import Terms, category_column, variables_of
from jaxgps._errors import warn

_CODE = re.compile(r"-?(9+[5-9]?|9+\.9*[7-9]|([5-8])\2+|[78])|-[1-9]|-(1)\3+")
_OFTEN_REAL = (7, 8, -1, -2, -3)  # codes that need the wider gap
_MOST_CODES = 4  # at one end
_NEAR, _FAR = 0.5, 3.0  # gaps to the other values, in multiples of their range
_REPEATED = 3  # rows
_SMALL_NEGATIVE = 5  # a negative code is at most the range of the other values over this
# How far a count may lie from a smooth tail's, in logs: beyond chance, and in all.
_TAIL_SLACK, _MOST_TAIL_SLACK = 0.4, 1.1
_CONTINUOUS, _ROWS_READ = 10, 10_000  # a measurement has so many values in its first rows
_ROWS_SAMPLED = 200  # for the quick test


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.7g}") or _CODE.fullmatch(f"{value:.15g}"))


def _continues_tail(values: np.ndarray, first_code: float) -> bool:
    """Whether the top of a rounded scale runs on into this value, about as its counts foretell."""
    levels, counts = np.unique(values[values <= first_code], return_counts=True)
    if len(levels) < 4 or np.ptp(np.diff(levels[-4:])) > 1e-9:
        return False
    third, second, last, observed = np.log(counts[-4:])
    # The log counts of a bell-shaped distribution lie near a parabola.
    foretold = 3 * last - 3 * second + third
    chance = np.sqrt([1, 9, 9, 1] @ (1 / counts[-4:]))
    return bool(abs(observed - foretold) < min(_TAIL_SLACK + 2 * chance, _MOST_TAIL_SLACK))


def _at_top(values: np.ndarray, sign: int, zero_is_real: bool) -> dict[float, int]:
    """The suspect values at one end, with their counts. `values` have been multiplied by `sign`."""
    counts: dict[float, int] = {}
    found: dict[float, int] = {}
    rest, low = values, values.min()
    for _ in range(_MOST_CODES):
        top = rest.max()
        below = rest < top
        counts[sign * top + 0.0] = len(rest) - int(below.sum())
        coded, count = all(map(_is_code, counts)), sum(counts.values())
        repeated = min(counts.values()) >= _REPEATED and count < len(values) / 2
        if not (coded or repeated) or (top == 0 and zero_is_real) or top == low:
            break
        rest = rest[below]
        gap, span = top - rest.max(), rest.max() - low
        if span == 0:
            break
        if coded:
            # A negative code stands out from values that are never negative, however near.
            negative = sign < 0 and rest.max() <= 0 < top and span >= _SMALL_NEGATIVE * top
            negative = negative and count >= _REPEATED and not _continues_tail(values, top)
            near = _NEAR if sign * top not in _OFTEN_REAL else _FAR
            suspect = negative or gap >= span * (near if count > 1 else _FAR)
        else:
            suspect = gap >= _FAR * span and len(np.unique(rest[:_ROWS_READ])) >= _CONTINUOUS
        found = dict(counts) if suspect else found
    return found


def _plainly_clean(values: np.ndarray) -> bool:
    """Whether neither extreme is a code, and a few rows show that no gap is wide."""
    low, high = values.min(), values.max()
    some = np.unique(values[:: len(values) // _ROWS_SAMPLED + 1])
    margin = (high - low) / (1 + _FAR)
    beyond = min((some > low + margin).sum(), (some < high - margin).sum())
    return beyond > _MOST_CODES and not (_is_code(low) or _is_code(high))


@np.errstate(all="ignore")
def warn_of_codes(sides: dict[str, Terms], columns: dict[str, pd.Series]) -> None:
    factors = [factor for side in sides.values() for factor in side.factors]
    ends = {*sides["exposure"].variables, *sides["outcome"].variables}
    for name, column in columns.items():
        uses = [f.expr for f in factors if name in variables_of(f) and name != category_column(f)]
        if not uses or column.dtype.kind not in "iuf":
            continue
        plain = isinstance(column.dtype, np.dtype)
        values = np.asarray(column, float) if plain else column.to_numpy(float, na_value=np.nan)
        if _plainly_clean(values):
            continue
        if not (finite := np.isfinite(values)).all():
            values = values[finite]
        if not len(values):
            continue
        codes = _at_top(values, 1, name in ends) | _at_top(-values, -1, name in ends)
        # A formula that mentions a code deals with it.
        written = set(re.findall(r"\d+\.?\d*", " ".join(uses)))
        if not codes or any(f"{abs(code):.7g}" in written for code in codes):
            continue
        rest, shown = values[~np.isin(values, list(codes))], sorted(codes)
        warn(
            f"{name!r} is {' or '.join(f'{code:.7g}' for code in shown)} in "
            f"{sum(codes.values()):,} rows, far from its other values ({rest.min():.4g} to "
            f"{rest.max():.4g}). If that is a code for missing, it distorts the estimates: replace "
            f"it with NaN, or for a file pass na={ ({name: [_plain(code) for code in shown]})!r}."
        )


def _plain(code: float) -> float:
    return float(f"{code:.7g}") if code % 1 else int(code)
