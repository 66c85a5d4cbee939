"""The dose-response curve at any doses, with its uncertainty."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgps._core.families import BINOMIAL, GAUSSIAN, POISSON, Family
from jaxgps._errors import EstimationError, InputError, listing, one_of, warn
from jaxgps._estimators import programs
from jaxgps._results.coefficients import critical_value, percentiles, wants_percentiles
from jaxgps._results.record import Record
from jaxgps._runtime.devices import find_devices

# A contrast is a difference on the scale of one of the families' links.
_SCALES = {"difference": GAUSSIAN, "ratio": POISSON, "odds_ratio": BINOMIAL}
_DOSES_AT_ONCE = 128
_BAND_DRAWS = 20_000
_OVERFLOW = (
    "The curve overflows or reaches its bound at these doses, so it has no standard error there. "
    "Use doses nearer the data."
)


class _Means(NamedTuple):
    """Mean responses at groups of doses."""

    value: np.ndarray  # groups × size
    # groups × size × any: its product with its transpose is the covariance. Differences between
    # close doses keep their digits in this form.
    root: np.ndarray
    draws: np.ndarray | None  # replicates × groups × size


def _checked_doses(record: Record, doses: Any) -> np.ndarray:
    name = record.study.exposure
    if isinstance(doses, pd.DataFrame | dict) and name in doses:
        doses = doses[name]
    try:
        values = np.atleast_1d(np.asarray(doses, np.float64))
    except (TypeError, ValueError):
        raise InputError(f"Doses must be numbers, in the units of {name!r}.") from None
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"Doses must be one or more finite values of {name!r}, in a flat list.")
    low, high = record.study.dose.min(), record.study.dose.max()
    if len(outside := values[(values < low) | (values > high)]):
        warn(
            f"Doses {listing(outside.tolist(), 4)} lie outside the observed range of {name!r}, "
            f"{low:g} to {high:g}. The curve is extrapolated there."
        )
    return values


def _basis(record: Record, doses: np.ndarray) -> np.ndarray:
    raw = record.study.basis.at(doses)
    undefined = ~np.isfinite(raw).all(1)
    if not record.parametric:
        low, high = record.spec.density.support
        undefined |= (record.spec.method == "adjusted") & ((doses <= low) | (doses >= high))
    if undefined.any():
        raise InputError(
            f"The curve is not defined at {listing(doses[undefined].tolist(), 4)}. Use other doses."
        )
    return record.study.curve.apply(raw)


def _from_draws(value: np.ndarray, draws: np.ndarray) -> _Means:
    centred = (draws - draws.mean(0)) / np.sqrt(len(draws) - 1)
    return _Means(value, np.moveaxis(centred, 0, -1), draws)


def _root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root has no arbitrary signs, so equal fits get equal roots."""
    if not np.isfinite(covariance).all():
        raise EstimationError(_OVERFLOW)
    sizes, directions = np.linalg.eigh(covariance)
    sizes = np.where(sizes > 1e-15 * sizes[..., -1:], sizes, 0)
    return directions * np.sqrt(sizes)[..., None, :] @ directions.mT


def _parametric_means(record: Record, x: np.ndarray) -> _Means:
    family, bootstrap = record.spec.family, record.bootstrap
    value = family.mean(x @ record.theta["beta"], np)
    if bootstrap is not None:
        betas = bootstrap.theta["beta"][bootstrap.fitted]
        return _from_draws(value, family.mean(np.einsum("gsk,rk->rgs", x, betas), np))
    gradient = family.variance(value)[..., None] * x
    return _Means(value, gradient @ _root(record.covariance), None)


def _averaged_means(record: Record, x: np.ndarray, doses: np.ndarray) -> _Means:
    """For a curve that is an average over strata or rows, and so needs the data again."""
    problem, bootstrap, (groups, size) = record.problem, record.bootstrap, doses.shape
    # Repeating doses up to one of two lengths keeps compilations few.
    length = 8 if doses.size <= 8 else _DOSES_AT_ONCE
    with np.errstate(all="ignore"):
        t = np.nan_to_num(problem.standardized(doses))
    at = {"x": np.resize(x, (length, x.shape[-1])), "t": np.resize(t, length)}
    value = problem.run(programs.curve)(record.theta, at)[: doses.size].reshape(groups, size)
    if bootstrap is not None:
        arguments = (problem.resampling(bootstrap.seed), bootstrap.theta, at)
        draws = problem.over_replicates(
            programs.replicate_curves, arguments, len(bootstrap.status), find_devices(None)
        )
        return _from_draws(value, draws[bootstrap.fitted, : doses.size].reshape(-1, groups, size))
    whole = problem.run(programs.spread, record.variance)(record.theta, at).covariance
    blocks = whole[: doses.size, : doses.size].reshape(groups, size, groups, size)
    return _Means(value, _root(np.einsum("gigj->gij", blocks)), None)


def _means(record: Record, doses: np.ndarray) -> _Means:
    """Means at a groups × size array of doses, on the centred scale of the outcome."""
    x = _basis(record, doses.ravel()).reshape(*doses.shape, -1)
    if record.parametric:
        with np.errstate(over="ignore", invalid="ignore"):
            return _parametric_means(record, x)
    step = _DOSES_AT_ONCE // doses.shape[1]
    parts = [
        _averaged_means(record, x[start : start + step], doses[start : start + step])
        for start in range(0, len(doses), step)
    ]
    values, roots, draws = zip(*parts, strict=True)
    joined = None if record.bootstrap is None else np.concatenate(draws, axis=1)
    return _Means(np.concatenate(values), np.concatenate(roots), joined)


