"""Equations that jump: indicators of a parameter, quantiles and quantile regression."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxgps

N = 2000
RNG = np.random.default_rng(0)
Y = RNG.normal(size=N)
SHARE_SE, MEDIAN_SE = np.sqrt((1 / 4 - 1 / (2 * np.pi)) / N), np.sqrt(np.pi / 2 / N)


def share_below_mean(t, y):
    return {"mu": y - t["mu"], "p": (y <= t["mu"]) - t["p"]}


def median(m, y):
    return 0.5 - (y <= m)


@pytest.fixture(scope="module")
def share():
    return jaxgps.m_estimate(share_below_mean, {"mu": 0.0, "p": 0.5}, Y)


def test_an_indicator_of_a_parameter(share):
    assert share.params == pytest.approx({"mu": Y.mean(), "p": np.mean(Y.mean() >= Y)})
    assert share.bse["p"] == pytest.approx(SHARE_SE, rel=0.04)
    assert share.bse["mu"] == pytest.approx(stats.sem(Y)) and share.bread.p["p"] == pytest.approx(1)
    again = pickle.loads(pickle.dumps(share))
    assert again.windowed == ["p"] and "window for 'p'" in again.summary()


def test_the_checker_passes_the_right_derivation_and_fails_the_naive_one(share):
    naive = (Y.mean() >= Y) - share.params["p"]
    with pytest.warns(jaxgps.JaxgpsWarning, match="cannot tell"):  # a window's slope is noisy
        right = jaxgps.check_influence({"p": naive + stats.norm.pdf(0) * (Y - Y.mean())}, share)
    assert right.ok and right.large_sample
    wrong = jaxgps.check_influence({"p": naive}, share)
    assert not wrong.ok and "term for mu is missing" in wrong.findings[0]


def test_a_median_far_from_its_start_and_its_bootstrap():
    y = 5000 + 0.01 * Y[1:]
    found = jaxgps.m_estimate(median, 0.0, y, variance="bootstrap", replicates=200)
    assert found.params == pytest.approx(np.median(y), abs=1e-6)
    assert stats.sem(found.influence.theta) == pytest.approx(0.01 * MEDIAN_SE, rel=0.15)
    assert found.bse == pytest.approx(0.01 * MEDIAN_SE, rel=0.35) and not found.failed_replicates
    with pytest.raises(jaxgps.InputError, match="no derivative in the data"):
        found.sensitivity(lambda m: m)


def test_quantile_regression_agrees_with_statsmodels():
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(N), rng.normal(2000, 10, N), rng.random(N) < 0.3])
    y = x @ [-900, 0.5, 3] + 4 * Y

    def psi(beta, row):
        return row["x"] * (0.75 - (row["y"] < row["x"] @ beta))

    found = jaxgps.m_estimate(psi, np.zeros(3), {"x": x, "y": y})
    expected = sm.QuantReg(y, x).fit(0.75, max_iter=5000)
    assert_allclose((found.params - expected.params) / expected.bse, 0, atol=0.05)
    assert_allclose(found.bse, expected.bse, rtol=0.2)


def test_a_kink_keeps_its_exact_derivative():
    def huber(m, y):
        return jnp.where(jnp.abs(y - m) < 1, y - m, jnp.sign(y - m))

    found = jaxgps.m_estimate(huber, 0.0, Y)
    assert found.windowed == []
    assert found.bread.iloc[0, 0] == pytest.approx(np.mean(np.abs(Y - found.params) < 1))


def test_the_median_of_discrete_data_is_refused():
    with pytest.raises(jaxgps.EstimationError, match="many rows take at once"):
        jaxgps.m_estimate(median, 0.0, np.round(3 + Y))


STEPS = {
    "sign": lambda y, mu: (1 - jnp.sign(y - mu)) / 2,
    "floor": lambda y, mu: -jnp.floor((y - mu) / 100),
    "cond": lambda y, mu: jax.lax.cond(y <= mu, lambda: 1.0, lambda: 0.0),
    "searchsorted": lambda y, mu: 1 - jnp.searchsorted(mu[None], y),
    "digitize": lambda y, mu: jnp.digitize(mu, y[None]),
    "nonzero": lambda y, mu: jnp.flatnonzero(jnp.maximum(jnp.stack([y - mu, 1.0]), 0), size=1)[0],
    "a hinge's gradient": lambda y, mu: jax.grad(lambda at: jnp.maximum(at - y, 0))(mu),
}


@pytest.mark.parametrize("step", STEPS)
def test_a_step_is_found_however_it_is_written_and_across_stages(share, step):
    stages = [
        lambda t, y: {"mu": y - t["mu"]},
        lambda t, y: {"p": STEPS[step](y, t["mu"]) - t["p"]},
    ]
    found = jaxgps.m_estimate(stages, [{"mu": 0.0}, {"p": 0.0}], Y)
    assert found.bse == pytest.approx(share.bse, rel=0.01)


def test_steps_under_vmap_grad_and_in_the_core(x64, share):
    samples = np.stack([Y[1:], 3 * Y[1:] + 7])
    found = jax.vmap(lambda y: jaxgps.m_estimate(median, 0.0, y))(samples)
    assert_allclose(found.params, np.median(samples, axis=1), atol=1e-6)
    assert_allclose(found.bse, [MEDIAN_SE, 3 * MEDIAN_SE], rtol=0.15)
    start = {"mu": 0.0, "p": 0.5}
    slopes = jax.grad(lambda y: jaxgps.m_estimate(share_below_mean, start, y).params["mu"])(Y)
    assert_allclose(slopes, 1 / N)
    influence = jaxgps.core.linearize(share_below_mean, share.params, Y).influence
    assert_allclose(influence, share.influence, atol=1e-9)


def test_quartiles_and_their_range_in_one_stack():
    def psi(t, y):
        return 0.25 - (y <= t[0]), 0.75 - (y <= t[1]), t[1] - t[0] - t[2]

    found = jaxgps.m_estimate(psi, np.zeros(3), 50 + Y[1:])
    low, high = np.quantile(Y[1:], [0.25, 0.75], method="inverted_cdf")
    assert found.params[2] == pytest.approx(high - low, abs=1e-6)
    assert found.bse[2] == pytest.approx(0.5 / stats.norm.pdf(0.6745) / N**0.5, rel=0.15)
