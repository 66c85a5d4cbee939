"""`Fit.equations`, and `m_estimate` under a user's transformations."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import confounded, fit

import jaxgps
from jaxgps import m_estimate

RATE = {"outcome": "count ~ t", "family": "poisson", "offset": "log(s)"}
CALLS = {
    "naive": {"variance": "sandwich"},
    "balanced": {"moments": 2, "leverage_correction": False, "sample_weights": "s"},
    "adjusted": {"outcome": "y ~ dose", "exposure": "dose ~ a + b", "density": "lognormal"},
    "doubly_robust": RATE | {"modifiers": "a", "outcome_covariates": "b"},
}


def solved(parts, data=None, **options):
    return m_estimate([parts.F, parts.H], [parts.gamma, parts.beta], data or parts.data, **options)


@pytest.mark.parametrize("method", CALLS)
def test_they_hold_at_the_fit_and_give_its_variance(data, method, x64):
    expected = fit(data, method=method, check=False, **CALLS[method])
    parts = pickle.loads(pickle.dumps(expected.equations()))
    found = solved(parts, sample_weights=parts.data.get("sample_weights"))
    for name, value in (parts.gamma | parts.beta).items():
        assert_allclose(found.params[name], value, 1e-6, 1e-9, err_msg=name)
    assert_allclose(found.bse["beta"], expected.bse, 1e-7)
    assert_allclose(found.bread.iloc[-2:, -2:], expected.linearization.A, 1e-7)


@pytest.mark.parametrize("method", ["weighted", "doubly_robust"])
def test_on_other_rows_they_give_those_rows_fit(data, method):
    parts, other = (fit(v, method=method, check=False) for v in (data, confounded(1, 60)))
    parts, rows = parts.equations(), other.equations().data
    stages = [lambda theta, row: parts.F(theta, row), parts.H]
    found = m_estimate(stages, [parts.gamma, parts.beta], rows)
    assert_allclose([found.params["beta"], found.bse["beta"]], [other.params, other.bse], 1e-8)
    slopes = [
        each.sensitivity(lambda p: p["beta"][1])["y"]
        for each in (found, pickle.loads(pickle.dumps(found)))
    ]
    assert_allclose(*slopes)


def test_a_grid_that_they_keep_brings_a_warning(data):
    parts, other = (
        fit(v, method="adjusted", check=False).equations() for v in (data, confounded(1))
    )
    with pytest.warns(jaxgps.JaxgpsWarning, match="keep the grid of doses"):
        solved(parts, other.data)


def line(theta, row):
    residual = row["y"] - theta["level"] - theta["gain"] * row["t"]
    return {"level": residual, "gain": residual * row["t"]}


START = {"level": 0.0, "gain": 0.0}


def test_weights_and_clusters_may_be_traced(data, x64):
    weights = np.where(data.site < 3, 0, data.s)
    rows = {"t": data.t.to_numpy(), "y": np.where(weights, data.y, np.nan)}

    def estimate(w, g):
        return m_estimate(line, START, rows | {"w": w}, sample_weights="w", cluster=g, ddof=0)

    found = jax.jit(estimate)(weights, 1000 * data.site.to_numpy())
    expected = estimate(weights, data.site.to_numpy())
    params, bse, ok = found
    assert ok and params == pytest.approx(expected.params) and bse == pytest.approx(expected.bse)
    assert_allclose(found.covariance, expected.cov_params())
    assert_allclose(found.influence[weights > 0], expected.influence, atol=1e-10)
    assert not found.influence[weights == 0].any()

    variance = jax.jit(
        lambda h: estimate(weights * (1 + h * rows["t"]), data.site).covariance[1, 1]
    )
    assert_allclose(jax.grad(variance)(0.0), (variance(1e-5) - variance(-1e-5)) / 2e-5, 1e-5)


def test_a_standard_error_that_rests_on_a_window_has_no_derivative(data, x64):
    def psi(theta, y):
        return y - theta[0], (y <= theta[0]) - theta[1]

    def errors(scale):
        return m_estimate(psi, np.zeros(2), data.y.to_numpy() * scale).bse[1]

    assert np.isnan(jax.jacfwd(errors)(1.0))


def test_a_traced_constant_needs_64_bit_floats(data):
    with pytest.raises(jaxgps.InputError, match="jax_enable_x64"):
        jax.jit(lambda k: m_estimate(lambda m, y: jnp.tanh(k * (y - m)), 0.0, data.y).params)(1.0)
