"""What is uncertain about a curve's sharp features, as draws from their posterior.

Each draw is a scenario: the fitted predictor, plus a few local shapes and a change of coefficients.
The sandwich's normal error is added to each, so an estimate's distribution is a `Mixture`.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxgps._numerics.shapes import Kind, Shapes

_AT_ONCE = 512  # doses, which bounds the memory


class Places(NamedTuple):
    """What a summary needs of each shape."""

    jumps: np.ndarray  # marks the steps, and ramps that are nearly as steep
    kinks: np.ndarray  # marks the kinks, and bends that are nearly as tight
    levels: np.ndarray  # the quantile of its centre
    low: np.ndarray  # the doses between which its centre lies
    high: np.ndarray


class Scenarios(NamedTuple):
    direction: np.ndarray  # takes the basis's columns to the shapes' variable
    chances: np.ndarray  # of each scenario
    changes: np.ndarray  # scenarios × the basis's columns
    shapes: Shapes  # of all scenarios together
    scenario: np.ndarray  # of each shape
    sizes: np.ndarray  # of each shape
    places: Places
    decisive: bool  # whether the data all but rule out a curve with no shape

    def at(self, x: np.ndarray) -> np.ndarray:
        """Scenarios × doses, from doses × the basis's columns."""
        count = len(self.sizes)
        totals = sparse.csr_array(
            (self.sizes, (self.scenario, np.arange(count))), (len(self.chances), count)
        )
        return self.changes @ x.T + totals @ self.shapes.at(x @ self.direction)

    def mean_of_shapes(self, x: np.ndarray) -> np.ndarray:
        """At each dose, over the scenarios."""
        weights, blocks = self.sizes * self.chances[self.scenario], range(0, len(x), _AT_ONCE)
        each = (self.shapes.at(x[start : start + _AT_ONCE] @ self.direction) for start in blocks)
        return np.concatenate([weights @ values for values in each])

    def averaged(self) -> "Scenarios":
        """Their mean, as the only one."""
        return self._replace(
            chances=np.ones(1),
            changes=self.chances[None] @ self.changes,
            scenario=0 * self.scenario,
            sizes=self.sizes * self.chances[self.scenario],
        )

    def without_steps(self) -> "Scenarios":
        """For slopes, which a step changes nowhere but at its own place."""
        return self._replace(sizes=self.sizes * (self.shapes.kind != Kind.STEP))
