"""What a bootstrap is asked for, and what it returns."""

from dataclasses import dataclass

import numpy as np

FULL_BOOTSTRAP = "full_bootstrap"
REPLICATE = "replicate"  # which refits under a survey's own columns of weights
# With the usual replicates of each. The slower one's give a standard error to about 5%.
BOOTSTRAPS = {"bootstrap": 1000, FULL_BOOTSTRAP: 200}


@dataclass(frozen=True)
class Resamples:
    """The options of `fit` by these names."""

    replicates: int
    seed: int
    batch_size: int | None = None
    precision: str = "float64"
    progress: bool | None = None


@dataclass(frozen=True)
class Bootstrap:
    seed: int
    theta: dict[str, np.ndarray]  # of every replicate, fitted or not
    status: np.ndarray  # each one's `Status`
    scales: tuple[float, ...] = ()  # as in `Sampling`, if the replicates are a survey's

    @property
    def fitted(self) -> np.ndarray:
        return self.status == 0

    def root(self, value: np.ndarray, each: np.ndarray) -> np.ndarray:
        """Of the covariance of a value, given it in each fitted replicate, along a first axis."""
        if self.scales:
            return np.moveaxis(each - value, 0, -1) * np.sqrt(self.scales)[self.fitted]
        return np.moveaxis(each - each.mean(0), 0, -1) / np.sqrt(len(each) - 1)

    @property
    def draws(self) -> np.ndarray | None:
        """Of beta, if the replicates are a sample from its distribution. A survey's are not."""
        return None if self.scales else self.theta["beta"][self.fitted]

    @property
    def description(self) -> str:
        count, failed = len(self.status), (~self.fitted).sum()
        if self.scales:
            return f"replicate weights ({count:,} columns, {failed:,} failed)"
        return f"bootstrap ({count:,} replicates, {failed:,} failed, seed {self.seed})"
