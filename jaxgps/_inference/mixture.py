"""An error that is normal in each of several scenarios, about centres that differ.

Beside a jump of unknown place it has two modes, so its intervals come from its quantiles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

PAIRINGS = 400  # equally likely picks, by which two independent sets of scenarios are joined
# A few draws cannot map a tail, and make a band ragged. So the furthest hundredth of the offsets
# may lie no further from the median than this multiple of the furthest twentieth: a normal
# distribution's ratio at a band's level. No level is a multiple of a draw's chance, so that
# rounding never decides.
_TAIL_LEVELS, _NORMAL_RATIO = np.array([0.0111, 0.0511]), 2.0
_SE_LEVELS = 0.0251, 0.9749  # what a 95% interval leaves out, a standard error does too
# The levels between which a point's scenarios are averaged, where they are more. They are closest
# in the tails, and as a rule move an interval's ends by under a hundredth of its width.
_BINS = special.ndtr(np.r_[-np.inf, np.linspace(-2.8, 2.8, 31), np.inf])
_MOST_STEPS, _SETTLED = 100, 1e-11  # of the search for a quantile, in standard deviations


class Mixture(NamedTuple):
    offsets: np.ndarray  # … × scenarios: each centre, less the estimate
    chances: np.ndarray  # of each, in an array that broadcasts against those

    @property
    def variance(self) -> np.ndarray:
        """What the scenarios add to the mean squared error."""
        return (self.chances * self.offsets**2).sum(-1)

    def standard_errors(self, se: np.ndarray) -> np.ndarray:
        """With the scenarios' part, winsorized: a rare steep rise would swamp a slope's."""
        low, high = self._quantiles(_SE_LEVELS)
        kept = self.offsets.clip(
            np.minimum(low, -2 * se[:, None]), np.maximum(high, 2 * se[:, None])
        )
        return np.sqrt(se**2 + self._replace(offsets=kept).variance)

    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """Each point's offsets in order, and the chance of each or an earlier one."""
        order = np.argsort(self.offsets, 1)
        chances = np.take_along_axis(np.broadcast_to(self.chances, order.shape), order, 1)
        return np.take_along_axis(self.offsets, order, 1), chances.cumsum(1)

    def _quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """Of the offsets: levels × points × 1."""
        ordered, below = self._sorted()
        places = np.column_stack([(below < level).sum(1) for level in levels])
        return np.take_along_axis(ordered, places, 1).T[..., None]

    def binned(self) -> "Mixture":
        """With few centres. Each point's distribution stays, but not how the points go together."""
        if self.offsets.shape[1] < len(_BINS):
            return self
        ordered, below = self._sorted()
        integral = (ordered * np.diff(below, prepend=0)).cumsum(1)  # of the quantile function
        places = np.column_stack([(below[:, :-1] < level).sum(1) for level in _BINS])
        offset, level, total = (
            np.take_along_axis(v, places, 1) for v in (ordered, below, integral)
        )
        means = np.diff(total - offset * (level - _BINS)) / np.diff(_BINS)
        return Mixture(means, np.broadcast_to(np.diff(_BINS), means.shape))

    def winsorized(self) -> "Mixture":
        """With each point's furthest offsets drawn in, where too few draws stand for them."""
        levels = [*_TAIL_LEVELS, 0.4999, 0.5001, *(1 - _TAIL_LEVELS)]
        least, low, below, above, most, high = self._quantiles(levels)
        median = (below + above) / 2
        low, high = (median + _NORMAL_RATIO * (each - median) for each in (low, high))
        return self._replace(
            offsets=self.offsets.clip(np.minimum(least, low), np.maximum(most, high))
        )

    def below(self, errors: np.ndarray, se: np.ndarray) -> np.ndarray:
        """For each point, the chance of an error below the given one."""
        return (self.chances * special.ndtr((errors[:, None] - self.offsets) / se[:, None])).sum(1)

    @np.errstate(all="ignore")  # a step between two modes may be infinite, and is then halved
    def lower(self, chance: float, se: np.ndarray) -> np.ndarray:
        """Each point's quantile, by Newton's method on the probit scale, within a bracket."""
        se = np.maximum(se, 1e-12 * np.abs(self.offsets).max(1) + 1e-300)
        centres, target = self.offsets / se[:, None], special.ndtri(chance)
        chances = np.broadcast_to(self.chances, centres.shape)
        low, high = centres.min(1) + target, centres.max(1) + target
        found = np.clip(target * np.sqrt(1 + np.vecdot(chances, centres**2)), low, high)
        left = np.arange(len(se))
        for _ in range(_MOST_STEPS):
            at = found[left]
            z = at[:, None] - centres[left]
            probit = special.ndtri(np.vecdot(chances[left], special.ndtr(z)).clip(0, 1))
            slope = np.vecdot(chances[left], np.exp((probit[:, None] ** 2 - z**2) / 2))
            low[left] = np.where(probit < target, at, low[left])
            high[left] = np.where(probit < target, high[left], at)
            step = at + (target - probit) / slope
            inside = (step >= low[left]) & (step <= high[left])
            found[left] = np.where(inside, step, (low[left] + high[left]) / 2)
            if not len(left := left[np.abs(found[left] - at) > _SETTLED * (1 + np.abs(at))]):
                break
        return found * se

    def limits(self, alpha: float, se: np.ndarray) -> np.ndarray:
        """The two ends of an equal-tailed interval, less the estimate, which it always holds."""
        mirrored = self._replace(offsets=-self.offsets)
        lower, upper = self.lower(alpha / 2, se), -mirrored.lower(alpha / 2, se)
        return np.array([np.minimum(lower, 0), np.maximum(upper, 0)])


def picks(chances: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A systematic sample of scenarios in proportion to their chances, shuffled."""
    running = np.cumsum(chances)
    chosen = np.searchsorted(running, (np.arange(count) + 1 / np.e) / count * running[-1])
    return np.random.default_rng(seed).permutation(chosen)
