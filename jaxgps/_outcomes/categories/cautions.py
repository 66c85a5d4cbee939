"""Whether the model of an outcome's categories fits their chances along the dose."""

import numpy as np
from scipy import special

from jaxgps._diagnostics.imbalance import centre_within
from jaxgps._inference.design_root import unit_totals
from jaxgps._methods.method import Analysis
from jaxgps._numerics.splines import NormalScores

_MOST_NUMBERS = 2**22
_CHANCE = 0.001
_FEW = 10  # rows of a category


def _misfit(analysis: Analysis) -> float:
    """The p-value of a score test for giving each category its own cubic in the dose's rank."""
    study, family, theta = analysis.study, analysis.family, analysis.theta
    width = family.count * len(theta["beta"])
    rows = np.arange(study.n)[study.with_outcome]
    rows = rows[np.argsort(study.dose[rows], kind="stable")][
        :: 1 + len(rows) * width // _MOST_NUMBERS
    ]
    x, codes, w = study.rows.x[rows], study.rows.full[rows], analysis.outcome_weights[rows]
    strata = analysis.adjustment.strata
    strata = np.zeros(len(rows), int) if strata is None else strata[rows]
    chances, scores = np.empty((len(rows), family.count)), np.empty((len(rows), len(theta["beta"])))
    for stratum in np.unique(strata):
        inside, beta = (
            strata == stratum,
            theta["betas"][stratum] if "betas" in theta else theta["beta"],
        )
        chances[inside] = family.means(beta, x[inside], xp=np)
        scores[inside] = family.slopes(beta, x[inside], codes[inside])
    scores /= np.maximum(chances[np.arange(len(rows)), codes], 1e-300)[:, None]
    residuals = (np.eye(family.count)[codes] - chances)[:, 1:]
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


def cautions(analysis: Analysis) -> list[str]:
    study = analysis.study
    if analysis.family.simple is analysis.family or not study.levels:
        return []
    counts = np.bincount(study.rows.full[: study.n][study.with_outcome])
    if counts.min() < _FEW:
        return [
            f"Only {counts.min()} rows have {study.levels[counts.argmin()]!r} for "
            f"{study.outcome!r}, so its intervals cannot be trusted. Merge it with another "
            "category."
        ]
    method, (weights, _, strata) = analysis.method, analysis.adjustment
    # Without weights or strata, an adjusted curve is not that of the rows' own outcomes.
    judged = weights is not None or strata is not None or not method.adjusts
    if method.checks_itself or not judged or not _misfit(analysis) < _CHANCE:
        return []
    odds = "the odds are not proportional, or " * analysis.family.ordered
    return [
        f"The categories' chances do not follow this model: {odds}the curve has another shape. "
        f"Write '{study.formula_with_smooth}' and leave method out, for a curve for each category."
    ]
