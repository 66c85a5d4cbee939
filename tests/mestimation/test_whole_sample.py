"""Equations in which rows read each other."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxgps

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 2))
TIME = RNG.exponential(np.exp(-X @ [0.7, -0.3]))
DATA = {"x": X, "time": TIME, "event": RNG.random(200) < 0.7, "site": np.arange(200) // 4}


def cox(beta, data, weights, in_risk_sets=True):
    at_risk = data["time"] >= data["time"][:, None]
    risk = at_risk * jnp.exp(data["x"] @ beta) * (weights if in_risk_sets else 1)
    return (weights * data["event"]) @ (data["x"] - risk @ data["x"] / risk.sum(1)[:, None])


def lin_and_wei(groups):
    model = sm.PHReg(TIME, X, DATA["event"])
    beta = model.fit(tol=1e-12).params
    totals = np.zeros((groups.max() + 1, 2))
    np.add.at(totals, groups, np.nan_to_num(model.score_residuals(beta)))
    return beta, np.linalg.norm(totals @ np.linalg.inv(model.hessian(beta)), axis=0)


def test_a_cox_score_has_lin_and_weis_standard_error():
    found = jaxgps.m_estimate(cox, np.zeros(2), DATA, whole_sample=True, cluster="site", ddof=0)
    assert_allclose([found.params, found.bse], lin_and_wei(DATA["site"]), rtol=1e-6)
    again = pickle.loads(pickle.dumps(found))
    assert jaxgps.check_influence(found.influence, again).refit_error < 1e-6


def test_a_whole_sample_stage_before_one_of_rows_and_their_bootstrap():
    stages = [
        lambda t, data, weights: {"beta": cox(t["beta"], data, weights)},
        lambda t, row: {"score": row["x"] @ t["beta"] - t["score"]},
    ]
    starts, options = [{"beta": np.zeros(2)}, {"score": 0}], {"whole_sample": [True, False]}
    found = jaxgps.m_estimate(stages, starts, DATA, ddof=0, **options)
    assert_allclose(found.bse["beta"], lin_and_wei(np.arange(200))[1], rtol=1e-6)
    resampled = jaxgps.m_estimate(
        stages, starts, DATA, variance="bootstrap", replicates=300, **options
    )
    assert not resampled.failed_replicates
    assert_allclose(resampled.to_frame().se, found.to_frame().se, rtol=0.15)


def test_weights_that_miss_the_risk_sets_are_noticed():
    with pytest.warns(jaxgps.JaxgpsWarning, match="rows whose weight is zero"):
        jaxgps.m_estimate(lambda *at: cox(*at, False), np.zeros(2), DATA, whole_sample=True)


@pytest.mark.parametrize("others", [TIME, TIME[DATA["event"]]], ids=["a column", "part of one"])
def test_a_closure_over_other_rows_warns(others):
    with pytest.raises(jaxgps.JaxgpsWarning, match=r"closes over.*whole_sample=True"):
        jaxgps.m_estimate(lambda rank, time: jnp.mean(others < time) - rank, 0.0, TIME)


def test_a_u_statistic_written_as_a_mean_has_its_projections_variance():
    def gini(theta, time, weights):
        return weights @ jnp.abs(time - time[:, None]) @ weights / weights.sum() ** 2 - theta

    found = jaxgps.m_estimate(gini, 0.0, TIME, whole_sample=True)
    projection = np.abs(TIME - TIME[:, None]).mean(1)
    assert_allclose(found.influence.theta, 2 * (projection - projection.mean()), atol=1e-9)


BAD = {
    "Return the sums": (lambda m, y, w: w * (y - m), True),
    r"as psi\(theta, data, weights\)": (lambda m, y: y - m, True),
    "unless whole_sample=True": (lambda m, y, w: w @ (y - m), False),
    "True or False": (lambda m, y: y - m, "yes"),
    "by its weight": (lambda m, y, w: (y - m).sum(), True),
}


@pytest.mark.parametrize("message", BAD)
def test_faults_say_what_to_do(message):
    with pytest.raises(jaxgps.InputError, match=message):
        jaxgps.m_estimate(BAD[message][0], 0.0, TIME, whole_sample=BAD[message][1])
