"""Estimating the bias that a method's own assumptions leave.

The method is fitted again with a flexible surface's fitted values as the outcome. How far it then
lies from the surface's own curve is its error if the surface is true, free of the outcome's noise.
"""

import collections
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
from jaxgps._smoothing.model import slopes

_DOSES = 8  # as many as `predict` compiles for
_NOISE_DRAWS = 3
import os

_CHANCE = float(os.environ.get("CH", 1.5))
_LIMIT = float(os.environ.get("LIM", 1.0))


class Gauge(NamedTuple):
    """Doses spread over the exposure, and a fit's standard errors there."""

    rows: np.ndarray  # that have them
    gradient: np.ndarray  # of the curve in beta, doses × coefficients
    covariance: np.ndarray  # of beta

    @staticmethod
    def rows_of(dose: np.ndarray) -> np.ndarray:
        ranks = (np.linspace(0.05, 0.95, _DOSES) * len(dose)).astype(int)
        return np.argpartition(dose, ranks)[ranks]

    @classmethod
    def of(cls, analysis: Analysis, among: np.ndarray | slice = slice(None)) -> "Gauge":
        dose, x = (
            values[: analysis.study.n][among]
            for values in (analysis.study.rows.t, analysis.study.rows.x)
        )
        rows = cls.rows_of(dose)
        gradient = slopes(analysis.family, x[rows] @ analysis.theta["beta"])[:, None] * x[rows]
        return cls(rows, gradient, analysis.covariance)

    def size(self, errors: np.ndarray) -> float:
        """The mean square in standard errors, of errors × doses that add up as a covariance's root.

        It is the larger of that for the curve and that for its contrasts, which the level's
        uncertainty would otherwise hide.
        """
        found = []
        for centring in (np.eye(_DOSES), np.eye(_DOSES) - 1 / _DOSES):
            gradient = centring @ self.gradient
            variances = ((gradient @ self.covariance) * gradient).sum(1)
            squares = ((np.atleast_2d(errors) @ centring) ** 2).sum(0)
            found.append(squares.sum() / (variances.sum() + 1e-300))
        return max(found)


def wrong_shape(analysis: Analysis, size: float) -> str:
    study = analysis.study
    return (
        f"The curve does not have the shape of the outcome formula, which puts its predictions off "
        f"by about {size**0.5:.1f} standard errors. Let the data find the shape: write "
        f"'{study.formula_with_smooth}', and leave method out."
    )


