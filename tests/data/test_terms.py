"""Knots, bands and offsets mean what they do in R."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import EXPOSURE, assert_same, fit, imputed, quietly

import jaxgps

NAIVE = {"method": "naive", "check": False}
PLAIN = {"method": "weighted", "check": False}


def powers(x, knots):
    """Cubic splines as truncated powers. A repeated knot frees the next lower derivative."""
    kinks = [(x - k).clip(0) ** (3 - knots[:j].count(k)) for j, k in enumerate(knots)]
    return np.column_stack([x**0, x, x**2, x**3, *kinks])


def natural(x, knots):
    """Hastie, Tibshirani and Friedman's (5.4) and (5.5)."""
    *inner, last = knots
    d = [((x - k).clip(0) ** 3 - (x - last).clip(0) ** 3) / (last - k) for k in inner]
    return np.column_stack([x**0, x, *(each - d[-1] for each in d[:-1])])


def cyclic(x, knots):
    from scipy.interpolate import CubicSpline

    heights = np.eye(len(knots) - 1)
    return CubicSpline(knots, [*heights, heights[0]], bc_type="periodic")(x)


SPLINES = {
    "bs(@, knots=c(4, 2, 3))": (powers, [2, 3, 4]),
    "bs(@, None, (3, 4, 2))": (powers, [2, 3, 4]),
    "bs(@, knots=np.array([3, 2, 3]))": (powers, [2, 3, 3]),
    "bs(@, knots=3)": (powers, [3]),
    "bs(@, knots=c(4, 2), Boundary.knots=c(9, -2))": (powers, [2, 4]),
    "bs(@, knots=[4, 2], lower_bound=5, upper_bound=1)": (powers, [2, 4]),
    "ns(@, knots=c(4, 2, 3), Boundary.knots=c(5, 1))": (natural, [1, 2, 3, 4, 5]),
    "cr(@, knots=c(4, 2, 3, 2), lower_bound=5, upper_bound=1)": (natural, [1, 2, 3, 4, 5]),
    "cc(@, knots=c(4, 2, 3), Boundary.knots=c(9, -2))": (cyclic, [-2, 2, 3, 4, 9]),
}


@pytest.mark.parametrize("term", SPLINES)
def test_knots_in_any_order(data, term):
    basis, knots = SPLINES[term]
    doses = np.array([1.5, 2, 2.999, 3, 4.5])
    expected = sm.OLS(data.y, basis(data.t.to_numpy(), knots)).fit()
    found = fit(data, f"y ~ {term.replace('@', 't')}", **NAIVE)
    assert_allclose(found.predict(doses).estimate, basis(doses, knots) @ expected.params)
    with quietly():
        adjusted = fit(data, "y ~ b", f"b ~ {term.replace('@', 't')}", **PLAIN)
    residual = sm.OLS(data.b, basis(data.t.to_numpy(), knots)).fit().ssr
    assert_allclose(adjusted.diagnostics().r2, 1 - residual / data.b.var() / 499)


def test_a_covariates_knots_may_lie_beyond_its_values(data):
    with quietly():
        found = fit(data, "y ~ b", "b ~ bs(t, knots=c(20, 3, -9))", **PLAIN)
    expected = sm.OLS(data.b, powers(data.t.to_numpy(), [3])).fit()
    assert_allclose(found.diagnostics().r2, expected.rsquared)


# With doses of 0 to 6 in halves, and the same bands as pandas makes them.
BANDS = {
    "cut(@, [-1, 2, 3, 9])": {"bins": [-1, 2, 3, 9]},
    "cut(@, breaks = c(Inf, 2, 3, -Inf))": {"bins": [-np.inf, 2, 3, np.inf]},
    "cut(@, c(0, 2, 3, 9), right = FALSE)": {"bins": [0, 2, 3, 9], "right": False},
    "cut(@, c(0, 2, 3, 6), include.lowest = T)": {"bins": [0, 2, 3, 6], "include_lowest": True},
    "cut(@, c(0, 2, 3, 6), right=F, include_lowest=True)": {"bins": [0, 2, 3, 7], "right": False},
    "factor(cut(@, [-1, 2, 3, 9], labels=c('z', 'y', 'x')))": {"bins": [-1, 2, 3, 9]},
    "cut(@, [-9, -1, 2, 2.2, 3, 9])": {"bins": [-1, 2, 3, 9]},
    "cut(@, 3)": {"bins": [-1, 2, 4, 7]},
    "cut(@, np.quantile(@, [0, 0.5, 1]), include_lowest=True)": {"bins": [-1, 3, 7]},
    "cut(@ / 7, [-1, 2 / 7, 3 / 7, 9])": {"bins": [-1, 2, 3, 9]},
}


@pytest.fixture
def halves(data):
    data.loc[:1, "t"] = [0, 6]
    return data.assign(t=(2 * data.t).round().clip(0, 12) / 2)


