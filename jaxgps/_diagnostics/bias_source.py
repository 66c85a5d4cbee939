"""Naming the term through which a fit is still confounded."""

import collections
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxgps._diagnostics.imbalance import centre_within
from jaxgps._errors import listing
from jaxgps._methods.method import Analysis
from jaxgps._nuisance.penalized.pirls import PenalizedFit
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.working_models import WorkingModels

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


def culprit(analysis: Analysis, reference: WorkingModels) -> str:
    """The part of the surface that still goes with the dose, under the fit's weights or strata."""
    data, exposure, study = reference.data, reference.exposure, analysis.study
    weights, _, strata = analysis.adjustment
    w = data.c if weights is None else data.c * weights[reference.rows]
    groups = np.zeros(data.n, int) if strata is None else strata[reference.rows]
    x = study.rows.x[: study.n][reference.rows]
    basis = np.array([centre_within(v, w, groups) for v in x.T[1:]])
    slope = np.linalg.pinv((basis * w) @ basis.T, hermitian=True) @ (basis * w)

    # What goes through the score is laid at the door of the terms that make the score.
    of_score, score = [part for part in _parts(exposure.model, data) if part[1]], (len(data.x),)
    predicted = exposure.predicted - exposure.predicted.mean()
    pulls: dict[tuple[str, tuple[int, ...]], Any] = collections.defaultdict(float)
    for kind, uses, added in _parts(reference.surface.model, data):
        if uses != score:
            pulls[kind, uses] += slope @ added
        elif kind == _MODIFIES and of_score:
            pulls[kind, max(of_score, key=lambda part: part[2].var())[1]] += slope @ added
        else:
            rate = added @ predicted / (predicted @ predicted + 1e-300)
            for its_kind, its_uses, share in of_score:
                pulls[its_kind, its_uses] += rate * (slope @ share)
    pulls = {key: pull for key, pull in pulls.items() if key[1]}
    if not pulls:
        return ""
    kind, uses = max(pulls, key=lambda key: np.linalg.norm(pulls[key]))
    return f", above all through {kind.format(listing(study.covariates.names[j] for j in uses))}"
