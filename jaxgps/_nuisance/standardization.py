"""Standardization, or the g-formula (Robins 1986, Mathematical Modelling 7:1393).

The outcome model's predictions are averaged at each dose of a grid, over all rows, with an outcome
or without. Those means are then projected on the curve's basis by quasi-likelihood, which gives the
curve's coefficients.

For a rate, each row counts by its observed person-time, as in direct standardization.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxgps._nuisance.extrapolation import distance_beyond_rows, spread_of_slopes
from jaxgps._nuisance.penalized.design import Design
from jaxgps._nuisance.penalized.pirls import PenalizedFit
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.population import Population
from jaxgps._nuisance.surface import Surface
from jaxgps._numerics.irls import HEADROOM, Projection, project
from jaxgps._numerics.splines import crowded_levels
from jaxgps._numerics.weighted import quantile
from jaxgps._outcomes.glm.families import Family
from jaxgps._runtime.passes import Found, Pass, blocks, rows_last

_GRID_ROWS = 20_000  # from which the grid is drawn
_DOSES_PER_COLUMN = 3  # of the basis, in the grid
_POPULATION_LEVELS = (np.arange(500) + 0.5) / 500  # at which its scores are taken
_SPANNING_WEIGHT = 0.1  # in rows: just enough to identify a term that few doses show


def ceiling_of(family: Family, model: PenalizedFit) -> float:
    """A bound on the predictors at doses that the rows never had.

    A wild product of an extreme dose and an extreme row would swamp an average of exponentials.
    """
    if family.linear or np.isfinite(family.bounds[1]):
        return np.inf
    return float(model.predictor.max()) + HEADROOM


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
    drawn_from: np.ndarray  # an even sample of the rows, in order of their doses

    @classmethod
    def of(cls, data: TrainingRows, x: np.ndarray) -> "DoseGrid":
        order = data.spread_out(_GRID_ROWS, thinned=True)
        levels = crowded_levels(_DOSES_PER_COLUMN * len(x) + 1)
        edges = np.unique(np.round(levels * len(order)).astype(int))
        # A pivoted QR decomposition adds rows that span the basis.
        candidates = np.append(order, _extreme_rows(x))
        spanning = candidates[linalg.qr(x[:, candidates], mode="r", pivoting=True)[1][: len(x)]]
        rows = np.append(order[(edges[:-1] + edges[1:]) // 2], spanning)
        weights = np.append(
            np.add.reduceat(data.c[order], edges[:-1]), np.full(len(x), _SPANNING_WEIGHT)
        )
        return cls(rows, weights / weights.sum(), order)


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
    bias: np.ndarray | None = None  # the covariance to allow for smoothing or extrapolating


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
) -> Found:
    """Each row's part in the projection of the average."""
    means = family.mean(xp.minimum(at.T @ curves, ceiling), xp)
    deviations = means - average[:, None]
    return Found(by_row=projection.coefficients[:, None] + projection.gain @ deviations)


def gradient_of_totals(design: Design, at: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return the gradient of sums of predictors in the surface's coefficients, point by point.

    `at` is the dose's basis × points, and `totals` is points × the sums of every feature.
    """
    widths = np.cumsum([term.feature.width for term in design.terms])[:-1]
    return np.hstack(
        [
            ((term.dose @ at).T[:, :, None] * sums[:, None]).reshape(len(sums), -1)
            for term, sums in zip(design.terms, np.split(totals, widths, axis=1), strict=True)
        ]
    )


def design_over(surface: Surface, over: Over) -> Design:
    """Return the surface's terms for the whole population, of which only the features are read."""
    design = surface.model.design
    if over.population.whole:
        return design
    no_doses = np.broadcast_to(0.0, (len(design.basis), over.variables.shape[1]))
    return Design(design.terms, over.variables, no_doses)


def _extrapolation(
    data: TrainingRows, over: Over, grid: DoseGrid, at: np.ndarray, curves: np.ndarray
) -> np.ndarray:
    """Return the allowance of `extrapolation` at the grid's doses, on the link's scale."""
    population, scores = over.population, over.variables[len(data.x)]
    seen, order = scores[population.followed], grid.drawn_from
    everyone = quantile(seen[order], _POPULATION_LEVELS, data.c[order])
    distance = distance_beyond_rows(data.t[grid.rows], data.t[order], seen[order], everyone, data.n)
    return distance * spread_of_slopes(curves, scores, population.shares, at, grid.weights)


def standardize(surface: Surface, over: Over) -> Average:
    """Return the surface's mean had everyone had each dose. No array of rows × doses is kept."""
    family, model, shares = surface.family, surface.model, over.population.shares
    grid, design = DoseGrid.of(surface.data, model.design.basis), design_over(surface, over)
    at, ceiling = model.design.basis[:, grid.rows], ceiling_of(family, model)
    by_row = rows_last(*design.basis.shape)  # first each row's own curve, to spare a copy
    means, totals = Pass(
        _averaged,
        (family,),
        (at, ceiling, design.in_basis(model.coefficients)),
        lambda rows: (design.features(rows), shares[rows]),
        design.n,
    ).run(by_row)
    projection = project(family, at, means, grid.weights)
    doubt = _extrapolation(surface.data, over, grid, at, by_row)
    doubt = projection.gain @ (family.mu_eta(means) * doubt)
    constants = at, ceiling, means, projection
    Pass(_projected, (family,), constants, lambda rows: (by_row[:, rows],), design.n).run(by_row)
    gradient = projection.gain @ gradient_of_totals(design, at, totals)
    return Average(by_row, projection.coefficients, gradient, np.outer(doubt, doubt))


def curve_at(surface: Surface, coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The mean of a small surface with these coefficients, had everyone had these rows' doses."""
    family, design = surface.family, surface.model.design
    curves = design.in_basis(coefficients) @ np.vstack(design.features(slice(None)))
    ceiling = ceiling_of(family, surface.model)
    means = bounded_means(family, design.basis[:, rows].T @ curves, ceiling)[0]
    return means @ surface.data.shares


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
