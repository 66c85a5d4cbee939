"""A doubly robust curve from a penalized outcome surface and a flexible GPS."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxgps._data.study import Study
from jaxgps._diagnostics.bias import SHAPE_LIMIT, EvaluationDoses, wrong_shape
from jaxgps._errors import InputError
from jaxgps._methods.flexible.estimator import (
    FlexibleCategories,
    FlexibleEstimator,
    SurfaceColumns,
    SurfaceConstants,
)
from jaxgps._methods.flexible.policies import (
    Policy,
    Shift,
)
from jaxgps._methods.flexible.steps import Inputs, estimate_curve, estimate_shifts
from jaxgps._methods.method import Analysis, Method, standardized
from jaxgps._nuisance import learners
from jaxgps._nuisance.standardization import curve_at
from jaxgps._nuisance.training import raw_table, smooth_basis, training_rows, widened_basis
from jaxgps._nuisance.working_models import WorkingModels
from jaxgps._outcomes.categories.models import Separate
from jaxgps._outcomes.families import BINOMIAL
from jaxgps._outcomes.survival import cautions as survival
from jaxgps._runtime.padded.problem import Problem
from jaxgps._runtime.padded.shapes import padded
from jaxgps._stack.estimator import Estimator

# In squared standard errors.
_LARGE_CORRECTION = 4.0
_DISAGREEMENT = 2.5
_LOST_WEIGHT = 0.1


@dataclass(frozen=True)
class Flexible(Method):
    name = "flexible"
    variances = ("linearized", "bootstrap")
    smooths = True
    on_device = False
    checks_itself = True

    learners: tuple[Any, Any] = (None, None)  # of the outcome and of the exposure

    def kernel(self, size: int) -> Estimator:
        return FlexibleEstimator()

    def estimator(self, family: Any, size: int) -> Estimator:
        plain = super().estimator(family, size)
        return FlexibleCategories(**vars(plain)) if isinstance(family, Separate) else plain

    def adapted(self, study: Study) -> Study:
        if study.levels:
            return dataclasses.replace(study, family=Separate(count=len(study.levels)))
        if not study.family.couples_rows:
            return study
        if study.rows.full.entry is not None:
            spline = study.formula_with("cr({0}, df=4)")
            raise InputError(
                "method='flexible' needs everyone followed from time zero. With delayed entry use "
                f"Cox's model, as in '{spline}'; or write '{study.formula_with_smooth}', with the "
                "time of entry among the covariates."
            )
        if not study.family.efron:
            raise InputError("ties applies to Cox's model, which this is not. Leave it out.")
        return survival.completed(study, study.horizon)

    def plain_options(self) -> dict[str, Any]:
        """A result needs its learners only to name them."""
        return {
            "learners": tuple(v if v is None else " ".join(str(v).split()) for v in self.learners)
        }

    def require_rows(self, n: int, terms: int) -> None:
        if n < (least := 20 + 2 * terms):
            raise InputError(
                f"Too few rows: {n:,}, where method='flexible' needs {least} for this curve. Use "
                "more rows, or a line with method='balanced'."
            )

    def pose(self, study: Study, estimator: Estimator) -> Problem:
        own: list[Any]
        if study.levels:
            columns, constants = zip(*map(self._learn, _one_by_one(study)), strict=True)
            own = [np.stack(each, -2) for each in zip(*columns, strict=True)]
            shared = jax.tree.map(lambda *each: np.stack(each), *constants)
        else:
            own, shared = self._learn(study)
        for i, values in enumerate(own):  # one at a time, since each copy is large
            values = values.T
            if study.outcomes < study.n:  # the others have no weight in any equation
                values, known = np.zeros((study.n, *values.shape[1:])), values
                values[study.with_outcome] = known
            own[i] = padded(values, len(study.c))
        problem = standardized(study, estimator)
        rows = problem.sample.rows._replace(own=SurfaceColumns(*own))
        return problem.having(rows=rows, shared=shared)

    def _inputs(self, study: Study) -> Inputs:
        if any(isinstance(each, str) for each in self.learners):
            raise InputError(
                "This needs the learners, which a pickle does not keep. Fit again, and ask first."
            )
        data, x = (
            training_rows(study, study.with_outcome),
            study.rows.x[: study.n][study.with_outcome].T,
        )
        smooth = study.basis.linear_term is not None
        basis = smooth_basis(study) if smooth else widened_basis(x, data.t)
        table = raw_table(study) if any(each is not None for each in self.learners) else None
        return Inputs(
            study.family, data, basis, x, smooth, *self.learners, table, study.outcome_shift
        )

    def _learn(self, study: Study) -> tuple[list[Any], SurfaceConstants]:
        inputs = self._inputs(study)
        own, shared = estimate_curve(inputs)
        return list(own), shared._replace(
            misfit=shared.misfit[EvaluationDoses.rows_of(inputs.data.t)]
        )

    def shifts(self, study: Study, policies: list[Policy]) -> list[list[Shift]]:
        terms_at = functools.partial(_terms_at, study)
        return [
            estimate_shifts(self._inputs(one), policies, terms_at) for one in _one_by_one(study)
        ]

    def facts(self, analysis: Analysis) -> dict[str, str]:
        outcome, exposure = self.plain_options()["learners"]
        crossed = f", cross-fitted in {learners.FOLDS} folds"
        share = float(np.mean(analysis.problem.sample.shared.share))
        return {
            "Outcome model": "a penalized surface" if outcome is None else outcome + crossed,
            "Exposure model": "penalized, with a kernel density"
            if exposure is None
            else exposure + crossed,
            "Correction": f"{share:.0%} of the GPS-weighted residuals' curve",
        }

    def prose(self, analysis: Analysis) -> str:
        outcome, exposure = self.plain_options()["learners"]
        surface = (
            "a penalized surface in the exposure and the covariates"
            if outcome is None
            else f"{outcome}, cross-fitted"
        )
        score = "penalized regression" if exposure is None else f"{exposure}, cross-fitted"
        return (
            f"The outcome was modelled by {surface}. Its predictions were averaged over the rows "
            "at each dose. The estimator is doubly robust: generalized propensity score weights, "
            f"from {score}, correct that curve as far as its weighted residuals show more than "
            f"noise. Here {np.mean(analysis.problem.sample.shared.share):.0%} of the correction "
            "was applied."
        )

    def describe_variance(self, variance: str) -> str:
        return f"{variance} (allows for every estimation step, and for the bias of smoothing)"

    def remarks(self, analysis: Analysis) -> list[str]:
        study, found = analysis.study, []
        if study.levels:
            found.append(
                "Each category has a curve of its own, on the logit of its chance, and the chances "
                "are scaled to add up to one. Their order plays no part."
            )
        if study.horizon is not None:
            found.append(
                f"This is the risk by time {study.horizon:g}. Other times are fitted as predict() "
                "asks for them, without proportional hazards."
            )
        if not study.basis.linear_term:
            found.append(
                "These coefficients are the curve's projection on the terms, over the observed "
                "doses."
            )
        return found

    def bias_cautions(self, analysis: Analysis, reference: WorkingModels) -> list[str]:
        if analysis.family.simple is not analysis.family:
            each = (self.bias_cautions(one, reference) for one in _by_category(analysis))
            return max(each, key=len)
        if self.learners[0] is not None:
            return _learner_cautions(analysis, reference)
        gauge, shared, found = EvaluationDoses.of(analysis), analysis.problem.sample.shared, []
        if (size := gauge.size(shared.misfit)) > SHAPE_LIMIT:
            found.append(wrong_shape(analysis, size))
        size = gauge.size(gauge.x @ analysis.theta["correction"] * shared.share)
        if size > _LARGE_CORRECTION and shared.lost_weight > _LOST_WEIGHT:
            found.append(
                f"The outcome surface misses the curve by {size**0.5:.1f} standard errors, and "
                "overlap is too poor for the GPS weights to correct it in full. Use "
                "common_support=True, or fit.shift(), which needs far less overlap."
            )
        return found


def _one_by_one(study: Study) -> Iterator[Study]:
    """The study, or one of yes or no for each category."""
    if not study.levels:
        yield study
    for j in range(len(study.levels)):
        yield study.having(BINOMIAL, y=1.0 * (study.rows.full[: study.n][study.with_outcome] == j))


def _by_category(analysis: Analysis) -> Iterator[Analysis]:
    problem, k = analysis.problem, analysis.study.rows.x.shape[1]
    for j in range(len(analysis.study.levels)):
        part, shared = slice(j * k, (j + 1) * k), [each[j] for each in problem.sample.shared]
        yield dataclasses.replace(
            analysis,
            problem=dataclasses.replace(
                problem.having(shared=SurfaceConstants(*shared)),
                estimator=FlexibleEstimator(family=BINOMIAL),
            ),
            theta={name: analysis.theta[name][part] for name in ("beta", "correction")},
            covariance=analysis.covariance[part, part],
        )


def _learner_cautions(analysis: Analysis, reference: WorkingModels) -> list[str]:
    """A learner's own bias cannot be told, but a second opinion can show it."""
    if (lost := analysis.problem.sample.shared.lost_weight) > _LOST_WEIGHT:
        return [
            "Overlap is too poor for the GPS weights to correct the outcome learner: capping them "
            f"cost {lost:.0%} of their total. Leave that learner out, or use common_support=True."
        ]
    if analysis.study.rows.full is not None:  # the reference is of another outcome
        return []
    gauge, family, model = (
        EvaluationDoses.of(analysis, reference.rows),
        analysis.family,
        reference.surface.model,
    )
    means = curve_at(family, model, model.coefficients, reference.data, gauge.rows)
    size = gauge.size(gauge.x @ analysis.theta["beta"] - family.link(means, np))
    if size <= _DISAGREEMENT * analysis.study.outcomes / reference.data.n:
        return []
    return [
        f"This curve lies {size**0.5:.1f} standard errors from the built-in surface's, so the "
        "learners or the outcome formula may be missing something. Compare with "
        f"'{analysis.study.formula_with_smooth}' and no learners."
    ]


def _terms_at(study: Study, doses: np.ndarray) -> np.ndarray:
    """The outcome formula's whitened terms × rows, had the rows had these doses."""
    x = study.curve.apply(study.basis.at(doses)).T
    if count := int((~np.isfinite(x)).any(0).sum()):
        raise InputError(
            f"That would take {count:,} rows to doses at which the outcome formula is not defined. "
            "Use a smaller change, or factor= in place of delta."
        )
    return x
