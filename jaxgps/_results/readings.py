"""What is read off a curve: predictions, bands, contrasts and slopes."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgps._errors import EstimationError, InputError, listing, one_of, warn
from jaxgps._inference.curve import DOSES_AT_ONCE, OVERFLOW, Curve, Means, covariance_root
from jaxgps._outcomes.families import BINOMIAL, GAUSSIAN, POISSON, Family
from jaxgps._results.coefficients import critical_value, percentiles, wants_percentiles
from jaxgps._runtime.progress import progress_bar

# A contrast is a difference on the scale of one of the families' links.
SCALES = {"difference": GAUSSIAN, "ratio": POISSON, "odds_ratio": BINOMIAL}
_BAND_DRAWS = 20_000


def _some(doses: np.ndarray) -> str:
    return listing([float(f"{dose:.6g}") for dose in doses[:4]] + doses[4:].tolist(), 4)


def finite_numbers(given: Any) -> np.ndarray | None:
    """One or more, as a flat array; None if that is not what was given."""
    try:
        values = np.atleast_1d(np.asarray(given, np.float64))
    except (TypeError, ValueError):
        return None
    return values if values.ndim == 1 and values.size and np.isfinite(values).all() else None


def checked_doses(curve: Curve, doses: Any, marked: bool = False) -> np.ndarray:
    """`marked` says that the caller shows the support itself."""
    name = curve.exposure
    if isinstance(doses, pd.DataFrame | dict) and name in doses:
        doses = doses[name]
    if (values := finite_numbers(doses)) is None:
        raise InputError(
            f"Doses must be numbers, in the units of {name!r}: one or more finite values, in a "
            "flat list."
        )
    low, high = curve.observed.low, curve.observed.high
    if len(outside := values[(values < low) | (values > high)]):
        warn(
            f"Doses {_some(outside)} lie outside the observed range of {name!r}, "
            f"{low:g} to {high:g}. The curve is extrapolated there."
        )
    inside = values[(values >= low) & (values <= high)]
    low, high = (low, high) if marked else curve.support()
    if len(outside := inside[(inside < low) | (inside > high)]):
        warn(
            f"Doses {_some(outside)} lie outside the support of {name!r}, "
            f"{low:.4g} to {high:.4g}: part of the population could hardly have had them, so the "
            "curve there rests on the model. Keep within fit.support, or refit with "
            "common_support=(low, high) for those who could. fit.shift(), with method='flexible', "
            "needs far less overlap."
        )
    return values


class Linked(NamedTuple):
    """Σ weights·link(mean) in each group of doses."""

    centre: np.ndarray
    error: np.ndarray
    percentiles: np.ndarray  # 2 × groups, or empty


@np.errstate(all="ignore")
def _linked(means: Means, scale: Family, weights: np.ndarray, alpha: float | None) -> Linked:
    """`alpha` asks for percentiles."""
    centre = (scale.link(means.value, np) * weights).sum(-1)
    error = np.linalg.norm(linked_root(means, scale, weights, 0), axis=1)
    bounds = np.empty((0, len(centre)))
    if means.draws is not None:
        # A replicate that rounds to a bound would be infinite on the link's scale.
        inside = np.clip(means.draws, *np.nextafter(scale.bounds, 0.5))
        linked = (scale.link(inside, np) * weights).sum(-1)
        # A linear model's mean can change sign, which leaves a ratio only the delta method.
        error = np.where((means.draws >= scale.bounds[0]).all((0, 2)), linked.std(0, ddof=1), error)
        if alpha is not None:
            linked = (scale.link(means.draws, np) * weights).sum(-1)
            bounds = percentiles(_reported(scale, weights).mean(linked, np), alpha)
    return Linked(centre, error, bounds)


def _reported(scale: Family, weights: np.ndarray) -> Family:
    """Whose inverse link gives what is reported. An odds ratio, unlike a risk, takes exp."""
    return POISSON if scale is BINOMIAL and len(weights.T) > 1 else scale


def read_part(
    curve: Curve, doses: np.ndarray, scale: Family, weights: np.ndarray, alpha: float | None
) -> Linked:
    """A few doses at a time."""
    weights, shifted = np.broadcast_to(weights, doses.shape), not scale.linear and curve.shift != 0
    curve = curve.for_spread_on(scale) if alpha is None else curve
    step, found = curve.doses_at_once // doses.shape[1], []
    with progress_bar(len(doses), "dose", None) as advance:
        for some in (slice(start, start + step) for start in range(0, len(doses), step)):
            means = curve.means(doses[some])
            if shifted:
                draws = None if means.draws is None else means.draws + curve.shift
                means = Means(means.value + curve.shift, means.root, draws)
            if not scale.linear and scale is not curve.family and (means.value <= 0).any():
                raise InputError(
                    "A ratio needs positive means at both doses. Use scale='difference'."
                )
            found.append(_linked(means, scale, weights[some], alpha))
            advance(step)
    centre, error, bounds = (np.concatenate(each, axis=-1) for each in zip(*found, strict=True))
    shift = curve.shift * (doses.shape[1] == 1 and not shifted)  # it cancels in a difference
    return Linked(centre + shift, error, bounds + shift)


@np.errstate(all="ignore")
def _read(
    curve: Curve, doses: np.ndarray, scale: Family, weights: np.ndarray, alpha: float, interval: str
) -> dict[str, np.ndarray]:
    """Inference at groups × size doses: made on the link's scale, and reported off it."""
    critical_value(alpha)
    level = alpha if wants_percentiles(interval, curve.resampled) else None
    parts = [read_part(part, doses, scale, weights, level) for part in curve.parts]
    return reported(curve, parts, _reported(scale, weights), alpha)


