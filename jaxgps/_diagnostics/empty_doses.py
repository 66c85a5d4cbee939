"""Where along the dose there are hardly any rows: empty tails, and gaps. The rules are ours."""

import numpy as np

from jaxgps._errors import ends_in_words
from jaxgps._numerics.heaps import with_heaps_thinned

Gaps = tuple[tuple[float, float], ...]
Extent = tuple[tuple[float, float], Gaps]  # a support's ends, and its gaps

# A tail holds √n over this many rows, and under this share. It is empty from so many interquartile
# ranges beyond the last of the other rows.
_TAIL_DIVISOR, _MOST_IN_TAIL, _REACH = 3.0, 0.01, 0.2
# A gap takes this share of the support, and is so many times as wide as so many rows beside it.
# Doses that double from level to level have no gaps by this, and those that treble do.
_LEAST_GAP, _WIDER, _ROWS_BESIDE = 0.05, 2.5, 10
_MARGIN = 0.05  # of a gap at each end, which counts as the dose beside it


def without_empty_tails(ordered: np.ndarray) -> tuple[float, float]:
    """The ends of these sorted doses."""
    ordered = ordered[with_heaps_thinned(ordered)]
    n = len(ordered)
    count = max(int(min(n**0.5 / _TAIL_DIVISOR, _MOST_IN_TAIL * n - 1)), 0)
    reach = _REACH * (ordered[3 * n // 4] - ordered[n // 4])
    low, high = np.clip([ordered[count] - reach, ordered[-1 - count] + reach], *ordered[[0, -1]])
    return float(low), float(high)


def gaps_within(ordered: np.ndarray, low: float, high: float) -> Gaps:
    """The stretches between `low` and `high` that have none of these sorted doses."""
    found, widths = [], np.diff(ordered)
    for i in np.flatnonzero(widths > _LEAST_GAP * (high - low)):
        start, end = ordered[i : i + 2]
        below = np.searchsorted(ordered, start) - _ROWS_BESIDE
        above = np.searchsorted(ordered, end, "right") + _ROWS_BESIDE - 1
        reaches = [start - ordered[below]] if below >= 0 else []
        reaches += [ordered[above] - end] if above < len(ordered) else []
        start, end = max(start + _MARGIN * widths[i], low), min(end - _MARGIN * widths[i], high)
        if start < end and widths[i] > _WIDER * min(reaches, default=np.inf):
            found.append((float(start), float(end)))
    return tuple(found)


def in_gaps(doses: np.ndarray, gaps: Gaps) -> np.ndarray:
    starts, ends = np.reshape(gaps, (-1, 2)).T
    return ((doses[:, None] > starts) & (doses[:, None] < ends)).any(1)


def gaps_in_words(gaps: Gaps) -> str:
    return " or ".join(" to ".join(ends_in_words(*gap)) for gap in gaps)


def support_in_words(ends: tuple[float, float], gaps: Gaps) -> str:
    missing = f", with no doses from {gaps_in_words(gaps)}" * bool(gaps)
    return "{:.4g} to {:.4g}".format(*ends) + missing
