"""Estimating the bias that a method's own assumptions leave.

The method is fitted again with a flexible surface's fitted values as the outcome. How far it then
lies from the surface's own curve is its error if the surface is true, free of the outcome's noise.
"""

import collections
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxgps._core.rows import Doses
from jaxgps._errors import listing
from jaxgps._estimators import programs
from jaxgps._frames.whitening import padded
from jaxgps._methods.method import Analysis
from jaxgps._methods.reference import Reference
from jaxgps._runtime.devices import Device
from jaxgps._smoothing.averaging import curve_at, project
from jaxgps._smoothing.data import Data
from jaxgps._smoothing.model import Model

_DOSES = 8  # as many as `predict` compiles for
_NOISE_DRAWS = 3
_MODIFIES = "how {} changes the dose's effect"
# Squared biases, in standard errors, from which a fit warns. At 1.25, coverage is 80%.
_CONFOUNDING_LIMIT = 1.0
SHAPE_LIMIT = 1.25
_CHANCE = 3.0  # more is allowed where the outcome has no noise of its own


class Gauge(NamedTuple):
    """Doses spread over the exposure, and a fit's covariance there, on the link's scale."""

    rows: np.ndarray  # that have them
    x: np.ndarray
    covariance: np.ndarray

    @staticmethod
    def rows_of(dose: np.ndarray) -> np.ndarray:
        ranks = (np.linspace(0.05, 0.95, _DOSES) * len(dose)).astype(int)
        return np.argpartition(dose, ranks)[ranks]

    @classmethod
    def of(cls, analysis: Analysis, among: np.ndarray | slice = slice(None)) -> "Gauge":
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


def _doses(analysis: Analysis, reference: Reference, gauge: Gauge) -> Any:
    t = analysis.problem.sample.rows.t[: analysis.study.n]
    return Doses(t[reference.rows][gauge.rows], gauge.x)  # type: ignore[arg-type]


def _exact(analysis: Analysis, gauge: Gauge, doses: Any, variance: str, device: Device) -> Gauge:
    """For a curve that beta only summarizes. It takes another program, so is not done lightly."""
    run, theta = functools.partial(analysis.problem.run, device=device), analysis.theta
    slope = analysis.family.variance(run(programs.curve)(theta, doses)) + 1e-12
    covariance = run(programs.spread, variance)(theta, doses).covariance / np.outer(slope, slope)
    return gauge._replace(covariance=covariance) if np.isfinite(covariance).all() else gauge


class _Trial(NamedTuple):
    """The method's errors at the doses, if a surface is true."""

    confounding: np.ndarray
    shape: np.ndarray  # the part that the outcome formula cannot follow
    spread: Any  # the refit's variance, which is that of chance imbalance alone


def _trial(
    analysis: Analysis,
    reference: Reference,
    gauge: Gauge,
    coefficients: np.ndarray,
    variance: str | None,
    device: Device,
) -> _Trial:
    study, family, problem = analysis.study, analysis.family, analysis.problem
    rows, doses = problem.sample.rows, _doses(analysis, reference, gauge)
    offset = 0 if rows.offset is None else rows.offset[: study.n]
    y = family.mean(reference.predictors(coefficients) + offset, np)
    again = problem.having(rows=rows._replace(y=padded(y, len(study.c))))
    theta, status, spread, _ = again.run(programs.analyse, variance, device=device)()
    truth = curve_at(family, reference.surface.model, coefficients, reference.data, gauge.rows)
    found = doses.x @ theta["beta"]
    with np.errstate(all="ignore"):
        if not problem.estimator.parametric:
            found = family.link(again.run(programs.curve, device=device)(theta, doses), np)
        nearest = doses.x @ project(family, doses.x.T, truth, np.ones(_DOSES)).coefficients
        shape = np.nan_to_num(nearest - family.link(truth, np))
    confounding = np.where(status, 0, np.nan_to_num(found - nearest))
    if reference.data.n < study.n:  # the two curves average over different rows
        confounding -= confounding.mean()
    return _Trial(confounding, shape, spread)


