"""More equations than parameters."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import LinearIVGMM

import jaxgps

RNG = np.random.default_rng(0)
Z, U = np.column_stack([np.ones(500), RNG.normal(size=(500, 3))]), RNG.normal(size=500)
X = np.column_stack([np.ones(500), Z[:, 1:] @ [1, 0.5, 0.5] + U + RNG.normal(size=500)])
DATA = {"z": Z, "x": X, "y": X @ [1, 2] + U * (1 + np.abs(Z[:, 1])), "site": np.arange(500) // 5}


def instrumented(beta, row):
    return row["z"] * (row["y"] - row["x"] @ beta)


def two_steps(y, groups, w):
    """Linear GMM in closed form: the estimate, its standard errors and J."""
    slope, level, weight = (Z.T * w) @ X, (Z.T * w) @ y, np.eye(4)
    for step in (1, 2):
        gain = np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight)
        totals = np.zeros((groups.max() + 1, 4))
        np.add.at(totals, groups, Z * (w * (y - X @ gain @ level))[:, None])
        weight = np.linalg.inv(totals.T @ totals) if step == 1 else weight
    moments = totals.sum(0)
    return gain @ level, np.linalg.norm(totals @ gain.T, axis=0), moments @ weight @ moments


@pytest.fixture(scope="module")
def found():
    return jaxgps.m_estimate(instrumented, np.zeros(2), DATA, ddof=0)


def test_instrumental_variables_agree_with_statsmodels(found):
    options = {"inv_weights": np.eye(4), "wargs": {"centered": False}, "optim_args": {"disp": 0}}
    expected = LinearIVGMM(DATA["y"], X, Z).fit(maxiter=2, **options)
    assert_allclose(found.params, expected.params, rtol=1e-8)
    assert_allclose(found.bse, expected.bse, rtol=1e-3)
    again = pickle.loads(pickle.dumps(found))
    statistic, pvalue, df = expected.jtest()
    assert_allclose(again.hansen_j, (statistic, df, pvalue), rtol=1e-6)
    assert f"Hansen's J = {statistic:.5g} on 2 df" in again.summary()


def test_a_derivation_with_the_final_weight_matrix_is_equal_in_large_samples(found):
    moments = Z * (DATA["y"] - X @ found.params)[:, None]
    slope = Z.T @ X / 500

    def derived(weight):
        return moments @ np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight).T

    check = jaxgps.check_influence(derived(np.linalg.inv(moments.T @ moments)), found)
    assert check.ok and check.large_sample
    assert not jaxgps.check_influence(derived(np.diag([1, 0, 1, 0])), found).ok


def test_clusters_weights_sensitivity_and_the_bootstrap():
    w = np.random.default_rng(1).uniform(0.5, 2, 500)
    options = {"cluster": "site", "sample_weights": w}
    found = jaxgps.m_estimate(instrumented, np.zeros(2), DATA, ddof=0, **options)
    beta, errors, statistic = two_steps(DATA["y"], DATA["site"], w)
    assert_allclose(
        [*found.params, *found.bse, found.hansen_j.statistic], [*beta, *errors, statistic]
    )
    nudged = two_steps(DATA["y"] + 1e-6 * (np.arange(500) == 3), DATA["site"], w)[0]
    slope = found.sensitivity(lambda beta: beta[1])["y"][3]
    assert slope == pytest.approx((nudged - beta)[1] / 1e-6, rel=1e-4)
    resampled = jaxgps.m_estimate(instrumented, np.zeros(2), DATA, variance="bootstrap", **options)
    assert_allclose(resampled.bse, errors, rtol=0.1)


def test_an_equation_that_repeats_another_is_refused():
    with pytest.raises(jaxgps.EstimationError, match=r"combination of the others.*GMM was used"):
        jaxgps.m_estimate(lambda m, y: (y - m, 2 * (y - m)), 0.0, U)
