"""Doses that many rows share, such as zero, a detection limit or a top code.

A heap says much about one dose and nothing about the curve's shape elsewhere. So knots, nodes and
grids are placed among rows in which every heap has been thinned. The rules are ours.
"""

import numpy as np

# A heap has this share of the rows, and so many times the rows of any dose that is none. These and
# the next are judgements.
_LEAST_SHARE, _STANDING_OUT, _MOST_HEAPS = 0.03, 2.0, 3
_OTHER_DOSES, _OTHER_ROWS = 4, 30  # the fewest, distinct or not, that a density can describe
_LEAST_ROWS = 8  # of a heap
_THINNED = 0.25  # A thinned heap has at most this many rows for each row that is in no heap.


def find_heaps(doses: np.ndarray) -> np.ndarray:
    """Return the doses of the heaps, in increasing order."""
    values, counts = np.unique(doses, return_counts=True)
    if counts.max() < _LEAST_SHARE * len(doses):
        return values[:0]
    order = np.argsort(-counts, kind="stable")
    for count in range(min(_MOST_HEAPS, len(values) - _OTHER_DOSES), 0, -1):
        least, others = counts[order[count - 1]], counts[order[count:]]
        large = least >= max(_LEAST_SHARE * len(doses), _LEAST_ROWS)
        if large and least > _STANDING_OUT * others[0] and others.sum() >= _OTHER_ROWS:
            return np.sort(values[order[:count]])
    return values[:0]


def with_heaps_thinned(ordered: np.ndarray) -> np.ndarray | slice:
    """Return an index of these sorted doses that leaves out most rows of any large heap."""
    # A heap that needs thinning has over a tenth of the rows, and so shows among the percentiles.
    if np.diff(ordered[:: 1 + len(ordered) // 100]).all():
        return slice(None)
    heaps = find_heaps(ordered)
    starts, stops = np.searchsorted(ordered, heaps), np.searchsorted(ordered, heaps, "right")
    most = int(_THINNED * (len(ordered) - (stops - starts).sum()))
    if (stops - starts <= most).all():
        return slice(None)
    kept = np.ones(len(ordered), bool)
    for start, stop in zip(starts, stops, strict=True):
        kept[start + most : stop] = False
    return kept


def thinned_order(doses: np.ndarray) -> np.ndarray:
    """Return the rows in order of their doses, without most of those in any large heap."""
    order = np.argsort(doses)
    return order[with_heaps_thinned(doses[order])]
