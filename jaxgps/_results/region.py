"""The joint support of a curve in several variables: the points that some rows are near.

Distances are Mahalanobis's, on each variable's normal scores. Every pair of variables must have a
few rows nearby, and all of them together must lie no further out than a few rows do. The rule is
ours.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxgps._data.joint_basis import Variable
from jaxgps._data.margins import alone
from jaxgps._diagnostics.support import find_support
from jaxgps._inference.curve import Observed
from jaxgps._methods.analysis import Analysis
from jaxgps._numerics.splines import NormalScores
from jaxgps._results.about import Sketch, rounded_quantiles, sketch_of

# Judgements. With normal doses and 2,000 rows, they draw the line three standard deviations out.
_RADIUS, _NEIGHBOURS = 0.5, 3
_MOST_STRETCH = 2.0  # of a variable's scale, beside that in its middle
_STEP, _NODES = 0.125, 65  # of the grid of normal scores, which spans ±4


class Extent(NamedTuple):
    """Of one variable."""

    variable: Variable
    observed: Observed
    support: tuple[float, float]  # given the covariates
    sketch: Sketch
    shown: np.ndarray  # a few values, or every level, at which to draw curves in another variable
    scores: NormalScores

    def nodes(self, values: np.ndarray) -> np.ndarray:
        if self.variable.levels:
            return values.astype(int)
        return np.clip(np.round(self.scores(values) / _STEP) + _NODES // 2, 0, _NODES - 1).astype(
            int
        )


class Region(NamedTuple):
    extents: dict[str, Extent]
    near: np.ndarray  # pairs of variables × nodes × nodes
    precision: np.ndarray  # of the normal scores
    reach: float  # the squared distance within which nearly all rows lie

    def within_ranges(self, points: np.ndarray) -> np.ndarray:
        each = self.extents.items()
        return np.all(
            [(points[k] >= v.support[0]) & (points[k] <= v.support[1]) for k, v in each], 0
        )

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether the data can speak for each point."""
        nodes = [extent.nodes(points[name]) for name, extent in self.extents.items()]
        pairs = zip(self.near, itertools.combinations(nodes, 2), strict=True)
        found = np.all([near[pair] for near, pair in pairs], 0) & self.within_ranges(points)
        if len(self.extents) == 2:
            return found
        return found & (_distances(_scores(self.extents, points), self.precision) <= self.reach)


def _scores(extents: dict[str, Extent], points: np.ndarray) -> np.ndarray:
    return np.stack([extent.scores(points[name]) for name, extent in extents.items()], -1)


def _distances(scores: np.ndarray, precision: np.ndarray) -> np.ndarray:
    return np.vecdot(scores @ precision, scores)


def _near(
    extents: dict[str, Extent], points: np.ndarray, covariance: np.ndarray
) -> Iterator[np.ndarray]:
    nodes = [extent.nodes(points[name]) for name, extent in extents.items()]
    from scipy import fft  # not at the top, since a curve in one variable never needs it

    size = fft.next_fast_len(_NODES + round(2 * _RADIUS / _STEP))
    steps = np.fft.fftfreq(size, 1 / size) * _STEP
    offsets, kinds = np.stack(np.meshgrid(steps, steps, indexing="ij"), -1), [*extents.values()]
    for pair in itertools.combinations(range(len(nodes)), 2):
        # The window is at least a cell wide, however closely the two go together.
        shape = covariance[np.ix_(pair, pair)] + (_STEP / _RADIUS) ** 2 * np.eye(2)
        if kinds[pair[1]].variable.levels:
            shape = np.diag([1, 1e-9])
        window = _distances(offsets, np.linalg.inv(shape)) <= _RADIUS**2
        counts = np.bincount(nodes[pair[0]] * size + nodes[pair[1]], minlength=size**2)
        spectrum = fft.rfft2(counts.reshape(size, size)) * fft.rfft2(window)
        yield fft.irfft2(spectrum, (size, size))[:_NODES, :_NODES] > _NEIGHBOURS - 0.5


def _tempered_scores(values: np.ndarray) -> NormalScores:
    """Normal scores would stretch the well filled end of a bounded variable into a thin tail."""
    plain = NormalScores.of(np.sort(values))
    spread = np.ptp(np.quantile(values, special.ndtr([-0.5, 0.5]))) or values.std()
    steps = np.minimum(np.diff(plain.scores), _MOST_STRETCH * np.diff(plain.values) / spread)
    scores = np.append(0, np.cumsum(steps))
    scores -= np.interp(values, plain.values, scores).mean()
    return NormalScores(plain.values, scores / np.interp(values, plain.values, scores).std())


def _extent(analysis: Analysis, variable: Variable) -> Extent:
    study, values = analysis.study, analysis.study.doses[variable.name]
    support = low, high = float(values.min()), float(values.max())
    if len(study.exposures) > 1 and analysis.method.adjusts:
        support = find_support(alone(analysis.study_for_overlap, variable.name), True)[:2]
    shown = rounded_quantiles(values, [0.1, 0.5, 0.9], analysis.population_weights)
    return Extent(
        variable,
        Observed(low, high, float(values.std())),
        support,
        sketch_of(values, analysis.population_weights),
        np.arange(len(variable.levels), dtype=float) if variable.levels else np.unique(shown),
        _tempered_scores(values),
    )


def region_of(analysis: Analysis) -> Region | None:
    extents = {each.name: _extent(analysis, each) for each in analysis.study.basis.variables}
    if not extents:
        return None
    points = analysis.study.doses[analysis.study.with_outcome]
    covariance = np.cov((scores := _scores(extents, points)).T)
    precision = np.linalg.pinv(covariance, hermitian=True)
    reach = float(np.sort(_distances(scores, precision))[-_NEIGHBOURS])
    return Region(extents, np.array(list(_near(extents, points, covariance))), precision, reach)
