"""Estimating the bias that a method's own assumptions leave.

The method is fitted again with a flexible surface's fitted values as the outcome. How far it then
lies from the surface's own curve is its error if the surface is true, free of the outcome's noise.
The check is ours, in the manner of a plasmode simulation. docs/evidence/warnings.md has its rates.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxgps._data.study import Study
from jaxgps._diagnostics.bias_source import source_of_bias
from jaxgps._nuisance.working_models import WorkingModels
from jaxgps._numerics.irls import project
from jaxgps._runtime.compiling import Effort
from jaxgps._runtime.devices import Device
from jaxgps._runtime.memory import aligned

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis

_DOSES = 8  # as many as `predict` compiles for
_MOST_POINTS = 256
_NOISE_DRAWS = 3  # from the surface's posterior, each of which costs a refit
_NOISE_MULTIPLE = 4.0  # of the square that noise would show: two standard deviations
# A large sample is refitted on about this share of its rows, and at least so many.
_REFITTED, _LEAST_REFITTED = 1 / 8, 2**15
_DETERMINED = 0.95  # the share of the exposure's variance from which a fit warns: a judgement
# Squared biases, in standard errors, from which a fit warns. At 1.25, coverage is 80%.
_CONFOUNDING_LIMIT = 1.0
SHAPE_LIMIT = 1.25
_CHANCE = 3.0  # more is allowed where the outcome has no noise of its own


class EvaluationDoses(NamedTuple):
    """Doses spread over the exposure, and a fit's covariance there, on the link's scale."""

    rows: np.ndarray  # that have them
    x: np.ndarray
    covariance: np.ndarray

    @staticmethod
    def rows_of(study: Study, among: np.ndarray | slice) -> np.ndarray:
        """Their places among those. A curve in several variables needs more."""
        dose, count = study.dose[among], _DOSES * (len(study.curve.labels) if study.joint else 1)
        ranks = (np.linspace(0.05, 0.95, min(count, _MOST_POINTS)) * len(dose)).astype(int)
        return np.argpartition(dose, ranks)[ranks]

    @classmethod
    def of(
        cls, study: Study, covariance: np.ndarray, among: np.ndarray | slice = slice(None)
    ) -> EvaluationDoses:
        """Given the covariance of one linear predictor's coefficients."""
        x = study.rows.x[among][rows := cls.rows_of(study, among)]
        return cls(rows, x, x @ covariance @ x.T)

    def size(self, errors: np.ndarray) -> float:
        """The mean square in standard errors. The squares of several sets of errors add up."""
        return float((errors**2).sum() / (np.trace(self.covariance) + 1e-300))

    def contrast_size(self, errors: np.ndarray) -> float:
        """The same for contrasts between doses, which the level's uncertainty can hide."""
        centring = np.eye(len(self.x)) - 1 / len(self.x)
        return self._replace(covariance=centring @ self.covariance @ centring).size(
            errors @ centring
        )


def wrong_shape(study: Study, size: float) -> str:
    return (
        f"The curve does not have the shape of the outcome formula, which puts its predictions off "
        f"by about {size**0.5:.1f} standard errors. Let the data find the shape: write "
        f"'{study.formula_with_smooth}', and leave method out."
    )


class _Trial(NamedTuple):
    """The method's errors at the doses, if a surface is true."""

    confounding: np.ndarray
    shape: np.ndarray  # the part that the outcome formula cannot follow
    covariance: Callable[[], np.ndarray]  # the refit's, which is that of chance imbalance alone


