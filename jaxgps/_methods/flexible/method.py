"""The flexible method's options, cautions and words. `steps.py` has the method itself."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import jax
import numpy as np

from jaxgps._data.study import Study
from jaxgps._diagnostics.bias import SHAPE_LIMIT, EvaluationDoses, wrong_shape
from jaxgps._errors import InputError
from jaxgps._inference.bootstrap import FULL_BOOTSTRAP, REPLICATE
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.flexible import adaptation
from jaxgps._methods.flexible.estimator import (
    FlexibleComponents,
    FlexibleEstimator,
    SurfaceColumns,
    SurfaceConstants,
)
from jaxgps._methods.flexible.levels import Levels
from jaxgps._methods.flexible.policies import Policy, Shift
from jaxgps._methods.flexible.steps import Inputs, Models, estimate_curve, estimate_shifts
from jaxgps._methods.method import Description, Method, Posed
from jaxgps._nuisance import learners
from jaxgps._nuisance.joint import basis_of_surface
from jaxgps._nuisance.local.posterior import LocalModel
from jaxgps._nuisance.population import Population
from jaxgps._nuisance.training import (
    raw_table,
    standardized_covariates,
    training_rows,
)
from jaxgps._nuisance.working_models import WorkingModels, learned_predictors
from jaxgps._numerics.weighted import quantile
from jaxgps._outcomes.glm.families import Family
from jaxgps._outcomes.model import OutcomeModel
from jaxgps._outcomes.outcome import Target
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.devices import Device
from jaxgps._runtime.memory import aligned, aligned_empty
from jaxgps._runtime.padded.problem import Problem
from jaxgps._runtime.progress import Step, done_with
from jaxgps._stack.estimator import Estimator

# The sizes from which a fit warns, in squared standard errors: of the correction, and of a
# learner's distance from the built-in surface. docs/evidence/ has the rates.
_LARGE_CORRECTION, _DISAGREEMENT = 4.0, 2.5
_LOST_WEIGHT = 0.1  # the share of the weights' total that their cap may cost


_ALLOWS = {
    "linearized": "allows for the coefficients and the bias of smoothing; takes the terms and the "
    "GPS weights as given",
    "bootstrap": "refits the coefficients; holds the terms, penalties and GPS weights fixed",
    REPLICATE: "refits the coefficients; holds the terms, penalties and GPS weights fixed",
    FULL_BOOTSTRAP: "chooses the terms, penalties and GPS weights again",
}


@dataclass(frozen=True)
class Flexible(Method):
    name = "flexible"
    variances = ("linearized", "bootstrap", FULL_BOOTSTRAP)
    smooths = takes_joint_curves = True

    learners: tuple[Any, Any] = (None, None)  # of the outcome and of the exposure

    def stored(self) -> "Flexible":
        """A result needs its learners only to name them."""
        outcome, exposure = (v if v is None else " ".join(str(v).split()) for v in self.learners)
        return Flexible((outcome, exposure))

    def kernel(self, size: int) -> Estimator:
        return FlexibleEstimator()

    def estimator(self, model: OutcomeModel, size: int) -> Estimator:
        plain = super().estimator(model, size)
        return FlexibleComponents(**vars(plain)) if model.predictors > 1 else plain

    def require_rows(self, n: int, terms: int) -> None:
        if n < (least := 20 + 2 * terms):
            raise InputError(
                f"Too few rows: {n:,}, where method='flexible' needs {least} for this curve. Use "
                "more rows, or a line with method='balanced'."
            )

    def _models(self, study: Study, search: bool = False) -> list[Models]:
        """For each of the outcome's predictors."""
        return [Models.of(inputs, search) for inputs in self._inputs(study)]

    def _adapted(self, study: Study) -> tuple[Study, list[Models], list[LocalModel | None]]:
        """With a term for each sharp feature that a search finds, and what it found."""
        study = study.with_local(None)
        smooth = study.basis.smooth and study.joint is None
        models = self._models(study, smooth)
        found = [adaptation.search(each) for each in models] if smooth else []
        if (local := adaptation.local_terms(study, found)) is not None:
            study = study.with_local(local)
            x, rows = study.rows.x[study.with_outcome].T, study.with_outcome
            models = [v.in_basis(basis_of_surface(study, rows, j), x) for j, v in enumerate(models)]
        return study, models, found

    def adapt(self, study: Study, estimator: Estimator) -> Posed:
        study, models, found = self._adapted(study)
        scenarios = tuple(map(functools.partial(adaptation.scenarios, study), models, found))
        done_with(Step.FEATURES)
        return Posed(study, self._posed(study, estimator, models), scenarios)

    def pose(self, study: Study, estimator: Estimator) -> Problem:
        return self._posed(study, estimator, self._models(study))

    def _posed(self, study: Study, estimator: Estimator, models: list[Models]) -> Problem:
        """It empties `models`, whose memory is needed."""
        each = [_stacked(models.pop(0), study) for _ in range(len(models))]
        columns, constants = map(list, zip(*each, strict=True))
        own, shared = columns[0], constants[0]
        if len(columns) > 1:
            own = [np.stack(each, -2) for each in zip(*columns, strict=True)]
            shared = jax.tree.map(lambda *each: np.stack(each), *constants)
        for i, values in enumerate(own):  # one at a time, since each copy is large
            if values.shape[-1] == study.n:
                own[i] = aligned(values.T)
            else:  # the others have no weight in its equation
                own[i] = aligned_empty((study.n, *values.T.shape[1:]))
                own[i][...], own[i][study.with_outcome] = 0, values.T
        return Problem.of(study, estimator, SurfaceColumns(*own), shared)

    def _inputs(self, whole: Study) -> Iterator[Inputs]:
        """For each of the outcome's predictors."""
        if any(isinstance(each, str) for each in self.learners):
            raise InputError(
                "This needs the learners, which a pickle does not keep. Fit again, and ask first."
            )
        if whole.joint and self.learners != (None, None):
            raise InputError("learners are for a curve in one variable. Leave them out.")
        smooth, population = whole.basis.smooth, Population.of(whole)
        table = raw_table(whole) if any(each is not None for each in self.learners) else None
        for j, study in enumerate(whole.outcome.components(whole)):
            data, x = training_rows(study, study.with_outcome), study.rows.x[study.with_outcome].T
            if (counts := study.sampling.counts) is not None:
                data = data._replace(counts=counts[study.with_outcome])
            basis = basis_of_surface(study, study.with_outcome, j)
            family = cast(Family, study.model)
            of_all = population, data.x if population.whole else standardized_covariates(study)
            rest = *self.learners, table, study.outcome_shift, *of_all
            of_rows = study.points, study.sampling.cluster, Levels.of(study, population)
            yield Inputs(family, data, basis, x, smooth, *rest, *of_rows)

    def shifts(self, analysis: Analysis, target: Target, policies: list[Policy]) -> list[Shift]:
        study = analysis.study.outcome.as_number(analysis.study, target, learned_predictors)
        study, (models,), found = self._adapted(study)
        heaping = found and not all(policy.affine for policy in policies)
        scenarios = adaptation.scenarios(study, models, found[0]) if heaping else None
        at = functools.partial(_terms_at, study)
        now, *changes = estimate_shifts(models, study.doses, policies, at, scenarios)
        return [now._replace(estimate=now.estimate + study.outcome_shift), *changes]

    def describe(self, analysis: Analysis) -> Description:
        (outcome, exposure), share = self.stored().learners, np.mean(analysis.shared.share)
        crossed = f", cross-fitted in {learners.FOLDS} folds"
        facts = {
            "Outcome model": "a penalized surface" if outcome is None else outcome + crossed,
            "Exposure model": "penalized, with a kernel density"
            if exposure is None
            else exposure + crossed,
            "Correction": f"{share:.0%} of the GPS-weighted residuals' curve",
        }
        surface = (
            "a penalized regression on the exposure and the covariates, whose nonlinear terms and "
            "interactions were selected from the data (Friedman 1991)"
            if outcome is None
            else f"{outcome}{crossed} (Chernozhukov et al. 2018)"
        )
        score = "penalized regression" if exposure is None else exposure + crossed
        prose = (
            f"The outcome was modelled by {surface}. Its predictions were averaged over the "
            "population at each exposure (g-computation; Robins 1986), and augmented with the "
            f"residuals under truncated inverse generalized propensity score weights, from {score}."
            " This estimator is doubly robust (Kennedy et al. 2017)."
        )
        if outcome is None:
            prose += (
                " The augmentation was shrunk by a James–Stein factor, which removes it where it "
                "is within its noise."
            )
        if (categories := analysis.study.many_levels) is not None:
            counts = zip(categories.names, categories.codes.max(1) + 1, strict=True)
            levels = " and ".join(f"{name} ({count:,} levels)" for name, count in counts)
            facts["Compared within"] = levels
            prose += (
                f" Exposures were compared within {levels}, by adjusting for each level's means of "
                "the outcome model's terms (Mundlak 1978)."
            )
        remarks = analysis.study.outcome.remarks
        if not analysis.study.basis.smooth:
            remarks.append(
                "These coefficients are the curve's projection on the terms, over the observed "
                "doses."
            )
        return Description(
            prose, f"{analysis.variance} ({_ALLOWS[analysis.variance]})", facts, remarks
        )

    def variance_prose(self, analysis: Analysis) -> str:
        if analysis.variance == FULL_BOOTSTRAP:
            return f"{super().variance_prose(analysis)} Every model was selected again in each."
        source = (
            super()
            .variance_prose(analysis)
            .replace(" of all the estimating equations together", "")
        )
        return (
            f"{source} They include an allowance for smoothing bias (Nychka 1988), and take the "
            "selected terms and the propensity score weights as given."
        )

    def bias_cautions(self, analysis: Analysis, models: WorkingModels, device: Device) -> list[str]:
        """Of the component that has most."""
        count, k = analysis.model.predictors, analysis.study.rows.x.shape[1]
        found = []
        for j in range(count):
            part, shared = slice(j * k, (j + 1) * k), analysis.shared
            shared = shared if count == 1 else SurfaceConstants(*(each[j] for each in shared))
            if self.learners[0] is not None:
                found.append(_learner_cautions(analysis, shared, models))
            else:
                found.append(_surface_cautions(analysis, shared, part))
        return max(found, key=len)


