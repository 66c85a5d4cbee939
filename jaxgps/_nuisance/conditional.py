"""Standardization given an effect modifier: the mean at each dose among people at each value.

The rows' predictions are averaged in narrow cells of the modifier, and projected on the curve's
basis. Part of that curve comes from how the other covariates differ along the modifier, and is
noisy. So its departure from the surface's average over everyone is smoothed in the modifier, by
Bayes's rule with a flat prior on the logarithm of each group's variance. This is ours.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxgps._inference.sampling import unit_totals
from jaxgps._nuisance.penalized.dose import DoseBasis
from jaxgps._nuisance.standardization import (
    Average,
    Over,
    bounded_means,
    ceiling_of,
    design_over,
    gradient_of_totals,
)
from jaxgps._nuisance.surface import Surface
from jaxgps._numerics.irls import HEADROOM, WorkingModel, irls
from jaxgps._numerics.links import Link
from jaxgps._numerics.points import as_points
from jaxgps._numerics.splines import crowded_levels
from jaxgps._numerics.weighted import quantile
from jaxgps._runtime.passes import blocks

# All are judgements. A cell errs only by the curve's bending within it.
_CELLS, _DOSES, _END_WEIGHT = 60, 24, 1e-4
_STEPS, _LARGEST_STEP, _RIDGE = 8, 3.0, 1e-9
_VARIANCES = np.logspace(-1, 7, 33)  # of a group, as multiples of the least noise in it


class _Cells(NamedTuple):
    pieces: list[tuple[int, np.ndarray]]  # a cell's number, and some of its rows
    at: np.ndarray  # the basis's columns × cells × doses
    weights: np.ndarray  # of the doses

    @classmethod
    def of(cls, basis: DoseBasis, over: Over) -> "_Cells":
        joint, shares = basis.joint, over.population.shares
        assert joint is not None and joint.modifier and over.points is not None
        dose, values = over.points[joint.exposures[0]], over.points[joint.modifier]
        centres, cell = np.unique(values, return_inverse=True)
        if len(centres) > _CELLS:
            edges = quantile(values, crowded_levels(_CELLS + 1)[1:-1], shares, "lower")
            cell = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
            centres = np.bincount(cell, shares * values) / np.bincount(cell, shares)
        levels = crowded_levels(_DOSES + 1)
        doses = quantile(dose, (levels[1:] + levels[:-1]) / 2, shares, "nearest")
        doses, weights = (
            np.r_[doses, dose.min(), dose.max()],
            np.r_[np.diff(levels), [_END_WEIGHT] * 2],
        )
        grid = as_points({joint.exposures[0]: doses, joint.modifier: centres[:, None]})
        members = np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])
        pieces = [(j, rows[some]) for j, rows in enumerate(members) for some in blocks(len(rows))]
        return cls(pieces, joint.columns_at(grid.ravel()).reshape(-1, *grid.shape), weights)


class _Predicted(NamedTuple):
    """For the rows of one piece."""

    features: np.ndarray
    curves: np.ndarray  # each row's own, in the basis
    means: np.ndarray  # doses × rows
    slopes: np.ndarray  # their derivatives in the predictors


def _predicted(surface: Surface, over: Over, cells: _Cells) -> Iterator[_Predicted]:
    model, design = surface.model, design_over(surface, over)
    stacked = design.in_basis(model.coefficients)
    ceiling = ceiling_of(surface.family, model)
    for j, rows in cells.pieces:
        curves = stacked @ (features := np.vstack(design.features(rows)))
        predictors = cells.at[:, j].T @ curves
        yield _Predicted(features, curves, *bounded_means(surface.family, predictors, ceiling))


def _projected(
    link: Link, x: np.ndarray, means: np.ndarray, weights: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The quasi-likelihood regression's coefficients and information, from a nearby start."""
    beta, gram = start, np.eye(len(x))
    ceiling = np.inf if link.linear or link.is_probability else np.log(means.max()) + HEADROOM

    def regress(at: WorkingModel) -> np.ndarray:
        nonlocal beta, gram
        gram = (x * (weights * at.mu_eta)) @ x.T
        gram += _RIDGE * gram[0, 0] * np.eye(len(x))
        step = np.linalg.solve(gram, x @ (weights * at.mu_eta * at.residual))
        size = 0 if link.linear else np.sqrt(np.average((step @ x) ** 2, weights=weights))
        beta = beta + step / max(size / _LARGEST_STEP, 1)
        return np.minimum(beta @ x, ceiling)

    irls(link, means, np.minimum(start @ x, ceiling), 2 if link.linear else _STEPS, regress)
    return beta, gram


