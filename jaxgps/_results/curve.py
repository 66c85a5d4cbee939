"""The one interface to a fitted curve: its means, and their covariance, at any doses."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxgps._core.families import Family
from jaxgps._core.rows import Doses
from jaxgps._errors import EstimationError, InputError, listing
from jaxgps._frames.curve_basis import CurveBasis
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


class Observed(NamedTuple):
    """The doses in the data."""

    low: float
    high: float
    sd: float


def _from_draws(value: np.ndarray, draws: np.ndarray) -> Means:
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
    basis: CurveBasis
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
        flat = doses.ravel()
        raw = self.basis.at(flat)
        undefined = ~np.isfinite(raw).all(1) | (flat <= self.limits[0]) | (flat >= self.limits[1])
        if undefined.any():
            some = listing(flat[undefined].tolist(), 4)
            raise InputError(f"The curve is not defined at {some}. Use other doses.")
        return self._means(self.whitening.apply(raw).reshape(*doses.shape, -1), doses)

    def _means(self, x: np.ndarray, doses: np.ndarray) -> Means:
        raise NotImplementedError


@dataclass(frozen=True)
class CoefficientCurve(Curve):
    """The inverse link of the basis times beta."""

    beta: np.ndarray
    covariance: np.ndarray
    draws: np.ndarray | None  # replicates × coefficients

    @property
    def doses_at_once(self) -> int:
        return max(_MOST_NUMBERS // len(self.beta if self.draws is None else self.draws), 2)

    def for_spread_on(self, scale: Family) -> Curve:
        """On its own link the curve is linear in beta, so the replicates' covariance serves."""
        return dataclasses.replace(self, draws=None) if scale is self.family else self

    @np.errstate(over="ignore", invalid="ignore")
    def _means(self, x: np.ndarray, doses: np.ndarray) -> Means:
        value = self.family.mean(x @ self.beta, np)
        if self.draws is not None:
            return _from_draws(value, self.family.mean(np.tensordot(self.draws, x, (1, 2)), np))
        gradient = self.family.variance(value)[..., None] * x
        return Means(value, gradient @ covariance_root(self.covariance), None)


@dataclass(frozen=True)
class AveragedCurve(Curve):
    """An average over strata or rows, for which the runtime goes back to the data."""

    analysis: Analysis

    resolution = 1e-6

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
        at = analysis.problem.doses(_repeated(doses.ravel()), _repeated(x.reshape(doses.size, -1)))
        value = self._programs.curve(analysis.theta, at)[: doses.size].reshape(groups, size)
        if self.resampled:
            draws = self._replicate_curves(at)
            return _from_draws(value, draws[:, : doses.size].reshape(-1, groups, size))
        whole = self._programs.spread(analysis.variance, analysis.theta, at).covariance
        blocks = whole[: doses.size, : doses.size].reshape(groups, size, groups, size)
        return Means(value, covariance_root(np.einsum("gigj->gij", blocks)), None)

    def _from_summands(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Only a basis of the summands' span goes through the rows."""
        analysis = self.analysis
        with np.errstate(all="ignore"):
            found: Any = analysis.problem.estimator.summands(analysis.theta, x)
        value, flat = found[0], found[1].reshape(len(x), -1)
        if not np.isfinite(lengths := np.linalg.norm(flat, axis=1, keepdims=True)).all():
            raise EstimationError(OVERFLOW)
        triangle = np.linalg.qr(flat / (lengths + 1e-300), mode="r")
        _, sizes, axes = np.linalg.svd(triangle, full_matrices=False)
        axes = axes[: max((sizes > 1e-13 * sizes[0]).sum(), 1)]
        at = _repeated(axes.reshape(-1, *found[1].shape[1:]), (FEWEST_TARGETS, 32, DOSES_AT_ONCE))
        whole = self._programs.spread(analysis.variance, analysis.theta, at).covariance
        return value, flat @ axes.T @ covariance_root(whole[: len(axes), : len(axes)])


def _repeated(values: np.ndarray, lengths: Sequence[int] = (FEWEST_TARGETS, DOSES_AT_ONCE)) -> Any:
    """Up to one of a few lengths, which keeps compilations few."""
    longest = -(-len(values) // DOSES_AT_ONCE) * DOSES_AT_ONCE
    length = next((each for each in lengths if each >= len(values)), longest)
    return np.resize(values, (length, *values.shape[1:]))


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


def curve_of(analysis: Analysis) -> Curve:
    study, bootstrap, dose = analysis.study, analysis.bootstrap, analysis.study.dose
    common = (
        analysis.family,
        study.basis,
        study.curve,
        study.outcome_shift,
        Observed(dose.min(), dose.max(), dose.std()),
        analysis.method.dose_limits,
        bootstrap is not None,
        lambda: analysis.support,
        study.df,
    )
    if not analysis.problem.estimator.parametric:
        return AveragedCurve(*common, analysis)
    draws = None if bootstrap is None else bootstrap.theta["beta"][bootstrap.fitted]
    return CoefficientCurve(*common, analysis.theta["beta"], analysis.covariance, draws)
