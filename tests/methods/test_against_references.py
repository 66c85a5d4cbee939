"""The estimators against R, published tables, statsmodels and the paper's formulas."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import paper_formulas
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import NHEFS_EXPOSURE, assert_same, fit, nhefs, quietly
from scipy import stats

import jaxgps

R = json.loads((Path(__file__).parents[1] / "reference" / "r_results.json").read_text())
LINE = "wt82_71 ~ smkintensity82_71"


@pytest.mark.parametrize("name", R)
def test_agrees_with_r(name):
    with quietly():
        found = jaxgps.fit(nhefs(), **R[name]["options"])
    assert_allclose(found.params, R[name]["params"], rtol=1e-8)
    # glm takes its covariance from the step before its last.
    assert_allclose(
        found.bse, R[name]["bse"], rtol=1e-6 if "family" in R[name]["options"] else 1e-8
    )


def test_hernan_and_robins_program_12_4():
    curve = f"{LINE} + I(smkintensity82_71**2)"
    found = fit(nhefs(), curve, NHEFS_EXPOSURE, method="weighted", variance="sandwich")
    assert_allclose(
        found.weights.agg(["mean", "min", "max"]), [0.9968057, 0.1938336, 5.102339], 1e-6
    )
    assert_allclose(found.params, [2.004525, -0.1089889, 0.0026949], atol=6e-7)
    assert_allclose(found.bse * np.sqrt(1161 / 1162), [0.29512, 0.03154, 0.00242], atol=6e-6)


def test_entropy_balancing_agrees_with_weightit():
    """WeightIt 1.4.0's standard errors take the means that it balances to as known."""
    found = fit(nhefs(), LINE, NHEFS_EXPOSURE, method="balanced", check=False)
    assert_allclose(found.params, [2.314837, -0.099683], atol=1e-6)
    rows = fit(nhefs(), LINE, NHEFS_EXPOSURE, method="weighted", check=False).equations().data
    z, t = stats.zscore(rows["z"][:, 1:]), stats.zscore(rows["t"])
    rows["g"] = np.column_stack([t, z, t[:, None] * z])

    def psi(theta, row):
        w = jnp.exp(row["g"] @ theta["dual"])
        return {"dual": w * row["g"], "beta": w * jaxgps.core.H(theta["beta"], row)}

    start = {
        "dual": np.linalg.lstsq(rows["g"], np.log(found.weights))[0],
        "beta": found.params.values,
    }
    with quietly():  # one row decides some multipliers
        own = jaxgps.m_estimate(psi, start, rows, ddof=0)
    assert_allclose(own.params["beta"], found.params, rtol=1e-8)
    assert_allclose(own.bse["beta"], [0.233235, 0.027683], atol=1e-6)


@pytest.mark.parametrize("quadratic", [False, True])
def test_autodiff_gives_the_papers_matrices_and_influence(data, quadratic):
    basis = np.column_stack([data.t, data.t**2]) if quadratic else None
    paper = paper_formulas.weighted(data[["a", "b", "c"]], data.t.values, data.y.values, basis)
    found = fit(data, "y ~ t" + " + I(t**2)" * quadratic, method="weighted")
    matrices = found.linearization
    for mine, theirs in [
        (found.params, paper.beta),
        (found.weights, paper.w),
        (matrices.A, paper.A),
        (matrices.B, paper.B),
        (matrices.C, paper.C),
        (found.influence, paper.influence()),
        (found.cov_params(), np.cov(paper.influence().T) / len(data)),
    ]:
        assert_allclose(mine, theirs, rtol=1e-10, atol=1e-10)
    assert list(matrices.C.index[[0, 1, 3, -1]]) == ["mu_T", "sigma2_T", "alpha[a]", "sigma2"]


@pytest.mark.parametrize("tied", [False, True])
def test_pooled_linearized_is_the_papers(data, tied):
    data = data.assign(a=data.a.round(), b=data.b.round()) if tied else data
    paper = paper_formulas.stratified(data[["a", "b", "c"]], data.t.values, data.y.values, 10)
    found = fit(data, variance="pooled_linearized", strata=10)
    assert (found.strata == paper.stratum + 1).all()
    assert_allclose(found.params, paper.beta, rtol=1e-10)
    assert_allclose(found.cov_params(), paper.covariance, rtol=1e-10)
    assert_allclose(found.influence, paper.influence, atol=1e-10)


def test_poisson_rates_agree_with_statsmodels(data):
    rate = {"family": "poisson", "offset": "log(s)"}
    found = fit(data, "count ~ t", method="weighted", variance="sandwich", check=False, **rate)
    model = smf.glm(
        "count ~ t", data, family=sm.families.Poisson(), exposure=data.s, var_weights=found.weights
    )
    expected = model.fit(cov_type="HC0", tol=1e-13)
    assert_allclose(found.params, expected.params, rtol=1e-8)
    assert_allclose(found.bse * np.sqrt(499 / 500), expected.bse, rtol=1e-7)
    assert_allclose(found.predict([2]).estimate, np.exp(expected.params @ [1, 2]))


def gamma_density(data, formula):
    mean = (
        smf.glm(formula, data, family=sm.families.Gamma(sm.families.links.Log())).fit(tol=1e-13).mu
    )
    shape = stats.gamma.fit(data.dose / mean, floc=0)[0]
    return stats.gamma(shape, scale=mean / shape)