def check_bias(analysis: Analysis, reference: Reference, device: Device) -> list[str]:
    if not reference.learnable:
        return []
    study, model, gauge = (
        analysis.study,
        reference.surface.model,
        Gauge.of(analysis, reference.rows),
    )
    trial = functools.partial(_trial, analysis, reference, gauge, device=device)
    closed_form = None if analysis.bootstrap else analysis.variance
    # A surface from some of the rows is this much noisier than a standard error from all.
    thinning = study.n / reference.data.n
    # On few rows the program that is already compiled is the quickest, variance and all.
    confounding, shape, spread = trial(model.coefficients, closed_form if thinning == 1 else None)
    if gauge.size(confounding + shape) < gauge.size(shape):  # the method follows bends of its own
        confounding, shape = confounding + shape, 0 * shape
    variance, estimator = closed_form or analysis.method.robust_variance, analysis.problem.estimator
    if (
        not estimator.parametric
        and gauge.size(confounding + shape) + gauge.tilt(confounding) > _CONFOUNDING_LIMIT
    ):
        gauge = _exact(analysis, gauge, _doses(analysis, reference, gauge), variance, device)
    misshapen = gauge.size(shape) / thinning
    total = gauge.size(confounding) + misshapen
    if misshapen > total / 2:
        return (
            [wrong_shape(analysis, gauge.size(shape + confounding))] if total > SHAPE_LIMIT else []
        )

    size, limit = max(total, gauge.tilt(confounding)), _CONFOUNDING_LIMIT
    if size > limit and thinning > 1:
        noise = np.random.default_rng(0).standard_normal((_NOISE_DRAWS, len(model.root)))
        draws = model.coefficients + np.sqrt(model.priors.noise) * noise @ model.root
        others = np.array([trial(each, None).confounding for each in draws]) - confounding
        limit += 4 * gauge.tilt(others) / _NOISE_DRAWS
    if limit < size <= limit + _CHANCE:
        # Some of that is chance imbalance, which the standard error allows for.
        spread = spread or trial(model.coefficients, variance).spread
        chance = np.trace(gauge.x @ spread.covariance @ gauge.x.T) / np.trace(
            gauge.x @ analysis.covariance @ gauge.x.T
        )
        limit += _CHANCE * min(np.nan_to_num(chance), 1) ** 2
    if size <= limit:
        return []
    return [
        f"Confounding that this method leaves behind biases its curve by about {size**0.5:.1f} "
        f"standard errors{_culprit(analysis, reference)}. Use method='flexible', or write "
        f"'{study.formula_with_smooth}' to let it find the curve's shape too."
    ]


def _parts(model: Model, data: Data) -> Iterator[tuple[str, tuple[int, ...], np.ndarray]]:
    """What kind of term each is, its variables, and what it adds to each row beyond the average."""
    design = model.design
    terms = zip(
        design.terms, design.by_term(model.coefficients), design.features(slice(None)), strict=True
    )
    for (dose, feature, _), coefficients, values in terms:
        along, uses = dose @ design.basis, tuple(sorted(set(feature.uses)))
        added = (coefficients.T @ along) * (values - (values @ data.c / data.n)[:, None])
        if np.ptp(along) > 1e-9:
            yield _MODIFIES, uses, added.sum(0)
        elif feature.linear:
            yield from (
                ("the effect of {}", (j,), v) for j, v in zip(feature.uses, added, strict=True)
            )
        else:
            yield (
                f"the {'curved' if len(uses) == 1 else 'joint'} effect of {{}}",
                uses,
                added.sum(0),
            )


def _culprit(analysis: Analysis, reference: Reference) -> str:
    """The part of the surface that still goes with the dose, under the fit's weights or strata."""
    data, exposure, study = reference.data, reference.exposure, analysis.study
    weights, _, strata = analysis.adjustment
    w = data.c if weights is None else data.c * weights[reference.rows]
    groups = np.zeros(data.n, int) if strata is None else strata[reference.rows]
    mass, x = np.bincount(groups, w) + 1e-300, study.rows.x[: study.n][reference.rows]
    basis = np.array([v - (np.bincount(groups, w * v) / mass)[groups] for v in x.T[1:]])
    slope = np.linalg.pinv((basis * w) @ basis.T, hermitian=True) @ (basis * w)

    # What goes through the score is laid at the door of the terms that make the score.
    of_score, score = [part for part in _parts(exposure.model, data) if part[1]], (len(data.x),)
    predicted = exposure.predicted - exposure.predicted.mean()
    pulls: dict[tuple[str, tuple[int, ...]], Any] = collections.defaultdict(float)
    for kind, uses, added in _parts(reference.surface.model, data):
        if uses != score:
            pulls[kind, uses] += slope @ added
        elif kind == _MODIFIES and of_score:
            pulls[kind, max(of_score, key=lambda part: part[2].var())[1]] += slope @ added
        else:
            rate = added @ predicted / (predicted @ predicted + 1e-300)
            for its_kind, its_uses, share in of_score:
                pulls[its_kind, its_uses] += rate * (slope @ share)
    pulls = {key: pull for key, pull in pulls.items() if key[1]}
    if not pulls:
        return ""
    kind, uses = max(pulls, key=lambda key: np.linalg.norm(pulls[key]))
    return f", above all through {kind.format(listing(study.covariates.names[j] for j in uses))}"