def check_bias(analysis: Analysis, reference: Reference, device: Device) -> list[str]:
    study, family, problem = analysis.study, analysis.family, analysis.problem
    if not reference.learnable:
        return []
    model, data, gauge = reference.surface.model, reference.data, Gauge.of(analysis, reference.rows)
    x, t = (values[: study.n][reference.rows] for values in (study.rows.x, problem.sample.rows.t))
    doses: Any = Doses(t[gauge.rows], x[gauge.rows])
    closed_form = None if analysis.bootstrap else analysis.variance
    whole = data.n == study.n

    def errors(
        coefficients: np.ndarray, variance: str | None
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        """The surface's curve, the method's error at the doses, and its variance without noise."""
        offset = 0 if study.rows.offset is None else study.rows.offset[: study.n]
        y = family.mean(reference.predictors(coefficients) + offset, np)
        again = problem.having(rows=problem.sample.rows._replace(y=padded(y, len(study.c))))
        theta, status, spread, _ = again.run(programs.analyse, variance, device=device)()
        found = family.mean(doses.x @ theta["beta"], np)
        if not problem.estimator.parametric:
            found = again.run(programs.curve, device=device)(theta, doses)
        truth = curve_at(family, model, coefficients, data, gauge.rows)
        if not whole:
            # The refit averages over every row's covariates, and the surface's curve over some.
            truth += y @ study.c[: study.n] / study.n - np.average(
                y[reference.rows], weights=data.c
            )
        return truth, np.where(status, 0, found - truth), spread

    # On few rows the program that is already compiled is the quickest, variance and all.
    truth, error, spread = errors(model.coefficients, closed_form if whole else None)
    if (size := gauge.size(error if whole else error - error.mean())) <= _LIMIT:
        return []
    # Some of that is chance imbalance, which the standard error allows for.
    if spread is None:
        spread = errors(model.coefficients, closed_form or analysis.method.robust_variance)[2]
    chance = np.trace(gauge.gradient @ spread.covariance @ gauge.gradient.T) / np.trace(
        gauge.gradient @ gauge.covariance @ gauge.gradient.T
    )
    limit = _LIMIT + _CHANCE * min(np.nan_to_num(chance), 1)
    if not whole and size > limit:
        # A surface from some of the rows is noisy beside a standard error from all.
        noise = np.random.default_rng(0).standard_normal((_NOISE_DRAWS, len(model.root)))
        draws = model.coefficients + np.sqrt(model.priors.noise) * noise @ model.root
        others = np.array([errors(each, None)[1] for each in draws]) - error
        limit += 3 * gauge.size(others - others.mean(1, keepdims=True)) / _NOISE_DRAWS
    if size <= limit:
        return []

    fitted = project(family, doses.x.T, truth, np.full(_DOSES, 1 / _DOSES)).coefficients
    misfit = family.mean(doses.x @ fitted, np) - truth
    if problem.estimator.parametric and gauge.size(misfit) > gauge.size(error - misfit):
        return [wrong_shape(analysis, size)]
    return [
        f"Confounding that this method leaves behind biases its curve by about {size**0.5:.1f} "
        f"standard errors{_culprit(analysis, reference, x)}. Use method='flexible', or write "
        f"'{study.formula_with_smooth}' to let it find the curve's shape too."
    ]


def _culprit(analysis: Analysis, reference: Reference, x: np.ndarray) -> str:
    """The part of the surface that still goes with the dose, under the fit's weights or strata."""
    model, data, names = reference.surface.model, reference.data, analysis.study.covariates.names
    design, (weights, _, strata) = model.design, analysis.adjustment
    w = data.c if weights is None else data.c * weights[reference.rows]
    groups = np.zeros(data.n, int) if strata is None else strata[reference.rows]
    mass = np.bincount(groups, w) + 1e-300
    basis = np.array([v - (np.bincount(groups, w * v) / mass)[groups] for v in x.T[1:]])
    slope = np.linalg.pinv((basis * w) @ basis.T, hermitian=True) @ (basis * w)
    pulls: dict[tuple[str, tuple[int, ...]], Any] = collections.defaultdict(float)
    parts = zip(
        design.terms, design.by_term(model.coefficients), design.features(slice(None)), strict=True
    )
    for term, coefficients, values in parts:
        uses, along = term.feature.uses, term.dose @ design.basis
        each = (coefficients.T @ along) * (values - (values @ data.c / data.n)[:, None]) @ slope.T
        if term.feature.linear and np.ptp(along) < 1e-9:
            for j, pull in zip(uses, each, strict=True):
                pulls["the effect of {}", (j,)] += pull
        elif np.ptp(along) > 1e-9:
            pulls["how {} changes the dose's effect", uses] += each.sum(0)
        else:
            kind = "the curved effect of {}" if len(uses) == 1 else "the joint effect of {}"
            pulls[kind, tuple(sorted(set(uses)))] += each.sum(0)
    pulls = {key: pull for key, pull in pulls.items() if key[1]}
    if not pulls:
        return ""
    kind, uses = max(pulls, key=lambda key: np.linalg.norm(pulls[key]))
    # The score comes after the covariates, and is blamed on the one that it follows most closely.
    closest = np.argmax(np.abs(data.x @ reference.exposure.score))
    blamed = dict.fromkeys(names[j if j < len(names) else closest] for j in uses)
    return f", above all through {kind.format(listing(blamed, 3))}"
