"""The one interface to a fitted curve: its means, and their covariance, at any doses."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxgps._core.families import Family
from jaxgps._core.rows import Doses
from jaxgps._errors import EstimationError, InputError, listing
from jaxgps._estimators import programs
from jaxgps._frames.curve_basis import CurveBasis
from jaxgps._frames.whitening import Whitening
from jaxgps._methods.method import Analysis

DOSES_AT_ONCE = 128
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

    # The smallest step, in standard deviations of the dose, that a difference survives.
    resolution = 1e-11

    @property
    def exposure(self) -> str:
        return self.basis.exposure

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

    @np.errstate(over="ignore", invalid="ignore")
    def _means(self, x: np.ndarray, doses: np.ndarray) -> Means:
        value = self.family.mean(x @ self.beta, np)
        if self.draws is not None:
            return _from_draws(value, self.family.mean(np.einsum("gsk,rk->rgs", x, self.draws), np))
        gradient = self.family.variance(value)[..., None] * x
        return Means(value, gradient @ covariance_root(self.covariance), None)


@dataclass(frozen=True)
class AveragedCurve(Curve):
    """An average over strata or rows, for which the runtime goes back to the data."""

    analysis: Analysis

    resolution = 1e-6

    def _means(self, x: np.ndarray, doses: np.ndarray) -> Means:
        step = DOSES_AT_ONCE // doses.shape[1]
        parts = [
            self._some_means(x[start : start + step], doses[start : start + step])
            for start in range(0, len(doses), step)
        ]
        values, roots, draws = zip(*parts, strict=True)
        joined = np.concatenate(draws, axis=1) if self.resampled else None
        return Means(np.concatenate(values), np.concatenate(roots), joined)

    def _some_means(self, x: np.ndarray, doses: np.ndarray) -> Means:
        analysis, problem, (groups, size) = self.analysis, self.analysis.problem, doses.shape
        # Repeating doses up to one of two lengths keeps compilations few.
        length = 8 if doses.size <= 8 else DOSES_AT_ONCE
        with np.errstate(all="ignore"):
            t: Any = np.resize(np.nan_to_num(problem.standardized(doses)), length)
        at = Doses(t, np.resize(x, (length, x.shape[-1])))  # type: ignore[arg-type]
        value = problem.run(programs.curve)(analysis.theta, at)[: doses.size].reshape(groups, size)
        if analysis.bootstrap is not None:
            draws = problem.replicate_curves(analysis.bootstrap, at)
            return _from_draws(value, draws[:, : doses.size].reshape(-1, groups, size))
        whole = problem.run(programs.spread, analysis.variance)(analysis.theta, at).covariance
        blocks = whole[: doses.size, : doses.size].reshape(groups, size, groups, size)
        return Means(value, covariance_root(np.einsum("gigj->gij", blocks)), None)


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
    )
    if not analysis.problem.estimator.parametric:
        return AveragedCurve(*common, analysis)
    draws = None if bootstrap is None else bootstrap.theta["beta"][bootstrap.fitted]
    return CoefficientCurve(*common, analysis.theta["beta"], analysis.covariance, draws)
