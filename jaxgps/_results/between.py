"""Contrasts between the curves of two subgroups."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgps._inference.curve import DOSES_AT_ONCE, Curve
from jaxgps._outcomes.families import BINOMIAL, POISSON, Family
from jaxgps._results import readings
from jaxgps._results.readings import Linked


def _correlation(pair: Any, doses: np.ndarray, link: Family, weights: np.ndarray) -> np.ndarray:
    found = []
    for some in np.array_split(doses, -(-doses.size // DOSES_AT_ONCE)):
        a, b = (readings.linked_root(each.means(some), link, weights, each.shift) for each in pair)
        sizes = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
        found.append((a * b).sum(1) / np.where(sizes > 0, sizes, 1))
    return np.concatenate(found)


def between(
    pair: list[Curve],
    by_unit: list[Curve] | None,
    doses: Any,
    reference: Any,
    scale: str,
    alpha: float,
) -> pd.DataFrame:
    """`by_unit` has the same two curves, rooted in the units that they share."""
    link = readings.link_of(pair[0], scale)
    for curve in pair:
        if reference is None:
            at, weights = readings.checked_doses(curve, doses)[:, None], np.ones(1)
        else:
            at, weights = readings.paired(curve, doses, reference), np.array([1.0, -1.0])
    parts = []
    for m, both in enumerate(zip(*(curve.parts for curve in pair), strict=True)):
        a, b = (readings.read_part(each, at, link, weights, None) for each in both)
        tied = (
            0.0
            if by_unit is None
            else _correlation([v.parts[m] for v in by_unit], at, link, weights)
        )
        variance = a.error**2 + b.error**2 - 2 * tied * a.error * b.error
        parts.append(Linked(a.centre - b.centre, np.sqrt(variance.clip(0)), a.percentiles))
    weaker = min(pair, key=lambda curve: curve.df)
    found = readings.reported(weaker, parts, POISSON if link is BINOMIAL else link, alpha)
    if reference is None:
        return pd.DataFrame(found, pd.Index(at[:, 0], name=weaker.exposure))
    return pd.DataFrame(found, pd.MultiIndex.from_arrays(at.T, names=["dose", "reference"]))
