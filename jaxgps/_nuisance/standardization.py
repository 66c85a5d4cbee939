"""Standardization, or the g-formula (Robins 1986, Mathematical Modelling 7:1393).

The outcome model's predictions are averaged over the rows at each dose of a grid. Those means are
then projected on the curve's basis by quasi-likelihood, which gives the curve's coefficients.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxgps._nuisance.penalized.pirls import PenalizedFit
from jaxgps._nuisance.penalized.rows import TrainingRows, blocks, over_blocks
from jaxgps._nuisance.surface import Surface
from jaxgps._numerics.irls import HEADROOM, project
from jaxgps._numerics.splines import crowded_levels
from jaxgps._outcomes.glm.families import Family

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
    family: Family, predictors: np.ndarray, ceiling: float
) -> tuple[np.ndarray, np.ndarray]:
    """The means, and their derivatives in the predictors."""
    means = family.mean(np.minimum(predictors, ceiling), np)
    return means, family.mu_eta(means) * (predictors < ceiling)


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
        candidates = np.append(order, np.abs(x).argmax(1))
        spanning = candidates[linalg.qr(x[:, candidates], mode="r", pivoting=True)[1][: len(x)]]
        rows = np.append(order[(edges[:-1] + edges[1:]) // 2], spanning)
        weights = np.append(
            np.add.reduceat(data.c[order], edges[:-1]), np.full(len(x), _SPANNING_WEIGHT)
        )
        return cls(rows, weights / weights.sum())


class Average(NamedTuple):
    """A curve in the columns of a basis, on the link's scale."""

    by_row: np.ndarray  # columns × rows, whose weighted mean is the coefficients
    coefficients: np.ndarray  # β
    gradient: np.ndarray  # of β in the surface's coefficients


def standardize(surface: Surface) -> Average:
    """The surface's mean had everyone had each dose."""
    family, model, data, design = surface.family, surface.model, surface.data, surface.model.design
    grid, ceiling, shares = (
        DoseGrid.of(data, design.basis),
        ceiling_of(family, model, data),
        data.shares,
    )
    at, stacked = design.basis[:, grid.rows], design.in_basis(model.coefficients)
    # Each row's own curve, in the basis. No array of rows × doses is kept.
    curves = np.zeros((len(at), data.n))

    def totals(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        values = np.vstack(design.features(rows))
        curves[:, rows] = stacked @ values
        predicted, slope = bounded_means(family, at.T @ curves[:, rows], ceiling)
        return predicted @ shares[rows], (slope * shares[rows]) @ values.T

    means, sums = over_blocks(totals, design.slices)
    coefficients, gain = project(family, at, means, grid.weights)
    for rows in blocks(data.n):
        predicted = bounded_means(family, at.T @ curves[:, rows], ceiling)[0]
        curves[:, rows] = coefficients[:, None] + gain @ (predicted - means[:, None])
    by_term = np.split(sums, np.cumsum([term.feature.width for term in design.terms])[:-1], axis=1)
    gradient = [
        ((term.dose @ at).T[:, :, None] * total[:, None]).reshape(len(total), -1)
        for term, total in zip(design.terms, by_term, strict=True)
    ]
    return Average(curves, coefficients, gain @ np.hstack(gradient))


def curve_at(
    family: Family,
    model: PenalizedFit,
    coefficients: np.ndarray,
    data: TrainingRows,
    rows: np.ndarray,
) -> np.ndarray:
    """The mean of a small surface with these coefficients, had everyone had these rows' doses."""
    design = model.design
    curves = design.in_basis(coefficients) @ np.vstack(design.features(slice(None)))
    predictors = design.basis[:, rows].T @ curves
    return bounded_means(family, predictors, ceiling_of(family, model, data))[0] @ data.shares


def onto_terms(
    family: Family, average: Average, basis: np.ndarray, x: np.ndarray, shares: np.ndarray
) -> tuple[Average, np.ndarray]:
    """The curve's projection on the columns x over the rows' doses, and the gap at each."""
    means = family.mean(predictor := average.coefficients @ basis, np)
    coefficients, gain = project(family, x, means, shares)
    change = (gain * family.mu_eta(means)) @ basis.T
    by_row = coefficients[:, None] + change @ (average.by_row - average.coefficients[:, None])
    # The doses are a sample too, which matters as far as the curve departs from the terms.
    by_row += gain * ((means - family.mean(coefficients @ x, np)) / shares)
    return Average(by_row, coefficients, change @ average.gradient), predictor - coefficients @ x
