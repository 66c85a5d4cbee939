"""The dose at which a curve is lowest or highest."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, number_between, warn
from jaxgps._inference.curve import DOSES_AT_ONCE, Curve, covariance_root
from jaxgps._results import readings
from jaxgps._results.about import Sketch
from jaxgps._results.coefficients import critical_value

_DRAWS = 10_000


def _candidates(curve: Curve, sketch: Sketch, among: Any) -> np.ndarray:
    if among is None:
        low, high = np.clip(sketch.span, *curve.support())
        return sketch._replace(span=(low, high)).grid(DOSES_AT_ONCE - 1)
    if np.shape(among) != (2,):
        raise InputError(f"among must be two doses, (low, high); got {among!r}.")
    low, high = readings.checked_doses(curve, among)
    return np.linspace(low, number_between("The upper end of among", high, low), DOSES_AT_ONCE)


def extreme(curve: Curve, sketch: Sketch, sign: int, among: Any, alpha: float) -> pd.DataFrame:
    """The interval holds the extremes of curves drawn from the estimate's distribution."""
    doses, scale = _candidates(curve, sketch, among), curve.family
    (value,), (root,), _ = curve.means(doses[None])
    value, root = sign * scale.link(value, np), root / scale.mu_eta(value)[:, None]
    widening = critical_value(alpha, curve.df) / critical_value(alpha)
    normal = np.random.default_rng(0).standard_normal((_DRAWS, len(doses)))
    found = doses[(value + widening * normal @ covariance_root(root @ root.T)).argmin(1)]
    lower, upper = np.quantile(found, [alpha / 2, 1 - alpha / 2], method="nearest")

    best = int(value.argmin())
    estimate, step = doses[best], doses[-1] - doses[-2]
    if best in (0, len(doses) - 1):
        warn(
            f"The curve is {'lowest' if sign > 0 else 'highest'} at the end of the doses searched, "
            f"{doses[0]:.4g} to {doses[-1]:.4g}, so it may not turn at all."
        )
    else:
        near = np.linspace(max(doses[best - 1], estimate - step), doses[best + 1], DOSES_AT_ONCE)
        estimate = near[(sign * curve.means(near[None]).value[0]).argmin()]
    # The true extreme may lie between two of the doses tried.
    lower, upper = np.clip(
        [min(lower, estimate) - step / 2, max(upper, estimate) + step / 2], doses[0], doses[-1]
    )
    columns = {"estimate": estimate, "se": found.std(), "lower": lower, "upper": upper}
    return pd.DataFrame(
        columns, pd.Index(["minimum" if sign > 0 else "maximum"], name=curve.exposure)
    )
