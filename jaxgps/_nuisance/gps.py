"""The generalized propensity score (GPS) of fitted rows: its ratios, tails and weights."""

from dataclasses import dataclass

import numpy as np

from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._numerics.splines import NormalScores


def on_grid(values: np.ndarray, grid: np.ndarray, table: np.ndarray) -> np.ndarray:
    """`np.interp` for an even grid, which needs no search."""
    place = np.clip((values - grid[0]) * (1 / (grid[1] - grid[0])), 0, len(grid) - 1)
    left = place.astype(np.intp)
    place -= left
    place *= np.diff(table, append=0).take(left, mode="clip")
    return place + table.take(left, mode="clip")


def capped_weights(ratios: np.ndarray, c: np.ndarray, cap: float) -> tuple[np.ndarray, float]:
    """Stabilized weights that average one, and the share of their total that the cap cost."""
    capped = 1 / np.maximum(ratios, 1 / cap)
    total = np.average(capped, weights=c)
    return capped / total, max(1 - total, 0)


@dataclass(frozen=True)
class Gps:
    """Each row's density of the dose."""

    scores: NormalScores  # from the dose to u
    centre: np.ndarray  # m(z)
    spread: np.ndarray  # s(z)
    noise: tuple[np.ndarray, np.ndarray]  # a grid, and the density of ε there
    marginal: tuple[np.ndarray, np.ndarray]  # a grid, and the rows' average density of u there

    def ratio(self, doses: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Each row's density over the marginal one, at `doses`, which broadcast against rows."""
        u, spread = self.scores(doses), self.spread[rows]
        own = on_grid((u - self.centre[rows]) / spread, *self.noise) / spread
        return own / np.interp(u, *self.marginal)

    def tail(self, doses: np.ndarray, side: int, rows: slice | np.ndarray) -> np.ndarray:
        """Each row's chance of a dose at least as high as these, or with side −1 as low."""
        grid, density = self.noise
        below = (np.cumsum(density) - density / 2) / density.sum()
        noise = (self.scores(doses) - self.centre[rows]) / self.spread[rows]
        return on_grid(noise, grid, 1 - below if side > 0 else below)

    def density(self, at: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """Each row's, at a dose of its own. It is zero beyond the observed `doses`."""
        values, scores = self.scores.values, self.scores.scores
        middles, rates = (values[1:] + values[:-1]) / 2, np.diff(scores) / np.diff(values)
        marginal = np.interp(self.scores(at), *self.marginal) * np.interp(at, middles, rates)
        return self.ratio(at) * marginal * ((at >= doses.min()) & (at <= doses.max()))

    def moved(self, sources: np.ndarray, factor: float, doses: np.ndarray) -> np.ndarray:
        """The density of each row's dose under a policy, over its density now.

        The policy takes `sources` to the rows' `doses`, and stretches them by `factor`.
        """
        now = np.maximum(self.density(doses, doses), 1e-300)
        return self.density(sources, doses) / factor / now

    def weights(self, data: TrainingRows, cap: float) -> tuple[np.ndarray, float]:
        return capped_weights(self.ratio(data.t), data.c, cap)


@dataclass(frozen=True)
class HeapedGps(Gps):
    """With point masses. The other fields describe the doses that are in no heap."""

    heaps: np.ndarray  # their doses
    chances: np.ndarray  # heaps × rows
    shares: np.ndarray  # the mean of each heap's

    def ratio(self, doses: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        chances = self.chances[:, rows]
        found = super().ratio(doses, rows) * (1 - chances.sum(0)) / (1 - self.shares.sum())
        for heap, own, share in zip(self.heaps, chances, self.shares, strict=True):
            found = np.where(doses == heap, own / share, found)
        return found

    def tail(self, doses: np.ndarray, side: int, rows: slice | np.ndarray) -> np.ndarray:
        chances = self.chances[:, rows]
        found = super().tail(doses, side, rows) * (1 - chances.sum(0))
        for heap, own in zip(self.heaps, chances, strict=True):
            found += own * (side * heap >= side * doses)
        return found

    def moved(self, sources: np.ndarray, factor: float, doses: np.ndarray) -> np.ndarray:
        found = super().moved(sources, factor, doses)
        # Where a heap gives or takes, the ratio is one of masses and not of densities.
        masses = np.isin(sources, self.heaps) | np.isin(doses, self.heaps)
        ordered, pair = np.sort(doses), np.array([sources, doses])
        given, had = np.searchsorted(ordered, pair, "right") - np.searchsorted(ordered, pair)
        of_masses = given * self.ratio(sources) / np.maximum(had * self.ratio(doses), 1e-300)
        return np.where(masses, of_masses, found)
