"""Whether a few clusters, or rows, alone set the curve at some dose.

Their residuals there are zero or nearly so, and a sandwich or a bootstrap misses their variance
(Bell and McCaffrey 2002, Survey Methodology 28:169).
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxgps._data.study import Study
from jaxgps._inference.sampling import FROM_LIKELIHOOD

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis

# With this many or fewer at a level of their own, a 95% interval covers under 86% (Student's t).
_FEW = 4
_ALL, _NEARLY_ALL = 1 - 1e-6, 0.9  # of the leverage on one direction: of several, or of one cluster


def _free_terms(study: Study) -> np.ndarray:
    """Those that no penalty ties to other doses. With few distinct doses a penalty is too weak."""
    names, penalized = study.curve.names, study.basis.penalized_terms
    x = study.rows.x[:, : len(names) + 1]
    if not penalized or len(np.unique(study.dose)) <= x.shape[1]:
        return x
    free = np.array([name not in penalized for name in names])
    columns = x[:, 1:] @ study.curve.inverse_rotation[:, free]
    return np.column_stack([x[:, 0], columns / columns.std(0)])


def cautions(analysis: Analysis) -> list[str]:
    study, cluster = analysis.study, analysis.study.sampling.cluster
    if analysis.variance in FROM_LIKELIHOOD:
        return []
    rows = np.arange(study.n)[study.with_outcome]
    x, c = _free_terms(study)[study.with_outcome], study.c[study.with_outcome]
    gram = (x.T * c) @ x
    leverage = c * np.einsum("ij,ij->i", x @ np.linalg.pinv(gram, hermitian=True), x)
    units = np.arange(len(rows)) if cluster is None else cluster[rows]
    totals = np.bincount(units, leverage)
    if len(totals) <= 2 * _FEW or totals.max() < _ALL / _FEW:  # so few get their own warning
        return []
    # A level's units need not be those of most leverage, so each likely unit names its own peers.
    root = np.linalg.cholesky(np.linalg.inv(gram + 1e-12 * len(x) * np.eye(len(gram))))
    white = x @ root * np.sqrt(c)[:, None]
    for first in np.flatnonzero(totals >= _ALL / _FEW):
        direction = np.linalg.svd(white[units == first], full_matrices=False)[2][0]
        peers = np.argsort(-np.bincount(units, (white @ direction) ** 2))[:_FEW]
        for count in range(1, _FEW + 1):
            own = np.isin(units, peers[:count])
            parts, sizes, _ = np.linalg.svd(white[own], full_matrices=False)
            if cluster is None and (count := study.people(rows[own])) > _FEW:
                break
            if sizes[0] ** 2 > (_NEARLY_ALL if count == 1 and cluster is not None else _ALL):
                dose = study.dose[rows[own][np.abs(parts[:, 0]).argmax()]]
                unit = "row" if cluster is None else "cluster"
                who = f"One {unit} alone sets" if count == 1 else f"Only {count} {unit}s set"
                return [
                    f"{who} the curve at {study.exposure} = {dose:.4g}, so intervals that involve "
                    "that dose are far too narrow. Leave those rows out with subset=, or use fewer "
                    "terms, so that other doses inform it."
                ]
    return []
