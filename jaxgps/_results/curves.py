"""A result's curves on named axes, and the one way in which they answer a `Question`.

A loaded result and a live one differ only in where their `Curve`s come from.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgps._diagnostics.empty_doses import Extent
from jaxgps._errors import InputError, number_between, warning_once, within
from jaxgps._inference.curve import (
    DOSES_AT_ONCE,
    Curve,
    DoseTerms,
    Observed,
    Question,
    answer,
    jointly,
    on_link,
)
from jaxgps._inference.estimate import GROUP, TARGET, CurveEstimate, Title, over_imputations, stack
from jaxgps._inference.intervals import simultaneous_alpha, wants_percentiles
from jaxgps._inference.rubin import pool
from jaxgps._numerics.links import IDENTITY
from jaxgps._outcomes.outcome import Targets
from jaxgps._results.breakpoints import Breakpoint
from jaxgps._results.region import Region
from jaxgps._results.tables import tabulate

_POINTS_IN_A_BAND = 512  # of a curve in several variables: a judgement


class GroupCurves(NamedTuple):
    """Those of one subgroup, or of the whole sample."""

    each: dict[Hashable, list[Curve]]  # by the target's label, and then by imputation
    df: float  # of the design; for imputations, of complete data
    support: Callable[[], Extent]  # found when it is first needed
    breakpoints: Callable[[], tuple[Breakpoint, ...]]  # and so are these
    region: Callable[[], Region | None] = lambda: None  # and this, for several variables

    @property
    def first(self) -> Curve:
        return next(iter(self.each.values()))[0]

    @property
    def terms(self) -> DoseTerms:
        """The first imputation's, with the doses that all observed."""
        lows, highs, spreads = np.transpose(
            [v.terms.observed for v in next(iter(self.each.values()))]
        )
        return replace(self.first.terms, observed=Observed(lows.min(), highs.max(), spreads.mean()))


Ask = Callable[[GroupCurves], Question]  # checks a user's doses against a group, and poses them


def by_target(title: Title, each: Mapping[Hashable, Iterable[CurveEstimate]]) -> CurveEstimate:
    return stack(TARGET, title, {label: over_imputations(parts) for label, parts in each.items()})


def pooled_means(curves: Sequence[Curve], question: Question, df: float) -> CurveEstimate:
    """Of one target, with the covariance between all of the question's doses."""
    return pool(over_imputations(jointly(curve, question, df) for curve in curves))


def _band_alpha(curves: Sequence[Curve], question: Question, df: float, alpha: float) -> float:
    doses, single = question.doses, question.doses.shape[1] == 1
    if not len(doses := doses if single else doses[(doses != doses[:, :1]).any(1)]):
        return alpha
    if doses.dtype.names:  # at even steps, a grid's points could all fall on a few lines
        count = min(len(doses), _POINTS_IN_A_BAND // doses.shape[1])
        chosen = np.random.default_rng(0).permutation(len(doses))[:count]
    else:
        count = min(len(doses := np.unique(doses, axis=0)), DOSES_AT_ONCE // doses.shape[1])
        chosen = np.linspace(0, len(doses) - 1, count).round().astype(int)
    some = question._replace(points=range(count), doses=doses[chosen])
    # A link does not change the correlations of single means.
    link = IDENTITY if single or question.link is None else question.link
    return simultaneous_alpha(on_link(pooled_means(curves, some, df), some, link), alpha)


@dataclass(frozen=True)
class Curves:
    by: str | None  # what the groups are of. Without any, the one label is None
    targets: Targets
    groups: dict[Hashable, GroupCurves]

    def of_group(self, group: Hashable, label: Hashable = ...) -> "Curves":
        """As if they were all; with a `label`, for that target alone."""
        part, targets = self.groups[group], self.targets
        if label is not ...:
            part, targets = (
                part._replace(each={None: part.each[label]}),
                targets._replace(axis=None),
            )
        return Curves(None, targets, {None: part})

    def questions(self, ask: Ask) -> dict[Hashable, Question]:
        found = {}
        for group, part in self.groups.items():
            with within(self.by, group):
                found[group] = ask(part)._replace(complement=self.targets.complement)
        return found

    def estimate(
        self,
        questions: Mapping[Hashable, Question],
        alpha: float | None = None,
        roots: bool = False,
    ) -> CurveEstimate:
        """By group, target, imputation and point. The options are those of `answer`."""
        groups = {}
        for group, (each, df, *_) in self.groups.items():
            how = questions[group], df, alpha, roots
            with within(self.by, group):
                groups[group] = by_target(
                    self.targets.axis,
                    {k: [answer(v, *how) for v in curves] for k, curves in each.items()},
                )
        return stack(GROUP, self.by, groups)

    def table(
        self, ask: Ask, alpha: float, interval: str = "normal", simultaneous: bool = False
    ) -> pd.DataFrame:
        group, first = next(iter(self.groups.items()))
        resampled = first.first.resampled and len(next(iter(first.each.values()))) == 1
        with warning_once() if len(self.groups) * len(first.each) > 1 else contextlib.nullcontext():
            questions = self.questions(ask)
            with within(self.by, group):
                level = number_between("alpha", alpha, 0, 1)
                if (percentile := wants_percentiles(interval, resampled)) and simultaneous:
                    raise InputError(
                        "A simultaneous band is not a percentile interval. Ask for one of them."
                    )
            estimate = self.estimate(questions, level if percentile else None)
            alphas = self._band_alphas(questions, level) if simultaneous else level
            return tabulate(estimate, alphas)

    def _band_alphas(self, questions: Mapping[Hashable, Question], alpha: float) -> np.ndarray:
        """By group and target: each curve has a band of its own."""
        return np.array(
            [
                [_band_alpha(curves, questions[group], df, alpha) for curves in each.values()]
                for group, (each, df, *_) in self.groups.items()
            ]
        )
