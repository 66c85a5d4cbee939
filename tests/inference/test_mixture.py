"""Intervals and bands of normal mixtures, against SciPy and against simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from jaxgps._inference.estimate import CurveEstimate, over_imputations
from jaxgps._inference.intervals import intervals, simultaneous_alpha
from jaxgps._inference.mixture import Mixture, picks
from jaxgps._inference.rubin import pool


@given(st.integers(0, 10**6), st.floats(1e-6, 0.4), st.floats(0.01, 300))
def test_a_quantile_is_the_root_of_the_distribution_function(seed, chance, apart):
    rng = np.random.default_rng(seed)
    offsets, chances = apart * rng.normal(size=(3, 5)), rng.dirichlet(np.full(5, 0.5))
    se = rng.uniform(0.5, 2, 3)
    expected = [
        optimize.brentq(lambda x, m=m, s=s: chances @ stats.norm.cdf(x, m, s) - chance, -1e4, 1e4)
        for m, s in zip(offsets, se, strict=True)
    ]
    assert_allclose(Mixture(offsets, chances).lower(chance, se), expected, 1e-7, 1e-7)


def with_a_jump(value=0.0):
    """Five points, of which the middle two may lie on either side of a jump."""
    sides = np.array([[0, 0, 0], [0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 1, 1.0]])
    chances = np.broadcast_to([0.2, 0.5, 0.3], sides.shape)
    offsets, root = sides - (sides @ chances[0])[:, None], 0.05 * np.tri(5)
    return CurveEstimate.at(
        range(5), np.full(5, value), np.inf, root=root, offsets=offsets, chances=chances
    )


def test_intervals_and_the_band_cover_draws_of_the_error():
    estimate, rng = with_a_jump(), np.random.default_rng(1)
    errors = rng.normal(size=(10**5, 5)) @ estimate.root.T
    errors += estimate.offsets.T[rng.choice(3, 10**5, p=estimate.chances[0])]
    pointwise, band = (intervals(estimate, v) for v in (0.05, simultaneous_alpha(estimate, 0.05)))
    assert_allclose(
        ((pointwise["lower"] < errors) & (errors < pointwise["upper"])).mean(0), 0.95, 3e-3
    )
    assert_allclose(((band["lower"] < errors) & (errors < band["upper"])).all(1).mean(), 0.95, 5e-3)
    assert_allclose(pointwise["se"], errors.std(0), 0.01)


def test_an_imputation_without_scenarios_counts_as_one_that_is_certain():
    plain = CurveEstimate.at(range(5), np.zeros(5), np.inf, root=0.05 * np.tri(5))
    pooled = pool(over_imputations([with_a_jump(), plain]))
    assert_allclose(pooled.mixture.variance, with_a_jump().mixture.variance / 2)


def test_picks_follow_the_chances():
    assert np.bincount(picks(np.array([0.1, 0, 0.65, 0.25]), 400, 0)).tolist() == [40, 0, 260, 100]


@pytest.mark.parametrize("chance_of_a_jump", [0, 0.04, 0.5])
def test_binning_keeps_each_points_interval(chance_of_a_jump):
    rng, se = np.random.default_rng(0), np.ones(50)
    offsets = rng.normal(size=(50, 400)) + 10 * (rng.random((50, 400)) < chance_of_a_jump)
    whole = Mixture(offsets - offsets.mean(1, keepdims=True), np.full(400, 1 / 400))
    found, expected = (each.limits(0.05, se) for each in (whole.binned(), whole))
    assert np.median(abs(found - expected) / np.ptp(expected, axis=0)) < 0.01
    assert_allclose(whole.binned().variance, whole.variance, 0.15)


def test_a_rare_scenario_does_not_swamp_the_standard_error():
    offsets, chances = np.array([[0.0, 100.0]]), np.array([[0.99, 0.01]])
    estimate = CurveEstimate.at(
        [0], np.zeros(1), np.inf, se=np.ones(1), offsets=offsets, chances=chances
    )
    found = intervals(estimate, 0.05)
    assert_allclose(found["se"], (found["upper"] - found["lower"]) / 3.92, 0.05)
