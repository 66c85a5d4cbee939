"""Standardization, or the g-formula (Robins 1986, Mathematical Modelling 7:1393).

The outcome model's predictions are averaged at each dose of a grid, over all rows, with an outcome
or without. Those means are then projected on the curve's basis by quasi-likelihood, which gives the
curve's coefficients.

A rate is events over person-time, both at the dose. So each row's predicted rate counts by its
predicted person-time there, which a second surface gives.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxgps._nuisance.penalized.design import Design
from jaxgps._nuisance.penalized.pirls import PenalizedFit
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.population import Population
from jaxgps._nuisance.surface import Surface
from jaxgps._numerics.irls import HEADROOM, Projection, project
from jaxgps._numerics.splines import crowded_levels
from jaxgps._outcomes.glm.families import Family
from jaxgps._runtime.passes import Found, Pass, blocks, rows_last

_GRID_ROWS = 20_000  # from which the grid is drawn
_DOSES_PER_COLUMN = 3  # of the basis, in the grid
_SPANNING_WEIGHT = 0.1  # in rows: just enough to identify a term that few doses show


def ceiling_of(family: Family, model: PenalizedFit, data: TrainingRows) -> float:
    """A bound on the predictors at doses that the rows never had.

    A wild product of an extreme dose and an extreme row would swamp an average of exponentials.
    """
    if family.linear or np.isfinite(family.bounds[1]):
        return np.inf
    return float((model.predictor - data.offset).max()) + HEADROOM


def bounded_means(
    family: Family, predictors: np.ndarray, ceiling: float, xp: ModuleType = np
) -> tuple[np.ndarray, np.ndarray]:
    """The means, and their derivatives in the predictors."""
    means = family.mean(xp.minimum(predictors, ceiling), xp)
    return means, family.mu_eta(means) * (predictors < ceiling)


def _extreme_rows(x: np.ndarray) -> np.ndarray:
    """For each of columns × rows, the row furthest from zero. Blocks spare a copy of them all."""
    each = np.array([rows.start + np.abs(x[:, rows]).argmax(1) for rows in blocks(x.shape[1])])
    columns = np.arange(len(x))
    return each[np.abs(x[columns, each]).argmax(0), columns]


class DoseGrid(NamedTuple):
    """Rows whose doses stand for all."""

    rows: np.ndarray  # their places among all
    weights: np.ndarray  # the share of the population that each stands for

    @classmethod
    def of(cls, data: TrainingRows, x: np.ndarray) -> "DoseGrid":
        order = data.spread_out(_GRID_ROWS)
        levels = crowded_levels(_DOSES_PER_COLUMN * len(x) + 1)
        edges = np.unique(np.round(levels * len(order)).astype(int))
        # A pivoted QR decomposition adds rows that span the basis.
        candidates = np.append(order, _extreme_rows(x))
        spanning = candidates[linalg.qr(x[:, candidates], mode="r", pivoting=True)[1][: len(x)]]
        rows = np.append(order[(edges[:-1] + edges[1:]) // 2], spanning)
        weights = np.append(
            np.add.reduceat(data.c[order], edges[:-1]), np.full(len(x), _SPANNING_WEIGHT)
        )
        return cls(rows, weights / weights.sum())


class Over(NamedTuple):
    """Whom a surface's predictions are averaged over."""

    population: Population
    variables: np.ndarray  # their covariates and score × rows
    points: np.ndarray | None = None  # with these two, they are averaged given a modifier
    cluster: np.ndarray | None = None


class Average(NamedTuple):
    """A curve in the columns of a basis, on the link's scale."""

    by_row: np.ndarray  # columns × rows, whose weighted mean is the coefficients
    coefficients: np.ndarray  # β
    gradient: np.ndarray  # of β in the surface's coefficients
    bias: np.ndarray | None = None  # the covariance to allow, if the averaging itself smooths


def _averaged(
    family: Family,
    xp: ModuleType,
    at: np.ndarray,
    ceiling: float,
    stacked: np.ndarray,
    features: np.ndarray,
    weights: np.ndarray,
) -> Found:
    """The weighted sums of the means at each dose and of their gradients; and each row's curve."""
    curves = stacked @ features
    if family.linear:  # the mean of the predictions is the prediction at the mean
        total = xp.broadcast_to(weights @ features.T, (at.shape[1], len(features)))
        return Found((xp.vecdot(at.T @ stacked, total), total), curves)
    means, slopes = bounded_means(family, at.T @ curves, ceiling, xp)
    return Found(((means * weights).sum(1), (slopes * weights) @ features.T), curves)


def _projected(
    family: Family,
    xp: ModuleType,
    at: np.ndarray,
    ceiling: float,
    average: np.ndarray,
    projection: Projection,
    curves: np.ndarray,
    relative: np.ndarray,
) -> Found:
    """Each row's part in the projection of the average."""
    means = family.mean(xp.minimum(at.T @ curves, ceiling), xp)
    deviations = means - average[:, None]
    return Found(
        by_row=projection.coefficients[:, None] + projection.gain @ (relative * deviations)
    )


