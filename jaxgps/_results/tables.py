"""A `CurveEstimate` as a frame. Groups are an outer level of its index, and targets an inner."""

from collections.abc import Hashable, Mapping
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from jaxgps._errors import listing, warn, within
from jaxgps._inference.estimate import GROUP, POINT, TARGET, CurveEstimate, Label, Title
from jaxgps._inference.intervals import intervals
from jaxgps._inference.rubin import pool

Frame = TypeVar("Frame", pd.DataFrame, pd.Series)


def some_doses(doses: np.ndarray) -> str:
    """For a message."""
    return listing([float(f"{dose:.6g}") for dose in doses[:4]] + doses[4:].tolist(), 4)


def outer_level(title: Title, parts: Mapping[Label, Frame]) -> Frame:
    names = [title] if isinstance(title, str) else list(title or ())
    return pd.concat(parts, names=names) if names else next(iter(parts.values()))


def inner_level(title: Title, parts: Mapping[Label, pd.DataFrame]) -> pd.DataFrame:
    whole = outer_level(title, parts)
    if title is None:
        return whole
    added = 1 if isinstance(title, str) else len(title)
    whole = whole.reorder_levels([*range(added, whole.index.nlevels), *range(added)])
    return whole.iloc[np.arange(len(whole)).reshape(len(parts), -1).T.ravel()]


def _one_curve(estimate: CurveEstimate, alpha: float) -> pd.DataFrame:
    table = pd.DataFrame(intervals(estimate, alpha), estimate.axes[POINT].labels)
    if estimate.link[0].is_probability and not (possible := table["estimate"].between(0, 1)).all():
        warn(
            f"At doses {some_doses(table.index[~possible].to_numpy())} this link gives risks "
            "outside 0 to 1, so it does not fit there. Leave link out; contrast() still gives "
            "ratios and differences."
        )
    return table


def tabulate(estimate: CurveEstimate, alpha: float | np.ndarray) -> pd.DataFrame:
    """Estimate, se, lower and upper, pooled over any imputations.

    `alpha` may differ by group and target, as a simultaneous band's does.
    """
    pooled, by, groups = pool(estimate), cast(str | None, estimate.axes[GROUP].title), {}
    alphas = np.broadcast_to(np.asarray(alpha, object), pooled.value.shape[:2])
    for (group, part), levels in zip(pooled.each(GROUP), alphas, strict=True):
        with within(by, group):
            each = zip(part.each(TARGET), levels, strict=True)
            tables = {label: _one_curve(one, level) for (label, one), level in each}
        groups[group] = inner_level(estimate.axes[TARGET].title, tables)
    return outer_level(by, groups)


def stacked_if_any(title: str | None, parts: dict[Hashable, Frame | None]) -> Frame | None:
    """`outer_level`, for tables that a fit may not have."""
    tables = {label: table for label, table in parts.items() if table is not None}
    return outer_level(title, tables) if tables else None
