"""What a bootstrap is asked for, and what it returns."""

from dataclasses import dataclass

import numpy as np

FULL_BOOTSTRAP = "full_bootstrap"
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

    @property
    def fitted(self) -> np.ndarray:
        return self.status == 0

    @property
    def description(self) -> str:
        count, failed = len(self.status), (~self.fitted).sum()
        return f"bootstrap ({count:,} replicates, {failed:,} failed, seed {self.seed})"
