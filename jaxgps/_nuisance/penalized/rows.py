"""The rows that the models learn from, and sums over them a block at a time."""

import functools
import operator
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from jaxgps._numerics.arrays import fingerprints
from jaxgps._runtime.devices import cores

_BLOCK = 4096  # rows whose columns are made at once
_LANES = 8  # partial sums, and so the most threads
_Summands = Iterable[np.ndarray | float] | None


class TrainingRows(NamedTuple):
    x: np.ndarray  # covariates × rows, standardized
    t: np.ndarray  # the dose
    y: np.ndarray  # the outcome
    c: np.ndarray  # sampling weights, which average one
    offset: np.ndarray  # on the link's scale; zeros if there is none
    cluster: np.ndarray | None  # each row's, counted from 0

    @property
    def n(self) -> int:
        return len(self.t)

    @property
    def weights(self) -> np.ndarray:
        """Scaled to add up to Kish's effective size, as a likelihood's should."""
        return self.c * (self.c.sum() / (self.c @ self.c))

    @property
    def shares(self) -> np.ndarray:
        """The sampling weights, scaled to add up to one."""
        return self.c / self.c.sum()

    @property
    def fingerprint(self) -> np.ndarray:
        """One number a row, which rows with different covariates hardly ever share."""
        return fingerprints(self.x.T)

    def take(self, rows: slice | np.ndarray) -> "TrainingRows":
        return TrainingRows(*(None if values is None else values[..., rows] for values in self))  # type: ignore[arg-type]

    def spread_out(self, count: int) -> np.ndarray:
        """A systematic sample along the dose, which is the same in whatever order the rows come."""
        order = np.argsort(self.t)
        if not np.diff(self.t[order]).all():
            # The key must be no function of the outcome that could favour some of its values.
            order = np.lexsort([self.c, self.y, np.sin(1e3 * self.fingerprint), self.t])
        count = min(count, self.n)
        return order[(2 * np.arange(count) + 1) * self.n // (2 * count)]

    def design_effect(self, residual: np.ndarray) -> float:
        """How much clustering inflates the variance of a slope in the dose: Moulton's factor."""
        if (cluster := self.cluster) is None:
            return 1.0
        sizes = np.bincount(cluster)
        pairs = sizes @ (sizes - 1.0)

        def intraclass_correlation(values: np.ndarray) -> float:
            values = values - values.mean()
            totals, squares = np.bincount(cluster, values), values @ values + 1e-300
            return np.clip((totals @ totals / squares - 1) * self.n / max(pairs, 1), 0, 1)

        shared = intraclass_correlation(self.t) * intraclass_correlation(residual)
        return float(1 + pairs / self.n * shared)


def blocks(n: int) -> list[slice]:
    return [slice(start, min(start + _BLOCK, n)) for start in range(0, n, _BLOCK)]


def over_blocks(work: Callable[[slice], _Summands], slices: list[slice]) -> list[np.ndarray]:
    """Run `work` on each block, and add up each of the values that it returns, if any.

    Blocks are dealt to a fixed number of lanes, so the sums do not depend on the cores.
    """

    def added(parts: Iterable[_Summands]) -> list[np.ndarray]:
        values = ([*map(np.asarray, part or ())] for part in parts)
        return functools.reduce(lambda a, b: list(map(operator.add, a, b)), values)

    if len(slices) < _LANES:
        return added(map(work, slices))
    with ThreadPoolExecutor(min(cores(), _LANES)) as pool:
        return added(pool.map(lambda i: added(map(work, slices[i::_LANES])), range(_LANES)))
