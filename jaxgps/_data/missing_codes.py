"""Finding codes for missing values, such as 999, that would pass for measurements.

A value at either end of a column is suspect if a wide gap parts it from the rest, and it either
looks like a code or is repeated. A suspect that real data could well hold gets a warning, and the
others are refused. The rules are our own, and their thresholds are judgements.
"""

import re

import numpy as np
import pandas as pd

from jaxgps._data.allowed import CODES
from jaxgps._data.formulas import Surv, Terms, category_column, variables_of
from jaxgps._errors import InputError, warn

_CODE = re.compile(r"-?(9+[5-9]?|9+\.9*[7-9]|([5-8])\2+|[78])|-[1-9]|-(1)\3+")
_OFTEN_REAL = (7, 8, -1, -2, -3)  # codes that need the wider gap
_SENTINEL = re.compile(r"-?(1000+|1e\+\d+|3276[78]|65535|214748364[78])")  # limits of storage
_PLACE = re.compile(
    r"(^|[\W_])(district|county|state|region|site|ward|cent(er|re)|school|area|id)(id|no)?([\W_]|$)",
    re.IGNORECASE,
)
_MOST_CODES = 4  # at one end
_NEAR, _FAR = 0.5, 3.0  # gaps to the other values, in multiples of their range
_REPEATED = 3  # rows
_SMALL_NEGATIVE = 5  # a negative code is at most the range of the other values over this
# How far a count may lie from a smooth tail's, in logs: beyond chance, and in all.
_TAIL_SLACK, _MOST_TAIL_SLACK = 0.4, 1.1
_CONTINUOUS, _ROWS_READ = 10, 10_000  # a measurement has so many values in its first rows
_STEEP = 3  # standard deviations by which two counts must differ to show a heap
_LEAST_LONE_CODE = 99  # smaller values in a row or two may be the end of a long tail
_NUMBERED = 30  # a column that holds every number from one to at least this may number things
_WIDER = 4  # a near code's gap over any other, which a skewed column or a series of doses lacks
_SPARSE_ROWS, _SPARSE_GAP = 10, 6  # a few negative values this near the rest may be their tail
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


def _exceeds(count: np.ndarray, other: np.ndarray) -> np.ndarray:
    return count - other > _STEEP * np.sqrt(count + other)


def _runs_below_zero(values: np.ndarray) -> bool:
    """Whether whole numbers step down through zero with no heap below it, as a score's tail may."""
    levels, counts = np.unique(values[values <= 1], return_counts=True)
    # A tail may skip a value, and more where it is sparse or beyond its last repeated one.
    step = _SPARSE_GAP if counts[levels < 0].max() < _SPARSE_ROWS else 2
    steps = np.diff(levels[np.argmax(counts >= _REPEATED) :])
    if (values % 1).any() or levels[-1] < 0 or steps.max(initial=0) > step:
        return False
    heaped = _exceeds(counts[:-1], counts[1:]) & (levels[:-1] < 0)
    heaped[:1] &= (levels < 0).sum() < 3  # the floor of a scale holds the rest of its tail
    return not heaped.any()


def _is_tail_of_score(values: np.ndarray) -> bool:
    """Whether the negative values continue a fall in the counts that starts above zero."""
    low, next_up = (np.isin(values, pair).sum() for pair in ((0, 1), (2, 3)))
    # Many rows at −1, with none below, end too abruptly for a tail.
    tapers = values.min() < -1 or np.sum(values == -1) < _SPARSE_ROWS
    return bool(tapers and not _exceeds(low, next_up)) and _runs_below_zero(values)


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
            negative = negative and max(counts.values()) >= _REPEATED
            negative = negative and not (_continues_tail(values, top) or _is_tail_of_score(-values))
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


def _numbers_places(name: str, rest: np.ndarray, codes: dict[float, int]) -> bool:
    """Whether the column numbers places, and keeps its last two-digit numbers for special ones."""
    is_numbering = len(np.unique(rest)) >= _CONTINUOUS and not (rest % 1).any()
    return bool(_PLACE.search(name)) and is_numbering and all(0 < code < 100 for code in codes)


def _beyond_doubt(values: np.ndarray, codes: dict[float, int]) -> bool:
    """Whether some suspect value is a code in any likely reading of the column."""
    levels, rows = np.unique(values[~np.isin(values, list(codes))]), sum(codes.values())

    def is_plain(code: float) -> bool:
        gap = max(code - levels[-1], levels[0] - code)
        if gap >= _FAR * np.ptp(levels):
            return rows >= _REPEATED or abs(code) >= _LEAST_LONE_CODE
        if code < 0 <= levels[0]:
            in_sparse_tail = rows < _SPARSE_ROWS and gap <= _SPARSE_GAP
            return rows >= _REPEATED and not (in_sparse_tail or _runs_below_zero(values))
        # Things that are numbered from one often keep the nineties for special cases.
        numbered = len(levels) >= _NUMBERED and np.array_equal(levels, 1 + np.arange(len(levels)))
        return rows >= _REPEATED and gap >= _WIDER * np.diff(levels).max() and not numbered

    # Any other heap may be one outlying county's value, which each of its people repeats.
    return any(is_plain(v) for v in codes if _is_code(v) or _SENTINEL.fullmatch(f"{v:.15g}"))


@np.errstate(all="ignore")
def refuse_codes(sides: dict[str, Terms], columns: dict[str, pd.Series]) -> None:
    """Refuse codes in the columns that the formulas use as numbers, and warn of doubtful ones."""
    statuses = sides["outcome"].parts[1].variables if isinstance(sides["outcome"], Surv) else ()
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
        if _numbers_places(name, rest, codes):
            continue
        message = (
            f"{name!r} is {' or '.join(f'{code:.7g}' for code in shown)} in "
            f"{sum(codes.values()):,} rows, far from its other values ({rest.min():.4g} to "
            f"{rest.max():.4g}). If that is a code for missing, it distorts the estimates: replace "
            f"it with NaN, or for a file pass na={ ({name: [_plain(code) for code in shown]})!r}. "
            f"If it is a real value, pass allow={CODES!r}."
        )
        # The values of a status, or of a column that is only tested for equality, are labels.
        is_label = name in statuses or all(re.search(r"[=!]=|isin\(", use) for use in uses)
        if not is_label and _beyond_doubt(values, codes):
            raise InputError(message)
        warn(message)


def _plain(code: float) -> float:
    return float(f"{code:.7g}") if code % 1 else int(code)