@pytest.mark.parametrize("term", BANDS)
def test_bands_of_the_dose_give_their_means(halves, term, tmp_path):
    doses = np.array([0, 1.9, 2, 2.3, 3, 3.01, 4, 6])
    means = halves.y.groupby(pd.cut(halves.t, labels=False, **BANDS[term])).mean()
    expected = means[pd.cut(doses, labels=False, **BANDS[term])]
    found = fit(halves, f"y ~ {term.replace('@', 't')}", **NAIVE)
    found.save(tmp_path / "a.jaxgps")
    for each in (found, pickle.loads(pickle.dumps(found)), jaxgps.load(tmp_path / "a.jaxgps")):
        with quietly():  # the last lies in an empty tail
            assert_allclose(each.predict(doses).estimate, expected)
        assert_allclose(each.predict(4).estimate, expected.iloc[-2])


@pytest.mark.parametrize("term", BANDS)
def test_bands_of_a_covariate(halves, term):
    halves["band"] = pd.cut(halves.t, labels=False, **BANDS[term])
    found = fit(halves, "y ~ b", f"b ~ a * {term.replace('@', 't')}", **PLAIN)
    assert_allclose(found.diagnostics().r2, smf.ols("b ~ a * C(band)", halves).fit().rsquared)


def test_a_saved_band_ends_where_it_did(data, tmp_path):
    ends = [-np.inf, np.e, np.pi, 10 / 3, np.inf]
    found = fit(data, "y ~ cut(t, [-Inf, np.e, np.pi, 10 / 3, Inf])", **NAIVE)
    found.save(tmp_path / "a.jaxgps")
    expected = data.y.groupby(pd.cut(data.t, ends)).mean()[:3]
    assert_allclose(jaxgps.load(tmp_path / "a.jaxgps").predict(ends[1:4]).estimate, expected)


@pytest.mark.parametrize("term", ["cut(t, @)", "C(cut(t, @))", "cut(t, @, labels=False)"])
def test_a_dose_in_no_band_has_no_prediction(halves, term, tmp_path):
    found = fit(halves, f"y ~ {term.replace('@', '[-1, 2, 2.2, 3, 7]')}", **NAIVE)
    found.save(tmp_path / "a.jaxgps")
    for each in (found, pickle.loads(pickle.dumps(found)), jaxgps.load(tmp_path / "a.jaxgps")):
        for doses in ([-1], [3, 7.5], [2.1]):
            with quietly(), pytest.raises(jaxgps.InputError, match=f"not defined at {doses[-1]}"):
                each.predict(doses)


def test_subgroups_and_imputations_share_their_bands(data):
    bands = pd.cut(data.t, 3)
    found = fit(data, "y ~ cut(t, 3)", by="c", **NAIVE).predict([1, 3, 5]).estimate
    assert_allclose(found, data.y.groupby([data.c, bands]).mean())
    stacked = pd.concat(imputed(), keys=range(5), names=["m"]).reset_index()
    means = stacked.y.groupby([pd.cut(stacked.t, 2), stacked.m]).mean().unstack().mean(axis=1)
    assert_allclose(fit(imputed(), "y ~ cut(t, 2)", **NAIVE).predict([2, 4.5]).estimate, means)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cut(t, [1, 3, 9])", r"rows outside its bands, \(1,3\] to \(3,9\]"),
        ("cut(t, [-9, 3, 3, 9])", "must all differ"),
        ("cut(t, 2.5)", "a number of bands"),
        ("cut(t, 3, labels=['a', 'b'])", "makes 3 bands"),
        ("t + offset(s):t", "a term of its own"),
        ("t - offset(s)", "a term of its own"),
        ("t + offset(s)", "needs family='poisson'"),
    ],
)
def test_refusals(data, term, message):
    with pytest.raises(jaxgps.InputError, match=message):
        fit(data, f"y ~ {term}", **NAIVE)


@pytest.mark.parametrize(
    "right",
    [
        "t + offset(log(s) + 0.1 * a)",
        "offset(log(s)) + t + stats::offset (a / 10)",
        "offset(log(person years)) + offset(a / 10) + t + offset(a/10)",
        "1 + t + offset(total)",
    ],
)
def test_offsets_in_the_formula_add_up(data, right, tmp_path):
    data = data.assign(total=np.log(data.s) + data.a / 10, **{"person years": data.s})
    data.loc[:4, ["s", "person years", "total"]] = np.nan
    expected = smf.glm("count ~ t", data[5:], offset=data.total[5:], family=sm.families.Poisson())
    data.to_csv(tmp_path / "a.csv")
    call, options = (f"count ~ {right}", EXPOSURE), {"family": "poisson", "check": False}
    for source in (data, tmp_path / "a.csv"):
        assert_allclose(fit(source, *call, method="naive", **options).params, expected.fit().params)
    table = jaxgps.compare(data, *call, methods=["naive"], **options)
    assert_allclose(table.estimate, expected.fit().params)


def test_an_offset_is_no_covariate_of_a_dot(data):
    data, options = data[["count", "t", "a", "b", "c", "s"]], {"family": "poisson"} | PLAIN
    found = fit(data, "count ~ t + offset(log(s))", "t ~ .", **options)
    assert_same(found, fit(data, "count ~ t", offset="log(s)", **options))
