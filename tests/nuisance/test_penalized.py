"""The smoothers' parts against SciPy and against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import interpolate, optimize, stats

from jaxgps._nuisance.penalized import features, mars
from jaxgps._nuisance.penalized.additive import additive_model
from jaxgps._nuisance.penalized.algebra import moments_of
from jaxgps._nuisance.penalized.reml import reml
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._numerics import splines


@given(seed=st.integers(0, 10**6), skew=st.floats(0.1, 2))
def test_the_dose_spline_spans_scipys_cubic_splines(seed, skew):
    t = np.random.default_rng(seed).lognormal(0, skew, 300)
    knots = splines.dose_knots(t)
    mine = np.vstack([np.ones(300), t, splines.cardinal_splines(knots)(t)]).T
    theirs = interpolate.BSpline.design_matrix(t, np.pad(knots, 3, "edge"), 3).toarray()
    assert mine.shape == theirs.shape
    assert_allclose(mine @ np.linalg.lstsq(mine, theirs)[0], theirs, atol=1e-6)


def test_a_ridge_on_the_demmler_reinsch_basis_is_a_smoothing_spline():
    t = np.linspace(0, 3, 60)
    y = np.sin(3 * t) + np.random.default_rng(0).normal(size=60) / 3
    design = np.vstack([np.ones(60), t, splines.demmler_reinsch(t, t)(t)])

    def fitted(log_penalty):
        penalty = np.diag([0, 0, *np.full(len(design) - 2, np.exp(log_penalty))])
        return np.linalg.solve(design @ design.T + penalty, design @ y) @ design

    expected = interpolate.make_smoothing_spline(t, y, lam=0.02)(t)
    assert (
        optimize.minimize_scalar(lambda p: np.abs(fitted(p) - expected).max(), bounds=(-12, 3)).fun
        < 0.002
    )


def rows_of(x, y, **design):
    return TrainingRows(x, x[0], y, np.ones(len(y)), **design)


def test_a_group_that_fits_exactly_is_kept():
    """The noise then falls by many powers of ten from one update to the next."""
    design = np.random.default_rng(0).normal(size=(3, 500))
    moments = moments_of(design, 6 * design[1], np.ones(500))
    for updates in range(3, 12):
        assert reml(moments, np.array([-1, 0, 1]), updates).variances[0] == pytest.approx(36, 0.1)


@pytest.mark.parametrize("clusters", [300, 5000], ids=["all units", "a sample of units"])
def test_each_groups_noise_has_its_own_design_effect(clusters):
    """Moulton's factor is 1 + (size − 1)·ρ for a cluster's covariate, and 1 for a person's."""
    rng, size = np.random.default_rng(0), 10
    cluster = np.repeat(np.arange(clusters), size)
    x = np.vstack([rng.normal(size=(8, clusters))[:, cluster], rng.normal(size=(8, len(cluster)))])
    y = x.sum(0) + 0.6 * rng.normal(size=clusters)[cluster] + 0.8 * rng.normal(size=len(cluster))
    groups = [features.lines(range(8)), features.lines(range(8, 16))]
    model = additive_model([features.ONE], groups, rows_of(x, y, cluster=cluster), [6])
    assert_allclose(model.components.noise.by_group, [1 + (size - 1) * 0.36, 1], rtol=0.15)


def test_variance_components_maximize_the_restricted_likelihood():
    rng = np.random.default_rng(0)
    design, group = rng.normal(size=(22, 200)), np.repeat([-1, 0, 1], [2, 10, 10])
    y = rng.normal(size=22) * np.array([1, 0.2, 3])[group] @ design + rng.normal(size=200)
    rest = np.linalg.svd(design[:2])[2][2:]

    def loss(logs):
        parts = [rest @ design[group == g].T for g in (0, 1)]
        covariance = sum(np.exp(v) * part @ part.T for v, part in zip(logs, parts, strict=False))
        return -stats.multivariate_normal(cov=covariance + np.exp(logs[2]) * np.eye(198)).logpdf(
            rest @ y
        )

    found = reml(moments_of(design, y, np.ones(200)), group, 20)
    expected = np.exp(optimize.minimize(loss, np.zeros(3)).x)
    assert_allclose([*found.variances, found.noise.dispersion], expected, rtol=0.01)


@pytest.mark.parametrize("size", [1, 3, 20])
def test_left_out_residuals_are_those_of_refitting(size):
    rng = np.random.default_rng(0)
    x, cluster, c = (
        rng.normal(size=(4, 120)),
        np.arange(120) % (120 // size),
        rng.uniform(1, 2, 120),
    )
    data = TrainingRows(x, x[0], x.sum(0) + rng.normal(size=120), c)
    model = additive_model([features.ONE], [features.lines(range(4))], data, [5])
    found = model.left_out(data.y - model.predictor, cluster if size > 1 else None)
    design, w = np.vstack([np.ones(120), x]), data.weights * (cluster != 2)
    refit = np.linalg.solve((design * w) @ design.T + np.diag(model.penalty), (design * w) @ data.y)
    assert_allclose(found[cluster == 2], (data.y - refit @ design)[cluster == 2], atol=0.01)


def test_the_search_finds_a_step_and_a_triple_and_nothing_in_noise():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(6, 3000)), rng.normal(size=3000)
    search, model = mars.Mars(x, 0, np.ones(3000)), np.vstack([np.ones(3000), x])
    assert search.run(model, rows_of(x, noise), 5) == []
    y = 2 * (x[4] > 0.83) + x[0] * x[1] * x[2] / 2 + noise
    found = search.run(model, rows_of(x, y), 5)
    shapes = {tuple((f.variable, f.shape) for f in product): product for product in found}
    assert ((0, "line"), (1, "line"), (2, "line")) in shapes
    assert shapes[((4, "step"),)][0].cut == pytest.approx(0.83, abs=0.03)


def test_the_search_stops_when_its_best_product_is_no_new_one():
    x = np.random.default_rng(0).normal(size=(1, 300))
    assert mars.Mars(x, 0, np.ones(300)).run(np.ones((1, 300)), rows_of(x, x[0]), 5) == []


@given(seed=st.integers(0, 10**6), count=st.integers(1, 12))
def test_a_splines_first_functions_are_the_same_by_either_rule(seed, count):
    values = np.random.default_rng(seed).lognormal(size=300)
    spline = splines.demmler_reinsch(values, splines.place_knots(np.sort(values), 14, 0.05))
    assert_allclose(spline.first(count)(values), spline(values)[:count], atol=1e-9)
