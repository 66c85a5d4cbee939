"""From each row's predictions to the coefficients of the average curve."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxgps._nuisance.penalized.pirls import PenalizedFit
from jaxgps._nuisance.penalized.rows import TrainingRows, blocks, over_blocks
from jaxgps._numerics.irls import HEADROOM, project
from jaxgps._numerics.splines import crowded_levels
from jaxgps._outcomes.glm.families import Family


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
    """With their slopes in the predictors."""
    means = family.mean(np.minimum(predictors, ceiling), np)
    return means, family.mu_eta(means) * (predictors < ceiling)


class DoseGrid(NamedTuple):
    """Rows whose doses stand for all."""

    rows: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, data: TrainingRows, x: np.ndarray) -> "DoseGrid":
        order = data.spread_out(20_000)
        edges = np.unique(np.round(crowded_levels(3 * len(x) + 1) * len(order)).astype(int))
        # Rows that span the basis get just enough weight to identify a term that few doses show.
        candidates = np.append(order, np.abs(x).argmax(1))
        spanning = candidates[linalg.qr(x[:, candidates], mode="r", pivoting=True)[1][: len(x)]]
        rows = np.append(order[(edges[:-1] + edges[1:]) // 2], spanning)
        weights = np.append(np.add.reduceat(data.c[order], edges[:-1]), np.full(len(x), 0.1))
        return cls(rows, weights / weights.sum())


class Average(NamedTuple):
    """A curve in the columns of a basis, on the link's scale."""

    by_row: np.ndarray  # columns × rows, whose weighted mean is the coefficients
    coefficients: np.ndarray
    gradient: np.ndarray  # of the coefficients in the surface's


def standardize(family: Family, model: PenalizedFit, data: TrainingRows, grid: DoseGrid) -> Average:
    """The surface's mean had everyone had each dose."""
    design, shares = model.design, data.c / data.c.sum()
    ceiling = ceiling_of(family, model, data)
    at, parts = design.basis[:, grid.rows], design.by_term(model.coefficients)
    # Each row's own curve, in the basis. No array of rows × doses is kept.
    curves = np.zeros((len(at), data.n))
    stacked = np.hstack(
        [term.dose.T @ part for term, part in zip(design.terms, parts, strict=True)]
    )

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
    by_term = np.split(sums, np.cumsum([part.shape[1] for part in parts])[:-1], axis=1)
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
    parts = zip(
        design.terms, design.by_term(coefficients), design.features(slice(None)), strict=True
    )
    predictors = sum(
        (term.dose @ design.basis[:, rows]).T @ part @ values for term, part, values in parts
    )
    return (
        bounded_means(family, np.asarray(predictors), ceiling_of(family, model, data))[0]
        @ data.c
        / data.c.sum()
    )


def onto_terms(
    family: Family, average: Average, basis: np.ndarray, x: np.ndarray, c: np.ndarray
) -> tuple[Average, np.ndarray]:
    """The curve's projection on the columns x over the rows' doses, and the gap at each."""
    means = family.mean(average.coefficients @ basis, np)
    coefficients, gain = project(family, x, means, c / c.sum())
    change = (gain * family.mu_eta(means)) @ basis.T
    # The doses are a sample too, which matters as far as the curve departs from the terms.
    misfit = means - family.mean(coefficients @ x, np)
    by_row = change @ (average.by_row - average.coefficients[:, None]) + gain * (
        misfit * c.sum() / c
    )
    return Average(by_row + coefficients[:, None], coefficients, change @ average.gradient), (
        average.coefficients @ basis - coefficients @ x
    )
