"""The `Curve` of an analysis, which may have to go back to its rows."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxgps._data.rows import Doses
from jaxgps._errors import EstimationError
from jaxgps._inference.curve import (
    DOSES_AT_ONCE,
    OVERFLOW,
    CoefficientCurve,
    Curve,
    Means,
    Observed,
    Units,
    covariance_root,
    from_draws,
)
from jaxgps._methods.method import Analysis
from jaxgps._numerics.whitening import Whitening
from jaxgps._outcomes.families import POISSON, Family
from jaxgps._runtime.padded.shared_programs import FEWEST_TARGETS, SharedPrograms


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
