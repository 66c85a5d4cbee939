"""Inference that every result offers, from estimates and their covariance."""

import math

import numpy as np
import pandas as pd
from scipy import special

from jaxgps._errors import InputError
from jaxgps._inference.intervals import critical_value, percentiles, wants_percentiles
from jaxgps._io.state import State
from jaxgps._results.display import Reportable
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.settings import own_settings

PICKLE_FORMAT = 4


class Coefficients(Reportable):
    """An immutable result. It holds one record, and every accessor returns a fresh copy."""

    __slots__ = ("_record",)
    _record: Tree

    def __init__(self, record: Tree) -> None:
        object.__setattr__(self, "_record", record)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A result is immutable, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A result is immutable, so {name!r} cannot be deleted.")

    def __getstate__(self) -> State:
        return {"format": PICKLE_FORMAT, **self._plain()}

    def __setstate__(self, state: State) -> None:
        if state["format"] > PICKLE_FORMAT:
            raise InputError("This result was saved by a newer jaxgps. Upgrade to open it.")
        with own_settings():  # or a JAX array that a function closes over loses digits
            object.__setattr__(self, "_record", self._restore(state))

    def _plain(self) -> State:
        """The record as built-in values and NumPy arrays."""
        raise NotImplementedError

    def _restore(self, state: State) -> Tree:
        """The record, from the state of this format or an earlier one."""
        raise NotImplementedError

    def _estimates(self) -> pd.Series:
        raise NotImplementedError

    def cov_params(self) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def replicates(self) -> pd.DataFrame | None:
        raise NotImplementedError

    def _degrees_of_freedom(self) -> np.ndarray | float:
        """One number, or one for each estimate."""
        return math.inf

    def _draws(self) -> list[np.ndarray] | None:
        """Replicates × estimates, in parts that may differ in length, if they give percentiles."""
        return None if (found := self.replicates) is None else [found.to_numpy()]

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
        """Intervals: "normal" (Student's t if df is finite), or after a bootstrap "percentile".

        Returns:
            A row for each term, with lower and upper.

        Raises:
            InputError: `alpha` is not between 0 and 1, or percentiles lack a bootstrap.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ cr(change, 3)", "change ~ age", method="weighted")
            >>> fit.conf_int(0.1).columns.tolist()
            ['lower', 'upper']
        """
        reach = critical_value(alpha, self._degrees_of_freedom()) * self._errors()
        estimates = self._estimates()
        lower, upper = estimates - reach, estimates + reach
        if wants_percentiles(interval, (draws := self._draws()) is not None):
            lower, upper = np.hstack([percentiles(each, alpha) for each in draws or ()])
        return pd.DataFrame({"lower": lower, "upper": upper}, estimates.index)

    def to_frame(self, alpha: float = 0.05, *, interval: str = "normal") -> pd.DataFrame:
        """The coefficients' table. The options are those of `conf_int`.

        Returns:
            A row for each term, with estimate, se, lower, upper and pvalue.

        Raises:
            InputError: `alpha` is not between 0 and 1, or percentiles lack a bootstrap.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ change", "change ~ 1", method="naive")
            >>> fit.to_frame().index.tolist()
            ['Intercept', 'change']
        """
        frame = pd.DataFrame({"estimate": self._estimates(), "se": self._errors()})
        frame = pd.concat([frame, self.conf_int(alpha, interval=interval)], axis=1)
        return frame.assign(pvalue=self._pvalues()).rename_axis([*frame.index.names[:-1], "term"])