def _stacked(models: Models, study: Study) -> tuple[list[Tree], SurfaceConstants]:
    own, shared = estimate_curve(models)
    rows = EvaluationDoses.rows_of(study, study.with_outcome)
    return list(own), shared._replace(misfit=shared.misfit[rows])


def _middle_half(study: Study) -> str:
    """Where overlap is that poor, hardly anyone could have had every dose in a wider range."""
    low, high = quantile(study.dose, [0.25, 0.75], study.c)
    return (
        f"common_support=({low:.4g}, {high:.4g})"
        if study.dose.min() < low < high < study.dose.max()
        else "common_support=True"
    )


def _surface_cautions(analysis: Analysis, shared: SurfaceConstants, part: slice) -> list[str]:
    """For one component, whose `part` of the coefficients it is."""
    study, found = analysis.study, []
    doses = EvaluationDoses.of(
        study, analysis.covariance[part, part], study.with_outcome if study.joint else slice(None)
    )
    narrower = f"{_middle_half(study)}, or " * (len(study.exposures) == 1)
    if (size := doses.size(shared.misfit)) > SHAPE_LIMIT:
        found.append(wrong_shape(analysis.study, size))
    size = doses.size(doses.x @ analysis.theta["correction"][part] * float(shared.share))
    if size > _LARGE_CORRECTION and shared.lost_weight > _LOST_WEIGHT:
        found.append(
            f"The outcome surface misses the curve by {size**0.5:.1f} standard errors, and "
            "overlap is too poor for the GPS weights to correct it in full. Use "
            f"{narrower}fit.shift(), which needs far less overlap."
        )
    return found


