"""A time to one of several causes, whose targets are each cause's cumulative incidence.

A target's `level` is its cause, from 0. One without is of any cause, as for a single event.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxgps._data.formulas import Surv, Terms, is_lookup
from jaxgps._data.margins import alone
from jaxgps._data.study import Study
from jaxgps._data.table import as_categories, is_missing
from jaxgps._errors import InputError, listing
from jaxgps._inference.curve import Curve
from jaxgps._inference.linking import Units
from jaxgps._numerics.links import IDENTITY, LOGIT
from jaxgps._outcomes.categories.models import OneAgainstTheRest
from jaxgps._outcomes.categories.outcome import as_logits
from jaxgps._outcomes.curves import coefficient_curve, common_fields, constant_curve
from jaxgps._outcomes.glm.families import GAUSSIAN, PSEUDO_RISK
from jaxgps._outcomes.outcome import MAIN, Columns, Learn, OneRowEach, Outcome, Target, Targets
from jaxgps._outcomes.survival import cautions
from jaxgps._outcomes.survival.cause_specific import CauseSpecific
from jaxgps._outcomes.survival.censoring import Censored, exits_by_cause, pseudo_incidences
from jaxgps._outcomes.survival.follow_up import FollowUp
from jaxgps._outcomes.survival.incidence_curve import IncidenceCurve
from jaxgps._outcomes.survival.outcome import (
    MOST_CAUSES,
    ProportionalHazards,
    RiskByTime,
    TimeToEvent,
)

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis

_FEW_EVENTS = 10  # of a cause: the usual rule


def _plain(code: Any) -> Hashable:
    """A whole number is one, however a file held it."""
    return int(code) if isinstance(code, float) and code.is_integer() else code


def _by_cause(study: Study) -> np.ndarray:
    """How many people had each."""
    return np.bincount(study.observed.cause, study.copies[study.with_outcome])[1:].astype(int)


def _is_censored(code: Hashable, censored: Hashable) -> bool:
    """The command line gives text, whatever the column holds."""
    return code == censored or str(code) == str(_plain(censored))


@dataclass(frozen=True)
class Competing(TimeToEvent):
    """What holds however the causes are modelled."""

    causes: tuple[Hashable, ...] = ()

    def _first(self, study: Study, level: int | None) -> float:
        """When the cause first occurs."""
        follow_up = study.observed
        return follow_up.time[
            follow_up.cause > 0 if level is None else follow_up.cause == 1 + level
        ].min()

    def _certain(self, study: Study, target: Target) -> float | None:
        assert target.time is not None
        first = self._first(study, target.level)
        if target.time < first or (target.area and target.time == first):
            return target.time if target.area and target.level is None else 0.0
        return None

    def _refitted(
        self, study: Study, model: Any, time: float, y: np.ndarray, level: int | None
    ) -> Study:
        own = self.name, None, time, self.in_days, "", self.causes, level
        return study.derived(IncidenceByTime(model, *own), y=y)

    def as_number(self, study: Study, target: Target, learn: Learn) -> Study:
        time = self.horizon if target.time is None else target.time
        each = pseudo_incidences(study, len(self.causes), time, target.area, learn)
        values = each.sum(0) if target.level is None else each[target.level]
        if not target.area:
            return replace(
                self._refitted(study, PSEUDO_RISK, time, values, None), outcome_shift=0.0
            )
        values = time - values if target.level is None else values
        centred = self._refitted(study, GAUSSIAN, time, values - values.mean(), target.level)
        return replace(centred, outcome_shift=float(values.mean()))

    def for_refit(self, study: Study, target: Target, learn: Learn) -> Study:
        """The risks by one time are fitted together, with the chance of none of them last."""
        if target.area:
            return self.as_number(study, target, learn)
        time, count = cast(float, target.time), len(self.causes)
        if late := [v for j, v in enumerate(self.causes) if time < self._first(study, j)]:
            raise InputError(
                f"No row has had {late[0]!r} by time {time:g}, so that has no curve. Use a later "
                "time, or merge it with another cause."
            )
        if study.observed.nobody_outlives(time):
            raise InputError(f"By time {time:g} nobody is left. Use an earlier one.")
        if count == 1:
            return self.as_number(study, target._replace(level=None), learn)
        each = pseudo_incidences(study, count, time, False, learn)
        y = np.column_stack([*each, 1 - each.sum(0)])
        return replace(
            self._refitted(study, OneAgainstTheRest(count + 1), time, y, None), outcome_shift=0.0
        )

    def targets(self, times: Any = None, measure: str | None = None, level: bool = True) -> Targets:
        lost = measure == "time_lost"
        whole = super().targets(times, "restricted_mean" if lost else measure, level)
        if whole.relative or measure in ("survival", "restricted_mean"):
            return whole
        each: dict[Hashable, Target] = {
            (time, cause): target._replace(level=j)
            for time, target in whole.each.items()
            for j, cause in enumerate(self.causes)
        }
        one, name = len(whole.each) == 1, "Time lost" if lost else "Cumulative incidence"
        return whole._replace(
            each=each,
            quantity=name + f" by time {next(iter(whole.each)):g}" * one,
            hazard_ratio=whole.hazard_ratio and f"Subdistribution {whole.hazard_ratio.lower()}",
            axis=("time", "cause"),
            legend="Cause: {0[1]}" + ", by time {0[0]:g}" * (not one),
            mention=" of cause {0[1]} by time {0[0]:g}",
        )

    def to_save(self, times: Any, usual: Iterable[float], asked: set[Target]) -> list[Target]:
        timed = {v._replace(level=None) for v in asked if v.time is not None}
        found = super().to_save(None, usual, timed)[1:]
        given = [] if times is None else self.targets(times, "survival").each.values()
        found += [v._replace(area=area) for v in given for area in (False, True)]
        each = (
            v._replace(level=j)
            for v in dict.fromkeys(found)
            for j in (None, *range(len(self.causes)))
        )
        return [*self.main.each.values(), *each]

    def unsaved(self, target: Target, saved: Iterable[Target] | None = None) -> str:
        of_any = saved and [v for v in saved if v.time is not None and v.level is None]
        return super().unsaved(target, of_any)

    def tested(self, times: Any) -> Target:
        if times is not None and (np.size(times) > 1 or self.main.relative):
            raise InputError("A test takes one time, and under Cox's model none. Leave times out.")
        return MAIN if times is None else next(iter(self.targets(times, "survival").each.values()))

    def only(self, targets: Targets, category: Any) -> Hashable:
        if targets.axis == "time":  # of any cause
            return super().only(targets, None)
        found = [v for v in targets.each if (v[1] if isinstance(v, tuple) else v) == category]
        if len(found) != 1:
            raise InputError(
                f"That takes one curve. Name one of {listing(self.causes)} in category=, and at "
                "most one time."
            )
        return found[0]

    @property
    def categories(self) -> tuple[Hashable, ...]:
        return self.causes

    def cautions_at(self, analysis: Analysis, target: Target) -> list[str]:
        found, follow_up = super().cautions_at(analysis, target), analysis.study.observed
        if found or target.level is None or not target.time:
            return found
        count = ((follow_up.cause == 1 + target.level) & (follow_up.time <= target.time)).sum()
        return [
            f"Only {count} rows have had {self.causes[target.level]!r} by time {target.time:g}, so "
            "its intervals cannot be trusted. Use a later time, or merge it with another cause."
        ] * bool(count < _FEW_EVENTS)

    def facts(self, study: Study) -> dict[str, str]:
        counts = zip(self.causes, _by_cause(study), strict=True)
        return super().facts(study) | {"Causes": ", ".join(f"{k} ({v:,})" for k, v in counts)}

    def _hazards_rise(
        self, analysis: Analysis, means: Callable[[Target], np.ndarray]
    ) -> list[bool]:
        """For each cause, in a log-linear model of the dose and the covariates."""
        study = alone(analysis.study, adjusted=True)
        follow_up, x = (
            study.observed,
            np.hstack([study.rows.z, study.rows.x[:, 1:2]])[study.with_outcome],
        )
        censored = Censored(
            follow_up.time, follow_up.event, study.c[study.with_outcome], self.horizon
        )
        each = exits_by_cause(censored, follow_up.cause, len(self.causes))
        return [np.linalg.lstsq(x, np.log(exits.linear(x)))[0][-1] > 0 for exits in each]

    def remarks_on(self, analysis: Analysis, means: Callable[[Target], np.ndarray]) -> list[str]:
        if len(self.causes) == 1:
            return []
        found = [
            "The causes compete. A cumulative incidence counts those who have had the cause, so it "
            "depends on the other causes' hazards too."
        ]
        for level, rises in enumerate(self._hazards_rise(analysis, means)):
            if (np.diff(means(Target(level, self.horizon))).item() > 0) != rises:
                hazard, risk = ("raise", "lower") if rises else ("lower", "raise")
                found.append(
                    f"High doses of {analysis.study.exposure} {hazard} the hazard of cause "
                    f"{self.causes[level]}, and yet {risk} its risk by time {self.horizon:g}. That "
                    f"is no contradiction: they {hazard} the hazard of another cause, which leaves "
                    f"{'fewer' if rises else 'more'} people to have this one."
                )
        return found


@dataclass(frozen=True)
class CauseSpecificHazards(Competing, ProportionalHazards):
    """Under a Cox model for each cause."""

    model: CauseSpecific
    censored: Hashable = 0  # the status that means no event

    proxy_keeps_shape = False

    def _any_event(self, side: Terms, columns: Columns) -> tuple[Surv, Columns]:
        """With a yes or no in place of the status."""
        assert isinstance(side, Surv)
        if not is_lookup((status := side.parts[1]).factors[0]):
            raise InputError(
                f"With censored=, the status must be a column of causes, not {status.text!r}. "
                "Give the column itself, or leave censored out."
            )
        values, name = columns[status.variables[0]], f"{status.text} (any event)"
        had = [not _is_censored(_plain(each), self.censored) for each in values.dropna().unique()]
        event = values.astype(object).map(dict(zip(values.dropna().unique(), had, strict=True)))
        term = Term([Factor(name, eval_method="lookup")])
        simple = type(side)(side.text, (side.terms[0], term, *side.terms[2:]))
        return simple, columns | {name: event.astype(float).rename(name)}

    def converted(self, side: Terms, columns: Columns) -> tuple[Outcome, Columns]:
        self._any_event(side, columns)  # which refuses an expression
        status = cast(Surv, side).parts[1].variables[0]
        codes = list(map(_plain, as_categories(columns[status].dropna()).cat.categories.tolist()))
        causes = [code for code in codes if not _is_censored(code, self.censored)]
        if len(causes) == len(codes) and (self.censored != 0 or isinstance(codes[0], str)):
            raise InputError(
                f"censored={self.censored!r} is no value of {status!r}, which has "
                f"{listing(codes)}. Name the one that means no event."
            )
        if len(causes) > MOST_CAUSES:
            raise InputError(
                f"{status!r} has {len(causes):,} causes, and the most is {MOST_CAUSES}. Merge some."
            )
        return super().converted(side, columns)

    def read(self, side: Terms, columns: Columns) -> tuple[Outcome, FollowUp]:
        outcome, follow_up = super().read(*self._any_event(side, columns))
        status = cast(Surv, side).parts[1]
        coded = as_categories(columns[status.variables[0]][follow_up.event > 0]).array
        cause, causes = (
            np.zeros(len(follow_up.time), np.int32),
            tuple(map(_plain, coded.categories.tolist())),
        )
        cause[follow_up.event > 0] = 1 + coded.codes
        since_entry = outcome.left_side_for_smoothing
        read = replace(
            cast(CauseSpecificHazards, outcome),
            model=replace(self.model, causes=len(causes)),
            causes=causes,
            left_side_for_smoothing=since_entry and since_entry.replace(" (any event)", ""),
        )
        return read, follow_up._replace(cause=cause)

    def one_row_each(
        self, side: Terms, columns: Columns, person: pd.Series, fixed: Columns
    ) -> OneRowEach:
        kept, merged, found = super().one_row_each(*self._any_event(side, columns), person, fixed)
        name = cast(Surv, merged).parts[1].variables[0]
        status, had = columns[cast(Surv, side).parts[1].variables[0]], found[name]
        any_event = found[name.removesuffix(" (last row)").strip("`")] > 0
        cause = status.astype(object).where(any_event).groupby(person.to_numpy()).transform("first")
        last = cause.where(had > 0, self.censored).mask(is_missing(had)).infer_objects()
        return OneRowEach(kept, merged, found | {name: last.rename(name)})

    def check_gaps(self, side: Terms, columns: Columns, dropping: bool) -> None:
        super().check_gaps(*self._any_event(side, columns), dropping)

    def common_to(self, groups: list[list[Study]]) -> Outcome:
        each = [study for studies in groups for study in studies]
        if any(cast(Competing, study.outcome).causes != self.causes for study in each):
            raise InputError(
                "Not every subgroup or imputation has every cause. Merge a rare one with another."
            )
        latest = max(self._first(study, j) for study in each for j in range(len(self.causes)))
        usual = cast(Competing, super().common_to(groups))
        return replace(usual, horizon=max(usual.horizon, float(latest)))

    @property
    def main(self) -> Targets:
        each = {cause: Target(level) for level, cause in enumerate(self.causes)}
        return Targets(
            each, "Cause-specific hazard ratio", "cause", "Cause: {}", " of cause {}", relative=True
        )

    def curve(self, analysis: Analysis, target: Target, units: Units | None) -> Curve:
        if target.time is None:
            return coefficient_curve(analysis, target.level, units)
        if (known := self._certain(analysis.study, target)) is not None:
            return constant_curve(analysis, known, units)
        common = common_fields(analysis, IDENTITY if target.area else LOGIT)
        return IncidenceCurve(*common, analysis, target.level, units, target.time, target.area)

    def values(self, study: Study, target: Target) -> np.ndarray:
        follow_up = study.observed
        return (
            follow_up.event if target.level is None else 1.0 * (follow_up.cause == 1 + target.level)
        )

    def labels(self, terms: Sequence[str]) -> list[str]:
        return [f"{cause}: {term}" for cause in self.causes for term in terms[1:]]

    def _hazards_rise(
        self, analysis: Analysis, means: Callable[[Target], np.ndarray]
    ) -> list[bool]:
        return [np.diff(means(target)).item() > 0 for target in self.main.each.values()]

    def cautions(self, analysis: Analysis) -> list[str]:
        counts, terms = (
            _by_cause(analysis.study),
            len(analysis.study.curve.names),
        )
        if counts.min() < _FEW_EVENTS * terms:
            return [
                f"There are only {counts.min()} events of {self.causes[counts.argmin()]!r} for "
                f"{terms} coefficient(s), so the intervals are likely too narrow. Use fewer terms, "
                "or merge it with another cause."
            ]
        return cautions.unproportional(analysis)

    def prose(self, shape: str) -> str:
        each = super().prose(shape).replace("The log hazard", "Each cause-specific log hazard")
        return f"{each} Cumulative incidences allow for competing risks (Aalen and Johansen 1978)."


@dataclass(frozen=True)
class IncidenceByTime(Competing, RiskByTime):
    """Fitted one time after another. `rows.y` holds the pseudo-outcomes for `horizon`."""

    lost_to: int | None = None  # the cause, if they are of the time lost to one

    def components(self, study: Study) -> list[Study]:
        if self.model.one_number:
            return [study]
        each = study.rows.y[study.with_outcome].T
        return [self._refitted(study, PSEUDO_RISK, self.horizon, y, None) for y in each]

    def proxy(self, study: Study) -> Study:
        return self.components(study)[-1]

    def for_resample(self, study: Study, learn: Learn) -> Study:
        return self.for_refit(study, Target(self.lost_to, self.horizon, self.model.linear), learn)

    def sharing_a_refit(self, target: Target) -> Target:
        return target if target.area else target._replace(level=None)

    def needs_refit(self, study: Study, target: Target) -> bool:
        if target.time is None or self.sharing_a_refit(target) == Target(time=self.horizon):
            return False
        return self._certain(study, self.sharing_a_refit(target)) is None

    def curve(self, analysis: Analysis, target: Target, units: Units | None) -> Curve:
        if target.time is not None and (known := self._certain(analysis.study, target)) is not None:
            return constant_curve(analysis, known, units)
        if self.model.one_number:
            return coefficient_curve(analysis, None, units)
        if target.level is not None:
            return coefficient_curve(analysis, target.level, units)
        survival = coefficient_curve(analysis, len(self.causes), units)
        return replace(survival, model=AllButOne(len(self.causes) + 1))  # type: ignore[call-arg]

    def testable(self, saved: Iterable[Target]) -> list[Target]:
        return [target for target in saved if not target.area and target.level is None]

    def comparable(self, study: Study, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.model.one_number:
            return super().comparable(study, beta)
        return as_logits(study, beta, ordered=False)

    def values(self, study: Study, target: Target) -> np.ndarray:
        y = study.rows.y[study.with_outcome]
        return y if self.model.one_number else y[:, -1 if target.level is None else target.level]

    def labels(self, terms: Sequence[str]) -> list[str]:
        if self.model.one_number:
            return list(terms)
        return [f"{cause}: {term}" for cause in (*self.causes, "no event") for term in terms]

    def prose(self, shape: str) -> str:
        each = "Each competing cause's cumulative incidence by"
        return super().prose(shape).replace("The risk by", each)


@dataclass(frozen=True)
class AllButOne(OneAgainstTheRest):
    """Its means are each category's chance of not coming about."""

    def response(self, predictors: Any, xp: Any = np) -> Any:
        return 1 - super().response(predictors, xp)
