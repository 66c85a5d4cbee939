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

from jaxgps._data.table import require_finite
from jaxgps._errors import InputError, listing, whole_number
from jaxgps._numerics.splines import cardinal_splines, dose_knots

MOST_COLUMNS = 1000  # of a design, whose cross-products grow as their square; a judgement
_KNOTS = (3, 40)  # the range of k in s(): two give a straight line, and the most is a judgement

Columns = dict[int, np.ndarray]  # numbered, as formulaic labels them
Knots = dict[str, list[float] | np.ndarray]
_SUPPLIED: Knots = {}  # never used, since formulaic passes its own


def too_wide(term: str, width: int) -> str:
    return (
        f"{term!r} would take {width:,} columns, and a model may have {MOST_COLUMNS:,} in all. If "
        "it is an identifier, leave it out or pass it as cluster=; otherwise merge its categories."
    )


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
def _bs(x: Any, *args: Any, _state: Knots, **options: Any) -> Columns:
    """A B-spline that extends past the observed doses instead of refusing them."""
    if (bounds := options.pop("boundary_knots", None)) is not None:
        options |= {"lower_bound": bounds[0], "upper_bound": bounds[1]}
    return transforms.basis_spline(x, *args, _state=_state, **{"extrapolation": "extend"} | options)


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
    knots = None if knots is None else np.atleast_1d(knots).tolist()
    return _bs(x, df, knots, degree, _state=_state, **options)


@transforms.stateful_transform
def _cr(x: Any, *args: Any, _state: Knots, **options: Any) -> Columns:
    """A natural spline that leaves room for the intercept."""
    return cubic_spline(x, *args, _state=_state, **{"constraints": "center"} | options)


@transforms.stateful_transform
def _ns(
    x: Any, df: Any = None, knots: Any = None, boundary_knots: Any = None, _state: Knots = _SUPPLIED
) -> Columns:
    """The natural spline of R's `splines::ns`: B-splines without curvature at either end."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, np.float64)
    if "knots" not in _state:
        low, high = (np.nanmin(x), np.nanmax(x)) if boundary_knots is None else boundary_knots
        if knots is None:
            count = whole_number("In ns(), df", 1 if df is None else df, 1, MOST_COLUMNS) - 1
            knots = _quantile_knots(x[(x >= low) & (x <= high)], count, 3)
        inner = np.sort(np.atleast_1d(knots)).astype(float)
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
    """C(), which refuses a flood of levels before memory is spent on them."""
    levels, name = pd.Series(values).nunique(), f"C({getattr(values, 'name', None) or '...'})"
    if levels > MOST_COLUMNS:
        raise InputError(too_wide(name, levels))
    if options.get("levels") is not None:
        listed = set(options["levels"])
        if others := [v for v in pd.Series(values).dropna().unique().tolist() if v not in listed]:
            raise InputError(
                f"{name} has the values {listing(others)}, which are not among its levels and "
                "would be pooled into the first. List them too, recode them, or drop those rows."
            )
    return transforms.C(values, *args, **options)


@transforms.stateful_transform
def _smooth(x: Any, k: int | None = None, _state: Knots = _SUPPLIED) -> Columns:
    """s(): the variable itself, then a natural cubic spline's nonlinear part, to be penalized."""
    values = np.asarray(x, np.float64)
    if "knots" not in _state:
        count = None if k is None else whole_number("In s(), the number of knots k", k, *_KNOTS)
        _state["knots"] = dose_knots(require_finite(values, "s()", "Check what it holds."), count)
    return dict(enumerate([values, *cardinal_splines(np.asarray(_state["knots"]))(values)]))


FUNCTIONS: dict[str, Callable[..., object]] = {
    "bs": _bs,
    "cr": _cr,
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
DOSE_FUNCTIONS = FUNCTIONS | {"bs": _bs_of_dose}
