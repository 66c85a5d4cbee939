"""Derivations that are right in another form, and mistakes that look like each other."""

import re

import cross_check
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import sigmoid
from samples import quietly
from scipy.special import expit

import jaxgps

RNG = np.random.default_rng(0)
N = 1000
X = np.column_stack([np.ones(N), RNG.normal(size=N)])
TREATED = 1.0 * (RNG.random(N) < expit(0.6 * X[:, 1]))
Y = 5 + 2 * X[:, 1] + TREATED + RNG.normal(size=N)
DATA = {"x": X, "a": TREATED, "y": Y, "t": 3 + X[:, 1], "w": RNG.uniform(1, 5, N)}


def findings(candidate, fit):
    check = jaxgps.check_influence(candidate, fit)
    assert not check.ok
    return " ".join(check.findings)


def ratio(t, row):
    return row["y"] - t[0], row["t"] - t[1], t[0] - t[2] * t[1]


@pytest.fixture(scope="module")
def ratio_fit():
    return jaxgps.m_estimate(ratio, np.ones(3), DATA)


def test_single_precision_passes_and_still_shows_a_small_slip(ratio_fit):
    y, t = jnp.asarray(Y), jnp.asarray(DATA["t"])
    right = (y - y.mean() / t.mean() * t) / t.mean()
    assert right.dtype == jnp.float32
    assert jaxgps.check_influence({"theta[2]": np.asarray(right, float)}, ratio_fit).ok
    assert "n/(n − 1)" in findings({"theta[2]": right * N / (N - 1)}, ratio_fit)
    assert not jaxgps.check_influence({"theta[2]": right}, ratio_fit, tolerance=1e-9).ok


def test_a_ratio_without_its_denominators_term_is_no_swap(ratio_fit):
    candidate = ratio_fit.influence.assign(**{"theta[2]": (Y - Y.mean()) / DATA["t"].mean()})
    assert "term for theta[1] is missing. This" in findings(candidate, ratio_fit)
    derived = ratio_fit.delta(lambda t: t[0] / t[1])
    assert "term for theta[1] is missing. This" in findings(candidate["theta[2]"].values, derived)


def test_a_transposed_bread_is_named(ratio_fit):
    psi = np.column_stack([Y - Y.mean(), DATA["t"] - DATA["t"].mean(), np.zeros(N)])
    assert "bread is transposed" in findings(psi @ np.linalg.inv(ratio_fit.bread), ratio_fit)
    check = jaxgps.check_matrices(ratio_fit, A=ratio_fit.bread.values.T)
    assert "transposed" in check.findings[0]


def test_a_function_need_not_carry_the_sampling_weights():
    def deviation(mean, row):
        return row["y"] - mean

    fit = jaxgps.m_estimate(deviation, 0.0, DATA, sample_weights="w")
    assert jaxgps.check_influence(deviation, fit).ok
    share = 1 / DATA["w"].mean()
    assert jaxgps.check_influence(lambda m, row: share * row["w"] * deviation(m, row), fit).ok
    assert "lacks the sampling weights" in findings(Y - fit.params, fit)


def efficient(t, row):
    chance, expected = sigmoid(row["x"] @ t["gamma"]), row["x"] @ t["beta"]
    return {"mean": expected + row["a"] * (row["y"] - expected) / chance - t["mean"]}


def aipw(data, terms):
    def psi(t, row):
        return efficient(t, row) | {
            "gamma": row["x"] * (row["a"] - sigmoid(row["x"] @ t["gamma"])),
            "beta": jnp.where(
                terms, row["x"] * row["a"] * (row["y"] - row["x"] @ t["beta"]), -t["beta"]
            ),
        }

    return jaxgps.m_estimate(psi, {"gamma": np.zeros(2), "beta": np.zeros(2), "mean": 0}, data)


def test_aipws_efficient_influence_function_is_equal_in_large_samples():
    check = jaxgps.check_influence(efficient, aipw(DATA, np.array([True, True])))
    assert check.ok and check.large_sample and "in large samples" in check.findings[0]


def test_it_is_wrong_when_the_outcome_model_is():
    assert "term for gamma" in findings(efficient, aipw(DATA, np.array([True, False])))


def quiet_check(case, n, seed=0):
    with quietly():
        return jaxgps.check_influence(*case(np.random.default_rng(seed), n))


def test_a_term_that_few_rows_cannot_show_is_no_conclusive_pass():
    """The candidate's standard error is 6% too large. The rows that are advised show it."""
    wrong = cross_check.CASES["Weighted mean, propensity taken as known"]
    candidate, fit = wrong(np.random.default_rng(1), 200)
    with pytest.warns(jaxgps.JaxgpsWarning, match="cannot tell") as said:
        check = jaxgps.check_influence(candidate, fit)
    assert check.ok and not check.conclusive and str(check).startswith("Inconclusive")
    with pytest.raises(AssertionError, match="Inconclusive"):
        jaxgps.assert_influence(candidate, fit, strict=True)
    advised = int(re.search(r"About ([\d,]+) rows", str(said[0].message))[1].replace(",", ""))
    assert 400 <= advised <= 50_000 and not quiet_check(wrong, advised).ok


def test_the_bound_covers_the_spread_of_the_effect_over_samples():
    right = cross_check.CASES["AIPW's efficient one, both models right"]
    with cross_check.compiling_once():
        checks = [quiet_check(right, 20_000, seed) for seed in range(30)]
    assert np.mean([each.ok and each.conclusive for each in checks]) > 0.9
    checks = [each for each in checks if each.ok]
    effects = np.array([(v.table.se_candidate / v.table.se).item() - 1 for v in checks])
    bounds = [float(re.search(r"at most ([\d.]+)%", v.findings[0])[1]) / 100 for v in checks]
    # The allowance for skewness makes it wider than the normal limit, by design.
    assert 1 < np.mean(bounds - np.abs(effects)) / (2.33 * effects.std()) < 2


@pytest.mark.parametrize("refitted", [False, True], ids=["at the fit", "by maximum likelihood"])
def test_a_derivation_without_the_divisors_is_told_so(data, refitted):
    fit = jaxgps.fit(data, "y ~ t", "t ~ a + b + c", method="weighted")
    parts = fit.equations()

    def psi(theta, row):
        return jaxgps.core.F(theta, row, np.inf) | parts.H(theta, row)

    with jax.enable_x64(True):
        theta = parts.gamma | parts.beta
        theta = jaxgps.core.solve(psi, theta, parts.data).params if refitted else theta
        candidate = jaxgps.core.linearize(psi, theta, parts.data).influence[:, 4:6]
    assert findings(np.array(candidate), fit).count("only by finite-sample factors") == 2
    assert "finite-sample factor (n − 4)/n" in findings(fit.influence * 496 / 500, fit)
    C = fit.linearization.C.copy()
    C.loc["sigma2", "sigma2"] = 1
    assert "finite-sample factor n/(n − 4)" in jaxgps.check_matrices(fit, C=C).findings[0]
    assert "finite-sample" not in findings(fit.influence + 0.2 * fit.influence**2, fit)
