"""R's `cut`, which parts a number into bands and remembers them."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms

from jaxgps._errors import InputError, listing

_MARGIN = 0.001  # of the range, by which R moves out the ends of equal bands
_MOST_DIGITS = 17  # which tell any two floats apart


def _breaks(x: np.ndarray, given: Any) -> np.ndarray:
    if np.size(given) > 1:
        breaks = np.sort(np.asarray(given, np.float64))
    elif (count := np.ravel(given)[0]) >= 2 and count % 1 == 0:
        breaks = np.linspace(np.nanmin(x), np.nanmax(x), int(count) + 1)
        breaks[[0, -1]] += _MARGIN * np.ptp(breaks) * np.array([-1, 1])
    else:
        raise InputError(
            f"cut() needs a number of bands or all their ends, not {given!r}. Write cut(age, 4) or "
            "cut(age, [0, 50, np.inf])."
        )
    if not (breaks[1:] > breaks[:-1]).all():
        raise InputError(f"The breaks of cut(), {listing(breaks.tolist())}, must all differ.")
    return breaks


def _intervals(breaks: np.ndarray, right: bool, include_lowest: bool, digits: int) -> list[str]:
    for shown in range(min(digits, _MOST_DIGITS), _MOST_DIGITS + 1):
        if len(set(ends := [f"{each:.{shown}g}" for each in breaks])) == len(breaks):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(ends)]
    if include_lowest:
        outermost = 0 if right else -1
        names[outermost] = f"[{names[outermost][1:-1]}]"
    return names


@transforms.stateful_transform
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 6,
    *,
    _state: dict[str, list[float]],
) -> pd.Series:
    """The data must lie in the bands. A later value outside those that they fill has none."""
    values, learning = np.asarray(x, np.float64), "breaks" not in _state
    breaks = _breaks(values, breaks) if learning else np.array(_state["breaks"])
    band = np.searchsorted(breaks, values, "left" if right else "right")  # from 1
    if include_lowest:
        band[values == breaks[0 if right else -1]] = 1 if right else len(breaks) - 1
    names = _intervals(breaks, right, include_lowest, dig_lab)
    if learning:
        if len(outside := values[(band == 0) | (band == len(breaks))]):
            at_an_end = np.isin(outside, breaks).all()
            raise InputError(
                f"cut({getattr(x, 'name', None) or '...'}) leaves {len(outside):,} rows outside "
                f"its bands, {names[0]} to {names[-1]}, with values such as {outside[0]:g}. "
                + ("Add include_lowest=True." if at_an_end else "Widen the ends, as to np.inf.")
            )
        _state.update(breaks=breaks.tolist(), filled=np.unique(band).tolist())
    filled, index = pd.Index(_state["filled"]), getattr(x, "index", None)
    if labels is False:
        return pd.Series(np.where(np.isin(band, filled), band, np.nan), index)
    if labels is not None:
        labels = list(labels) if np.iterable(labels) else []
        if not len(labels) == len(set(labels)) == len(names):
            raise InputError(f"cut() makes {len(names)} bands. Give each a label of its own.")
        names = list(labels)
    levels = [names[each - 1] for each in filled]
    return pd.Series(pd.Categorical.from_codes(filled.get_indexer(band), levels), index)