def test_gamma_weights_agree_with_statsmodels_and_scipy(data):
    found = fit(
        data, "y ~ dose", "dose ~ a + b + c", method="weighted", density="gamma", check=False
    )
    marginal, conditional = (gamma_density(data, f"dose ~ {terms}") for terms in ("1", "a + b + c"))
    assert_allclose(found.weights, marginal.pdf(data.dose) / conditional.pdf(data.dose), rtol=1e-7)
    assert found.linearization.C.shape == (7, 7)


def test_t_weights_agree_with_iterated_least_squares(data):
    def density(z):
        w = np.ones(len(z))
        for _ in range(300):
            residual = sm.WLS(data.t.values, z, w).fit().resid
            variance = np.mean(w * residual**2)
            w = 5 / (4 + residual**2 / variance)
        return stats.t.pdf(residual, 4, scale=variance**0.5)

    z = sm.add_constant(data[["a", "b", "c"]].values)
    found = fit(data, method="weighted", density="t")
    assert_allclose(found.weights, density(z[:, :1]) / density(z), rtol=1e-7)
    assert_same(found, fit(data, method="weighted", density=jaxgps.student_t(4)))


def test_a_users_density_in_awkward_units_matches_the_built_in_one(data):
    from jax.scipy.stats import t as student

    data = data.assign(t=3000 + 500 * data.t)
    own = fit(
        data, method="weighted", density=lambda t, eta, s: student.logpdf(t, 4, eta, jnp.exp(s))
    )
    assert_same(own, fit(data, method="weighted", density="t"), 1e-7)


def test_adjusted_is_hirano_and_imbens_done_by_hand(data):
    model = smf.ols("t ~ a + b + c", data).fit()
    gps = stats.norm(model.fittedvalues, model.scale**0.5).pdf
    surface = smf.ols("y ~ t + I(t**2) + r + I(r**2) + t:r", data.assign(r=gps(data.t))).fit()
    by_hand = [surface.predict(data.assign(t=dose, r=gps(dose))).mean() for dose in (2, 3, 4)]
    found = fit(data, "y ~ t + I(t**2)", method="adjusted", check=False).predict([2, 3, 4])
    assert_allclose(found.estimate, by_hand, rtol=1e-9)


def test_adjusted_recovers_the_curve_of_hirano_and_imbens():
    rng, doses = np.random.default_rng(1), np.array([0.25, 0.5, 1, 1.5, 2])
    x1, x2 = rng.exponential(size=(2, 4000))
    t = rng.exponential(1 / (x1 + x2))
    y = rng.normal(t + (x1 + x2) * np.exp(-t * (x1 + x2)))
    data = {"x1": x1, "x2": x2, "t": t, "y": y}
    found = fit(data, exposure="t ~ x1 + x2", method="adjusted", density="gamma", check=False)
    with quietly():  # the largest doses are outside the support
        curve = found.predict(doses)
    assert_allclose(curve.estimate, doses + 2 / (1 + doses) ** 3, atol=0.25)


def test_doubly_robust_is_a_weighted_regression_averaged_over_rows(data):
    found = fit(data, method="doubly_robust", outcome_covariates="a + I(a**2)", modifiers="c")
    model = smf.wls("y ~ t * c + a + I(a**2)", data, weights=found.weights).fit()
    by_hand = [model.predict(data.assign(t=dose)).mean() for dose in (1, 4)]
    assert_allclose(found.predict([1, 4]).estimate, by_hand, rtol=1e-9)
    assert_allclose(found.weights, fit(data, method="weighted").weights)


@pytest.mark.parametrize("moments", [1, 2])
def test_balancing_keeps_means_and_removes_covariances(data, moments):
    w = fit(data, method="balanced", moments=moments).weights.values
    a, z = np.vander(data.t, moments + 1), sm.add_constant(data[["a", "b", "c"]].values)
    assert_allclose((a.T * w) @ z / len(w), np.outer(a.mean(0), z.mean(0)), atol=1e-10)


def test_leverage_correction_is_hc3s(data):
    corrected = fit(data, method="balanced")
    plain = fit(data, method="balanced", leverage_correction=False)
    design = smf.ols("y ~ t * (a + b + c)", data).exog * np.sqrt(plain.weights.values)[:, None]
    leverage = (np.linalg.qr(design)[0] ** 2).sum(1)
    assert_allclose(corrected.influence, plain.influence.div(1 - leverage, axis=0), atol=1e-9)


def test_weights_and_scores_from_elsewhere_are_treated_as_known(data):
    sandwich = fit(data, method="weighted", variance="sandwich")
    known = fit(data.assign(w=sandwich.weights), exposure="t", method="weighted", weights="w")
    assert_same(known, sandwich)
    options = {"score": smf.ols("t ~ a + b + c", data).fit().fittedvalues, "strata": 10}
    scored = fit(data, **options)
    assert_allclose(scored.params, fit(data, strata=10).params)
    assert_allclose(scored.bse, fit(data, variance="bootstrap", **options).bse, rtol=0.1)
    assert "treated as known" in known.summary() and "treated as known" in scored.summary()