def _learner_cautions(
    analysis: Analysis, shared: SurfaceConstants, models: WorkingModels
) -> list[str]:
    """A learner's own bias cannot be told, but a second opinion can show it."""
    study = analysis.study
    if (lost := shared.lost_weight) > _LOST_WEIGHT:
        return [
            "Overlap is too poor for the GPS weights to correct the outcome learner: capping them "
            f"cost {lost:.0%} of their total. Leave that learner out, or use {_middle_half(study)}."
        ]
    if models.study.outcome != study.outcome:  # they are of a proxy
        return []
    doses = EvaluationDoses.of(study, analysis.covariance, models.rows)
    means = models.curve(models.surface.model.coefficients, doses.rows)
    size = doses.size(doses.x @ analysis.theta["beta"] - models.family.link(means, np))
    if size <= _DISAGREEMENT * study.people(study.with_outcome) / models.data.n:
        return []
    return [
        f"This curve lies {size**0.5:.1f} standard errors from the built-in surface's, so the "
        "learners or the outcome formula may be missing something. Compare with "
        f"'{study.formula_with_smooth}' and no learners."
    ]


def _terms_at(study: Study, doses: np.ndarray) -> np.ndarray:
    """The outcome formula's whitened terms × rows, had the rows had these doses."""
    x = study.terms_at(doses).T
    if count := int((~np.isfinite(x)).any(0).sum()):
        raise InputError(
            f"That would take {count:,} rows to doses at which the outcome formula is not defined. "
            "Use a smaller change, or factor= in place of delta."
        )
    return x