@np.errstate(all="ignore")
def reported(
    curve: Curve, parts: list[Linked], back: Family, alpha: float
) -> dict[str, np.ndarray]:
    """The parts pooled, and taken through an inverse link."""
    centres, errors, bounds = map(np.array, zip(*parts, strict=True))
    centre, error, df = curve.pooled(centres, errors)
    estimate, reach = back.mean(centre, np), critical_value(alpha, df) * error
    lower, upper = bounds[0] if bounds.size else back.mean(centre + np.outer([-1, 1], reach), np)
    se = error * back.mu_eta(estimate)
    if not np.isfinite([estimate, se, lower]).all():
        raise EstimationError(OVERFLOW)
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}


def linked_root(means: Means, scale: Family, weights: np.ndarray, shift: float) -> np.ndarray:
    """groups × any, for Σ weights·link(mean)."""
    gradient = weights / scale.mu_eta(means.value + shift)
    return np.einsum("gi,gir->gr", gradient, means.root)


@np.errstate(all="ignore")
def _band_alpha(
    curve: Curve, doses: np.ndarray, scale: Family, weights: np.ndarray, alpha: float, interval: str
) -> float:
    """The pointwise level that gives the largest |z| over the groups level alpha (sup-t)."""
    if wants_percentiles(interval, curve.resampled):
        raise InputError("A simultaneous band is not a percentile interval. Ask for one of them.")
    least, most = critical_value(alpha), DOSES_AT_ONCE // doses.shape[1]
    distinct = np.unique(doses, axis=0)
    distinct = distinct[np.ptp(distinct, axis=1) > 0] if doses.shape[1] > 1 else distinct
    if not len(distinct):
        return alpha
    some = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), most)).round().astype(int)]
    value, root, _ = curve.means(some.reshape(1, -1))
    means = Means(value.reshape(some.shape), root.reshape(*some.shape, -1), None)
    root = linked_root(means, scale if doses.shape[1] > 1 else GAUSSIAN, weights, curve.shift)
    root = root / np.linalg.norm(root, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    root = covariance_root(root @ root.T)
    normal = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(root)))
    largest = np.quantile(np.abs(normal @ root).max(1), 1 - alpha)
    return math.erfc(max(float(largest), least) / math.sqrt(2))


