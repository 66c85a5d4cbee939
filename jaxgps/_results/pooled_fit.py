"""The result of `jaxgps.fit` on several imputations."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgps._data.study import Study
from jaxgps._inference import rubin
from jaxgps._methods.method import Analysis
from jaxgps._results.coefficients import wants_percentiles
from jaxgps._results.diagnostics import Diagnostics
from jaxgps._results.fit import Fit, NotForThisFit
from jaxgps._results.panel import Panel, When, curves_of, pooled_panel
from jaxgps._results.pickling import fit_state
from jaxgps._results.several_fits import SeveralFits, stacked

_AVERAGED = ("r2", "residual_skewness", "residual_kurtosis", "effective_sample_size", "tail_shape")


class Imputations(NamedTuple):
    analyses: tuple[Analysis, ...]
    labels: tuple[Any, ...]
    source: str  # the column that numbered them, if one did
    notes: tuple[str, ...]


def _independent(study: Study) -> float:
    return study.follow_up.event.sum() if study.family.couples_rows else study.n


def _mean_table(tables: list[Any]) -> pd.DataFrame:
    """Columns go by position, since an imputed exposure gives each its own ranges of doses."""
    columns = tables[0].columns
    alike = [each.set_axis(columns, axis=1) for each in tables if each.shape[1] == len(columns)]
    return pd.concat(alike).groupby(level=tables[0].index.names, sort=False).mean()


class PooledFit(SeveralFits):
    """A `Fit` pooled by Rubin's rules. Tables by row have the imputation as an outer level."""

    __module__ = "jaxgps"  # the name that pickles hold
    __slots__ = ()

    def _plain(self) -> dict[str, Any]:
        return self._record._asdict() | {
            "analyses": list(map(fit_state.plain, self._record.analyses))
        }

    def _restore(self, state: dict[str, Any]) -> Any:
        analyses = tuple(map(fit_state.restore, state["analyses"]))
        return Imputations(analyses, state["labels"], state["source"], state["notes"])

    @property
    def imputations(self) -> dict[Any, Fit]:
        """The fit of each."""
        return dict(zip(self._record.labels, map(Fit, self._record.analyses), strict=True))

    @property
    def _analyses(self) -> list[Analysis]:
        return list(self._record.analyses)

    @property
    def _complete_df(self) -> float:
        """Independent rows have their residual degrees of freedom, as in mice."""
        studies = [analysis.study for analysis in self._record.analyses]
        return min(min(each.df, _independent(each) - len(each.labels)) for each in studies)

    def _curves(self, when: When | None = None) -> Panel:
        return pooled_panel([curves_of(each, when) for each in self._analyses], self._complete_df)

    def _each(self, name: str) -> np.ndarray:
        return np.array([getattr(fit, name) for fit in self.imputations.values()])

    @property
    def pooling(self) -> pd.DataFrame:
        """For each term: estimate, se, its degrees of freedom df, and its fraction of missing
        information fmi."""
        pooled = rubin.pool(self._each("params"), self._each("bse"), self._complete_df)
        return pd.DataFrame(pooled._asdict(), self._shown.study.labels)

    def _estimates(self) -> pd.Series:
        return pd.Series(self._each("params").mean(0), self._shown.study.labels)

    def _degrees_of_freedom(self) -> Any:
        return self.pooling["df"].to_numpy()

    def cov_params(self) -> pd.DataFrame:
        within = [fit.cov_params() for fit in self.imputations.values()]
        root = rubin.between_root(self._each("params"))
        return sum(within) / len(within) + root @ root.T

    @property
    def nobs(self) -> int:
        return round(self._each("nobs").mean())

    @property
    def failed_replicates(self) -> int:
        return int(self._each("failed_replicates").sum())

    def _stacked(self, name: str) -> Any:
        return stacked(self.imputations, name, "imputation")

    def conf_int(self, alpha: float = 0.05, *, interval: str = "normal") -> pd.DataFrame:
        wants_percentiles(interval, has_replicates=False)
        return super().conf_int(alpha)

    def _with_equations(self, wanted: str) -> Analysis:
        raise NotForThisFit(f"{wanted} belongs to one data set. Take one of fit.imputations.")

    def diagnostics(self) -> Diagnostics:
        """Balance and the single figures are means over imputations. Rows are the first's."""
        each = [fit.diagnostics() for fit in self.imputations.values()]
        means: dict[str, Any] = {
            name: float(np.mean([getattr(one, name) for one in each]))
            for name in _AVERAGED
            if getattr(each[0], name) is not None
        }
        for name in ("balance", "balance_by_dose", "balance_by_part"):
            if tables := [getattr(one, name) for one in each if getattr(one, name) is not None]:
                means[name] = _mean_table(tables)
        return dataclasses.replace(
            each[0], warnings=self._record.notes, support=self.support, **means
        )

    def _missing_information(self) -> str:
        """A smooth curve's coefficients mean nothing one by one, so it is judged at a few doses."""
        if self._shown.study.basis.linear_term is None:
            return ", ".join(f"{term} {share:.1%}" for term, share in self.pooling["fmi"].items())
        doses = self._sketch.typical[:, None]
        parts = [(curve, curve.means(doses)) for curve in self._curve.parts]
        values = np.array([means.value[:, 0] + curve.shift for curve, means in parts])
        errors = np.array([np.linalg.norm(means.root[:, 0], axis=1) for _, means in parts])
        fmi = rubin.pool(values, errors, self._complete_df).fmi
        return f"{fmi.min():.1%} to {fmi.max():.1%} along the curve"

    def _facts(self) -> dict[str, str]:
        source = f" ({self._record.source})" if self._record.source else ""
        return super()._facts() | {
            "Imputations": f"{len(self._record.labels)}{source}, pooled by Rubin's rules. Fraction "
            f"of missing information: {self._missing_information()}"
        }

    def _kind(self, interval: str) -> str:
        return "t with Barnard and Rubin's degrees of freedom"
