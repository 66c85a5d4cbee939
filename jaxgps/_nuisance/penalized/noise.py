"""The noise in each penalized group of columns, measured by the sampling design.

A penalty is a ratio of noise to signal. Clusters, uneven weights and overdispersion all change the
noise, and by a different factor for each group: a county's dose is far noisier than a person's age.
So the scores are summed within each sampled unit, as in a sandwich (Binder 1983, International
Statistical Review 51:279), and a group's noise is

    σⱼ² = trace(V·M·V)ⱼ / trace(V·DᵀWD·V)ⱼ,    with V = (DᵀWD + Λ)⁻¹ and M = Σ over units of SSᵀ.

That is the mean generalized design effect of Rao and Scott (1981, JASA 76:221), for the group's
coefficients. It makes REML's equation for the group's variance unbiased. Its use there is ours.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxgps._nuisance.penalized.algebra import Moments, inverse_root
from jaxgps._nuisance.penalized.design import Design
from jaxgps._nuisance.penalized.reml import FIXED, Noise
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._runtime.passes import blocks, over_blocks

_MOST_UNITS = 2048  # A sample of so many units measures the noise to within about a tenth.
_MOST_LEVERAGE = 0.9  # A unit that has a column to itself shows nothing of its noise.
# A column that few rows inform may show hardly any noise by chance. So no group is taken to have
# less than this share of the noise of an average row; or than all of it, if the weights are even.
_LEAST_SHARE = 0.5


class WorkingRegression(NamedTuple):
    """One step of IRLS: the weighted regression of a working response on a design."""

    design: Design
    moments: Moments
    data: TrainingRows
    weights: np.ndarray  # W
    response: np.ndarray  # z
    residual: np.ndarray  # z less the predictor from which the step starts
    evened: bool = False  # whether its weights have been undone, as under a `CaseSampling`


class _Totals(NamedTuple):
    """Sums over the rows of each sampled unit, scaled so that the units stand for all."""

    scores: np.ndarray  # units × columns, of W·residual·D
    columns: np.ndarray  # units × columns, of W·D
    residuals: np.ndarray  # of W·residual
    squares: float  # of (W·residual)², over all the rows


def _inclusion_chances(sizes: np.ndarray) -> np.ndarray:
    """Draw a systematic sample in proportion to size. A unit that is not drawn gets zero."""
    if len(sizes) <= _MOST_UNITS:
        return np.ones(len(sizes))
    order = np.argsort(sizes)
    chances = np.minimum(sizes * (_MOST_UNITS / sizes.sum()), 1)
    drawn = np.diff(np.floor(np.cumsum(chances[order]) + 0.5), prepend=0) > 0
    chances[order[~drawn]] = 0
    return chances


class NoiseGauge:
    """Measures one working regression's noise, under any penalties, on a sample of its units."""

    def __init__(self, regression: WorkingRegression) -> None:
        self.regression, data = regression, regression.data
        scores = regression.weights * regression.residual
        if data.replicates is not None:
            self.rows, self.row_chances = np.arange(data.n), np.ones(data.n)
            return
        unit = np.arange(data.n) if data.cluster is None else data.cluster
        information = np.bincount(unit, regression.weights)
        squares = np.bincount(unit, scores) ** 2 + np.bincount(unit, scores**2)
        # A unit whose residual is small now may have a larger one after the step.
        chances = _inclusion_chances(
            squares / (squares.sum() + 1e-300) + information / information.sum()
        )
        drawn = (chances > 0) & (information > 0)
        self.rows = np.flatnonzero(drawn[unit])
        self.unit = (np.cumsum(drawn) - 1)[unit[self.rows]]
        self.row_chances = chances[unit[self.rows]]
        copies = data.counts[drawn] if data.cluster is None and data.counts is not None else 1
        self.scale = 1 / np.sqrt(chances[drawn] * copies)
        self.information, self.copies = information[drawn], copies

    def _sum_by_unit(self, block: slice, factors: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Sum the factors times the values, which are rows × columns, within each unit."""
        if self.regression.data.replicates is not None:
            return (self.regression.data.replicate_loadings(block) * factors) @ values
        pointers, shape = np.arange(len(factors) + 1), (len(self.scale), len(factors))
        return sparse.csc_array((factors, self.unit[block], pointers), shape) @ values

    def _totals(self, coefficients: np.ndarray) -> _Totals:
        design, _, data, weights, response, *_ = self.regression
        everyone = len(self.rows) == data.n

        def of_block(block: slice) -> list[np.ndarray]:
            rows = block if everyone else self.rows[block]
            columns = np.ascontiguousarray(design.columns(rows).T)
            scores = weights[rows] * (response[rows] - columns @ coefficients)
            squares = scores**2 if data.counts is None else scores**2 / data.counts[rows]
            return [
                self._sum_by_unit(block, scores, columns),
                self._sum_by_unit(block, weights[rows], columns),
                self._sum_by_unit(block, scores, np.ones(len(scores))),
                squares @ (1 / self.row_chances[block]),
            ]

        scores, columns, residuals, squares = over_blocks(of_block, blocks(len(self.rows)))
        return _Totals(scores, columns, residuals, float(squares))

    def _coefficient_moves(self, totals: _Totals, inverse: np.ndarray) -> np.ndarray:
        """How far each unit moves each coefficient, so that the squares add up to a variance."""
        moves = totals.scores @ inverse
        if self.regression.data.replicates is not None:
            return moves
        # The fit hides part of a unit's mean residual. Restore it, as Bell and McCaffrey (2002) do.
        pull = totals.columns @ inverse
        leverage = np.vecdot(pull, totals.columns) / self.information / self.copies
        hidden = 1 / np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE)) - 1
        moves += pull * (hidden * totals.residuals / self.information)[:, None]
        return moves * self.scale[:, None]

    def measure(self, penalty: np.ndarray) -> Noise:
        """Return the noise that the residuals show when the columns have these penalties."""
        design, moments, data, weights, *_ = self.regression
        root = inverse_root(moments.gram + np.diag(penalty))
        inverse = root.T @ root
        totals = self._totals(inverse @ moments.moment)
        moves = self._coefficient_moves(totals, inverse)

        edf = len(penalty) - penalty @ np.diagonal(inverse)
        dispersion = totals.squares * data.people / max(data.people - edf, 1)
        floor = 1e-10 * moments.squares / data.people + 1e-300  # in case the fit is exact
        dispersion = max(dispersion / weights.sum(), floor)
        observed, expected, prior = (
            np.bincount(design.group - FIXED, variances)[1:]
            for variances in (
                np.einsum("ij,ij->j", moves, moves),
                np.diagonal(inverse) - penalty @ inverse**2,
                np.diagonal(inverse),
            )
        )
        informed = expected > 1e-8 * prior  # or other columns span the group
        by_group = np.where(informed, observed / np.where(informed, expected, 1), dispersion)
        least = dispersion * (1 if self.regression.evened else _LEAST_SHARE)
        return Noise(np.maximum(by_group, least), dispersion)
