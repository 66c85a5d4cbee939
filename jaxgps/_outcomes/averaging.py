"""A curve in several variables, averaged over the rows' own values of some of them.

The rows are a sample too, so each one's influence has a part of its own beside the curve's.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxgps._inference.curve import DOSES_AT_ONCE, Means
from jaxgps._inference.sampling import FROM_LIKELIHOOD
from jaxgps._numerics.points import columns_of, with_values
from jaxgps._outcomes.curves import AveragedCurve, CoefficientCurve
from jaxgps._outcomes.outcome import Target
from jaxgps._runtime.passes import blocks

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis


def averaged_over_rows(
    analysis: Analysis, target: Target, doses: Iterable[np.ndarray], by_unit: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each set of a point for every row: the mean, its influence values, and any other root.

    A variance from a likelihood has no influence values, unless they are needed `by_unit`.
    """
    study, analysis = analysis.study, analysis.in_closed_form()
    own_root = analysis.variance in FROM_LIKELIHOOD and not by_unit
    curve = study.outcome.curve(analysis, target, None if own_root else lambda each, _: each.T)
    assert isinstance(curve, AveragedCurve | CoefficientCurve)
    population = analysis.population_weights
    shares, means, gradients = population / population.sum(), [], []
    for points in doses:
        values, gradient = np.empty(study.n), np.zeros(1)
        for rows in blocks(study.n):
            values[rows], slopes = curve.linearized(curve.terms.at(points[rows]))
            gradient = gradient + shares[rows] @ slopes
        means.append(values)
        gradients.append(gradient)
    mean, root = np.array(means) @ shares, curve.root_of(np.array(gradients))
    influence = (np.array(means) - mean[:, None]) * analysis.relative_time
    return (mean, influence, root) if own_root else (mean, influence + root, root[:, :0])


@dataclass(frozen=True)
class Margin(AveragedCurve):
    """Its `analysis` has the study of the variables that are set, and its `whole` has all."""

    target: Target

    def _averaged(self, doses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        whole = self.analysis.whole
        assert whole is not None
        given = columns_of(doses) or {self.analysis.study.exposure: doses}
        each = ({name: v[j] for name, v in given.items()} for j in range(len(doses)))
        points = (with_values(whole.study.doses, values) for values in each)
        return averaged_over_rows(whole, self.target, points, self.units is not None)

    @property
    def doses_at_once(self) -> int:
        return DOSES_AT_ONCE

    def values(self, doses: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [self._averaged(doses[v])[0] for v in blocks(len(doses), DOSES_AT_ONCE)]
        )

    def means(self, doses: np.ndarray) -> Means:
        study, (value, influence, other) = self.analysis.study, self._averaged(doses.ravel())
        if self.units is not None:
            root = self.units(influence.T, None)
        else:
            root = np.hstack([study.sampling.root(influence.T, study.c, np), other])
            root = np.asarray(np.linalg.qr(root.T, mode="r")).T
        return Means(value.reshape(doses.shape), root.reshape(*doses.shape, -1))
