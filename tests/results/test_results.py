import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import fit, quietly
from scipy import special

import jaxgps

BINARY = {"outcome": "event ~ t", "family": "binomial"}


@pytest.mark.parametrize("curve", ["t + I(t**2)", "poly(t, 3)", "bs(t, df=5)", "cr(t, df=3)"])
def test_curves_agree_with_statsmodels(data, curve):
    twin = curve.replace("poly(t, 3)", "t + I(t**2) + I(t**3)").replace(
        "df=3", "df=3, constraints='center'"
    )
    expected = smf.ols(f"y ~ {twin}", data).fit(use_t=False)
    found, doses = fit(data, f"y ~ {curve}", method="naive"), np.array([1.0, 3.0, 4.5])
    frame = expected.get_prediction(pd.DataFrame({"t": doses})).summary_frame()
    assert_allclose(found.predict(doses), frame.iloc[:, :4], rtol=1e-8)
    with pytest.warns(jaxgps.JaxgpsWarning, match="outside the observed range"):
        assert np.isfinite(found.predict([20])).all(axis=None)


def test_accessors_contrast_and_slope_agree_with_statsmodels(data):
    expected = smf.ols("y ~ t + I(t**2)", data).fit(use_t=False)
    found = fit(data, "y ~ t + I(t**2)", method="naive")
    assert list(found.params.index) == list(expected.params.index)
    assert_allclose(found.pvalues, expected.pvalues, rtol=1e-6)
    assert_allclose(found.conf_int(0.1), expected.conf_int(0.1))
    for frame, weights in ((found.contrast(4, 1), [0, 3, 15]), (found.slope(2), [0, 1, 4])):
        test = expected.t_test(weights)
        assert_allclose(
            frame.iloc[0], [test.effect[0], test.sd[0, 0], *test.conf_int()[0]], rtol=1e-6
        )


def test_contrasts_on_each_scale(data):
    found = fit(data, method="weighted", **BINARY)
    odds = found.contrast(3, 2, scale="odds_ratio").iloc[0]
    assert_allclose(
        odds[["estimate", "lower", "upper"]],
        np.exp([found.params["t"], *found.conf_int().loc["t"]]),
    )
    assert_allclose(odds.se, odds.estimate * found.bse["t"])
    risk = special.expit(found.params["Intercept"] + found.params["t"] * np.array([3, 2]))
    gradient = np.array([[1, 3], [1, 2]]).T @ ((1 - risk) * [1, -1])
    ratio = found.contrast(3, 2, scale="ratio").iloc[0]
    assert_allclose(
        ratio[["estimate", "se"]],
        risk[0] / risk[1] * np.array([1, (gradient @ found.cov_params() @ gradient) ** 0.5]),
    )
    assert_allclose(found.contrast([3, 2], 2).estimate, [risk[0] - risk[1], 0], atol=1e-12)
    linear = fit(data, method="weighted")
    means = linear.predict([3, 2]).estimate.values
    assert_allclose(linear.contrast(3, 2, scale="ratio").estimate, means[0] / means[1])
    with pytest.raises(jaxgps.InputError, match="needs family='binomial'"):
        linear.contrast(3, 2, scale="odds_ratio")


def test_stratified_risks_average_after_the_inverse_link(data):
    found, doses = fit(data, strata=4, check=False, **BINARY), np.linspace(1, 5, 140)
    risks = [
        len(part)
        / 500
        * smf.glm("event ~ t", part, family=sm.families.Binomial())
        .fit()
        .predict(pd.DataFrame({"t": doses}))
        for _, part in data.groupby(found.strata)
    ]
    assert_allclose(found.predict(doses).estimate, sum(risks), rtol=1e-7)
    assert "conditional on the stratum" in found.summary()


def test_a_simultaneous_band_covers_the_whole_curve(data):
    found, doses = fit(data, "y ~ t + I(t**2)", method="weighted"), np.linspace(1, 5, 30)
    band = found.predict(doses, simultaneous=True)
    draws = np.random.default_rng(1).multivariate_normal(found.params, found.cov_params(), 20_000)
    curves = draws @ np.vander(doses, 3, increasing=True).T
    covered = ((curves > band.lower.values) & (curves < band.upper.values)).all(1)
    assert covered.mean() == pytest.approx(0.95, abs=0.007)


@pytest.mark.parametrize("doses", [[np.nan], ["high"], [], [[1, 2]]])
def test_bad_doses(data, doses):
    with pytest.raises(jaxgps.InputError, match="Doses must be"):
        fit(data, method="naive").predict(doses)


def test_results_are_immutable_and_picklable(data):
    found = fit(
        data,
        "y ~ bs(t, df=4)",
        method="adjusted",
        check=False,
        density=lambda t, eta, s: -s - (t - eta) ** 2 / np.e ** (2 * s) / 2,
    )
    with pytest.raises(AttributeError):
        found.params = 0
    params, before = found.params, found.params.copy()
    params[:] = 0
    assert found.params.equals(before)
    again = pickle.loads(pickle.dumps(found))
    assert again.summary() == found.summary() and again.predict([2]).equals(found.predict([2]))
    assert found.weights is None and not hasattr(fit(data), "linearization")


def test_users_text_stays_text_in_html(data):
    name = "<script>x</script>"
    found = fit(
        data.rename(columns={"t": name}), f"y ~ `{name}`", f"`{name}` ~ a", method="weighted"
    )
    for page in (
        found._repr_html_(),
        found.diagnostics()._repr_html_().replace("Diagnostics", "&lt;script"),
    ):
        assert "<script>" not in page and "&lt;script" in page


def test_a_slope_near_zero_keeps_its_digits(data):
    data = data.assign(t=data.dose.mask(data.index == 0, 1e-6))
    found = fit(data, method="naive")
    with quietly():  # it lies in an empty tail
        slope = found.slope(1e-6)
    assert_allclose(slope.iloc[0, :2], [found.params["t"], found.bse["t"]], rtol=1e-5)


@pytest.mark.parametrize(
    "options", [BINARY, {"outcome": "count ~ t", "family": "poisson"}], ids=str
)
def test_a_bootstrap_takes_the_spread_on_the_scale_of_the_link(data, options):
    found = fit(
        data, method="weighted", variance="bootstrap", replicates=200, check=False, **options
    )
    scale, link = ("odds_ratio", special.logit) if options is BINARY else ("ratio", np.log)
    with quietly():
        ratios, far = found.contrast([4, 1, -8], [3, 0, -9], scale=scale), found.predict(-15)
    assert_allclose(ratios[["lower", "upper"]], [np.exp(found.conf_int().loc["t"])] * 3, rtol=1e-7)
    reach = 1.959963985 * (found.replicates @ [1, -15]).std()
    assert_allclose(link(far.upper) - link(far.estimate), reach, rtol=1e-7)


@pytest.mark.parametrize("term", ["I(t > 0)", "np.sqrt(t)", "np.abs(t - 1)"])
def test_there_is_no_slope_at_a_jump_a_cusp_or_a_corner(data, term):
    found = fit(data.assign(t=np.maximum(data.t - 2, 0)), f"y ~ t + {term}", method="naive")
    at, beside = (1.0, 1 + 1e-5) if "abs" in term else (0.0, 1e-5)
    with pytest.raises(jaxgps.InputError, match=f"no slope at {at}:"):
        found.slope([2, at])
    own = {"I(t > 0)": 0, "np.sqrt(t)": 0.5 / beside**0.5, "np.abs(t - 1)": 1}[term]
    assert_allclose(found.slope(beside).estimate, found.params @ [0, 1, own], rtol=1e-3)
