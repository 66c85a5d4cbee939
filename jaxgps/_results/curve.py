"""The one interface to a fitted curve: its means, and their covariance, at any doses."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgps._core.families import POISSON, Family
from jaxgps._core.rows import Doses
from jaxgps._errors import EstimationError, InputError, listing
from jaxgps._frames.whitening import Whitening
from jaxgps._methods.method import Analysis
from jaxgps._results import rubin
from jaxgps._runtime.shared_programs import FEWEST_TARGETS, SharedPrograms

DOSES_AT_ONCE = 128
_MOST_NUMBERS = 2**19
OVERFLOW = (
    "The curve overflows or reaches its bound at these doses, so it has no standard error there. "
    "Use doses nearer the data."
)


class Means(NamedTuple):
    """Mean responses at groups of doses."""

    value: np.ndarray  # groups × size
    # groups × size × any: its product with its transpose is the covariance. Differences between
    # close doses keep their digits in this form.
    root: np.ndarray
    draws: np.ndarray | None  # replicates × groups × size


# From influence values, and any allowance for bias, to a root with a column for each sampled unit.
Units = Callable[..., np.ndarray]


class Observed(NamedTuple):
    """The doses in the data."""

    low: float
    high: float
    sd: float


def from_draws(value: np.ndarray, draws: np.ndarray) -> Means:
    centred = (draws - draws.mean(0)) / np.sqrt(len(draws) - 1)
    return Means(value, np.moveaxis(centred, 0, -1), draws)


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root has no arbitrary signs, so equal fits get equal roots."""
    if not np.isfinite(covariance).all():
        raise EstimationError(OVERFLOW)
    sizes, directions = np.linalg.eigh(covariance)
    sizes = np.where(sizes > 1e-15 * sizes[..., -1:], sizes, 0)
    return directions * np.sqrt(sizes)[..., None, :] @ directions.mT


@dataclass(frozen=True)
class Curve:
    """Predictions, contrasts, slopes, bands and plots are all read off `means`."""

    family: Family
    basis: Any  # a `CurveBasis`, or a table of one
    whitening: Whitening
    shift: float  # takes a mean back to the outcome's own origin
    observed: Observed
    limits: tuple[float, float]  # the open interval in which the curve is defined
    resampled: bool  # whether `means` has draws
    support: Callable[[], tuple[float, float]]  # found when it is first needed
    df: float  # of the sampling design

    # The smallest step, in standard deviations of the dose, that a difference survives.
    resolution = 1e-11

    @property
    def exposure(self) -> str:
        return self.basis.exposure

    @property
    def parts(self) -> tuple["Curve", ...]:
        """The curves that are read one by one, for `pooled`."""
        return (self,)

    def pooled(self, estimates: np.ndarray, errors: np.ndarray) -> tuple[Any, Any, Any]:
        """From each part's estimates and standard errors, the whole's, and degrees of freedom."""
        return estimates[0], errors[0], self.df

    @property
    def doses_at_once(self) -> int:
        """As many as `means` takes in little memory and time."""
        raise NotImplementedError

    def for_spread_on(self, scale: Family) -> "Curve":
        """A curve that gives the same standard errors on this link's scale, with less work."""
        return self

    def means(self, doses: np.ndarray) -> Means:
        """At a groups × size array of doses, without the shift."""
        return self._means(self._columns(doses.ravel()).reshape(*doses.shape, -1), doses)

    def _columns(self, flat: np.ndarray) -> np.ndarray:
        raw = self.basis.at(flat)
        undefined = ~np.isfinite(raw).all(1) | (flat <= self.limits[0]) | (flat >= self.limits[1])
        if undefined.any():
            some = listing(flat[undefined].tolist(), 4)
            raise InputError(f"The curve is not defined at {some}. Use other doses.")
        return self.whitening.apply(raw)

    def _means(self, x: np.ndarray, doses: np.ndarray) -> Means:
        raise NotImplementedError


