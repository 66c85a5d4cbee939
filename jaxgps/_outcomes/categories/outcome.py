"""An outcome in categories, each of which has a curve of its chance."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from jaxgps._data.formulas import Terms
from jaxgps._data.study import Study
from jaxgps._errors import InputError, listing
from jaxgps._inference.sampling import unit_totals
from jaxgps._numerics.splines import NormalScores
from jaxgps._numerics.weighted import centre_within
from jaxgps._outcomes.categories.models import Multinomial, OneAgainstTheRest
from jaxgps._outcomes.categories.reading import read_categories
from jaxgps._outcomes.glm.families import BINOMIAL
from jaxgps._outcomes.glm.outcome import Number
from jaxgps._outcomes.outcome import Learn, Outcome, Target, Targets

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis

_MOST_NUMBERS = 2**22  # in the test of fit, which thins the rows to keep within it
_FALSE_ALARMS = 0.001  # that test's level
_LEAST_CHANCE = 1e-12  # keeps a logit finite
_FEW = 10  # rows of a category: the usual rule of ten events


@dataclass(frozen=True)
class Categorical(Outcome):
    model: Multinomial
    ordered: bool = False
    levels: tuple[Hashable, ...] = ()  # in the order of their codes

    def read(self, side: Terms, columns: dict[str, pd.Series]) -> tuple[Outcome, np.ndarray]:
        codes, levels = read_categories(side, columns, self.ordered)
        name = side.variables[0] if len(side.variables) == 1 else side.text
        model = replace(self.model, count=len(levels))
        return replace(self, model=model, name=name, levels=levels), codes

    def common_to(self, groups: list[list[Study]]) -> Outcome:
        if any(study.outcome != self for studies in groups for study in studies):
            raise InputError(
                f"Not every subgroup or imputation has every category of {self.name!r}. Merge a "
                "rare one with another."
            )
        return self

    def dichotomized(self, study: Study) -> np.ndarray:
        """Being above the middle, or in the category that is most tied to the dose."""
        codes, dose = study.observed, study.dose[study.with_outcome]
        shares = np.bincount(codes) / len(codes)
        if self.ordered:
            return 1.0 * (codes > np.abs(np.cumsum(shares)[:-1] - 0.5).argmin())
        scores = np.bincount(codes, dose - dose.mean()) ** 2 / (shares * (1 - shares))
        return 1.0 * (codes == scores.round(6).argmax())

    def for_smoothing(self, study: Study, learn: Learn) -> Study:
        separate = replace(SeparateCurves(**vars(self)), model=OneAgainstTheRest(len(self.levels)))
        return replace(study, outcome=separate)

    def components(self, study: Study) -> list[Study]:
        return [self._indicator(study, target) for target in self.main.each.values()]

    def as_number(self, study: Study, target: Target, learn: Learn) -> Study:
        return self._indicator(study, target)

    def _indicator(self, study: Study, target: Target) -> Study:
        return study.derived(Number(BINOMIAL, self.name), y=self.values(study, target))

    def values(self, study: Study, target: Target) -> np.ndarray:
        return 1.0 * (study.observed == target.level)

    events = values

    def prose(self, shape: str) -> str:
        logits = "proportional odds" if self.ordered else "multinomial logistic"
        return f"The exposure entered a {logits} model as {shape}."

    @property
    def main(self) -> Targets:
        each = {label: Target(level) for level, label in enumerate(self.levels)}
        return Targets(each, "Probability", "category", "{}", " of {!r}", of_chances=True)

    @property
    def categories(self) -> tuple[Hashable, ...]:
        return self.levels

    def only(self, targets: Targets, category: Any) -> Hashable:
        if category not in targets.each:
            raise InputError(
                f"unmeasured() takes one contrast. Name one of {listing(self.levels)} in category=."
            )
        return category

    def labels(self, terms: Sequence[str]) -> list[str]:
        return self.model.labels(terms, self.levels)

    def facts(self, study: Study) -> dict[str, str]:
        counts = zip(
            self.levels, np.bincount(study.observed, study.copies[study.with_outcome]), strict=True
        )
        return {"Categories": ", ".join(f"{level} ({count:,.0f})" for level, count in counts)}

    def separation(self, exposure: str) -> str:
        return (
            f"Separation: over some range, {exposure!r} tells perfectly a category, so a "
            "coefficient is infinite. Use fewer terms, or merge rare categories."
        )

    def cautions(self, analysis: Analysis) -> list[str]:
        study, method, (weights, _, strata) = analysis.study, analysis.method, analysis.adjustment
        if (counts := np.bincount(study.observed)).min() < _FEW:
            return [
                f"Only {counts.min()} rows have {self.levels[counts.argmin()]!r} for "
                f"{self.name!r}, so its intervals cannot be trusted. Merge it with another "
                "category."
            ]
        # Without weights or strata, an adjusted curve is not that of the rows' own outcomes.
        judged = weights is not None or strata is not None or not method.adjusts
        if method.smooths or not judged or not _misfit(analysis, len(counts)) < _FALSE_ALARMS:
            return []
        odds = "the odds are not proportional, or " * self.ordered
        return [
            f"The categories' chances do not follow this model: {odds}the curve has another shape. "
            f"Write '{study.formula_with_smooth}' and leave method out, for a curve for each "
            "category."
        ]


@dataclass(frozen=True)
class SeparateCurves(Categorical):
    """As the flexible method fits them."""

    def comparable(self, study: Study, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return as_logits(study, beta, self.ordered)

    def prose(self, shape: str) -> str:
        return (
            f"Each category's logit was modelled as {shape}, and the probabilities were scaled to "
            "add up to one."
        )

    @property
    def remarks(self) -> list[str]:
        return [
            "Each category has a curve of its own, on the logit of its chance, and the chances are "
            "scaled to add up to one. Their order plays no part."
        ]


def as_logits(study: Study, beta: np.ndarray, ordered: bool) -> tuple[np.ndarray, np.ndarray]:
    """Multinomial or cumulative logits, regressed on the basis over the observed doses.

    One category's logit against the rest is seldom straight when another's is, so a test of
    those would depend on which category is left out.
    """
    x, shares = study.rows.x, study.c / study.c.sum()
    chances = study.model.means(beta, x, xp=np).clip(_LEAST_CHANCE)
    count, k = study.model.predictors, x.shape[1]
    # Each logit is the logarithm of a ratio of two sums of chances.
    above, below = np.eye(count)[1:], np.eye(count)[[0] * (count - 1)]
    if ordered:
        below = np.tri(count - 1, count)
        above = 1 - below
    projection = np.linalg.solve((x.T * shares) @ x, x.T * shares)
    tops, bottoms = chances @ above.T, chances @ below.T
    value, jacobian = np.zeros((count, k)), np.zeros((count, k, len(beta)))
    value[:-1] = (projection @ np.log(tops / bottoms)).T
    for level in range(count):
        slopes = study.model.slopes(beta, x, level)
        rates = above[:, level] / tops - below[:, level] / bottoms
        jacobian[:-1] += [(projection * each) @ slopes for each in rates.T]
    return value.ravel(), jacobian.reshape(len(beta), -1)


def _misfit(analysis: Analysis, count: int) -> float:
    """The p-value of Rao's score test for giving each category its own cubic in the dose's rank."""
    study, model, theta = analysis.study, analysis.model, analysis.theta
    width = count * len(theta["beta"])
    rows = np.arange(study.n)[study.with_outcome]
    rows = rows[np.argsort(study.dose[rows], kind="stable")][
        :: 1 + len(rows) * width // _MOST_NUMBERS
    ]
    x, codes, w = study.rows.x[rows], study.rows.y[rows], analysis.outcome_weights[rows]
    strata = analysis.adjustment.strata
    strata = np.zeros(len(rows), int) if strata is None else strata[rows]
    chances, scores = np.empty((len(rows), count)), np.empty((len(rows), len(theta["beta"])))
    for stratum in np.unique(strata):
        inside, beta = (
            strata == stratum,
            theta["betas"][stratum] if "betas" in theta else theta["beta"],
        )
        chances[inside] = model.means(beta, x[inside], xp=np)
        scores[inside] = model.slopes(beta, x[inside], codes[inside])
    scores /= np.maximum(chances[np.arange(len(rows)), codes], 1e-300)[:, None]
    residuals = (np.eye(count)[codes] - chances)[:, 1:]
    u = NormalScores.of(study.dose[rows])(study.dose[rows]).clip(-2, 2)
    powers = np.array([centre_within(u**j, w, strata) for j in (1, 2, 3)])
    added = (powers.T[:, :, None] * residuals[:, None]).reshape(len(rows), -1)
    root = np.sqrt(w)[:, None]
    left = w[:, None] * (added - scores @ np.linalg.lstsq(root * scores, root * added)[0])
    if study.sampling.cluster is not None:
        left = unit_totals(left, study.sampling.cluster[rows])
    axes, sizes, _ = np.linalg.svd(left, full_matrices=False)
    axes = axes[:, sizes > 1e-3 * sizes[0]]
    return float(special.chdtrc(max(axes.shape[1], 1), (axes.sum(0) ** 2).sum()))