def _posterior(estimate: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What shrinks a group's estimate, and the covariance of its error beyond the shrunk noise."""
    sizes, axes = np.linalg.eigh(noise)
    kept = sizes > max(1e-10 * sizes[-1], 1e-30)
    if not kept.any():
        return np.eye(len(noise)), 0 * noise
    sizes, axes = sizes[kept], axes[:, kept]
    z, totals = estimate @ axes, sizes + sizes[0] * _VARIANCES[:, None]
    logs = -(np.log(totals) + z**2 / totals).sum(1) / 2
    chances = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    mean = chances @ (factors := 1 - sizes / totals)
    spread = (factors - mean) * z
    added = np.diag((mean - mean**2) * sizes) + (spread.T * chances) @ spread
    return np.eye(len(noise)) - axes * (1 - mean) @ axes.T, axes @ added @ axes.T


def _smoother(
    basis: DoseBasis, gram: np.ndarray, departure: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that gives what is taken off the departure, and the covariance of its bias."""
    assert basis.joint is not None
    each = list(zip(basis.joint.functions.splines, basis.joint.curved_in_modifier, strict=True))
    if not (groups := [functions for functions, curved in each if curved]):
        return 0 * gram, 0 * gram
    free = np.vstack([basis.fixed, *(functions for functions, curved in each if not curved)])
    free = linalg.orth(free.T / np.linalg.norm(free, axis=1), 1e-7).T
    own = np.vstack(groups)
    own = own - own @ gram @ free.T @ np.linalg.solve(free @ gram @ free.T, free)
    coordinates = np.linalg.pinv(own @ gram @ own.T, 1e-11, hermitian=True) @ own @ gram
    parts = np.split(coordinates, np.cumsum([len(group) for group in groups])[:-1])
    found = [_posterior(part @ departure, part @ noise @ part.T) for part in parts]
    shrinking, added = (linalg.block_diag(*matrices) for matrices in zip(*found, strict=True))
    return own.T @ (np.eye(len(own)) - shrinking) @ coordinates, own.T @ added @ own


def standardize_given(surface: Surface, over: Over, basis: DoseBasis) -> Average:
    """Return the surface's mean at each dose among the people at each value of the modifier."""
    family, design, shares = surface.family, surface.model.design, over.population.shares
    cells = _Cells.of(basis, over)
    (k, *shape), x = cells.at.shape, cells.at.reshape(len(cells.at), -1)

    def pieces() -> Iterator[tuple[tuple[int, np.ndarray], _Predicted]]:
        return zip(cells.pieces, _predicted(surface, over, cells), strict=True)

    mass, sums, slopes = np.zeros((3, *shape))
    totals = np.zeros((*shape, sum(term.feature.width for term in design.terms)))
    features = np.zeros(totals.shape[-1])
    for (j, rows), own in pieces():
        w = cells.weights[:, None] * shares[rows]
        mass[j] += w.sum(1)
        sums[j] += np.vecdot(w, own.means)
        slopes[j] += np.vecdot(w, own.slopes)
        totals[j] += (w * own.slopes) @ own.features.T
        features += own.features @ shares[rows]
    means = sums / mass
    # A mean over people moves less on a logit's scale than each person's own.
    attenuation = min(slopes.sum() / ((mass * family.mu_eta(means)).sum() + 1e-300), 1)
    overall = design.in_basis(surface.model.coefficients) @ features
    start = attenuation * overall
    beta, gram = _projected(family, x, means.ravel(), mass.ravel(), start)
    gain, fitted = np.linalg.solve(gram, x), family.mean(beta @ x, np).reshape(shape)
    moves, of_start = np.empty((2, k, len(shares)))
    for (j, rows), own in pieces():
        gaps = cells.weights[:, None] * (own.means - fitted[j, :, None])
        moves[:, rows] = gain.reshape(cells.at.shape)[:, j] @ gaps
        of_start[:, rows] = attenuation * (own.curves - overall[:, None])
    moves -= (moves @ shares)[:, None]
    by_unit = unit_totals(((moves - of_start) * shares).T, over.cluster)
    taken, bias = _smoother(basis, gram, beta - start, by_unit.T @ by_unit)
    gradient = gain @ gradient_of_totals(design, x, totals.reshape(mass.size, -1))
    of_overall = attenuation * gradient_of_totals(design, np.eye(k), np.tile(features, (k, 1)))
    beta = beta - taken @ (beta - start)
    by_row = beta[:, None] + moves - taken @ (moves - of_start)
    return Average(by_row, beta, gradient - taken @ (gradient - of_overall), bias)
