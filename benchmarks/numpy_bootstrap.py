"""The paper's two bootstraps in batched NumPy: the peer that jaxgps's speed is held against.

Resamples are count vectors, each batch's normal equations are one matrix product, cuts come from
NumPy's vectorized sort, and one batch runs on each core.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits


class NumpyBootstrap:
    def __init__(self, z: np.ndarray, t: np.ndarray, y: np.ndarray) -> None:
        self.z, self.t, self.n = np.column_stack([np.ones(len(t)), z]), t, len(t)
        both = np.column_stack([self.z, t])
        self.upper = np.triu_indices(both.shape[1])
        self.products = both[:, self.upper[0]] * both[:, self.upper[1]]
        self.line = np.stack([np.ones(len(t)), t, t * t, y, t * y])

    def counts(self, drawn: np.ndarray) -> np.ndarray:
        flat = drawn + self.n * np.arange(len(drawn))[:, None]
        return np.bincount(flat.ravel(), minlength=flat.size).reshape(flat.shape).astype(float)

    def exposure_model(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = self.z.shape[1] + 1
        sums = np.empty((len(counts), size, size))
        sums[:, *self.upper] = sums[:, *self.upper[::-1]] = counts @ self.products
        return np.linalg.solve(sums[:, :-1, :-1], sums[:, :-1, -1:])[..., 0], sums

    @staticmethod
    def least_squares(s: np.ndarray) -> np.ndarray:
        slope = (s[0] * s[4] - s[1] * s[3]) / (s[0] * s[2] - s[1] ** 2)
        return np.stack([(s[3] - slope * s[1]) / s[0], slope], -1)

    def weighted(self, drawn: np.ndarray) -> np.ndarray:
        counts, n = self.counts(drawn), self.n
        alpha, sums = self.exposure_model(counts)
        mean = sums[:, 0, -1] / n
        marginal = (sums[:, -1, -1] - n * mean**2) / (n - 1)
        conditional = (sums[:, -1, -1] - (alpha * sums[:, :-1, -1]).sum(1)) / (n - alpha.shape[1])
        # Constant factors of the weights cancel, and every large array is updated in place.
        w = alpha @ self.z.T
        w -= self.t
        w *= w
        w *= 0.5 / conditional[:, None]
        w -= (
            np.column_stack([mean**2, -2 * mean, mean * 0 + 1]) * 0.5 / marginal[:, None]
        ) @ self.line[:3]
        np.exp(w, out=w)
        w *= counts
        return self.least_squares(self.line @ w.T)

    def stratified(self, drawn: np.ndarray, strata: int = 10) -> np.ndarray:
        counts, batch = self.counts(drawn), len(drawn)
        score = self.exposure_model(counts)[0] @ self.z.T
        repeated = np.take_along_axis(score, drawn, 1)
        repeated.sort(axis=1)
        stratum = np.zeros(score.shape, np.uint8)
        for cut in repeated[:, (self.n - 1) * np.arange(1, strata) // strata].T:
            stratum += score > cut[:, None]
        cell = (stratum + strata * np.arange(batch)[:, None]).ravel()
        sums = np.stack(
            [np.bincount(cell, (counts * v).ravel(), batch * strata) for v in self.line]
        )
        sums = sums.reshape(5, batch, strata)
        return (self.least_squares(sums) * sums[0, ..., None]).sum(1) / self.n

    def run(self, method: str, replicates: int, batch: int, threads: int) -> np.ndarray:
        def one(start: int) -> np.ndarray:
            shape = (min(batch, replicates - start), self.n)
            return getattr(self, method)(np.random.default_rng(start).integers(0, self.n, shape))

        with threadpool_limits(1 if threads > 1 else None), ThreadPoolExecutor(threads) as pool:
            return np.concatenate(list(pool.map(one, range(0, replicates, batch))))
