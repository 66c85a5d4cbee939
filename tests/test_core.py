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
def test_the_papers_two_under_jit_and_vmap(data, x64, method, options):
    z, t, y = arrays(data)
    estimator = getattr(core, method)
    found = jax.jit(jax.vmap(lambda y: estimator(z, t, y)))(np.stack([y, 2 * y]))
    expected = fit(data, method=method, **options)
    assert not found.status.any()
    np.testing.assert_allclose(found.params, np.outer([1, 2], expected.params), rtol=1e-9)
    np.testing.assert_allclose(found.covariance[0], expected.cov_params(), rtol=1e-8)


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


def test_stages_are_solved_in_order_under_traced_counts(data, x64):
    """Lent equations take their n from the counts, and a row without any may be missing."""
    parts, counts = fit(data, method="weighted").equations(), np.arange(500) % 3
    rows = parts.data | {"y": np.where(counts, parts.data["y"], np.nan)}
    stages = [parts.F, parts.H]
    solved = jax.jit(lambda c: core.solve(stages, [parts.gamma, parts.beta], rows, c))(counts)
    expected = core.weighted(*arrays(data), weights=counts)
    assert solved.status == 0
    np.testing.assert_allclose(solved.params["beta"], expected.params, rtol=1e-9)
    theta = [{k: solved.params[k] for k in each} for each in (parts.gamma, parts.beta)]
    influence = core.linearize(stages, theta, rows, counts).influence[counts > 0, 4:6]
    np.testing.assert_allclose(influence, expected.influence[counts > 0], atol=1e-8)


def test_weights_of_zero_and_below_in_own_equations(x64):
    def mean(weights):
        y = np.array([1.0, 2.0, 4.0, 7.0, -999, np.nan])
        return core.solve(lambda m, y: y - m, 0.0, y, weights).params

    value, slopes = jax.value_and_grad(mean)(np.array([2.0, 3.0, -1.0, 0, 0, 0]))
    np.testing.assert_allclose([value, *slopes], [1, 0, 1 / 4, 3 / 4, 6 / 4, 0, 0], atol=1e-12)


def test_failure_is_a_status(x64):
    ones = jnp.ones(40)
    assert jax.jit(core.weighted)(jnp.arange(40.0), ones, ones).status != 0


def test_says_when_x64_is_off_and_fit_leaves_it_off(data):
    assert fit(data, method="weighted").params.dtype == np.float64
    assert not jax.config.jax_enable_x64
    with pytest.raises(jaxgps.InputError, match="jax_enable_x64"):
        core.weighted(*arrays(data))
