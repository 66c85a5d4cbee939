"""Naming the term through which a fit is still confounded."""

from __future__ import annotations

import collections
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgps._errors import listing
from jaxgps._nuisance.penalized.pirls import PenalizedFit
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.working_models import WorkingModels
from jaxgps._numerics.weighted import centre_within

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis

_MODIFIES = "how {} changes the dose's effect"


def _parts(
    model: PenalizedFit, data: TrainingRows
) -> Iterator[tuple[str, tuple[int, ...], np.ndarray]]:
    """What kind of term each is, its variables, and what it adds to each row beyond the average."""
    design = model.design
    terms = zip(
        design.terms, design.by_term(model.coefficients), design.features(slice(None)), strict=True
    )
    for (dose, feature, _), coefficients, values in terms:
        along, uses = dose @ design.basis, tuple(sorted(set(feature.uses)))
        added = (coefficients.T @ along) * (values - (values @ data.c / data.n)[:, None])
        if np.ptp(along) > 1e-9:
            yield _MODIFIES, uses, added.sum(0)
        elif feature.linear:
            yield from (
                ("the effect of {}", (j,), v) for j, v in zip(feature.uses, added, strict=True)
            )
        else:
            yield (
                f"the {'curved' if len(uses) == 1 else 'joint'} effect of {{}}",
                uses,
                added.sum(0),
            )


def source_of_bias(analysis: Analysis, models: WorkingModels) -> str:
    """The part of the surface that still goes with the dose, under the fit's weights or strata."""
    data, exposure, study = models.data, models.exposure, analysis.study
    weights, _, strata = analysis.adjustment
    w = data.c if weights is None else data.c * weights[models.rows]
    groups = np.zeros(data.n, int) if strata is None else strata[models.rows]
    x = study.rows.x[models.rows]
    basis = np.array([centre_within(v, w, groups) for v in x.T[1:]])
    slope = np.linalg.pinv((basis * w) @ basis.T, hermitian=True) @ (basis * w)

    # What goes through the score is laid at the door of the terms that make the score.
    of_score, score = [part for part in _parts(exposure.model, data) if part[1]], (len(data.x),)
    predicted = exposure.predicted - exposure.predicted.mean()
    biases: dict[tuple[str, tuple[int, ...]], Any] = collections.defaultdict(float)
    for kind, uses, added in _parts(models.surface.model, data):
        if uses != score:
            biases[kind, uses] += slope @ added
        elif kind == _MODIFIES and of_score:
            biases[kind, max(of_score, key=lambda part: part[2].var())[1]] += slope @ added
        else:
            rate = added @ predicted / (predicted @ predicted + 1e-300)
            for its_kind, its_uses, share in of_score:
                biases[its_kind, its_uses] += rate * (slope @ share)
    biases = {key: bias for key, bias in biases.items() if key[1]}
    if not biases:
        return ""
    kind, uses = max(biases, key=lambda key: np.linalg.norm(biases[key]))
    return f", above all through {kind.format(listing(study.covariates.names[j] for j in uses))}"
