"""Estimating the bias that a method's own assumptions leave.

The method is fitted again with a flexible surface's fitted values as the outcome. How far it then
lies from the surface's own curve is its error if the surface is true, free of the outcome's noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxgps._diagnostics.bias_source import culprit
from jaxgps._methods.method import Analysis
from jaxgps._nuisance.standardization import curve_at
from jaxgps._nuisance.working_models import WorkingModels
from jaxgps._numerics.irls import project
from jaxgps._runtime.devices import Device
from jaxgps._runtime.padded.shapes import padded
from jaxgps._runtime.padded.shared_programs import SharedPrograms

_DOSES = 8  # as many as `predict` compiles for
_NOISE_DRAWS = 3
_DETERMINED = 0.95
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
    def rows_of(dose: np.ndarray) -> np.ndarray:
        ranks = (np.linspace(0.05, 0.95, _DOSES) * len(dose)).astype(int)
        return np.argpartition(dose, ranks)[ranks]

    @classmethod
    def of(cls, analysis: Analysis, among: np.ndarray | slice = slice(None)) -> "EvaluationDoses":
        rows = cls.rows_of(analysis.study.dose[among])
        x = analysis.study.rows.x[: analysis.study.n][among][rows]
        return cls(rows, x, x @ analysis.covariance @ x.T)

    def size(self, errors: np.ndarray) -> float:
        """The mean square in standard errors. The squares of several sets of errors add up."""
        return float((errors**2).sum() / (np.trace(self.covariance) + 1e-300))

    def tilt(self, errors: np.ndarray) -> float:
        """The same for contrasts between doses, which the level's uncertainty can hide."""
        centring = np.eye(_DOSES) - 1 / _DOSES
        return self._replace(covariance=centring @ self.covariance @ centring).size(
            errors @ centring
        )


def wrong_shape(analysis: Analysis, size: float) -> str:
    study = analysis.study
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


class _Check:
    def __init__(self, analysis: Analysis, reference: WorkingModels, device: Device) -> None:
        self.analysis, self.reference, self.device = analysis, reference, device
        self.model, self.gauge = (
            reference.surface.model,
            EvaluationDoses.of(analysis, reference.rows),
        )
        doses = analysis.study.dose[reference.rows][self.gauge.rows]
        self.doses: Any = analysis.problem.doses(doses, self.gauge.x)
        self.variance = analysis.closed_variance
        # A surface from some of the rows is this much noisier than a standard error from all.
        self.thinning = analysis.study.outcomes / reference.data.n

    def _refit(self, coefficients: np.ndarray) -> SharedPrograms:
        study, problem = self.analysis.study, self.analysis.problem
        rows = problem.sample.rows
        offset = 0 if rows.offset is None else rows.offset[: study.n]
        y = self.analysis.family.mean(self.reference.predictors(coefficients) + offset, np)
        return problem.having(rows=rows._replace(y=padded(y, len(study.c)))).on(self.device)

    def trial(self, coefficients: np.ndarray) -> _Trial:
        family, problem, x = self.analysis.family, self.analysis.problem, self.gauge.x
        theta, status, _, _ = (again := self._refit(coefficients)).solve()
        truth = curve_at(family, self.model, coefficients, self.reference.data, self.gauge.rows)
        found = x @ theta["beta"]
        if not problem.estimator.parametric:
            found = family.link(again.curve(theta, self.doses), np)
        nearest = x @ project(family, x.T, truth, np.ones(_DOSES)).coefficients
        shape = np.nan_to_num(nearest - family.link(truth, np))
        confounding = np.where(status, 0, np.nan_to_num(found - nearest))
        if self.reference.data.n < problem.n:  # the two curves average over different rows
            confounding -= confounding.mean()
        return _Trial(confounding, shape, lambda: again.spread(self.variance, theta).covariance)

    def exact_gauge(self) -> EvaluationDoses:
        """For a curve that beta only summarizes. It takes another program, so is put off."""
        programs, theta = self.analysis.problem.on(self.device), self.analysis.theta
        slope = self.analysis.family.mu_eta(programs.curve(theta, self.doses))
        summands = self.analysis.problem.estimator.summands(theta, self.doses.x)
        at = self.doses if summands is None else summands[1]
        covariance = programs.spread(self.variance, theta, at).covariance / np.outer(slope, slope)
        return (
            self.gauge._replace(covariance=covariance)
            if np.isfinite(covariance).all()
            else self.gauge
        )

    def noise(self, first: _Trial, gauge: EvaluationDoses) -> float:
        """The squared confounding that the surface's own errors would show."""
        normal = np.random.default_rng(0).standard_normal((_NOISE_DRAWS, len(self.model.root)))
        draws = (
            self.model.coefficients + np.sqrt(self.model.priors.noise) * normal @ self.model.root
        )
        others = np.array([self.trial(each).confounding for each in draws])
        return gauge.tilt(others - first.confounding) / _NOISE_DRAWS

    def chance(self, first: _Trial) -> float:
        """The share of the fit's variance that comes from chance imbalance."""
        x = self.gauge.x
        share = np.trace(x @ first.covariance() @ x.T) / np.trace(self.gauge.covariance)
        return min(np.nan_to_num(share), 1)

    def verdict(self) -> list[str]:
        analysis, gauge = self.analysis, self.gauge
        confounding, shape, _ = first = self.trial(self.model.coefficients)
        if analysis.study.levels:  # one category need not have the shape that all have together
            shape = 0 * shape
        error = confounding + shape
        if gauge.size(error) < gauge.size(shape):  # the method follows bends of its own
            confounding, shape = error, 0 * shape
        suspect = gauge.size(error) + gauge.tilt(confounding) > _CONFOUNDING_LIMIT
        if suspect and not analysis.problem.estimator.parametric:
            gauge = self.exact_gauge()
        misshapen = gauge.size(shape) / self.thinning
        total = gauge.size(confounding) + misshapen
        if misshapen > total / 2 and total > SHAPE_LIMIT:
            return [wrong_shape(analysis, gauge.size(error))]

        size, limit = (
            max(gauge.tilt(confounding), total * (misshapen <= total / 2)),
            _CONFOUNDING_LIMIT,
        )
        if size > limit and self.thinning > 1:
            limit += 4 * self.noise(first, gauge)
        if limit < size <= limit + _CHANCE:
            limit += _CHANCE * self.chance(first) ** 2
        if size <= limit:
            return []
        return [
            f"Confounding that this method leaves behind biases its curve by about {size**0.5:.1f} "
            f"standard errors{culprit(analysis, self.reference)}. Use method='flexible', or write "
            f"'{analysis.study.formula_with_smooth}' to let it find the curve's shape too."
        ]


def _all_but_determined(reference: WorkingModels) -> list[str]:
    exposure, study = reference.exposure, reference.study
    explained = 1 - exposure.residual.var() / exposure.scores(reference.data.t).var()
    if explained < _DETERMINED:
        return []
    return [
        f"The covariates all but determine {study.exposure!r} (they explain {explained:.0%} of it"
        "), so its effect can hardly be told from theirs. Remove any that it was computed from."
    ]


@np.errstate(all="ignore")
def check_bias(analysis: Analysis, reference: WorkingModels, device: Device) -> list[str]:
    method = analysis.method
    if not reference.learnable or not method.adjusts:
        return []
    if determined := _all_but_determined(reference):
        return determined
    return (
        method.bias_cautions(analysis, reference)
        if method.checks_itself
        else _Check(analysis, reference, device).verdict()
    )
