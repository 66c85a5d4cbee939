"""A time to an event, whose targets are its risk by each time, or its restricted mean."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, cast

import jax
import numpy as np
import pandas as pd

from jaxgps._data.arguments import finite_numbers
from jaxgps._data.formulas import Surv, Terms, arguments_of, asks_for_survival
from jaxgps._data.study import Study
from jaxgps._errors import InputError, listing, one_of
from jaxgps._inference.curve import Curve
from jaxgps._inference.linking import Units
from jaxgps._numerics.arrays import fingerprints
from jaxgps._numerics.links import IDENTITY, LOGIT
from jaxgps._numerics.weighted import quantile
from jaxgps._outcomes.curves import coefficient_curve, common_fields, constant_curve
from jaxgps._outcomes.glm.families import GAUSSIAN, PSEUDO_RISK
from jaxgps._outcomes.outcome import MAIN, Columns, Learn, OneRowEach, Outcome, Target, Targets
from jaxgps._outcomes.survival import cautions, episodes, split_rows
from jaxgps._outcomes.survival.censoring import FEW_EVENTS, pseudo_outcomes
from jaxgps._outcomes.survival.cox import Cox
from jaxgps._outcomes.survival.follow_up import (
    FollowUp,
    check_gaps,
    read_follow_up,
    round_times,
    usual_horizon,
    with_days,
)
from jaxgps._outcomes.survival.risk_curve import RiskCurve

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis

_MEASURES = {"risk": "Risk", "survival": "Survival", "restricted_mean": "Restricted mean survival"}
_EVENTS_FOR_EACH_TERM = 10  # Peduzzi and others' (1995) rule
MOST_CAUSES = 12  # more suggest that the status is some other column: a judgement
_RARE = 0.15  # VanderWeele and Ding's (2017) limit for taking a hazard ratio for a risk ratio


@dataclass(frozen=True)
class TimeToEvent(Outcome):
    """What holds however it is modelled. The response is a `FollowUp`."""

    horizon: float = 0.0  # the time by which a summary gives its risks
    in_days: bool = False  # whether the times came from dates
    other_causes: str = ""  # the codes of a status, if only some of them are the event

    def as_number(self, study: Study, target: Target, learn: Learn) -> Study:
        time = self.horizon if target.time is None else target.time
        values = pseudo_outcomes(study, time, target.area, learn)
        shift = float(values.mean()) if target.area else 0.0
        model, y = (GAUSSIAN, values - shift) if target.area else (PSEUDO_RISK, 1 - values)
        outcome = RiskByTime(model, self.name, None, time, self.in_days, self.other_causes)
        return replace(study.derived(outcome, y=y), outcome_shift=shift)

    def targets(self, times: Any = None, measure: str | None = None, level: bool = True) -> Targets:
        if times is None:
            if not level and measure is None and self.main.relative:
                return self.main
            raise InputError(f"Say by when, as in times=[{self.horizon:g}].")
        if (values := finite_numbers(times)) is None:
            raise InputError("times must be one or more numbers, in the units of the follow-up.")
        if values.min() < 0:
            raise InputError(f"times cannot be negative, and {values.min():g} is.")
        if measure == "time_lost":
            raise InputError(
                "The time lost is to a cause. Name the status that means no event, as in "
                "censored=0, or use measure='restricted_mean'."
            )
        measure = one_of("measure", measure or "risk", _MEASURES)
        each: dict[Hashable, Target] = {
            time: Target(time=time, area=measure == "restricted_mean") for time in values.tolist()
        }
        one = len(each) == 1
        by_when, is_risk = f" by time {values[0]:g}" * one, measure == "risk"
        event = f" of {self.name}" * (is_risk and not asks_for_survival(self.name))
        quantity = _MEASURES[measure] + event + by_when
        legend = "" if one else "By time {:g}"
        complement, chances = measure == "survival", measure != "restricted_mean"
        ratio = f"Cumulative hazard ratio{by_when}" * is_risk
        words = quantity, "time", legend, " by time {:g}"
        return Targets(each, *words, complement, of_chances=chances, hazard_ratio=ratio)

    def _column(self, place: int) -> str:
        """What Surv() has there, counted from its end."""
        given = arguments_of("Surv", self.name)
        return re.sub(r"^\w+\s*=(?!=)\s*", "", given[-place]).strip("`") if given else ""

    def labelled(self, labels: Mapping[str, str]) -> Outcome:
        return replace(self, name=labels.get(self._column(1), self.name))

    def time_label(self, labels: Mapping[str, str]) -> str:
        return labels.get(self._column(2), "Days" if self.in_days else "Time")

    def events(self, study: Study, target: Target) -> np.ndarray:
        time, event, cause = study.observed.time, study.observed.event, study.observed.cause
        own = event if target.level is None else cause == 1 + target.level
        return own * (time <= (np.inf if target.time is None else target.time))

    def times_or_usual(self, times: Any, level: bool = True) -> Any:
        return self.horizon if times is None and (level or not self.main.relative) else times

    def counted(self, response: FollowUp, copies: np.ndarray) -> FollowUp:
        return response._replace(copies=copies)

    def placeholder(self, response: FollowUp) -> FollowUp:
        """The last to leave, whose time lies in the way of no row that changes stratum."""
        return jax.tree.map(lambda values: values[response.time.argmax()], response)

    def round_times(self, study: Study) -> tuple[float, ...]:
        return round_times(study.observed)

    def in_summary(self, curved: bool) -> dict[str, Targets]:
        return {"Risks": self.targets(self.horizon)}

    def to_save(self, times: Any, usual: Iterable[float], asked: set[Target]) -> list[Target]:
        given = [] if times is None else list(self.targets(times).each.values())
        wanted = {Target(time=time) for time in (self.horizon, *usual)} | asked - {MAIN}
        wanted |= {*given, *(target._replace(area=True) for target in given)}
        return [MAIN, *sorted(wanted, key=lambda target: (target.time, target.area))]

    def unsaved(self, target: Target, saved: Iterable[Target] | None = None) -> str:
        held = [each.time for each in saved or () if each != MAIN and each.area == target.area]
        others = f" for this measure; those that were are {listing(held, 25) or 'none'}"
        return (
            f"Time {target.time:g} was not saved{others * (saved is not None)}. Save again with "
            f"times=[{target.time:g}]."
        )

    def tested(self, times: Any) -> Target:
        if times is None:
            return MAIN
        first, *others = self.targets(times).each.values()
        if others or self.main.relative:
            raise InputError("A test takes one time, and under Cox's model none. Leave times out.")
        return first

    def only(self, targets: Targets, category: Any) -> Hashable:
        if targets.relative:
            return super().only(targets, category)
        if len(targets.each) > 1 or category not in (None, *targets.each):
            raise InputError("unmeasured() takes one contrast. Give one time, and no category.")
        return next(iter(targets.each))

    def require(self, study: Study, targets: Iterable[Target], varying: bool = False) -> None:
        times = [target.time for target in targets if target.time is not None]
        first, last = study.observed.event_times[0], study.observed.time.max()
        if varying and any(time < first for time in times):
            raise InputError(f"The first event is at time {first:g}. Use later times.")
        if late := [time for time in times if time > last]:
            raise InputError(
                f"The times {listing(late, 4)} lie beyond follow-up, which ends at {last:g}. Use "
                "earlier ones, in the same units as the data."
            )

    def cautions_at(self, analysis: Analysis, target: Target) -> list[str]:
        if not target.time:
            return []
        return cautions.thin_follow_up(analysis, target.time) + self._as_censoring()

    def _as_censoring(self) -> list[str]:
        if not self.other_causes:
            return []
        return [
            f"{self.other_causes}, and those that are not the event count as censoring. If any is "
            "another cause, these risks are of a world without it, and higher than the cumulative "
            "incidence. For that, give the status itself, and in censored= its value for no event."
        ]

    def remarks_on(self, analysis: Analysis, means: Callable[[Target], np.ndarray]) -> list[str]:
        return self._as_censoring()

    def _known(self, study: Study, time: float, area: bool) -> float | None:
        """The value at every dose, if it is certain: before the first event there is no risk."""
        return time * area if time < study.observed.event_times[0] or (area and time == 0) else None

    def curve(self, analysis: Analysis, target: Target, units: Units | None) -> Curve:
        if target.time is None:
            return coefficient_curve(analysis, None, units)
        if (known := self._known(analysis.study, target.time, target.area)) is not None:
            return constant_curve(analysis, known, units)
        return self._by_time(analysis, target.time, target.area, units)

    def _by_time(self, analysis: Analysis, time: float, area: bool, units: Units | None) -> Curve:
        return coefficient_curve(analysis, None, units)

    def _events(self, study: Study) -> int:
        return int(study.copies[study.with_outcome] @ study.observed.event)

    def facts(self, study: Study) -> dict[str, str]:
        time = study.observed.time
        return {
            "Events": f"{self._events(study):,}; follow-up to {time.max():.4g}, median "
            f"{quantile(time, 0.5, study.c[study.with_outcome]):.4g}"
            + "; dates are counted in days"
            * self.in_days
        }

    def separation(self, exposure: str) -> str:
        return (
            f"Separation: over some range, {exposure!r} tells perfectly who has the event first, "
            "so a coefficient is infinite. Use fewer terms."
        )


@dataclass(frozen=True)
class ProportionalHazards(TimeToEvent):
    """Under Cox's model, whose one fit gives hazard ratios and the risks at all times."""

    model: Cox

    proxy_keeps_shape = True
    other_plots: ClassVar[dict[str, str]] = {"survival": "Survival curves"}

    def read(self, side: Terms, columns: dict[str, pd.Series]) -> tuple[Outcome, FollowUp]:
        assert isinstance(side, Surv)
        time, event, *entry = (part.text for part in side.parts)
        starts = [each if each.isidentifier() else f"({each})" for each in entry]
        follow_up, since_entry = read_follow_up(side, columns), None
        if follow_up.entry is not None and not isinstance(side, episodes.Merged):
            since_entry = f"Surv({time} - {starts[0]}, {event})"
        return replace(self, name=side.text, left_side_for_smoothing=since_entry), follow_up

    def converted(self, side: Terms, columns: Columns) -> tuple[Outcome, Columns]:
        days, event = with_days(cast(Surv, side), columns), cast(Surv, side).parts[1]
        name, *others = event.variables
        compared = not others and re.search(r"[=!]=|isin\(", event.text)
        codes = sorted(map(str, columns[name].dropna().unique())) if compared else []
        several = f"{name!r} has the values {', '.join(v.removesuffix('.0') for v in codes)}"
        return replace(
            self, in_days=bool(days), other_causes=several * (2 < len(codes) <= MOST_CAUSES + 1)
        ), days

    def one_row_each(
        self, side: Terms, columns: Columns, person: pd.Series, fixed: Columns
    ) -> OneRowEach:
        return episodes.merge(cast(Surv, side), columns, person, fixed)

    def check_gaps(self, side: Terms, columns: Columns, dropping: bool) -> None:
        check_gaps(cast(Surv, side), columns, dropping)

    def screened(
        self, side: Terms, columns: Columns, study: Study, allowed: bool, adjusts: bool
    ) -> Outcome:
        assert isinstance(side, Surv)
        # Cox's partial likelihood is the same however the follow-up is split. Only a model for the
        # dose needs one row a person.
        if isinstance(side, episodes.Merged) or (len(side.parts) == 3 and not adjusts):
            return self
        rows, cluster, event = study.with_outcome, study.sampling.cluster, study.observed.event
        covariates = np.round(fingerprints(study.rows.z), 9)
        alike = covariates + study.dose
        keys = [key[rows] for key in (alike, study.dose, covariates, cluster) if key is not None]
        followed = {
            name: columns[name].iloc[rows].reset_index(drop=True) for name in side.variables
        }
        evidence = split_rows.joined_end_to_end(side, followed, event, keys)
        if study.first_stand_ins is None:  # a table of counts may well list each event once
            evidence = max(evidence, split_rows.one_event_a_set(event, alike[rows]))
        if not evidence:
            return self
        if not allowed:
            split_rows.refuse_split_rows(evidence)
        return replace(self, left_side_for_smoothing=None)

    def common_to(self, groups: list[list[Study]]) -> Outcome:
        return replace(self, horizon=min(usual_horizon(each[0].observed) for each in groups))

    def independent_rows(self, study: Study) -> float:
        return self._events(study)

    def dichotomized(self, study: Study) -> np.ndarray:
        """An early event. In at most a third of the rows, its odds move as the hazard does."""
        (time, event, *_), times = study.observed, study.observed.event_times
        return event * (time <= times[min(len(time) // 3, len(times) - 1)])

    def for_smoothing(self, study: Study, learn: Learn) -> Study:
        if study.response.entry is not None:
            spline = study.formula_with("cr({0}, df=4)")
            other = "" if "id" in study.described else ". For several rows a person, give id="
            if self.left_side_for_smoothing:
                other = (
                    f"; or write '{study.formula_with_smooth}', with the time of entry among the "
                    "covariates"
                )
            raise InputError(
                "method='flexible' needs everyone followed from time zero. With delayed entry use "
                f"Cox's model, as in '{spline}'{other}."
            )
        if not self.model.efron:
            raise InputError("ties applies to Cox's model, which this is not. Leave it out.")
        follow_up, time = study.observed, self.horizon
        if follow_up.nobody_outlives(time):  # a risk of one has no curve
            if not (earlier := follow_up.event_times < time).any():
                raise InputError(
                    f"Every event is at time {time:g}. Analyse the event as a yes or no."
                )
            time = float(follow_up.event_times[earlier][-1])
        return self.for_refit(study, Target(time=time), learn)

    @property
    def main(self) -> Targets:
        return Targets({None: MAIN}, "Hazard ratio", relative=True)

    def times_for_ratios(self, times: Any) -> None:
        return None

    def in_summary(self, curved: bool) -> dict[str, Targets]:
        return {"Hazard ratios": self.main} | super().in_summary(curved)

    def contrast_scale(self, scale: str | None, targets: Targets) -> str:
        if not targets.relative:
            return super().contrast_scale(scale, targets)
        if scale not in (None, "ratio", "hazard_ratio"):
            raise InputError(f"For scale={scale!r}, say by when, as in times=[{self.horizon:g}].")
        return "ratio"

    def _by_time(self, analysis: Analysis, time: float, area: bool, units: Units | None) -> Curve:
        common = common_fields(analysis, IDENTITY if area else LOGIT)
        return RiskCurve(*common, analysis, None, units, time, area)

    def values(self, study: Study, target: Target) -> np.ndarray:
        return study.observed.event

    def risk_ratios(
        self, study: Study, targets: Targets, contrast: Callable[[str], np.ndarray], sd: float
    ) -> tuple[np.ndarray, str]:
        ratios = contrast("ratio")
        if not targets.relative:
            return ratios, ""
        weights = study.learning_weights(study.with_outcome)
        if np.average(study.observed.event, weights=weights) <= _RARE:
            return ratios, "The hazard ratio of a rare event was taken for a risk ratio."
        converted = (1 - 0.5 ** np.sqrt(ratios)) / (1 - 0.5 ** (1 / np.sqrt(ratios)))
        return converted, "The hazard ratio of a common event was converted to a risk ratio."

    def labels(self, terms: Sequence[str]) -> list[str]:
        return list(terms[1:])

    @property
    def when_stratified(self) -> str:
        return (
            "These coefficients, and so hazard ratios, are conditional on the stratum. Risks are "
            "marginal: they average over strata."
        )

    def cautions(self, analysis: Analysis) -> list[str]:
        events, terms = self._events(analysis.study), len(analysis.theta["beta"])
        if events < _EVENTS_FOR_EACH_TERM * terms:
            return [
                f"There are only {events} events for {terms} coefficient(s), so the intervals are "
                "likely too narrow. Use fewer terms, or longer follow-up."
            ]
        return cautions.unproportional(analysis) if events >= FEW_EVENTS else []

    def bias_cautions(self, analysis: Analysis) -> list[str]:
        return cautions.informative_censoring(analysis, self.horizon)

    def prose(self, shape: str) -> str:
        return (
            f"The log hazard was modelled as {shape}, by proportional hazards (Cox 1972) with "
            f"{'Efron' if self.model.efron else 'Breslow'}'s method for ties. Censoring was taken "
            "to be independent of the event, given that model's terms."
        )


@dataclass(frozen=True)
class RiskByTime(TimeToEvent):
    """Fitted one time after another. `rows.y` holds the pseudo-outcomes for `horizon`."""

    def proxy(self, study: Study) -> Study:
        return study

    def for_smoothing(self, study: Study, learn: Learn) -> Study:
        return study

    def for_resample(self, study: Study, learn: Learn) -> Study:
        return self.for_refit(study, Target(time=self.horizon, area=self.model.linear), learn)

    def needs_refit(self, study: Study, target: Target) -> bool:
        if target.time is None or target == Target(time=self.horizon):
            return False
        return self._known(study, target.time, target.area) is None

    def _known(self, study: Study, time: float, area: bool) -> float | None:
        if not area and study.observed.nobody_outlives(time):
            return 1.0
        if area and time == study.observed.event_times[0]:
            return time
        return super()._known(study, time, area)

    def require(self, study: Study, targets: Iterable[Target], varying: bool = False) -> None:
        super().require(study, targets := list(targets), varying)
        for _, time, area in targets if varying else ():
            if time is not None and self._known(study, time, area) is not None:
                raise InputError(f"By time {time:g} the outcome is the same for all. Use another.")

    def testable(self, saved: Iterable[Target]) -> list[Target]:
        return [target for target in saved if not target.area]

    def values(self, study: Study, target: Target) -> np.ndarray:
        return study.rows.y[study.with_outcome]

    @property
    def remarks(self) -> list[str]:
        return [
            f"This is the risk by time {self.horizon:g}. Other times are fitted as predict() asks "
            "for them, without proportional hazards."
        ]

    summary_only = remarks

    def prose(self, shape: str) -> str:
        return (
            f"The risk by a given time was modelled on the logit scale as {shape}, without "
            "assuming proportional hazards. Censoring was allowed to depend on the exposure and "
            "the covariates, through doubly robust pseudo-outcomes."
        )
