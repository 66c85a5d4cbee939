"""The `Curve` of an analysis: a function of its coefficients, or an average over its rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from jaxgps._errors import EstimationError, InputError
from jaxgps._inference.curve import DOSES_AT_ONCE, Curve, DoseTerms, Means, Observed, from_draws
from jaxgps._inference.estimate import OVERFLOW, covariance_root
from jaxgps._inference.linking import Units
from jaxgps._inference.mixture import PAIRINGS, picks
from jaxgps._inference.scenarios import Scenarios
from jaxgps._numerics.links import IDENTITY, Link
from jaxgps._outcomes.glm.families import GAUSSIAN
from jaxgps._outcomes.model import OutcomeModel, chosen
from jaxgps._runtime.blocks import Tree

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis
    from jaxgps._runtime.padded.shared_programs import SharedPrograms

_MOST_NUMBERS = 2**19  # in the root or the replicates of one batch of doses: 4 MB


@dataclass(frozen=True)
class CoefficientCurve(Curve):
    """A model's mean as a function of beta."""

    model: OutcomeModel
    level: int | None  # which of its several means
    beta: np.ndarray
    root: np.ndarray  # of its covariance
    draws: np.ndarray | None  # replicates × coefficients
    scenarios: tuple[Scenarios | None, ...] = ()  # for each of the model's predictors
    root_for_shape: np.ndarray | None = None  # as an `Analysis` gives it

    @property
    def doses_at_once(self) -> int:
        each = len(self.beta) if self.draws is None else len(self.draws)
        shapes = sum(len(v.sizes) + len(v.chances) for v in self.scenarios if v)
        return max(_MOST_NUMBERS // max(each, self.root.shape[1], shapes), 2)

    def for_errors_on(self, link: Link) -> Curve:
        """On its own link the curve is linear in beta, so the replicates' covariance serves."""
        linear = self.model.predictors == 1 and link.link is self.model.scale.link
        return replace(self, draws=None) if linear else self

    def for_extremes(self) -> Curve:
        """Shapes that were too unlikely to get a term count as they do in the estimate."""
        if (root := self.root_for_shape) is None:
            return self
        scenarios = tuple(v if self.terms.local else v and v.averaged() for v in self.scenarios)
        return replace(self, root=root, draws=None, scenarios=scenarios)

    def for_slopes(self) -> Curve:
        return replace(self, scenarios=tuple(v and v.without_steps() for v in self.scenarios))

    def _in_scenarios(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scenarios × doses of means, and their chances. Predictors are taken to be independent."""
        single, table = len(self.scenarios) == 1, self.model.table(self.beta, x.shape[1])
        chances = np.full(PAIRINGS, 1 / PAIRINGS)
        chances = self.scenarios[0].chances if single and self.scenarios[0] else chances
        predictors = np.tile(x @ table.T, (len(chances), 1, 1))
        for j, own in enumerate(self.scenarios):
            if own is not None:
                # The seed differs between predictors, but not with their order.
                rows = slice(None) if single else picks(own.chances, PAIRINGS, len(own.sizes))
                predictors[..., j] += own.at(x)[rows]
        return chosen(self.model.response(predictors, np), self.level), chances

    @np.errstate(over="ignore", invalid="ignore")
    def means(self, doses: np.ndarray) -> Means:
        fitted = self._as_fitted(x := self.terms.at(doses.ravel()), doses)
        if not any(self.scenarios):
            return fitted
        each, chances = self._in_scenarios(x)
        value, link = (chances @ each).reshape(doses.shape), self.link
        scenarios = each.reshape(-1, *doses.shape), chances
        # The fit's errors keep their size on the scale of the link.
        if fitted.draws is not None:
            moved = link.link(value, np) - link.link(fitted.value, np)
            draws = link.mean(link.link(fitted.draws, np) + moved, np)
            return from_draws(value, draws)._replace(scenarios=scenarios)
        ratio = link.mu_eta(value) / link.mu_eta(fitted.value)
        return Means(value, fitted.root * ratio[..., None], None, scenarios)

    def linearized(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means at doses with these terms, and their gradients, which `root_of` takes."""
        return self.model.means(self.beta, x, self.level, np), self.model.slopes(
            self.beta, x, self.level
        )

    def root_of(self, gradients: np.ndarray) -> np.ndarray:
        return gradients @ self.root

    def _as_fitted(self, x: np.ndarray, doses: np.ndarray) -> Means:
        value = self.model.means(self.beta, x, self.level, np).reshape(doses.shape)
        if self.draws is not None:
            draws = self.model.means(self.draws, x, self.level, np)
            return from_draws(value, draws.reshape(-1, *doses.shape))
        root = self.model.slopes(self.beta, x, self.level) @ self.root
        return Means(value, root.reshape(*doses.shape, -1))


@dataclass(frozen=True)
class AveragedCurve(Curve):
    """An average over strata or rows, for which the runtime goes back to the data."""

    analysis: Analysis
    level: int | None  # which of the model's several means
    units: Units | None

    resolution = 1e-6
    negligible: ClassVar[float] = 1e-13  # a direction of the gradients, beside the largest

    def as_one_stratum(self) -> CoefficientCurve:
        """Without the rows, for a curve in too many variables to be tabulated."""
        raise InputError(
            "This method's curve in several variables cannot be saved without its rows. Use "
            "pickle, or method='flexible'."
        )

    @cached_property
    def _programs(self) -> SharedPrograms:
        return self.analysis.problem.on()

    @cached_property
    def _replicate_curves(self) -> Callable[[Tree], np.ndarray]:
        assert self.analysis.bootstrap is not None
        return self.analysis.problem.replicate_curves(self.analysis.bootstrap)

    @property
    def _has_gradients(self) -> bool:
        estimator = self.analysis.problem.estimator
        closed = self.analysis.bootstrap is None
        return closed and estimator.gradients(self.analysis.theta, None) is not None

    @property
    def doses_at_once(self) -> int:
        return DOSES_AT_ONCE * (128 if self._has_gradients else 1)

    def means(self, doses: np.ndarray) -> Means:
        analysis, x, (points, size) = self.analysis, self.terms.at(doses.ravel()), doses.shape
        if self._has_gradients:
            value, gradients = self.linearized(x)
            root = self.root_of(gradients)
            return Means(value.reshape(points, size), root.reshape(points, size, -1))
        at = analysis.problem.doses(doses.ravel(), x, self.level)
        value = self._programs.curve(analysis.theta, at).reshape(points, size)
        if analysis.bootstrap is not None:
            return self._spread(value, self._replicate_curves(at).reshape(-1, points, size))
        if self.units is not None:
            return Means(value, self._root(at).reshape(points, size, -1))
        whole = self._programs.variance_of(analysis.variance, analysis.theta, at).covariance
        blocks = np.einsum("gigj->gij", whole.reshape(points, size, points, size))
        return Means(value, covariance_root(blocks))

    def _spread(self, value: np.ndarray, replicates: np.ndarray) -> Means:
        assert self.analysis.bootstrap is not None
        root = self.analysis.bootstrap.root(value, replicates)
        return Means(value, root, replicates if self.resampled else None)

    def values(self, doses: np.ndarray) -> np.ndarray:
        """Those of `means` at a flat list of doses, for much less work."""
        if (found := self._gradients(x := self.terms.at(doses))) is not None:
            return found[0]
        chunks = np.array_split(np.arange(len(x)), -(-len(x) // DOSES_AT_ONCE))
        each = (self.analysis.problem.doses(doses[some], x[some], self.level) for some in chunks)
        return np.concatenate([self._programs.curve(self.analysis.theta, at) for at in each])

    def _gradients(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        return self.analysis.problem.estimator.gradients(self.analysis.theta, x, self.level)

    def _root(self, targets: Tree) -> np.ndarray:
        found = self._programs.variance_of(self.analysis.variance, self.analysis.theta, targets)
        if self.units is None:
            return covariance_root(found.covariance)
        return self.units(found.influence, None)

    @np.errstate(all="ignore")
    def linearized(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As for a `CoefficientCurve`."""
        found = self._gradients(x)
        assert found is not None
        return found

    def root_of(self, gradients: np.ndarray) -> np.ndarray:
        """Only a basis of the gradients' span goes through the rows."""
        flat = gradients.reshape(len(gradients), -1)
        if not np.isfinite(lengths := np.linalg.norm(flat, axis=1, keepdims=True)).all():
            raise EstimationError(OVERFLOW)
        triangle = np.linalg.qr(flat / (lengths + 1e-300), mode="r")
        _, sizes, axes = np.linalg.svd(triangle, full_matrices=False)
        axes = axes[: max((sizes > self.negligible * sizes[0]).sum(), 1)]
        return flat @ axes.T @ self._root(axes.reshape(-1, *gradients.shape[1:]))


def common_fields(analysis: Analysis, link: Link) -> tuple[DoseTerms, Link, float, bool]:
    """Those of any `Curve` of the analysis."""
    study, dose = analysis.study, analysis.study.dose
    observed, limits = Observed(dose.min(), dose.max(), dose.std()), analysis.estimator.dose_limits
    terms = DoseTerms(study.basis, study.curve, observed, limits, study.local)
    return terms, link, study.outcome_shift, analysis.draws is not None


def coefficient_curve(analysis: Analysis, level: int | None, units: Units | None) -> Curve:
    model, draws = analysis.model, analysis.draws
    beta, root = analysis.theta["beta"], analysis.root(units)
    for_shape = analysis.root_for_shape() if analysis.method.smooths and not units else None
    common, scenarios = common_fields(analysis, model.scale), () if units else analysis.scenarios
    return CoefficientCurve(*common, model, level, beta, root, draws, scenarios, for_shape)


def constant_curve(analysis: Analysis, value: float, units: Units | None) -> Curve:
    """One that is known exactly."""
    n, k = analysis.study.rows.x.shape
    draws = None if analysis.draws is None else np.zeros((2, k))
    root = np.zeros((k, 1)) if units is None else units(np.zeros((n, k)), None)
    common = common_fields(analysis, IDENTITY)
    return CoefficientCurve(*common, GAUSSIAN, None, np.eye(k)[0] * value, root, draws)


def curve_of(analysis: Analysis, level: int | None, units: Units | None) -> Curve:
    if analysis.estimator.parametric:
        return coefficient_curve(analysis, level, units)
    return AveragedCurve(*common_fields(analysis, analysis.model.scale), analysis, level, units)
