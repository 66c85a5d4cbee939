"""What results that are made of several fits have in common."""

from typing import Any

import pandas as pd

from jaxgps._results.fit import Fit


def stacked(fits: dict[Any, Fit], name: str, level: str) -> Any:
    parts = {label: getattr(fit, name) for label, fit in fits.items()}
    return None if next(iter(parts.values())) is None else pd.concat(parts, names=[level])


class SeveralFits(Fit):
    """Tables by row have an outer level, for the fit that they come from."""

    __slots__ = ()

    def _stacked(self, name: str) -> Any:
        raise NotImplementedError

    @property
    def replicates(self) -> pd.DataFrame | None:
        return self._stacked("replicates")

    @property
    def influence(self) -> pd.DataFrame:
        return self._stacked("influence")

    @property
    def weights(self) -> pd.Series | None:
        return self._stacked("weights")

    @property
    def dropout_weights(self) -> pd.Series | None:
        return self._stacked("dropout_weights")

    @property
    def strata(self) -> pd.Series | None:
        return self._stacked("strata")