class _Predictions:
    """A surface's means at some rows' doses. No array of rows × doses is kept."""

    def __init__(self, surface: Surface, dose_rows: np.ndarray, over: Over) -> None:
        self.surface, self.shares, self.design = (
            surface,
            over.population.shares,
            surface.model.design,
        )
        self.at = self.design.basis[:, dose_rows]
        if not over.population.whole:
            no_doses = np.broadcast_to(0.0, (len(self.at), len(self.shares)))
            self.design = Design(self.design.terms, over.variables, no_doses)
        self.ceiling = ceiling_of(surface.family, surface.model, surface.data)
        # Each row's own, in the basis. `average` fills them.
        self.curves = rows_last(*self.design.basis.shape)

    def of(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Doses × rows of means, and of their derivatives in the predictors."""
        return bounded_means(self.surface.family, self.at.T @ self.curves[:, rows], self.ceiling)

    def average(self, factors: Callable[[slice], np.ndarray | float]) -> list[np.ndarray]:
        """At each dose, the mean of the predictions times `factors`; and its gradient."""
        design, shares = self.design, self.shares
        terms, stacked = design.terms, design.in_basis(self.surface.model.coefficients)

        def inputs(rows: slice) -> tuple[list[np.ndarray], np.ndarray]:
            return design.features(rows), factors(rows) * shares[rows]

        given = (self.surface.family,), (self.at, self.ceiling, stacked)
        means, sums = Pass(_averaged, *given, inputs, design.n).run(self.curves)
        by_term = np.split(sums, np.cumsum([term.feature.width for term in terms])[:-1], axis=1)
        gradient = [
            ((term.dose @ self.at).T[:, :, None] * total[:, None]).reshape(len(total), -1)
            for term, total in zip(terms, by_term, strict=True)
        ]
        return [means, np.hstack(gradient)]


class PersonTime:
    """How much each row counts at some rows' doses: all alike, if there is no surface."""

    def __init__(self, surface: Surface | None, dose_rows: np.ndarray, over: Over) -> None:
        self._times = None if surface is None else _Predictions(surface, dose_rows, over)
        self._spread = over.population.spread
        self._ones = np.broadcast_to(1.0, over.population.shares.shape)
        if self._times is not None:
            self._mean = self._times.average(lambda rows: 1.0)[0][:, None]

    def relative(self, rows: slice) -> np.ndarray:
        """Doses × rows, over each dose's mean; or one number a row."""
        return self._ones[rows] if self._times is None else self._times.of(rows)[0] / self._mean

    def influence(
        self, gain: np.ndarray, deviations: Callable[[slice], np.ndarray]
    ) -> np.ndarray | float:
        """What fitting the surface adds to each row's part in the curve's coefficients.

        `deviations` are the rows' rates less their average, and `gain` takes those to the curve.
        """
        if self._times is None:
            return 0.0
        gradient = self._times.average(lambda rows: deviations(rows) / self._mean)[1]
        return self._spread(self._times.surface.influence(gain @ gradient))


def standardize(surface: Surface, times: Surface | None, over: Over) -> Average:
    """The surface's mean had everyone had each dose. `times` is that of any person-time."""
    grid = DoseGrid.of(surface.data, surface.model.design.basis)
    predictions, time = _Predictions(surface, grid.rows, over), PersonTime(times, grid.rows, over)
    means, gradient = predictions.average(time.relative)
    coefficients, gain = projection = project(surface.family, predictions.at, means, grid.weights)
    of_time = time.influence(gain, lambda rows: predictions.of(rows)[0] - means[:, None])
    by_row = predictions.curves  # to spare a copy

    def inputs(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        return by_row[:, rows], time.relative(rows)

    given = (surface.family,), (predictions.at, predictions.ceiling, means, projection)
    Pass(_projected, *given, inputs, by_row.shape[1]).run(by_row)
    if times is not None:
        by_row += of_time
    return Average(by_row, coefficients, gain @ gradient)


def curve_at(
    surface: Surface, times: Surface | None, coefficients: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The mean of a small surface with these coefficients, had everyone had these rows' doses."""
    family, data, design = surface.family, surface.data, surface.model.design
    curves = design.in_basis(coefficients) @ np.vstack(design.features(slice(None)))
    ceiling = ceiling_of(family, surface.model, data)
    means = bounded_means(family, design.basis[:, rows].T @ curves, ceiling)[0]
    over = Over(Population(data.shares, slice(None), None), design.variables)
    return (means * PersonTime(times, rows, over).relative(slice(None))) @ data.shares


def onto_terms(
    family: Family,
    average: Average,
    basis: np.ndarray,
    x: np.ndarray,
    shares: np.ndarray,
    population: Population,
) -> tuple[Average, np.ndarray]:
    """The curve's projection on the columns x over the rows' doses, and the gap at each."""
    means = family.mean(predictor := average.coefficients @ basis, np)
    coefficients, gain = project(family, x, means, shares)
    change = (gain * family.mu_eta(means)) @ basis.T
    by_row = coefficients[:, None] + change @ (average.by_row - average.coefficients[:, None])
    # The doses are a sample too, which matters as far as the curve departs from the terms.
    by_row += population.spread(gain * ((means - family.mean(coefficients @ x, np)) / shares))
    bias = None if average.bias is None else change @ average.bias @ change.T
    projected = Average(by_row, coefficients, change @ average.gradient, bias)
    return projected, predictor - coefficients @ x