def _combine(
    means: _Means,
    scale: Family,
    weights: np.ndarray,
    critical: float,
    percentile_alpha: float | None,
) -> dict[str, np.ndarray]:
    """Inference on Σ weights·link(mean) in each group, reported through the inverse link."""
    back = POISSON if scale is BINOMIAL and len(weights.T) > 1 else scale
    with np.errstate(all="ignore"):
        centre = (scale.link(means.value, np) * weights).sum(-1)
        gradient = weights / scale.variance(means.value)
        error = np.linalg.norm(np.einsum("gi,gir->gr", gradient, means.root), axis=1)
        estimate = back.mean(centre, np)
        lower, upper = back.mean(centre + np.outer([-critical, critical], error), np)
        if percentile_alpha is not None and means.draws is not None:
            draws = back.mean((scale.link(means.draws, np) * weights).sum(-1), np)
            lower, upper = percentiles(draws, percentile_alpha)
        se = error * back.variance(estimate)
    found = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    if not np.isfinite([estimate, se, lower]).all():
        raise EstimationError(_OVERFLOW)
    return found


def _percentile_alpha(record: Record, alpha: float, interval: str) -> float | None:
    return alpha if wants_percentiles(interval, record.bootstrap is not None) else None


def _band_critical_value(record: Record, doses: np.ndarray, alpha: float) -> float:
    """The 1 − alpha quantile of the largest |z| over the doses (the sup-t band)."""
    distinct = np.unique(doses)
    some = np.linspace(0, len(distinct) - 1, min(len(distinct), _DOSES_AT_ONCE)).round().astype(int)
    root = _means(record, distinct[None, some]).root[0]
    root = root / np.linalg.norm(root, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    root = _root(root @ root.T)
    normal = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(root)))
    largest = np.quantile(np.abs(normal @ root).max(1), 1 - alpha)
    return max(float(largest), critical_value(alpha))


def predict(
    record: Record, doses: Any, alpha: float, simultaneous: bool, interval: str
) -> pd.DataFrame:
    doses, critical = _checked_doses(record, doses), critical_value(alpha)
    percentile_alpha = _percentile_alpha(record, alpha, interval)
    if simultaneous and percentile_alpha is not None:
        raise InputError("A simultaneous band is not a percentile interval. Ask for one of them.")
    if simultaneous:
        critical = _band_critical_value(record, doses, alpha)
    means = _means(record, doses[:, None])
    found = _combine(means, record.spec.family, np.ones(1), critical, percentile_alpha)
    frame = pd.DataFrame(found, pd.Index(doses, name=record.study.exposure))
    frame[["estimate", "lower", "upper"]] += record.study.outcome_shift
    return frame


def contrast(
    record: Record, a: Any, b: Any, scale: str, alpha: float, interval: str
) -> pd.DataFrame:
    link = _SCALES[one_of("scale", scale, _SCALES)]
    if link is BINOMIAL and record.spec.family is not BINOMIAL:
        raise InputError(
            "An odds ratio needs family='binomial'. Use scale='ratio' or 'difference'."
        )
    a, b = _checked_doses(record, a), _checked_doses(record, b)
    if len(a) != len(b) and 1 not in (len(a), len(b)):
        raise InputError(f"Give as many doses as references, or one; got {len(a)} and {len(b)}.")
    pairs = np.column_stack(np.broadcast_arrays(a, b))
    means = _means(record, pairs)
    if link is not GAUSSIAN:
        shift = record.study.outcome_shift
        draws = None if means.draws is None else means.draws + shift
        means = _Means(means.value + shift, means.root, draws)
        if (means.value <= 0).any():
            raise InputError("A ratio needs positive means at both doses. Use scale='difference'.")
    level = _percentile_alpha(record, alpha, interval)
    found = _combine(means, link, np.array([1.0, -1.0]), critical_value(alpha), level)
    return pd.DataFrame(found, pd.MultiIndex.from_arrays(pairs.T, names=["dose", "reference"]))


def slope(record: Record, doses: Any, alpha: float, interval: str) -> pd.DataFrame:
    doses, observed = _checked_doses(record, doses), record.study.dose
    # The basis is the user's NumPy code, so its derivative is a central difference. For a positive
    # exposure the step shrinks towards zero, where a logarithm bends fastest.
    step = np.full(len(doses), 1e-4 * observed.std())
    if observed.min() > 0:
        step = np.where(doses > 0, np.minimum(step, doses / 100), step)
    if step.min() < (1e-11 if record.parametric else 1e-6) * observed.std():
        raise InputError("That dose is too near zero for a numerical slope. Use a larger one.")
    pairs = doses[:, None] + np.outer(step, [1, -1])
    weights = np.outer(1 / (pairs[:, 0] - pairs[:, 1]), [1, -1])
    level = _percentile_alpha(record, alpha, interval)
    found = _combine(_means(record, pairs), GAUSSIAN, weights, critical_value(alpha), level)
    return pd.DataFrame(found, pd.Index(doses, name=record.study.exposure))