def predict(
    curve: Curve, doses: Any, alpha: float, simultaneous: bool, interval: str, marked: bool = False
) -> pd.DataFrame:
    doses = checked_doses(curve, doses, marked)
    at = curve, doses[:, None], curve.family, np.ones(1)
    found = _read(*at, _band_alpha(*at, alpha, interval) if simultaneous else alpha, interval)
    risks = found["estimate"]
    if curve.family.is_probability and (impossible := (risks < 0) | (risks > 1)).any():
        warn(
            f"At doses {_some(doses[impossible])} this link gives risks outside 0 to 1, so it does "
            "not fit there. Leave link out; contrast() still gives ratios and differences."
        )
    return pd.DataFrame(found, pd.Index(doses, name=curve.exposure))


def link_of(curve: Curve, scale: str) -> Family:
    link = SCALES[one_of("scale", scale, SCALES)]
    if link is BINOMIAL and not curve.family.is_probability:
        raise InputError(
            "An odds ratio needs family='binomial'. Use scale='ratio' or 'difference'."
        )
    return link


def paired(curve: Curve, a: Any, b: Any, marked: bool = False) -> np.ndarray:
    a, b = checked_doses(curve, a, marked), checked_doses(curve, b)
    if len(a) != len(b) and 1 not in (len(a), len(b)):
        raise InputError(f"Give as many doses as references, or one; got {len(a)} and {len(b)}.")
    return np.column_stack(np.broadcast_arrays(a, b))


def contrast(
    curve: Curve,
    a: Any,
    b: Any,
    scale: str,
    alpha: float,
    interval: str,
    simultaneous: bool = False,
    marked: bool = False,
) -> pd.DataFrame:
    link, pairs = link_of(curve, scale), paired(curve, a, b, marked)
    at = curve, pairs, link, np.array([1.0, -1.0])
    found = _read(*at, _band_alpha(*at, alpha, interval) if simultaneous else alpha, interval)
    return pd.DataFrame(found, pd.MultiIndex.from_arrays(pairs.T, names=["dose", "reference"]))


def _smooth_over(curve: Curve, doses: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Whether the basis rises alike on both sides of each dose, with no jump or corner."""
    with np.errstate(all="ignore"):
        below, at, above = (
            curve.whitening.apply(curve.basis.at(doses + side * step)) for side in (-1, 0, 1)
        )
        gap, rise = (np.linalg.norm(v, axis=1) for v in (above - 2 * at + below, above - below))
        return gap <= 0.02 * (rise + step / curve.observed.sd)


def _steps(curve: Curve, doses: np.ndarray) -> np.ndarray:
    """The basis is the user's NumPy code, so its derivative is a central difference."""
    step, least = (
        np.full(len(doses), 1e-4 * curve.observed.sd),
        curve.resolution * curve.observed.sd,
    )
    if curve.observed.low > 0:  # a logarithm bends fastest towards zero
        step = np.where(doses > 0, np.minimum(step, doses / 100), step)
    if step.min() < least:
        raise InputError("That dose is too near zero for a numerical slope. Use a larger one.")
    for _ in range(3):
        if (smooth := _smooth_over(curve, doses, step)).all():
            return step
        step = np.where(smooth, step, np.maximum(step / 100, least))
    raise InputError(
        f"The curve has no slope at {_some(doses[~smooth])}: it jumps, turns a corner or is not "
        "defined on both sides. Use a dose beside it, or contrast() for the change across it."
    )


def slope(curve: Curve, doses: Any, alpha: float, interval: str) -> pd.DataFrame:
    doses = checked_doses(curve, doses)
    step = _steps(curve, doses)
    pairs = doses[:, None] + np.outer(step, [1, -1])
    weights = np.outer(1 / (pairs[:, 0] - pairs[:, 1]), [1, -1])
    found = _read(curve, pairs, GAUSSIAN, weights, alpha, interval)
    return pd.DataFrame(found, pd.Index(doses, name=curve.exposure))
