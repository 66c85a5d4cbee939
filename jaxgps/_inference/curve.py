"""The one interface to a fitted curve: its means, and their covariance, at any doses."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxgps._errors import EstimationError, InputError, listing
from jaxgps._inference import rubin
from jaxgps._numerics.whitening import Whitening
from jaxgps._outcomes.families import Family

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