def _rows_to_refit(n: int) -> int:
    """A power of two, so that similar samples share the program."""
    count = max((1 << int(_REFITTED * n).bit_length()) // 2, _LEAST_REFITTED)
    return count if n >= 2 * count else n


class _Check:
    def __init__(self, analysis: Analysis, models: WorkingModels, device: Device) -> None:
        self.analysis, self.models, self.device = analysis, models, device
        self.surface = models.surface.model
        self.at = EvaluationDoses.of(analysis.study, analysis.covariance, models.rows)
        doses = analysis.study.dose[models.rows][self.at.rows]
        self.doses = analysis.problem.doses(doses, self.at.x)
        self.variance = analysis.closed_variance
        # A surface from some of the rows is this much noisier than a standard error from all.
        self.thinning = analysis.study.people(analysis.study.with_outcome) / models.data.n
        count, self.problem, self.rows = _rows_to_refit(analysis.study.n), analysis.problem, None
        if count < analysis.study.n:
            self.rows = np.sort(models.spread_out(count))
            self.problem = self.problem.on_rows(self.rows)

    def trials(self, coefficients: np.ndarray) -> list[_Trial]:
        """For each row of the surface's coefficients."""
        return list(map(self._trial, coefficients, self.models.predictors(coefficients, self.rows)))

    def _trial(self, coefficients: np.ndarray, predictor: np.ndarray) -> _Trial:
        family, problem, x = self.models.family, self.problem, self.at.x
        offset = problem.sample.rows.offset
        y = family.mean(predictor if offset is None else predictor + offset, np)
        # All the rows have the fit's own program, while some need a new one.
        effort = Effort.FULL if self.rows is None else Effort.SOME
        again = problem.with_rows(y=aligned(y)).on(self.device, effort)
        theta, status, _, _ = again.solve()
        truth = self.models.curve(coefficients, self.at.rows)
        found = x @ theta["beta"]
        if not problem.estimator.parametric:
            found = family.link(again.curve(theta, self.doses), np)
        nearest = x @ project(family, x.T, truth, np.ones(len(x))).coefficients
        shape = np.nan_to_num(nearest - family.link(truth, np))
        confounding = np.where(status, 0, np.nan_to_num(found - nearest))
        if self.models.data.n < problem.n:  # the two curves average over different rows
            confounding -= confounding.mean()
        return _Trial(
            confounding, shape, lambda: again.variance_of(self.variance, theta).covariance
        )

    def _with_exact_covariance(self) -> EvaluationDoses:
        """For a curve that beta only summarizes. It takes another program, so is put off."""
        programs, theta = self.analysis.problem.on(self.device), self.analysis.theta
        slope = self.models.family.mu_eta(programs.curve(theta, self.doses))
        gradients = self.analysis.problem.estimator.gradients(theta, self.doses.x)
        targets = self.doses if gradients is None else gradients[1]
        covariance = programs.variance_of(self.variance, theta, targets).covariance / np.outer(
            slope, slope
        )
        return self.at._replace(covariance=covariance) if np.isfinite(covariance).all() else self.at

    def noise(self, first: _Trial, at: EvaluationDoses) -> float:
        """The squared confounding that the surface's own errors would show."""
        normal = np.random.default_rng(0).standard_normal((_NOISE_DRAWS, len(self.surface.root)))
        draws = (
            self.surface.coefficients
            + np.sqrt(self.surface.curve_noise) * normal @ self.surface.root
        )
        others = np.array([each.confounding for each in self.trials(draws)])
        return at.contrast_size(others - first.confounding) / _NOISE_DRAWS

    def chance(self, first: _Trial) -> float:
        """The refit's variance, which comes from chance imbalance, as a share of the fit's."""
        x = self.at.x
        share = np.trace(x @ first.covariance() @ x.T) / np.trace(self.at.covariance)
        return np.nan_to_num(share)

    def verdict(self) -> list[str]:
        analysis, at = self.analysis, self.at
        confounding, shape, _ = first = self.trials(self.surface.coefficients[None])[0]
        if not self.models.source.outcome.proxy_keeps_shape:
            shape = 0 * shape
        error = confounding + shape
        if at.size(error) < at.size(shape):  # the method has curvature of its own
            confounding, shape = error, 0 * shape
        suspect = at.size(error) + at.contrast_size(confounding) > _CONFOUNDING_LIMIT
        if suspect and not analysis.problem.estimator.parametric:
            at = self._with_exact_covariance()
        misshapen = at.size(shape) / self.thinning
        total = at.size(confounding) + misshapen
        if misshapen > total / 2 and total > SHAPE_LIMIT:
            return [wrong_shape(analysis.study, at.size(error))]

        size, limit = (
            max(at.contrast_size(confounding), total * (misshapen <= total / 2)),
            _CONFOUNDING_LIMIT,
        )
        if size > limit and self.rows is not None:  # the refitted rows have an imbalance by chance
            limit += _NOISE_MULTIPLE * self.chance(first)
        if size > limit and self.thinning > 1:
            limit += _NOISE_MULTIPLE * self.noise(first, at)
        if limit < size <= limit + _CHANCE and self.rows is None:
            limit += _CHANCE * min(self.chance(first), 1) ** 2
        if size <= limit:
            return []
        source = "" if analysis.study.joint else source_of_bias(analysis, self.models)
        finding = (
            f"Confounding that this method leaves behind biases its curve by about {size**0.5:.1f} "
            f"standard errors{source}."
        )
        if analysis.study.person_time_varies and not analysis.of_person_time:
            # The surface's curve is standardized, so the check cannot tell the two causes apart.
            finding = (
                f"This curve lies about {size**0.5:.1f} standard errors from the rate standardized "
                f"to the observed person-time{source}. Either confounding is left, or the dose "
                "goes with person-time, which this method lets it change."
            )
        return [
            f"{finding} Use method='flexible', or write '{analysis.study.formula_with_smooth}' to "
            "let it find the curve's shape too."
        ]


def all_but_determined(models: WorkingModels) -> list[str]:
    exposure, study = models.exposure, models.study
    explained = 1 - exposure.residual.var() / exposure.scores(models.data.t).var()
    if explained < _DETERMINED:
        return []
    return [
        f"The covariates all but determine {study.exposure!r} (they explain {explained:.0%} of it"
        "), so its effect can hardly be told from theirs. Remove any that it was computed from."
    ]


def leftover_bias(analysis: Analysis, models: WorkingModels, device: Device) -> list[str]:
    return _Check(analysis, models, device).verdict()
