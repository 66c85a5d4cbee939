"""Strata that cannot each carry the curve share part of it."""

import curve_designs
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import fit

import jaxgps

pytestmark = pytest.mark.usefixtures("no_cautions")


def words(found):
    return " ".join(found.summary().split())


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")  # bs() spans t too
def test_shared_bends_are_one_regression_with_a_line_for_each_stratum(data):
    found = fit(data, "y ~ bs(t, df=5)", strata=8, variance="pooled_linearized")
    assert "share its bends" in words(found)
    data = data.assign(stratum=found.strata)
    model = smf.ols("y ~ C(stratum) * t + bs(t, df=5)", data).fit()
    by_hand = [model.predict(data.assign(t=dose)).mean() for dose in (1.5, 4)]
    assert_allclose(found.predict([1.5, 4]).estimate, by_hand, rtol=1e-7)


def rare_events(seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=2000)
    y = rng.logistic(size=2000) < 1.3 * z - 5
    return pd.DataFrame({"z": z, "t": z + rng.normal(size=2000), "y": y * 1.0})


def test_few_events_still_adjust():
    fits = [fit(rare_events(seed), exposure="t ~ z", family="binomial") for seed in range(30)]
    slopes, errors = np.array([(each.params["t"], each.bse["t"]) for each in fits]).T
    assert "share its slope" in words(fits[0]) and min(each.strata.max() for each in fits) > 3
    assert abs(slopes.mean()) < 0.15 and (abs(slopes) < 1.96 * errors).mean() > 0.8


def test_a_shared_slope_is_a_regression_with_a_level_for_each_stratum(data):
    data = data.head(100)
    options = {"outcome": "event ~ t", "family": "binomial", "variance": "pooled_model"}
    found = fit(data, **options)
    model = smf.glm(
        "event ~ C(s) + t", data.assign(s=found.strata), family=sm.families.Binomial()
    ).fit()
    assert found.strata.max() > 4
    # The weak pull on the levels moves them by about a hundredth.
    assert_allclose(
        [found.params["t"], found.bse["t"]], [model.params["t"], model.bse["t"]], rtol=0.03
    )
    marginal = model.predict(data.assign(s=found.strata, t=2)).mean()
    assert_allclose(found.predict(2).estimate, marginal, rtol=0.02)


def test_a_dose_that_is_constant_within_clusters_still_adjusts():
    slopes = []
    for seed in range(30):
        rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(25), 20)
        z, noise = rng.normal(size=(2, 25))[:, cluster]
        data = {
            "z": z,
            "t": z + noise,
            "y": 1.5 * z + noise / 2 + rng.normal(size=500),
            "c": cluster,
        }
        slopes.append(fit(data, exposure="t ~ z", cluster="c").params["t"])
    assert abs(np.mean(slopes) - 0.5) < 0.1


@pytest.mark.parametrize(
    "options",
    [{"outcome": "y ~ bs(t, df=5)"}, {"outcome": "count ~ bs(t, df=6)", "family": "poisson"}],
)
def test_the_closed_form_agrees_with_the_bootstrap(data, options):
    closed, resampled = (fit(data, variance=v, **options) for v in ("linearized", "bootstrap"))
    assert "share its" in words(closed)
    assert_allclose(closed.predict([2, 3, 4]).se, resampled.predict([2, 3, 4]).se, rtol=0.15)


@pytest.mark.parametrize("strata", ["auto", 5])
def test_a_spline_of_a_skewed_dose_is_no_wilder_than_no_adjustment(strata):
    truth = curve_designs.true_curve(curve_designs.costs)

    def error(**options):
        found = []
        for seed in range(10):
            data, exposure, _ = curve_designs.study(curve_designs.costs, seed, 1000)
            curve = jaxgps.fit(data, "y ~ bs(t, df=4)", exposure, **options).predict(truth.index)
            found.append(curve.estimate - truth)
        return np.sqrt(np.mean(np.square(found)))

    assert error(strata=strata) < error(method="naive")


def test_one_stratum_is_never_quiet(data):
    assert "One stratum is the naive estimate" in words(fit(data, strata=1, check=False))


@pytest.mark.parametrize("n", [16, 25, 50])
def test_tiny_samples_still_have_strata(data, n):
    found = fit(data.head(n))
    assert found.strata.max() > 1 and "Tied" not in words(found)
