import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import fit

import jaxgps
from jaxgps import core


def arrays(data):
    return data[["a", "b", "c"]].to_numpy(), data["t"].to_numpy(), data["y"].to_numpy()


@pytest.mark.parametrize(("method", "options"), [("weighted", {}), ("stratified", {"strata": 10})])
def test_composes_with_jit_vmap_and_grad(data, x64, method, options):
    z, t, y = arrays(data)
    estimator = getattr(core, method)
    found = jax.jit(jax.vmap(lambda y: estimator(z, t, y)))(np.stack([y, 2 * y]))
    expected = fit(data, method=method, **options)
    assert not found.status.any()
    np.testing.assert_allclose(found.params, np.outer([1, 2], expected.params), rtol=1e-9)
    np.testing.assert_allclose(found.covariance[0], expected.cov_params(), rtol=1e-8)

    slope = jax.jit(lambda t: estimator(z, t, y).params[1])
    nudge = 1e-6 * (np.arange(len(t)) == 3)
    numerical = (slope(t + nudge) - slope(t - nudge)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(slope))(t)[3], numerical, rtol=1e-5)


def test_f_and_h_stack_into_the_weighted_fit(data, x64):
    expected = fit(data, method="weighted")
    parts = expected.equations()

    def psi(theta, row):
        weighted = core.gps_weight(theta, row) * core.H(theta["beta"], row)
        return core.F(theta, row, len(data)) | {"beta": weighted}

    start = jax.tree.map(lambda value: 0.97 * value, parts.gamma | parts.beta)
    theta, status = jax.jit(lambda rows: core.solve(psi, start, rows))(parts.data)
    assert status == core.Status.OK
    np.testing.assert_allclose(theta["beta"], expected.params, rtol=1e-9)
    influence = core.linearize(psi, theta, parts.data).influence[:, 4:6]
    np.testing.assert_allclose(influence, expected.influence, atol=1e-8)


def test_failure_is_a_status(x64):
    ones = jnp.ones(40)
    assert jax.jit(core.weighted)(jnp.arange(40.0), ones, ones).status != 0


def test_says_when_x64_is_off_and_fit_leaves_it_off(data):
    assert fit(data, method="weighted").params.dtype == np.float64
    assert not jax.config.jax_enable_x64
    with pytest.raises(jaxgps.InputError, match="jax_enable_x64"):
        core.weighted(*arrays(data))
