"""Deciding how much of the curve each stratum can carry by itself. The rules are ours."""

from typing import cast

import numpy as np
from jax import Array

from jaxgps._methods.stratified.cuts import count_within, rows_wanted
from jaxgps._numerics.arrowhead import Sharing
from jaxgps._outcomes.glm.families import GAUSSIAN
from jaxgps._outcomes.model import OutcomeModel
from jaxgps._runtime.padded.problem import Problem
from jaxgps._stack.estimator import Sample

# A stratum's own terms may multiply the curve's variance by this much over the central doses, and
# by the second figure at the 1% and 99% quantiles.
_MOST_INFLATION = (3.0, 25.0)
# Clusters for a stratum that has only a level of its own. It needs no events.
_FOR_A_LEVEL = 4
# Rows for a stratum's baseline hazard, or its categories' levels: at least, and for each level.
_FOR_A_BASELINE, _FOR_EACH_LEVEL = 50, 20
FEW_STRATA = 5
# Beyond this share, a closed-form standard error is too small.
MOST_LEVERAGE = 0.16
_MOST_ROWS = 50_000


def _sharing(problem: Problem, own: int) -> Sharing[np.ndarray]:
    """Each stratum has its own level, and with `own` = 2 its own slope."""
    t, x = problem.sample.rows.t, problem.sample.rows.x
    line = np.eye(x.shape[1], 2)
    line[1:, 1] = t @ x[:, 1:]  # the direction in the basis that is nearest the dose
    axes = np.linalg.qr(line, mode="complete")[0]
    return Sharing(axes[:, :own], axes[:, own:])


def _strata(problem: Problem, count: int) -> list[np.ndarray]:
    """The basis, times root weights, in strata of a least squares score: near enough for this."""
    rows, some = problem.sample.rows, slice(0, problem.n, -(-problem.n // _MOST_ROWS))
    z, t, x, c = (np.asarray(values[some]) for values in (rows.z, rows.t, rows.x, problem.c))
    c = c if rows.followed is None else c * rows.followed[some]
    score = np.round(z @ (t @ z) / len(t) if rows.own.score is None else rows.own.score[some], 9)
    cuts = np.unique(np.quantile(score, np.arange(1, count) / count, method="lower"))
    stratum = np.searchsorted(cuts, score)
    sizes = np.bincount(stratum, c > 0)
    # The estimator merges what ties leave too small, so those are no reason to share.
    usable = np.flatnonzero(sizes >= min(sizes.sum() / count / 3, sizes.max()))
    return [x[stratum == j] * np.sqrt(c[stratum == j, None]) for j in usable]


def _mean_leverage(strata: list[np.ndarray], own: np.ndarray) -> float:
    """The share of the variance that residuals cannot show, as `mean_leverage` has it."""
    hidden = whole = 0.0
    for rows in strata:
        x = rows @ own
        effects = x @ np.linalg.inv(x.T @ x + 1e-12 * len(x) * np.eye(own.shape[1]))
        added = (effects**2).sum(1) * len(x) ** 2
        hidden, whole = hidden + added @ (effects * x).sum(1), whole + added.sum()
    return hidden / whole


def _variances(grams: np.ndarray, sharing: Sharing[np.ndarray], at: np.ndarray) -> np.ndarray:
    """Of the pooled curve at some doses, for an outcome of unit variance."""
    own, common = sharing
    shares = grams[:, 0, 0] / grams[:, 0, 0].sum()
    steady = 1e-12 * grams[:, :1, :1] * np.eye(own.shape[1])
    within = own @ np.linalg.inv(own.T @ grams @ own + steady) @ own.T
    loading = common - within @ grams @ common
    pooled = np.tensordot(shares, loading, 1)
    together = pooled @ np.linalg.pinv((loading.mT @ grams @ loading).sum(0)) @ pooled.T
    return ((at @ (np.tensordot(shares**2, within, 1) + together)) * at).sum(1)


def _affordable(problem: Problem, count: int, own: int) -> bool:
    rows, n = problem.sample.rows, problem.n
    ranks = (np.r_[0.01, np.linspace(0.05, 0.95, 19), 0.99] * (n - 1)).astype(int)
    at, strata = rows.x[np.argpartition(rows.t, ranks)[ranks]], _strata(problem, count)
    together = problem.sample.sampling.design_effect(rows.x[:, 1], problem.c, np)
    thinned = max(n / _MOST_ROWS, 1)
    if _mean_leverage(strata, _sharing(problem, own).own) * together / thinned > MOST_LEVERAGE:
        return False
    grams = np.array([x.T @ x for x in strata])
    each, least = (_variances(grams, _sharing(problem, terms), at) for terms in (own, 1))
    central, tails = (each[part].sum() / least[part].sum() for part in (slice(1, -1), [0, -1]))
    return central <= _MOST_INFLATION[0] and tails <= _MOST_INFLATION[1]


def can_carry(problem: Problem, automatic: bool) -> bool:
    """Whether the strata can each have the whole curve, and still be more than one."""
    count, terms = int(problem.sample.shared.asked), problem.sample.rows.x.shape[1]
    if count == 1:
        return not automatic
    return terms == 2 or _affordable(problem, count, terms)


def with_sharing(problem: Problem, strata: int | None, slopes: bool = True) -> Problem:
    """The problem with the strata sharing the nonlinear terms, and its slope too if they must."""
    own, count = 2, strata or _count(problem, problem.estimator.model, rows_wanted(2))
    curved = problem.sample.rows.x.shape[1] > 2
    if not (
        slopes
        and curved
        and count >= min(FEW_STRATA, strata or np.inf)
        and _affordable(problem, count, 2)
    ):
        own, count = (
            1,
            strata or max(min(_count(problem, GAUSSIAN, _FOR_A_LEVEL), problem.n // 7), 2),
        )
    return _planned(problem, count, _sharing(problem, own))


def _count(problem: Problem, model: OutcomeModel, rows_each: float) -> int:
    sample, c = cast(tuple[Sample, Array], (problem.sample, problem.c))
    known = sample.rows.own.score is not None
    return int(count_within(model, sample, c, known, rows_each, np))


def _planned(problem: Problem, count: int, sharing: Sharing[np.ndarray]) -> Problem:
    asked = np.asarray(count, np.int64)
    shared = problem.sample.shared._replace(asked=asked, planned=asked, **sharing._asdict())
    return problem.with_shared(shared)


def with_own_baselines(problem: Problem, strata: int | None) -> Problem:
    """For a model whose strata share every term of the dose."""
    x, sampling = problem.sample.rows.x, problem.sample.sampling
    levels = problem.estimator.model.stratum_directions(x.shape[1])
    own, axes = levels.shape[1], np.linalg.qr(levels, mode="complete")[0]
    rows = max(_FOR_A_BASELINE, _FOR_EACH_LEVEL * own)
    # Rows in a cluster count as fewer.
    each = max(rows / float(sampling.design_effect(x[:, 1], problem.c, np)), _FOR_A_LEVEL)
    count = strata or max(_count(problem, GAUSSIAN, each), 2)
    return _planned(problem, count, Sharing(axes[:, :own], axes[:, own:]))
