"""`Fitted`: the result of one group, over any imputations, with its rows."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self, cast

import numpy as np
import pandas as pd

from jaxgps._diagnostics.empty_doses import Gaps
from jaxgps._errors import InputError, noting
from jaxgps._inference.curve import Curve, Question, jointly
from jaxgps._inference.estimate import CurveEstimate, over_imputations
from jaxgps._inference.linking import Units
from jaxgps._inference.rubin import missing_information, pool
from jaxgps._inference.wald import Test
from jaxgps._methods import zeros
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.estimation import curves_of, of_margin
from jaxgps._outcomes.outcome import Target
from jaxgps._results.about import About, Sketch, about, sketch
from jaxgps._results.breakpoints import Breakpoint, breakpoints
from jaxgps._results.facts import facts
from jaxgps._results.hypotheses import coefficients, shape_test
from jaxgps._results.region import Region, region_of
from jaxgps._results.tables import Frame, stacked_if_any
from jaxgps._runtime.process import one_blas_thread


class NotForThisFit(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr` and tab completion work."""


class OneGroup:
    """What `Fitted` and `Saved` derive alike."""

    by: ClassVar[None] = None

    @property
    def parts(self) -> dict[Hashable, Self]:
        return {None: self}


@dataclass(frozen=True)
class Fitted(OneGroup):
    """One subgroup, or the whole sample, with its rows."""

    analyses: tuple[Analysis, ...]  # one for each imputation
    notes: tuple[str, ...]  # the warnings that it gave
    imputations: tuple[Hashable, ...] = (None,)  # their labels
    source: str = ""  # the column that numbered them, if one did

    @property
    def pooled(self) -> bool:
        return len(self.analyses) > 1

    @cached_property
    def about(self) -> About:
        return about(self.analyses[0])

    @cached_property
    def sketch(self) -> Sketch:
        return sketch(self.analyses[0])

    @cached_property
    def region(self) -> Region | None:
        with one_blas_thread():
            return region_of(self.analyses[0])

    @cached_property
    def _margins(self) -> dict[tuple[str, ...], Fitted]:
        return {}

    def margin(self, kept: tuple[str, ...]) -> Fitted:
        """In these exposures, with the other variables at each row's own values."""
        if kept not in self._margins:
            self._margins.clear()  # the analyses keep as many as memory allows
            self._margins[kept] = replace(
                self, analyses=tuple(of_margin(v, kept) for v in self.analyses)
            )
        return self._margins[kept]

    @cached_property
    def complete_df(self) -> float:
        """In pooling, independent rows have their residual degrees of freedom, as in mice."""
        studies = [analysis.study for analysis in self.analyses]
        residual = [each.outcome.independent_rows(each) - len(each.labels) for each in studies]
        return min([each.df for each in studies] + residual * self.pooled)

    @cached_property
    def coefficients(self) -> CurveEstimate:
        """By imputation."""
        grid = [[each] for each in self.analyses]
        return coefficients(grid, [None] * len(grid), self.complete_df)

    def single(self, wanted: str) -> Analysis:
        """For what only the fit of one data set has."""
        if self.pooled:
            raise NotForThisFit(f"{wanted} belongs to one data set. Take one of fit.imputations.")
        return self.analyses[0]

    @property
    def terms(self) -> list[str]:
        return self.analyses[0].study.labels

    @cached_property
    def params(self) -> np.ndarray:
        return pool(self.coefficients).value

    @cached_property
    def covariance(self) -> np.ndarray:
        return pool(self.coefficients).covariance

    @cached_property
    def term_df(self) -> np.ndarray:
        return pool(self.coefficients).df

    @property
    def nobs(self) -> int:
        return round(np.mean([each.study.people() for each in self.analyses]))

    @property
    def support(self) -> tuple[float, float]:
        low, high = np.median([each.support[:2] for each in self.analyses], axis=0).tolist()
        return low, high

    @property
    def gaps(self) -> Gaps:
        """Imputed doses may fill one, so it is the imputation with the fewest that counts."""
        return min((each.support.gaps for each in self.analyses), key=len)

    @cached_property
    def breakpoints(self) -> tuple[Breakpoint, ...]:
        return breakpoints(self.about.outcome, [each.scenarios for each in self.analyses])

    @property
    def failed_replicates(self) -> int:
        return sum(int((~v.bootstrap.fitted).sum()) for v in self.analyses if v.bootstrap)

    @property
    def replicates(self) -> pd.DataFrame | None:
        def of(analysis: Analysis) -> pd.DataFrame | None:
            if (bootstrap := analysis.bootstrap) is None:
                return None
            values = analysis.study.coefficients(bootstrap.theta["beta"][bootstrap.fitted])
            return pd.DataFrame(
                values, pd.Index(np.flatnonzero(bootstrap.fitted), name="replicate"), self.terms
            )

        return self.stacked(of)

    def stacked(self, table: Callable[[Analysis], Frame | None]) -> Frame | None:
        """Each imputation's table, under an outer level if there are several."""
        title = "imputation" if self.pooled else None
        return stacked_if_any(
            title, dict(zip(self.imputations, map(table, self.analyses), strict=True))
        )

    @property
    def draws(self) -> list[np.ndarray] | None:
        """Each group's replicates, where they give percentile intervals."""
        if self.pooled or self.analyses[0].draws is None:
            return None
        return [cast(pd.DataFrame, self.replicates).to_numpy()]

    def curves(
        self, targets: Sequence[Target], units: Sequence[Units] | None = None
    ) -> list[list[Curve]]:
        """By target and imputation. With each imputation's `units`, they are rooted in those."""
        pairs = list(itertools.zip_longest(self.analyses, units or ()))
        return list(map(list, zip(*(curves_of(v, targets, its) for v, its in pairs), strict=True)))

    def test(self, hypothesis: str, target: Target) -> Test:
        grid = [[each] for each in self.analyses]
        return shape_test(hypothesis, target, grid, [None] * len(grid), self.complete_df)

    def _missing_information(self) -> str:
        """A smooth curve's coefficients mean nothing one by one, so it is judged at a few doses."""
        if not self.analyses[0].study.basis.smooth:
            shares = zip(self.terms, missing_information(self.coefficients), strict=True)
            return ", ".join(f"{term} {share:.1%}" for term, share in shares)
        doses, (curves,) = (
            self.sketch.typical,
            self.curves([*self.about.outcome.main.each.values()][:1]),
        )
        question = Question(doses.tolist(), doses[:, None], np.ones(1))
        fmi = missing_information(
            over_imputations(jointly(v, question, self.complete_df) for v in curves)
        )
        return f"{fmi.min():.1%} to {fmi.max():.1%} along the curve"

    @cached_property
    def facts(self) -> dict[str, str]:
        found = facts(self.analyses[0], lambda: (self.support, self.gaps))
        if self.pooled:
            found["Imputations"] = (
                f"{len(self.analyses)}{f' ({self.source})' * bool(self.source)}, pooled by Rubin's "
                f"rules. Fraction of missing information: {self._missing_information()}"
            )
        return found

    @cached_property
    def remarks(self) -> list[str]:
        first = self.analyses[0]
        limits = [*first.support.remarks.values()] if first.method.adjusts else []
        if added := first.study.described.get("added"):
            limits.append(
                f"Note: {added!r} was added to the confounders, since the curve varies with it."
            )
        sharp = [each.in_words(self.about.called(self.about.exposure)) for each in self.breakpoints]
        own = [*first.method.describe(first).remarks, *zeros.remarks(first)]
        return [*sharp, *limits, *own, *self.about.outcome.remarks_on(first, self._at_both_ends)]

    def _at_both_ends(self, target: Target) -> np.ndarray:
        """The means at a low and a high dose, with any other variables at their middle."""
        with noting(silent=True):
            curves = self.curves([target])[0]
        ends = self.sketch.typical[None, [0, -1]]
        return np.mean([curve.means(ends).value[0] for curve in curves], 0)

    @property
    def intervals(self) -> str:
        """Their kind, in words."""
        if self.pooled:
            return "t with Barnard and Rubin's degrees of freedom"
        df = self.complete_df
        return f"t with {df:,.0f} degrees of freedom" if np.isfinite(df) else "normal"