@dataclass(frozen=True)
class CoefficientCurve(Curve):
    """A model's mean, or one category's chance, as a function of beta."""

    model: Any  # an `Outcome`
    level: int | None
    beta: np.ndarray
    root: np.ndarray  # of its covariance
    draws: np.ndarray | None  # replicates × coefficients

    @property
    def doses_at_once(self) -> int:
        each = len(self.beta) if self.draws is None else len(self.draws)
        return max(_MOST_NUMBERS // max(each, self.root.shape[1]), 2)

    def for_spread_on(self, scale: Family) -> Curve:
        """On its own link the curve is linear in beta, so the replicates' covariance serves."""
        return dataclasses.replace(self, draws=None) if scale is self.model else self

    @np.errstate(over="ignore", invalid="ignore")
    def _means(self, x: np.ndarray, doses: np.ndarray) -> Means:
        x = x.reshape(doses.size, -1)
        value = self.model.means(self.beta, x, self.level, np).reshape(doses.shape)
        if self.draws is not None:
            draws = self.model.means(self.draws, x, self.level, np)
            return from_draws(value, draws.reshape(-1, *doses.shape))
        root = self.model.slopes(self.beta, x, self.level) @ self.root
        return Means(value, root.reshape(*doses.shape, -1), None)


@dataclass(frozen=True)
class AveragedCurve(Curve):
    """An average over strata or rows, for which the runtime goes back to the data."""

    analysis: Analysis
    level: int | None
    units: Units | None

    resolution = 1e-6
    negligible = 1e-13  # a direction of the summands, beside the largest

    @functools.cached_property
    def _programs(self) -> SharedPrograms:
        return self.analysis.problem.on()

    @functools.cached_property
    def _replicate_curves(self) -> Callable[[Doses], np.ndarray]:
        assert self.analysis.bootstrap is not None
        return self.analysis.problem.replicate_curves(self.analysis.bootstrap)

    @property
    def _has_summands(self) -> bool:
        estimator = self.analysis.problem.estimator
        return not self.resampled and estimator.summands(self.analysis.theta, None) is not None

    @property
    def doses_at_once(self) -> int:
        return DOSES_AT_ONCE * (128 if self._has_summands else 1)

    def _means(self, x: np.ndarray, doses: np.ndarray) -> Means:
        if self._has_summands:
            value, root = self._from_summands(x.reshape(doses.size, -1))
            return Means(value.reshape(doses.shape), root.reshape(*doses.shape, -1), None)
        analysis, (groups, size) = self.analysis, doses.shape
        flat = _repeated(doses.ravel()), _repeated(x.reshape(doses.size, -1))
        at = analysis.problem.doses(*flat, self.level)
        value = self._programs.curve(analysis.theta, at)[: doses.size].reshape(groups, size)
        if self.resampled:
            draws = self._replicate_curves(at)
            return from_draws(value, draws[:, : doses.size].reshape(-1, groups, size))
        if self.units is not None:
            return Means(value, self._first(at, doses.size).reshape(groups, size, -1), None)
        whole = self._programs.spread(analysis.variance, analysis.theta, at).covariance
        blocks = whole[: doses.size, : doses.size].reshape(groups, size, groups, size)
        return Means(value, covariance_root(np.einsum("gigj->gij", blocks)), None)

    def values(self, doses: np.ndarray) -> np.ndarray:
        """Those of `means` at a flat list of doses, for much less work."""
        if (found := self._summands(x := self._columns(doses))) is not None:
            return found[0]
        parts = []
        for some in np.array_split(np.arange(len(x)), -(-len(x) // DOSES_AT_ONCE)):
            flat = (_repeated(each[some], [DOSES_AT_ONCE]) for each in (doses, x))
            at = self.analysis.problem.doses(next(flat), next(flat), self.level)
            parts.append(self._programs.curve(self.analysis.theta, at)[: len(some)])
        return np.concatenate(parts)

    def _first(self, targets: Any, count: int) -> np.ndarray:
        """A root for the first `count` targets."""
        found = self._programs.spread(self.analysis.variance, self.analysis.theta, targets)
        if self.units is None:
            return covariance_root(found.covariance[:count, :count])
        return self.units(found.influence[: self.analysis.study.n, :count])

    def _summands(self, x: np.ndarray) -> Any:
        return self.analysis.problem.estimator.summands(self.analysis.theta, x, self.level)

    def _root(self, summands: np.ndarray) -> np.ndarray:
        return self._first(_repeated(summands, (FEWEST_TARGETS, 32, DOSES_AT_ONCE)), len(summands))

    def _from_summands(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Only a basis of the summands' span goes through the rows."""
        with np.errstate(all="ignore"):
            value, summands = self._summands(x)
        flat = summands.reshape(len(x), -1)
        if not np.isfinite(lengths := np.linalg.norm(flat, axis=1, keepdims=True)).all():
            raise EstimationError(OVERFLOW)
        triangle = np.linalg.qr(flat / (lengths + 1e-300), mode="r")
        _, sizes, axes = np.linalg.svd(triangle, full_matrices=False)
        axes = axes[: max((sizes > self.negligible * sizes[0]).sum(), 1)]
        return value, flat @ axes.T @ self._root(axes.reshape(-1, *summands.shape[1:]))


def _repeated(values: np.ndarray, lengths: Sequence[int] = (FEWEST_TARGETS, DOSES_AT_ONCE)) -> Any:
    """Up to one of a few lengths, which keeps compilations few."""
    longest = -(-len(values) // DOSES_AT_ONCE) * DOSES_AT_ONCE
    length = next((each for each in lengths if each >= len(values)), longest)
    return np.resize(values, (length, *values.shape[1:]))


@dataclass(frozen=True)
class Complement(Curve):
    """One minus a risk."""

    risk: Curve

    @property
    def resolution(self) -> float:  # type: ignore[override]
        return self.risk.resolution

    @property
    def doses_at_once(self) -> int:
        return self.risk.doses_at_once

    def means(self, doses: np.ndarray) -> Means:
        value, root, draws = self.risk.means(doses)
        return Means(1 - value, -root, None if draws is None else 1 - draws)


def complement(risk: Curve) -> Curve:
    return Complement(**common_fields(risk), risk=risk)


def common_fields(curve: Curve) -> dict[str, Any]:
    return {field.name: getattr(curve, field.name) for field in dataclasses.fields(Curve)}


@dataclass(frozen=True)
class PooledCurve(Curve):
    """The curves of several imputations. `df` is that of complete data."""

    curves: tuple[Curve, ...]

    @property
    def resolution(self) -> float:  # type: ignore[override]
        return self.curves[0].resolution

    @property
    def parts(self) -> tuple[Curve, ...]:
        return self.curves

    def pooled(self, estimates: np.ndarray, errors: np.ndarray) -> tuple[Any, Any, Any]:
        return rubin.pool(estimates, errors, self.df)[:3]

    def means(self, doses: np.ndarray) -> Means:
        each = [curve.means(doses) for curve in self.curves]
        values = np.array([m.value + c.shift for m, c in zip(each, self.curves, strict=True)])
        roots = [means.root / np.sqrt(len(each)) for means in each]
        return Means(values.mean(0), np.concatenate([*roots, rubin.between_root(values)], -1), None)


def pooled_curve(curves: tuple[Curve, ...], df: float) -> Curve:
    lows, highs, spreads = np.transpose([curve.observed for curve in curves])

    def support() -> tuple[float, float]:
        low, high = np.median([curve.support() for curve in curves], axis=0).tolist()
        return low, high

    first, observed = curves[0], Observed(lows.min(), highs.max(), spreads.mean())
    common = first.family, first.basis, first.whitening, 0.0, observed, first.limits
    return PooledCurve(*common, False, support, df, curves)


Fields = tuple[Family, Any, Whitening, float, Observed, Any, bool, Any, float]


def fields_of(analysis: Analysis, family: Family) -> Fields:
    """Those of any `Curve` of the analysis."""
    study, dose = analysis.study, analysis.study.dose
    return (
        family,
        study.basis,
        study.curve,
        study.outcome_shift,
        Observed(dose.min(), dose.max(), dose.std()),
        analysis.method.dose_limits,
        analysis.bootstrap is not None,
        lambda: analysis.support,
        study.df,
    )


def beta_root(analysis: Analysis, units: Units | None = None) -> np.ndarray:
    if units is None:
        return covariance_root(analysis.covariance)
    problem = analysis.problem
    with jax.enable_x64(True):
        allowance = problem.estimator.allowance(problem.sample)
    return units(analysis.closed_form[0], allowance)


def curve_of(analysis: Analysis, level: int | None = None, units: Units | None = None) -> Curve:
    """The mean, a category's chance, or under Cox's model the relative hazard."""
    model, bootstrap = analysis.family, analysis.bootstrap
    if not (analysis.problem.estimator.parametric or model.couples_rows):
        return AveragedCurve(*fields_of(analysis, model.simple), analysis, level, units)
    beta, root = analysis.theta["beta"], beta_root(analysis, units)
    draws = None if bootstrap is None else bootstrap.theta["beta"][bootstrap.fitted]
    if model.couples_rows:
        model, (lift,) = POISSON, model.expansion(len(beta) + 1)
        beta, root, draws = lift @ beta, lift @ root, None if draws is None else draws @ lift.T
    return CoefficientCurve(*fields_of(analysis, model.simple), model, level, beta, root, draws)
