"""The stratified method's options, its retreats when strata cannot be fitted, and its cautions."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from jaxgps._data.study import Study
from jaxgps._diagnostics import imbalance
from jaxgps._diagnostics.weights import HEAVY_TAIL, uneven_weights
from jaxgps._errors import InputError
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.failures import separated_overall
from jaxgps._methods.method import Correctable, Description, Failure, StageTerms
from jaxgps._methods.stratified.coupled_rows import CoupledStratified
from jaxgps._methods.stratified.cuts import most_strata
from jaxgps._methods.stratified.estimator import StratifiedEstimator
from jaxgps._methods.stratified.linearized_variance import BAND
from jaxgps._methods.stratified.sharing import (
    FEW_STRATA,
    MOST_LEVERAGE,
    can_carry,
    with_own_baselines,
    with_sharing,
)
from jaxgps._nuisance.densities import NORMAL, ExposureModel
from jaxgps._numerics.status import Status
from jaxgps._runtime.padded.problem import Problem
from jaxgps._stack.estimator import Estimator

_LARGE_TIES = 0.25  # of a stratum
_TOO_FINE = (Status.CURVE_NOT_IDENTIFIED, Status.SEPARATION, Status.NO_RESIDUAL_FREEDOM)


def _strata(analysis: Analysis | Failure) -> np.ndarray:
    assert analysis.adjustment.strata is not None
    return analysis.adjustment.strata


def _used(analysis: Analysis) -> int:
    return int((analysis.theta["shares"] > 0).sum())


def _without_events(analysis: Analysis) -> int:
    study = analysis.study
    y, strata = study.observed, _strata(analysis)[study.with_outcome]
    sizes = np.bincount(strata)
    means = np.bincount(strata, y)[sizes > 0] / sizes[sizes > 0]
    return int(np.isin(means, analysis.model.scale.bounds).sum())


@dataclass(frozen=True)
class Stratified(Correctable):
    name = "stratified"
    coupled = CoupledStratified
    variances = ("linearized", "pooled_linearized", "pooled_model", "bootstrap")
    whole_stack = False

    density: ExposureModel = NORMAL
    strata: int | None = None  # None for automatic
    bandwidth: float = 1.0
    score: bool = False

    def kernel(self, size: int) -> Estimator:
        return StratifiedEstimator(
            density=self.density,
            strata=self.strata,
            slots=most_strata(size) if self.strata is None else max(self.strata, 2),
            merges=self.strata is None,
            bandwidth=self.bandwidth,
            band=math.ceil(BAND * max(self.bandwidth, 1)),
            known=self.score,
            standardizes_rates=True,
        )

    def require_rows(self, n: int, terms: int) -> None:
        count = self.strata or 1
        if count * (terms + 1) > n:
            raise InputError(
                f"Too few rows: {n:,} cannot fill {count:,} strata with the {terms + 1} that each "
                "stratum needs. Use fewer strata, or strata='auto'."
            )

    def pose(self, study: Study, estimator: Estimator) -> Problem:
        problem = super().pose(study, estimator)
        if study.model.stratum_baseline:
            return with_own_baselines(problem, self.strata)
        carried = can_carry(problem, automatic=self.strata is None)
        return problem if carried else with_sharing(problem, self.strata)

    def fall_back(self, failure: Failure) -> Problem | None:
        """Strata that cannot all be fitted share more of a curve, or if automatic become fewer."""
        problem, plan = failure.problem, failure.problem.sample.shared
        if failure.status not in _TOO_FINE:
            return None
        if failure.status == Status.SEPARATION and separated_overall(problem):
            return None
        terms = len(failure.study.curve.labels)
        own = 1 if failure.study.model.stratum_baseline else plan.own_terms(terms)
        if own > 1 and terms > 2 and (self.strata or plan.sharing):
            return with_sharing(problem, self.strata, slopes=own > 2)
        if self.strata is None and plan.asked > 2:
            return problem.with_shared(plan._replace(asked=np.asarray(plan.asked * 3 // 4)))
        return (
            with_sharing(problem, None, slopes=False) if self.strata is None and own > 1 else None
        )

    def explain(self, failure: Failure) -> str | None:
        (study, problem, status, theta, _), strata = failure, _strata(failure)
        if problem.sample.shared.sharing is not None:
            if status != Status.CURVE_NOT_IDENTIFIED:
                return None
            return (
                f"{study.exposure!r} hardly varies within strata of its score, so the covariates "
                "all but determine it. Remove what it was computed from."
            )
        if not theta["failures"].any() and status != Status.NO_RESIDUAL_FREEDOM:
            return None
        sizes, terms = np.bincount(strata), len(study.curve.labels)
        failed = (
            theta["failures"] == status
            if theta["failures"].any()
            else (sizes > 0) & (sizes <= terms)
        )
        stratum = int(np.argmax(failed))
        doses = study.dose[study.with_outcome][strata[study.with_outcome] == stratum]
        where = f"Stratum {stratum + 1} of {len(sizes)} ({len(doses):,} rows) cannot be fitted"
        cure = "Use strata='auto', which takes fewer strata or lets them share a slope."
        if not len(doses):
            return f"{where}: none of its rows has {study.outcome.name!r}. {cure}"
        if status == Status.SEPARATION:
            return (
                f"{where} because of separation: {study.outcome.name!r} is constant there, or "
                f"{study.exposure!r} predicts it perfectly. {cure}"
            )
        if status == Status.NO_RESIDUAL_FREEDOM:
            return f"{where}: {terms} coefficients leave no residuals to give a variance. {cure}"
        return (
            f"{where}: its {len(np.unique(doses)):,} distinct value(s) of {study.exposure!r}, from "
            f"{doses.min():g} to {doses.max():g}, do not determine {terms} coefficients. {cure}"
        )

    def describe(self, analysis: Analysis) -> Description:
        used, shares = _used(analysis), analysis.shared.own is not None
        source = (
            "a score computed elsewhere"
            if self.score
            else f"the generalized propensity score, from a {self.density.name} exposure model"
        )
        prose = (
            f"The sample was cut into {used} strata by {source}. The outcome was modelled within "
            f"the strata{', which shared part of the curve,' * shares} and the results pooled by "
            "their sizes (Garès et al. 2022)."
        )
        strata = (
            f"{used}{' (automatic)' * (not self.strata)}{', sharing part of the curve' * shares}"
        )
        variance = super().describe(analysis).variance
        return Description(prose, variance, {"Strata": strata}, self._remarks(analysis))

    def _remarks(self, analysis: Analysis) -> list[str]:
        found, own = [], analysis.shared.own
        if self.score:
            found += imbalance.unchecked(analysis, "score")
        if baseline := analysis.model.stratum_baseline:
            found.append(f"Each stratum has its own {baseline}, and they share the dose's terms.")
            own = None
        if own is not None:
            shared = (
                "its bends" if own.shape[1] == 2 else "its slope" + " and bends" * (len(own) > 2)
            )
            found.append(
                f"The strata cannot each carry the whole curve, so they share {shared}. Each has "
                f"its own level{' and slope' * (own.shape[1] == 2)}."
            )
        if own is not None and (constant := _without_events(analysis)):
            found.append(
                f"In {constant} strata the outcome never varies. They count in predictions, but "
                "their levels have no finite estimate, so the pooled intercept means nothing."
            )
        if self.strata is None and (asked := analysis.shared.asked) < FEW_STRATA:
            found.append(
                f"These data support only {asked} strata for this curve, which leaves some "
                "confounding behind. Compare with method='flexible'."
            )
        return found + list(filter(None, [analysis.study.outcome.when_stratified]))

    def cautions(self, analysis: Analysis) -> list[str]:
        found, used, study = [], _used(analysis), analysis.study
        asked, planned = map(int, analysis.shared[:2])
        if analysis.adjustment.weights is not None:  # of any dose
            found += uneven_weights(analysis, HEAVY_TAIL, "Use method='flexible'.")
        if self.score:
            left = imbalance.unbalanced(analysis, "score", imbalance.WANTS_SCORE)
            found += left or imbalance.looks_like_a_density(analysis)
        if asked < planned:
            found.append(
                f"Some of {planned} strata could not be fitted, so {asked} were tried instead. "
                "Fewer strata leave more confounding; method='flexible' needs none."
            )
        if used < asked:
            effect = "A rare group may now share a stratum with a large one: see diagnostics()."
            if used == 1:
                effect = "This is the naive estimate, with no adjustment. Use method='flexible'."
            found.append(f"Tied scores merged the {asked} strata into {used}. {effect}")
        if self.strata == 1:
            found.append(
                "One stratum is the naive estimate, with no adjustment. Use strata='auto'."
            )
        together = study.sampling.design_effect(study.rows.x[:, 1], study.c, np)
        has_slopes = analysis.shared.own_terms(2) > 1 and not study.model.stratum_baseline
        if has_slopes and analysis.details.get("hidden", 0) * together > MOST_LEVERAGE:
            found.append(
                f"In some strata a few rows decide the curve, because {study.exposure!r} is nearly "
                "constant there or the rows are few, so no closed-form standard error can be "
                "trusted. Use method='flexible'."
            )
        if analysis.variance == "linearized" and self._lumps_large_ties(analysis):
            found.append(
                "The score has few distinct values, and whole groups of rows can change stratum by "
                "chance, which makes the closed-form standard error too small. Use strata='auto'."
            )
        return found

    def _lumps_large_ties(self, analysis: Analysis) -> bool:
        """Whether strata chosen by the user each hold a few large groups of tied rows."""
        shares, used = analysis.theta["shares"], _used(analysis)
        ties = analysis.details["tie_shares"][: used - 1]
        if self.strata is None or used < 2:
            return False
        typical = np.mean(ties / shares[: used - 1])
        return bool(
            typical > _LARGE_TIES
            and ties.mean() * analysis.study.n > 5
            and ties.sum() < 0.95 * shares[: used - 1].sum()
        )

    def stage_terms(self, analysis: Analysis) -> StageTerms:
        white, details = analysis.uncorrected, analysis.closed_form[1]
        if "from_cuts" not in details or white is None:
            return {}
        strata, theta = _strata(analysis), analysis.theta
        own = analysis.problem.on().variance_of("pooled_model", theta).influence
        parts = {
            "shares": theta["betas"][strata] - theta["beta"],
            "cuts": details["from_cuts"][strata, : white.shape[1]],
        }
        parts["alpha"] = white - own - sum(parts.values())
        return {
            names: np.sum([parts[name] for name in names], axis=0)
            for size in (1, 2, 3)
            for names in itertools.combinations(parts, size)
        }
