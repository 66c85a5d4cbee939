"""Whether a few clusters, or rows, alone set the curve at some dose.

Their residuals there are zero or nearly so, and a sandwich or a bootstrap misses their variance
(Bell and McCaffrey 2002, Survey Methodology 28:169). One or two clusters are refused, and the
milder cases get a warning.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxgps._data.allowed import LONE_CLUSTERS
from jaxgps._data.study import Study
from jaxgps._errors import InputError
from jaxgps._inference.sampling import FROM_LIKELIHOOD

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis

# With this many or fewer at a level of their own, a 95% interval covers under 86% (Student's t).
_FEW = 4
_MOST_REFUSED = 2  # clusters
_ALL, _NEARLY_ALL = 1 - 1e-6, 0.9  # of the leverage on one direction: of several, or of one cluster
# Fewer rows than this, or than this share of them, are the tail of the doses. A judgement.
_TAIL_ROWS, _TAIL_SHARE = 5, 0.01


class _Lone(NamedTuple):
    """A few units that hold nearly all the leverage on one direction of the curve's terms."""

    units: int
    dose: float  # at which they matter most
    leverage: float
    rows: float  # the effective number of their rows in that direction
    is_level: bool  # whether most rows play no part in the estimate at that dose


def _unpenalized_terms(study: Study) -> np.ndarray:
    """The intercept, and the terms that no penalty ties to other doses."""
    names, penalized = study.curve.names, study.basis.penalized_terms
    x = study.rows.x[:, : len(names) + 1]
    if not penalized:
        return x
    free = np.array([name not in penalized for name in names])
    columns = x[:, 1:] @ study.curve.inverse_rotation[:, free]
    return np.column_stack([x[:, 0], columns / columns.std(0)])


def _free_terms(study: Study) -> np.ndarray:
    """The same, or all the terms where the doses are so few that a penalty is too weak."""
    x = study.rows.x[:, : len(study.curve.names) + 1]
    few_doses = study.basis.penalized_terms and all(
        len(np.unique(doses)) <= x.shape[1] for doses in (study.dose, study.doses)
    )
    return x if few_doses else _unpenalized_terms(study)


def _lone_units(study: Study, terms: np.ndarray, most: int, least: float) -> Iterator[_Lone]:
    """Every set of at most `most` units that holds over `least` of the leverage on a direction."""
    cluster, rows = study.sampling.cluster, np.arange(study.n)[study.with_outcome]
    x, c = terms[study.with_outcome], study.c[study.with_outcome]
    variances, axes = np.linalg.eigh((x.T * c) @ x)
    # The ridge is for terms that vary only among the rows without an outcome.
    white = x @ (axes / np.sqrt(variances.clip(0) + 1e-12 * len(x))) * np.sqrt(c)[:, None]
    units = np.arange(len(rows)) if cluster is None else cluster[rows]
    totals = np.bincount(units, np.einsum("ij,ij->i", white, white))
    # A level's units need not be those of most leverage, so each likely unit names its own peers.
    for first in np.flatnonzero(totals >= least / most):
        direction = np.linalg.svd(white[units == first], full_matrices=False)[2][0]
        peers = np.argsort(-np.bincount(units, (white @ direction) ** 2))
        for count in range(1, min(most, int(np.count_nonzero(totals)) - 1) + 1):
            theirs = np.flatnonzero(np.isin(units, peers[:count]))
            parts, sizes, _ = np.linalg.svd(white[theirs], full_matrices=False)
            if cluster is None and (count := study.people(rows[theirs])) > most:
                break
            if sizes[0] ** 2 > least:
                peak = theirs[np.abs(parts[:, 0]).argmax()]
                weights = np.abs(white @ white[peak])  # of each row, in the estimate at the peak
                yield _Lone(
                    count,
                    study.dose[rows[peak]],
                    sizes[0] ** 2,
                    rows=study.copies[rows[theirs]] @ parts[:, 0] ** 2 / np.sum(parts[:, 0] ** 4),
                    is_level=bool(np.median(weights) < 1e-6 * weights.max()),
                )


def _in_words(study: Study, lone: _Lone) -> str:
    unit = "row" if study.sampling.cluster is None else "cluster"
    who = f"One {unit} alone sets" if lone.units == 1 else f"Only {lone.units} {unit}s set"
    return (
        f"{who} the curve at {study.exposure} = {lone.dose:.4g}, so intervals that involve that "
        "dose are far too narrow. Leave those rows out with subset=, or use fewer terms, so that "
        "other doses inform it."
    )


def _beyond_doubt(study: Study) -> Iterator[_Lone]:
    """Leverage at the far end of a spline, or on a stray dose under s(), spares other intervals."""
    unpenalized = _unpenalized_terms(study)
    has_one_term, tail = len(study.curve.names) == 1, max(_TAIL_ROWS, _TAIL_SHARE * study.people())
    for lone in _lone_units(study, unpenalized, _MOST_REFUSED, _NEARLY_ALL):
        sets_the_slope = has_one_term and lone.units == 1
        if lone.rows >= tail and (lone.leverage > _ALL or lone.is_level or sets_the_slope):
            yield lone
    # However few its rows, a term that they alone have gets a coefficient, and so an interval.
    yield from _lone_units(study, unpenalized, _MOST_REFUSED, _ALL)


def refuse_lone_clusters(study: Study) -> None:
    """Refuse a curve that one or two clusters alone set at some dose. This needs no fit."""
    if study.sampling.cluster is not None and (lone := min(_beyond_doubt(study), default=None)):
        raise InputError(
            f"{_in_words(study, lone)} To fit it as it is, pass allow={LONE_CLUSTERS!r}."
        )


def cautions(analysis: Analysis) -> list[str]:
    """The warning for up to four clusters or rows, including any whose refusal was waived."""
    study, cluster = analysis.study, analysis.study.sampling.cluster
    units = study.outcomes if cluster is None else study.sampling.units(study.n)
    if analysis.variance in FROM_LIKELIHOOD or units <= 2 * _FEW:  # so few get their own warning
        return []
    least = _ALL if cluster is None else _NEARLY_ALL
    candidates = _lone_units(study, _free_terms(study), _FEW, least)
    lone = next((v for v in candidates if v.leverage > _ALL or v.units == 1), None)
    return [] if lone is None else [_in_words(study, lone)]
