"""The variance of an estimate that compares rows within the levels of a large category.

To first order an estimate is a mean of α·r, where r is a row's residual and α its representer. The
surface knows a level only through its means, so r still holds most of the level's effect on the
outcome. That effect nearly cancels from the estimate, since α adds up to nearly zero in each level.
A sandwich over rows does not see it cancel, and is too wide.

So α and r are each split into the levels' effects and the rest, and the parts are counted apart:

- Within the levels, r is the residual of a fixed-effects model. It is scaled for its leverage, as
  in MacKinnon and White's (1985, Journal of Econometrics 29:305) HC2.
- Between the levels, whatever of α does not cancel meets the same effect in all of a level's rows.
  The products of those rows are added to the variance, as if the level were a cluster.

A level that lies within one sampled cluster needs neither. The split is ours.
"""

from typing import NamedTuple

import numpy as np

from jaxgps._methods.flexible.estimator import SurfaceColumns, SurfaceConstants
from jaxgps._methods.flexible.smoothing_bias import with_more
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.population import Population
from jaxgps._nuisance.surface import Surface
from jaxgps._numerics.level_effects import LevelEffects

_NONE_LEFT = 1e-6  # of a residual's variance, when its level has no other sampled unit


class _Cells(NamedTuple):
    """The rows of one level that were sampled together: a row, or a cluster's rows in the level."""

    of_row: np.ndarray  # each row's cell
    level: np.ndarray  # each cell's level
    copies: np.ndarray  # how many sampled units each cell stands for, under frequency weights

    @classmethod
    def of(cls, codes: np.ndarray, data: TrainingRows) -> "_Cells":
        if data.cluster is None:
            return cls(np.arange(data.n), codes, 1 / data.of_one(np.ones(data.n)))
        pairs = data.cluster.astype(np.int64) * (codes.max() + 1) + codes
        _, first_rows, of_row = np.unique(pairs, return_index=True, return_inverse=True)
        return cls(of_row, codes[first_rows], np.ones(len(first_rows)))

    def variance_left(self, c: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Return the share of each row's variance that is left once its level's mean is removed."""
        weight = np.bincount(self.of_row, c * information)
        precision = np.bincount(self.of_row, information * c / self._mean(c)) + 1e-300
        leverage = weight / (np.bincount(self.level, weight) + 1e-300)[self.level]
        precision *= np.where(self.copies > 1, self.copies, 1)
        variance_of_mean = np.bincount(self.level, leverage**2 / precision)[self.level]
        return (1 + (precision * variance_of_mean - 2 * leverage) / self.copies)[self.of_row]

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return (np.bincount(self.of_row, values) / np.bincount(self.of_row))[self.of_row]

    def shared_covariance(self, parts: np.ndarray) -> np.ndarray:
        """Add up the products of `parts`, targets × rows, between different cells of one level."""
        by_cell = np.array([np.bincount(self.of_row, part) for part in parts])
        by_level = np.array([np.bincount(self.level, part) for part in by_cell])
        return by_level @ by_level.T - (by_cell / self.copies) @ by_cell.T


class LevelNoise(NamedTuple):
    """Corrects the variances of one study for its categories with many levels."""

    codes: np.ndarray  # categories × rows, of the levels of the rows that have an outcome
    population: Population

    def _corrections(
        self,
        data: TrainingRows,
        representer: np.ndarray,
        residual: np.ndarray,
        precision: np.ndarray,
        mu_eta: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what to add to the influence values, targets × all rows, and to the covariance.

        A level's effect on the linear predictor moves a row's residual by `mu_eta` times as much.
        """
        mu_eta = np.maximum(mu_eta, 1e-12 * mu_eta.mean())
        information = precision * mu_eta
        regression = LevelEffects(self.codes, data.c * information)
        # The representer's mean stands for averaging over the rows, which keeps their levels.
        centred = representer - np.average(representer, 1, data.c * mu_eta)[:, None]
        between = regression.fitted(centred / precision) * precision
        within_residual = residual - mu_eta * regression.fitted((residual / mu_eta)[None])[0]
        cells = [_Cells.of(codes, data) for codes in self.codes]
        time = 1 if data.person_time is None else data.person_time
        left = np.prod([cell.variance_left(data.c / time, information * time) for cell in cells], 0)
        scaled = np.where(
            left > _NONE_LEFT, within_residual / left.clip(_NONE_LEFT) ** 0.5, residual
        )
        change = (centred - between) * (scaled - residual)
        change -= (change @ data.shares)[:, None]  # so that the estimate stays as it is
        between *= data.shares * residual
        covariance = np.sum([category.shared_covariance(between) for category in cells], 0)
        sizes, axes = np.linalg.eigh(covariance)
        return self.population.spread(change), axes * np.maximum(sizes, 0) @ axes.T

    def for_curve(
        self, data: TrainingRows, x: np.ndarray, columns: SurfaceColumns, fixed: SurfaceConstants
    ) -> tuple[SurfaceColumns, SurfaceConstants]:
        """Correct the curve's stack, whose columns have rows last. `x` is the curve's basis."""
        _, directions, residual, precision, mu_eta, curve_mu_eta, weight = map(np.asarray, columns)
        # These solve the stack's first two equations for a change in one row's residual.
        in_surface, in_correction = directions * precision, x * weight
        surface_gram = (in_surface * (data.shares * mu_eta)) @ directions.T + fixed.surface_penalty
        gram = (in_correction * (data.shares * curve_mu_eta)) @ x.T + fixed.correction_penalty
        of_correction = np.asarray(fixed.share) * np.linalg.inv(gram)
        absorbed = of_correction @ (in_correction * (data.shares * mu_eta)) @ directions.T
        representer = (
            (np.asarray(fixed.response) - absorbed) @ np.linalg.inv(surface_gram) @ in_surface
        )
        representer += of_correction @ in_correction
        del in_surface, in_correction  # their memory is needed
        change, covariance = self._corrections(data, representer, residual, precision, mu_eta)
        return columns._replace(curve=columns.curve + change), fixed._replace(
            bias=with_more(np.asarray(fixed.bias), covariance),  # type: ignore[arg-type]
            covariates_bias=with_more(fixed.covariates_bias, covariance),
        )

    def for_shift(
        self, surface: Surface, riesz: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return what to add to a shift's influence values, and to its variance.

        The shift has the mean of `riesz` times the residual, and this gradient in the surface.
        """
        data, model = surface.data, surface.model
        refitted = model.design.times(model.solve(gradient)) * surface.precision
        representer = riesz + refitted * data.weights / data.shares
        change, variance = self._corrections(
            data, representer[None], surface.residual, surface.precision, surface.mu_eta
        )
        return change[0], variance.item()
