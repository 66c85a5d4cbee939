"""Inference that every result offers, from estimates and their covariance."""

import math
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxgps._errors import InputError, number_between, one_of
from jaxgps._results.display import Reportable

PICKLE_FORMAT = 2


def critical_value(alpha: float, df: Any = math.inf) -> Any:
    """Student's, which is the normal one where `df` is infinite."""
    normal = -NormalDist().inv_cdf(number_between("alpha", alpha, 0, 1) / 2)
    return normal if np.isinf(df).all() else -special.stdtrit(df, alpha / 2)


def wants_percentiles(interval: str, has_replicates: bool) -> bool:
    if one_of("interval", interval, ("normal", "percentile")) == "normal":
        return False
    if not has_replicates:
        raise InputError(
            "Percentile intervals need a fit of one data set with variance='bootstrap'."
        )
    return True


def percentiles(draws: np.ndarray, alpha: float) -> np.ndarray:
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)


class Coefficients(Reportable):
    """An immutable result. It holds one record, and every accessor returns a fresh copy."""

    __slots__ = ("_record",)
    _record: Any

    def __init__(self, record: Any) -> None:
        object.__setattr__(self, "_record", record)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A result is immutable, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A result is immutable, so {name!r} cannot be deleted.")

    def __getstate__(self) -> dict[str, Any]:
        return {"format": PICKLE_FORMAT, **self._plain()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > PICKLE_FORMAT:
            raise InputError("This result was saved by a newer jaxgps. Upgrade to open it.")
        with jax.enable_x64(True):  # or a JAX array that a function closes over loses digits
            object.__setattr__(self, "_record", self._restore(state))

    def _plain(self) -> dict[str, Any]:
        """The record as built-in values and NumPy arrays."""
        raise NotImplementedError

    def _restore(self, state: dict[str, Any]) -> Any:
        """The record, from the state of this format or an earlier one."""
        raise NotImplementedError

    def _estimates(self) -> pd.Series:
        raise NotImplementedError

    def cov_params(self) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def replicates(self) -> pd.DataFrame | None:
        raise NotImplementedError

    def _degrees_of_freedom(self) -> Any:
        """One number, or one for each estimate."""
        return math.inf

    def _errors(self) -> pd.Series:
        covariance = self.cov_params()
        return pd.Series(np.sqrt(np.diagonal(covariance).clip(0)), covariance.index)

    def _pvalues(self) -> pd.Series:
        # An estimate of exactly zero is no evidence, whatever its standard error.
        z = (self._estimates() / self._errors()).abs().fillna(0)
        if not np.isinf(df := self._degrees_of_freedom()).all():
            return pd.Series(2 * special.stdtr(df, -z.to_numpy()), z.index)
        return z.map(lambda value: math.erfc(value / math.sqrt(2)))

    def conf_int(self, alpha: float = 0.05, *, interval: str = "normal") -> pd.DataFrame:
        """Intervals: "normal" (Student's t if df is finite), or after a bootstrap "percentile"."""
        reach = critical_value(alpha, self._degrees_of_freedom()) * self._errors()
        estimates = self._estimates()
        lower, upper = estimates - reach, estimates + reach
        replicates = self.replicates
        if wants_percentiles(interval, replicates is not None):
            lower, upper = percentiles(np.asarray(replicates), alpha)
        return pd.DataFrame({"lower": lower, "upper": upper}, estimates.index)

    def to_frame(self, alpha: float = 0.05, *, interval: str = "normal") -> pd.DataFrame:
        """A row for each term: estimate, se, lower, upper and pvalue."""
        frame = pd.DataFrame({"estimate": self._estimates(), "se": self._errors()})
        frame = pd.concat([frame, self.conf_int(alpha, interval=interval)], axis=1)
        return frame.assign(pvalue=self._pvalues()).rename_axis([*frame.index.names[:-1], "term"])
