"""The functions that formulas can call, beyond formulaic's own, with R's meanings.

Their arguments are whatever the user wrote. `_state` is where formulaic keeps what a function
learned from the data, such as its knots.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, transforms
from formulaic.transforms.cubic_spline import cubic_spline

from jaxgps._data.bands import cut
from jaxgps._data.expansion import MOST_COLUMNS
from jaxgps._data.table import require_finite
from jaxgps._errors import InputError, listing, whole_number
from jaxgps._numerics.splines import cardinal_splines, dose_knots

_KNOTS = (3, 40)  # the range of k in s(): two give a straight line, and the most is a judgement
_BOUNDS = ("lower_bound", "upper_bound")

Columns = dict[int, np.ndarray]  # numbered, as formulaic labels them
Knots = dict[str, list[float] | np.ndarray]
_SUPPLIED: Knots = {}  # never used, since formulaic passes its own


def _in_order(knots: Any) -> list[float] | None:
    """Repeats stay, and lower a B-spline's smoothness there as they do in R."""
    return None if knots is None else sorted(map(float, knots if np.iterable(knots) else [knots]))


def _with_bounds_in_order(options: dict[str, Any]) -> dict[str, Any]:
    """As formulaic takes them."""
    bounds = options.pop("boundary_knots", None)
    bounds = [options.get(name) for name in _BOUNDS] if bounds is None else list(bounds)
    if len(bounds) != 2:
        raise InputError(f"A spline has two boundary knots, not {len(bounds)}. Give its two ends.")
    return options if None in bounds else options | dict(zip(_BOUNDS, sorted(bounds), strict=True))


def _quantile_knots(x: np.ndarray, count: int, most_tied: int) -> np.ndarray:
    """Interior knots at the quantiles of x, or of its inner values if ties would merge them."""
    levels = np.arange(1, count + 1) / (count + 1)
    knots, inside = np.nanquantile(x, levels), x[(x > np.nanmin(x)) & (x < np.nanmax(x))]
    if not count or not len(inside):
        return knots
    ties = np.unique(knots, return_counts=True)[1].max()
    if np.nanmin(x) < knots[0] and knots[-1] < np.nanmax(x) and ties <= most_tied:
        return knots
    knots = np.quantile(inside, levels)
    return knots if np.diff(knots).all() else np.quantile(np.unique(inside), levels)


@transforms.stateful_transform
def _bs(
    x: Any, df: Any = None, knots: Any = None, *args: Any, _state: Knots, **options: Any
) -> Columns:
    """A B-spline that extends past the observed doses instead of refusing them."""
    options = {"extrapolation": "extend"} | _with_bounds_in_order(options)
    return transforms.basis_spline(x, df, _in_order(knots), *args, _state=_state, **options)


@transforms.stateful_transform
def _bs_of_dose(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: int = 3,
    _state: Knots = _SUPPLIED,
    **options: Any,
) -> Columns:
    """A covariate's spline can lose a column to tied knots, but the curve needs all of its own."""
    if "knots" not in _state and knots is None and isinstance(df, int) and df > degree:
        count = df - degree - bool(options.get("include_intercept"))
        df, knots = None, _quantile_knots(np.asarray(x, np.float64), count, degree + 1).tolist()
    return _bs(x, df, knots, degree, _state=_state, **options)


def _cubic(**defaults: object) -> Callable[..., Columns]:
    """A natural or cyclic spline. A centred one leaves room for the intercept."""

    @transforms.stateful_transform
    def spline(
        x: Any, df: Any = None, knots: Any = None, *args: Any, _state: Knots, **options: Any
    ) -> Columns:
        options = defaults | _with_bounds_in_order(options)
        return cubic_spline(x, df, _in_order(knots), *args, _state=_state, **options)

    return spline


@transforms.stateful_transform
def _ns(
    x: Any, df: Any = None, knots: Any = None, boundary_knots: Any = None, _state: Knots = _SUPPLIED
) -> Columns:
    """The natural spline of R's `splines::ns`: B-splines without curvature at either end."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, np.float64)
    if "knots" not in _state:
        low, high = _in_order(boundary_knots) or (np.nanmin(x), np.nanmax(x))
        if knots is None:
            count = whole_number("In ns(), df", 1 if df is None else df, 1, MOST_COLUMNS) - 1
            knots = _quantile_knots(x[(x >= low) & (x <= high)], count, 3)
        inner = np.array(_in_order(knots))
        if not low < high or ((inner <= low) | (inner >= high)).any():
            raise InputError(
                f"The knots of ns(), {listing(inner.tolist())}, must lie strictly between {low:g} "
                f"and {high:g}. Use other knots, or a smaller df."
            )
        _state["knots"] = [float(low)] * 4 + inner.tolist() + [float(high)] * 4
    knots = _state["knots"]
    splines, ends = BSpline(knots, np.eye(len(knots) - 4)[:, 1:], 3), [knots[0], knots[-1]]
    straight = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    within = x.clip(*ends)
    values = splines(within) + (x - within)[:, None] * splines(within, 1)
    return dict(enumerate((values @ straight).T, 1))


def _categories(values: Any, *args: Any, **options: Any) -> FactorValues:
    """C(), which refuses values that its levels leave out."""
    name = f"C({getattr(values, 'name', None) or '...'})"
    if options.get("levels") is not None:
        listed = set(options["levels"])
        if others := [v for v in pd.Series(values).dropna().unique().tolist() if v not in listed]:
            raise InputError(
                f"{name} has the values {listing(others)}, which are not among its levels and "
                "would be pooled into the first. List them too, recode them, or drop those rows."
            )
    return transforms.C(values, *args, **options)


def knots_asked(k: Any) -> int:
    return whole_number("In s(), the number of knots k", k, *_KNOTS)


@transforms.stateful_transform
def _smooth(x: Any, k: int | None = None, _state: Knots = _SUPPLIED) -> Columns:
    """s(): the variable itself, then a natural cubic spline's nonlinear part, to be penalized."""
    values = np.asarray(x, np.float64)
    if "knots" not in _state:
        count = None if k is None else knots_asked(k)
        _state["knots"] = dose_knots(require_finite(values, "s()", "Check what it holds."), count)
    return dict(enumerate([values, *cardinal_splines(np.asarray(_state["knots"]))(values)]))


FUNCTIONS: dict[str, Callable[..., object]] = {
    "bs": _bs,
    "cr": _cubic(constraints="center"),
    "cs": _cubic(),
    "cc": _cubic(cyclic=True),
    "cut": cut,
    "ns": _ns,
    "C": _categories,
    "s": _smooth,
    "exp10": lambda x: 10.0**x,  # formulaic's is x¹⁰
    "c": lambda *values: list(values),
    "ifelse": np.where,
    "isna": pd.isna,
    "pmin": np.minimum,
    "pmax": np.maximum,
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "floor", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh")},
}
DOSE_FUNCTIONS = FUNCTIONS | {
    "bs": _bs_of_dose,
    "cs": FUNCTIONS["cr"],
    "cc": _cubic(cyclic=True, constraints="center"),
}
