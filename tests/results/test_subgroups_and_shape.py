"""Subgroups, tests of shape, extremes and shifts."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import assert_same, confounded, fit, imputed, quietly, surveyed, with_outcomes
from scipy import stats

import jaxgps

SQUARE = "y ~ t + I(t**2)"
PLAIN = {"method": "naive", "variance": "sandwich"}


def test_each_group_is_fitted_as_if_alone(data):
    data = data.assign(sex=data.c.map({0: "f", 1: "m"}))
    both = fit(data, exposure="t ~ a + b + sex + sex:a", by="sex", check=False)
    for label, rows in data.groupby("sex"):
        alone = fit(rows, exposure="t ~ a + b", check=False)
        assert_same(both.groups[label], alone)
        pd.testing.assert_frame_equal(both.predict([2, 3]).loc[label], alone.predict([2, 3]))
    assert both.contrast(3, 2).index.names == ["sex", "dose", "reference"]
    assert both.nobs == 500 and not both.cov_params().loc["f", "m"].to_numpy().any()
    slopes = both.slope(3)
    gap = both.between("m", "f", 3, reference=2).iloc[0]
    np.testing.assert_allclose(
        gap[["estimate", "se"]], [np.diff(slopes.estimate)[0], np.hypot(*slopes.se)]
    )
    assert both.test("parallel").statistic == pytest.approx((gap["estimate"] / gap["se"]) ** 2)
    assert str(pickle.loads(pickle.dumps(both))) == str(both)


def test_groups_that_share_clusters_match_statsmodels(data):
    data = data.assign(y=data.y + 3 * np.sin(data.site) * data.t)
    both = fit(data, by="c", cluster="site", **PLAIN)
    groups = {"groups": data.site, "use_correction": False}
    expected = smf.ols("y ~ 0 + C(c) + C(c):t", data).fit(cov_type="cluster", cov_kwds=groups)
    covariance = expected.cov_params().to_numpy()[np.ix_([0, 2, 1, 3], [0, 2, 1, 3])] * 50 / 49
    np.testing.assert_allclose(both.cov_params(), covariance, rtol=1e-3)
    assert covariance[1, 3] > 0.3 * covariance[1, 1]
    at = np.array([-1, -3, 1, 3])
    assert both.between(1, 0, 3)["se"].item() == pytest.approx(
        np.sqrt(at @ covariance @ at), rel=1e-3
    )
    slopes = np.array([0, -1, 0, 1])
    statistic = (slopes @ both.params) ** 2 / (slopes @ covariance @ slopes)
    assert both.test("parallel").statistic == pytest.approx(statistic, rel=1e-3)
    flat = both.test("flat")
    assert flat.df_denominator == both.df - 1 and "denominator df" in both.summary()
    assert flat.f_statistic == pytest.approx(flat.statistic / 2 * (both.df - 1) / both.df)
    assert flat.pvalue == pytest.approx(stats.f.sf(flat.f_statistic, 2, flat.df_denominator), abs=0)


@pytest.mark.parametrize("cluster", ["psu", None])
def test_a_surveys_groups_are_domains(cluster):
    design = {"design_strata": "stratum", "cluster": cluster, "sample_weights": "s"} | PLAIN
    both = fit(data := surveyed(), by="c", **design)
    with quietly():
        assert_same(both.groups[1], domain := fit(data, subset="c == 1", **design))
    root = both._record.linkings[0].units(1)(domain._record.analyses[0].closed_form[0], None)
    np.testing.assert_allclose(root @ root.T, domain._record.analyses[0].covariance, rtol=1e-9)


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("t", "is the exposure"),
        ("a", "2 to 50 groups"),
        (["c", "site"], "one column"),
        ("rare", "For rare = 'True'"),
    ],
)
def test_bad_groups(data, by, message):
    with pytest.raises(jaxgps.InputError, match=message):
        fit(data.assign(rare=data.index < 2), by=by)


def test_shape_tests_match_statsmodels(data):
    found = fit(data, SQUARE, **PLAIN)
    expected = smf.ols(SQUARE, data).fit(cov_type="HC0")
    for name, rows in (("flat", [1, 2]), ("linear", [2])):
        wald = expected.wald_test(np.eye(3)[rows], scalar=True)
        test = found.test(name)
        assert (test.statistic, test.df) == (pytest.approx(wald.statistic * 499 / 500), len(rows))
    assert found.test("linear").pvalue == pytest.approx(found.pvalues.iloc[2])
    assert "Tests of its shape" in found.summary() and "The curve" in found.summary()
    spline = fit(data, "y ~ cr(t, df=2)", **PLAIN).summary()
    assert "[1]" not in spline and "linear" in spline
    for name, message in (
        ("linear", "bends beside it"),
        ("parallel", "by="),
        ("flatt", "Did you mean"),
    ):
        with pytest.raises(jaxgps.InputError, match=message):
            fit(data, **PLAIN).test(name)


def test_a_test_of_one_term_has_that_terms_pvalue(data):
    for found in (fit(imputed(), SQUARE, **PLAIN), fit(data, SQUARE, cluster="site", **PLAIN)):
        assert found.test("linear").pvalue == pytest.approx(found.pvalues.iloc[2])


def valley(seed=0, n=2000):
    """The mean is least at 2.5, and the slope depends on `a`."""
    data = confounded(seed, n)
    noise = np.random.default_rng(seed + 1).normal(size=n)
    return data.assign(y=(data.t - 2.5) ** 2 / 2 + data.a * (data.t - 2) + noise)


@pytest.fixture(scope="module")
def smooth():
    return fit(valley(), "y ~ s(t)")


def test_a_smooth_curves_shape_and_minimum(smooth):
    assert smooth.test("linear").pvalue < 1e-10
    assert fit(confounded(n=2000), "y ~ s(t)").test("linear").pvalue > 0.01
    lowest = smooth.minimum().iloc[0]
    assert lowest["lower"] < 2.5 < lowest["upper"] < lowest["lower"] + 0.6
    with pytest.warns(jaxgps.JaxgpsWarning, match="end of the doses"):
        assert smooth.maximum((2, 4))["estimate"].item() == 4


def test_a_parabolas_minimum_is_its_vertex():
    found = fit(valley(), SQUARE, **PLAIN)
    _, b, a = found.params
    slope = np.array([0, -1 / (2 * a), b / (2 * a**2)])
    expected = [-b / (2 * a), np.sqrt(slope @ found.cov_params() @ slope)]
    np.testing.assert_allclose(found.minimum().iloc[0, :2], expected, rtol=0.1)
    assert found.minimum()["estimate"].item() == pytest.approx(expected[0], abs=1e-3)


def test_a_shift_allows_for_effect_modification(smooth):
    people = valley(5, 400_000)
    truth = np.mean(
        ((1.1 * people.t - 2.5) ** 2 - (people.t - 2.5) ** 2) / 2 + people.a * 0.1 * people.t
    )
    found = smooth.shift(factor=1.1).iloc[0]
    assert abs(found["estimate"] - truth) < 2.5 * found["se"] < 0.04
    moved = smooth.shift([0, 0.5])
    assert list(moved) == list(smooth.predict(3)) and abs(moved.loc[0, "estimate"]) < 1e-9
    assert (
        abs(moved.loc[0.5, "estimate"] - (people.t.mean() - 2.25) / 2) < 2.5 * moved.loc[0.5, "se"]
    )
    with pytest.warns(jaxgps.JaxgpsWarning, match="hardly anyone"):
        smooth.shift(3)
    with pytest.raises(jaxgps.InputError, match="either delta"):
        smooth.shift()
    with pytest.raises(jaxgps.InputError, match="method='flexible'"):
        fit(confounded()).shift(1)


def test_shifts_with_learners_categories_and_times():
    from sklearn.linear_model import LinearRegression

    with quietly():
        learned = fit(confounded(n=2000), method="flexible", learners=LinearRegression()).shift(0.5)
    assert abs(learned["estimate"].item() - 1) < 2.5 * learned["se"].item() < 0.05
    data = with_outcomes(n=2000)
    moved = fit(data, "grade ~ s(t)", family="ordinal").shift(0.5)["estimate"]
    assert moved.iloc[0] < -0.02 < 0.02 < moved.iloc[-1] and abs(moved.sum()) < 0.005
    pull = 0.4 * (data.t - 3) + 0.5 * data.a
    truth = np.mean(np.exp(-0.75 * np.exp(pull)) - np.exp(-0.75 * np.exp(pull + 0.2)))
    risk = fit(data, "Surv(time, died) ~ s(t)").shift(0.5, times=3).iloc[0]
    assert abs(risk["estimate"] - truth) < 2.5 * risk["se"] < 0.02


def test_a_learner_is_trained_once_a_fold_for_any_number_of_shifts(data):
    from sklearn.linear_model import LinearRegression

    trained = []

    class Counted(LinearRegression):
        def fit(self, x, y):
            trained.append(len(y))
            return super().fit(x, y)

    with quietly():
        found = fit(data, method="flexible", learners={"outcome": Counted()})
        trained.clear()
        together = found.shift([-0.2, 0.1, 0.3])
        assert len(trained) == 5
        apart = pd.concat([found.shift(each) for each in together.index])
    pd.testing.assert_frame_equal(together, apart)


def test_a_shift_below_zero_warns_however_few_it_takes_there(data):
    data = data.assign(t=data.dose - data.dose.min())
    found = fit(data, "y ~ s(t)")
    with pytest.warns(jaxgps.JaxgpsWarning, match=r"1\.0% of the rows a negative 't'.*factor="):
        found.shift(-data.t.nsmallest(6).max())
    assert found.shift(factor=0.9)["upper"].item() < 0


def test_a_test_of_linearity_names_the_scale_of_the_dose(data):
    found = fit(data, "y ~ s(log(dose), k=6)", "dose ~ a + b + c")
    assert found.test("linear").hypothesis == "linear in log(dose)"
    assert "linear in log(dose)" in found.summary() and found.test("linear").pvalue > 0.01
