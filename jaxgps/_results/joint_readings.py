"""The questions of `readings`, for a curve in several variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, listing
from jaxgps._inference.curve import Question
from jaxgps._numerics.links import Link
from jaxgps._results.points import Given, checked_points, labels_of, read_points
from jaxgps._results.region import Region


def at_points(region: Region, doses: Any, link: Link | None, marked: bool) -> Question:
    given = read_points(region, doses)
    points = checked_points(region, given.values, marked)
    return Question(given.index, points[:, None], np.ones(1), link)


def pairs(region: Region, a: Any, b: Any, link: Link, marked: bool) -> Question:
    """The reference takes what it leaves out from the first."""
    first, second = read_points(region, a), read_points(region, b)
    sizes = [len(next(iter(each.values.values()))) for each in (first, second)]
    if sizes[0] != sizes[1] and 1 not in sizes:
        raise InputError(f"Give as many points as references, or one; got {listing(sizes)}.")

    def full(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: np.broadcast_to(values, max(sizes)) for name, values in columns.items()}

    own, against = full(first.values), full(first.values | second.values)
    points = [checked_points(region, each, marked) for each in (own, against)]
    labels = full(first.labels | {f"reference {k}": v for k, v in second.labels.items()})
    return Question(Given({}, labels).index, np.stack(points, 1), np.array([1.0, -1.0]), link)


def typical_points(region: Region) -> pd.DataFrame:
    """For a summary: a small grid of two variables, or each of more by itself."""
    shown = {k: labels_of(v.variable, v.shown) for k, v in region.extents.items()}
    if len(shown) == 2:
        return pd.MultiIndex.from_product([*shown.values()][::-1], names=[*shown][::-1]).to_frame()[
            [*shown]
        ]
    middle = {name: extent.sketch.median for name, extent in region.extents.items()}
    return pd.DataFrame([middle | {k: v} for k, values in shown.items() for v in values[[0, -1]]])
