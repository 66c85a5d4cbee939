"""`s(t)` under clusters, person-time and uneven weights, and in large samples."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxgps
from jaxgps._numerics.splines import dose_knots

pytestmark = pytest.mark.usefixtures("no_cautions")


def errors_in_standard_errors(table, truth):
    return np.abs(table.estimate.to_numpy() - truth) / table.se.to_numpy()


@pytest.mark.parametrize("seed", range(2))
def test_a_dose_for_each_large_cluster_invents_no_shape(seed):
    rng, n, towns = np.random.default_rng(seed), 70_000, 150
    town, age = rng.choice(towns, n, p=rng.dirichlet(np.full(towns, 2))), rng.normal(size=n)
    t, shared = rng.normal(size=(2, towns))[:, town]
    y = t / 4 + age + 0.4 * shared + rng.normal(size=n)
    data = {"y": y, "t": t, "age": age, "town": town}
    fit = jaxgps.fit(data, "y ~ s(t)", "t ~ age", cluster="town")
    assert fit.breakpoints.empty and fit.test("linear").pvalue > 0.01
    assert errors_in_standard_errors(fit.contrast([-1, 1], 0), [-0.25, 0.25]).max() < 3


def test_overdispersed_proportions_invent_no_shape():
    rng, towns, people = np.random.default_rng(0), 250, 8000
    wealth, noise, shared = rng.normal(size=(3, towns))
    t = wealth / 2 + noise
    ill = rng.binomial(people, expit(t / 5 + wealth / 3 + shared / 4 - 2.5))
    data = {"t": t, "wealth": wealth, "ill": ill, "well": people - ill, "town": np.arange(towns)}
    fit = jaxgps.fit(data, "cbind(ill, well) ~ s(t)", "t ~ wealth", cluster="town")
    assert fit.breakpoints.empty and fit.test("linear").pvalue > 0.01


def test_the_order_of_a_persons_and_a_clusters_exposure_hardly_matters():
    rng, n = np.random.default_rng(0), 4000
    school, x = rng.integers(80, size=n), rng.normal(size=n)
    lead, shared = rng.normal(size=(2, 80))[:, school]
    sleep = x / 3 + rng.normal(size=n)
    y = sleep / 3 - lead / 3 + x + shared / 2 + rng.normal(size=n)
    data = {"y": y, "x": x, "lead": lead, "sleep": sleep, "school": school}
    first, second = (
        jaxgps.fit(data, f"y ~ s({a}, {b})", f"{a} + {b} ~ x", cluster="school").contrast(
            {"sleep": 0, "lead": [-1, 1]}, {"sleep": 0, "lead": 0}
        )
        for a, b in (("lead", "sleep"), ("sleep", "lead"))
    )
    assert_allclose(first.se, second.se, rtol=0.2)


def test_very_short_follow_ups_leave_the_standard_error_near_poissons():
    rng, n = np.random.default_rng(0), 5000
    age, noise = rng.normal(size=(2, n))
    t = age / 2 + noise
    death = rng.exponential(np.exp(3 - t / 4 - age / 2))
    years = np.minimum(death, 8)
    years[:5], death[:5] = 1e-4, 1e-4
    data = pd.DataFrame({"died": 1 * (death == years), "years": years, "t": t, "age": age})
    formulas = "died ~ s(t) + offset(log(years))", "t ~ age"
    ratio = jaxgps.fit(data, *formulas, family="poisson").contrast(1, 0, scale="ratio").iloc[0]
    design = sm.add_constant(data[["t", "age"]])
    line = sm.GLM(data.died, design, sm.families.Poisson(), exposure=years).fit()
    assert ratio.lower < np.exp(0.25) < ratio.upper
    assert ratio.se / ratio.estimate < 1.6 * line.bse["t"]


def test_a_dose_that_follows_the_population_has_no_effect_on_the_rate():
    rng, n = np.random.default_rng(0), 2500
    urban, poor, noise = rng.normal(size=(3, n))
    t = 0.6 * urban + noise
    years = np.exp(9 + urban + t * (0.4 + 0.3 * poor) + 0.5 * rng.normal(size=n))
    deaths = rng.poisson(years * np.exp(0.2 * poor - 0.1 * urban - 4))
    data = {"deaths": deaths, "years": years, "t": t, "urban": urban, "poor": poor}
    formulas = "deaths ~ s(t) + offset(log(years))", "t ~ urban + poor"
    fit = jaxgps.fit(data, *formulas, family="poisson")
    assert_allclose(fit.contrast(2, 0, scale="ratio").estimate, 1, atol=0.005)
    assert_allclose(fit.predict(1).estimate, deaths.sum() / years.sum(), rtol=0.005)


@pytest.mark.parametrize("levels", [4, None], ids=["four doses", "a continuous dose"])
def test_case_control_weights_cost_little_precision(levels):
    """For a rare outcome, the sample's own logistic regression is efficient."""
    rng, n = np.random.default_rng(0), 400_000
    age, noise = rng.normal(size=(2, n))
    t = age / 2 + noise
    t = t if levels is None else np.clip(np.round(t), -1, 2)
    y = rng.random(n) < expit(0.6 * t + 0.7 * age - 7.5)
    everyone = pd.DataFrame({"y": 1 * y, "t": t, "age": age, "w": np.where(y, 1, 400)})
    data = everyone[rng.random(n) < 1 / everyone.w]
    options = {"family": "binomial", "sample_weights": "w", "design_strata": "y"}
    ratio = jaxgps.fit(data, "y ~ s(t)", "t ~ age", **options).contrast(1, 0, scale="odds_ratio")
    line = sm.Logit(data.y, sm.add_constant(data[["t", "age"]])).fit(disp=False)
    assert ratio.lower.item() < np.exp(0.6) < ratio.upper.item()
    assert (ratio.se / ratio.estimate).item() < 2 * line.bse["t"]


def test_weights_that_follow_the_dose_cost_little_precision():
    rng, n = np.random.default_rng(0), 12_000
    x, noise = rng.normal(size=(2, n))
    t = x / 2 + noise
    everyone = pd.DataFrame({"x": x, "t": t, "y": t / 3 + x + rng.normal(size=n)})
    everyone["w"] = 1 / (0.02 + 0.6 * expit(2 * t - 1))
    data = everyone[rng.random(n) < 1 / everyone.w]
    weighted, plain = (
        jaxgps.fit(data, "y ~ s(t)", "t ~ x", **options).contrast(1, 0)
        for options in ({"sample_weights": "w"}, {})
    )
    assert errors_in_standard_errors(weighted, 1 / 3) < 3
    assert weighted.se.item() < 1.3 * plain.se.item()


@given(zeros=st.integers(1000, 200_000))
def test_knots_do_not_depend_on_the_size_of_a_heap(zeros):
    exposed = np.random.default_rng(0).lognormal(size=1000)
    many, few = (dose_knots(np.append(exposed, np.zeros(count))) for count in (zeros, 500))
    assert len(many) >= 9 and np.array_equal(many, few)


def test_the_few_who_are_exposed_get_a_curve():
    rng, n = np.random.default_rng(0), 100_000
    x = rng.normal(size=n)
    t = rng.gamma(3, 0.5, n) * (rng.random(n) < 0.012)
    data = {"x": x, "t": t, "y": np.sin(2.5 * t) + x + rng.normal(size=n)}
    doses = np.array([0.6, 1.2, 1.8, 2.5])
    contrasts = jaxgps.fit(data, "y ~ I(t > 0) + s(t)", "t ~ x").contrast(doses, 0)
    assert errors_in_standard_errors(contrasts, np.sin(2.5 * doses)).max() < 3
    assert contrasts.se.max() < 0.12


@pytest.mark.parametrize("side", [1, -1])
def test_a_jump_in_the_last_percent_is_found_where_it_is(side):
    rng, n = np.random.default_rng(0), 60_000
    x, noise = rng.normal(size=(2, n))
    t = 0.3 * x + noise
    y = t / 4 + 1.2 * (side * t > 2.75) + x + rng.normal(size=n)
    fit = jaxgps.fit({"x": x, "t": t, "y": y}, "y ~ s(t)", "t ~ x")
    assert_allclose(fit.breakpoints.dose, [side * 2.75], atol=0.05)


def test_many_weakly_curved_confounders_are_adjusted_for():
    rng, n, count = np.random.default_rng(0), 12_000, 50
    x = rng.normal(size=(n, count))
    confounding = (np.abs(x) - 0.8).sum(1) / (0.6 * count**0.5)
    t = 0.6 * confounding + rng.normal(size=n)
    data = pd.DataFrame(x).add_prefix("x").assign(t=t, y=rng.normal(t / 2 + confounding))
    assert errors_in_standard_errors(jaxgps.fit(data, "y ~ s(t)", "t ~ .").contrast(1, 0), 0.5) < 3


def test_a_surface_follows_a_ridge_along_the_diagonal():
    rng, n = np.random.default_rng(0), 20_000
    x, a, b = rng.normal(size=(3, n))
    a += x / 3
    data = {"x": x, "a": a, "b": b, "y": rng.normal(np.tanh(2 * (a - b)) + x)}
    grid = np.linspace(-1.4, 1.4, 8)
    means = jaxgps.fit(data, "y ~ s(a, b)", "a + b ~ x").predict({"a": grid, "b": grid})
    errors = errors_in_standard_errors(means, np.tanh(2 * np.subtract.outer(grid, grid)).ravel())
    assert errors.max() < 3.5 and np.mean(errors < 1.96) > 0.88


@pytest.mark.parametrize("clustered", [False, True], ids=["independent rows", "clusters"])
@pytest.mark.parametrize("threshold", [2048, 24_000, 50_000, 64_000])
def test_no_result_jumps_at_a_threshold_of_size(threshold, clustered):
    rng, n = np.random.default_rng(threshold), threshold + 1
    town, x = rng.integers(200, size=n), rng.normal(size=(n, 3))
    shared = clustered * rng.normal(size=(2, 200))[:, town]
    t = x[:, 0] / 2 + np.abs(x[:, 1]) / 2 + shared[0] + rng.normal(size=n)
    y = np.tanh(t) + x[:, 0] + np.abs(x[:, 1]) + 0.3 * shared[1] + rng.normal(size=n)
    data = pd.DataFrame(x).add_prefix("x").assign(t=t, y=y, town=town, w=rng.uniform(1, 2, n))
    options = {"sample_weights": "w"} | ({"cluster": "town"} if clustered else {})
    under, over = (
        jaxgps.fit(rows, "y ~ s(t)", "t ~ x0 + x1 + x2", **options).contrast([-1, 1, 2], 0)
        for rows in (data[:-2], data)
    )
    assert errors_in_standard_errors(over, under.estimate.to_numpy()).max() < 0.3
    # Any two rows, at any size, can move a standard error by a tenth, if a weak term comes or goes.
    assert_allclose(over.se, under.se, rtol=0.15)


def test_the_support_does_not_depend_on_clusters_of_outcomes():
    rng, n = np.random.default_rng(0), 3000
    smoked, region = rng.uniform(5, 40, n), rng.integers(30, size=n)
    cut = np.minimum(rng.gamma(3, 5, n), smoked)
    data = {"smoked": smoked, "cut": cut, "region": region, "y": rng.normal(size=n)}
    alone, clustered = (
        jaxgps.fit(data, "y ~ s(cut)", "cut ~ smoked", cluster=cluster).support
        for cluster in (None, "region")
    )
    assert alone == clustered and alone[1] < 11  # over a sixth smoke fewer


def test_the_support_does_not_shrink_with_many_covariates():
    rng = np.random.default_rng(0)

    def width(count):
        x = rng.normal(size=(800, count))
        t = rng.normal(0.6 * x.sum(1) / count**0.5)
        data = pd.DataFrame(x).add_prefix("x").assign(t=t, y=rng.normal(t))
        return np.ptp(jaxgps.fit(data, "y ~ s(t)", "t ~ .").support)

    assert width(260) > 0.75 * width(20)


@pytest.mark.parametrize("seed", range(3))
def test_a_looser_cap_prevents_less_among_areas_of_very_unequal_size(seed):
    rng, n = np.random.default_rng(seed), 2000
    state, (urban, noise) = rng.integers(40, size=n), rng.normal(size=(2, n))
    t = 0.6 * urban + 0.6 * rng.normal(size=40)[state] + 0.6 * noise
    years = np.exp(8 + urban + rng.normal(size=n))
    other_causes = 0.05 * rng.normal(size=40)[state] + 0.1 * rng.normal(size=n)
    deaths = rng.poisson(years * np.exp(0.04 * t - 0.1 * urban + other_causes - 3))
    data = {"deaths": deaths, "years": years, "t": t, "urban": urban, "state": state}
    formulas = "deaths ~ s(t) + offset(log(years))", "t ~ urban"
    fit = jaxgps.fit(data, *formulas, family="poisson", cluster="state")
    prevented = fit.shift(at_most=[0, 0.5, 1, 1.5, 2], scale="attributable").estimate
    assert prevented.is_monotonic_decreasing


@pytest.mark.parametrize("outcome, exposure", [("s(b)", "b"), ("s(b, a)", "b + a")])
def test_a_penalty_lets_a_few_clusters_have_a_dose_each(outcome, exposure):
    rng, n, count = np.random.default_rng(0), 5000, 10
    cluster, (x, a) = np.arange(n) % count, rng.normal(size=(2, n))
    b, shared = rng.normal(size=(2, count))[:, cluster]
    data = {"x": x, "a": a, "b": b, "y": rng.normal(b / 3 + x + shared / 3), "cluster": cluster}
    fit = jaxgps.fit(data, f"y ~ {outcome}", f"{exposure} ~ x", cluster="cluster")
    contrast = fit.contrast({"b": 0.5}, {"b": -0.5}).iloc[0]
    assert contrast.lower < 1 / 3 < contrast.upper


@pytest.mark.parametrize("seed", range(4))
def test_a_curve_does_not_swing_between_a_few_uneven_doses(seed):
    rng = np.random.default_rng(seed)
    doses = np.r_[0.3, np.sort(rng.uniform(0.8, 1.2, 11)), 1.8, 4.5]
    cluster = np.repeat(np.arange(len(doses)), rng.integers(10, 400, len(doses)))
    x, noise = rng.normal(size=(2, len(cluster)))
    y = x + rng.normal(size=len(doses))[cluster] / 2 + noise
    data = {"x": x, "t": doses[cluster], "y": y, "cluster": cluster}
    curve = jaxgps.fit(data, "y ~ s(t)", "t ~ x", cluster="cluster").predict(np.arange(0.3, 4, 0.1))
    assert curve.estimate.abs().max() < 2 and curve.se.max() < 3


def test_a_rare_outcome_in_sparse_categories_keeps_its_level_in_a_large_sample():
    """The subsample has no event in some categories, so its fit is a poor start for all rows."""
    rng, n = np.random.default_rng(0), 70_000
    payer = rng.choice(9, n, p=[0.86, *[0.0175] * 8])
    data = {"t": rng.normal(size=n), "payer": payer, "y": 1 * (rng.random(n) < 0.003)}
    for family in ("binomial", "poisson"):
        fit = jaxgps.fit(data, "y ~ s(t)", "t ~ C(payer)", family=family)
        assert_allclose(fit.predict(0).estimate, data["y"].mean(), rtol=0.1)


def test_counts_of_very_many_people_give_no_effect_where_there_is_none():
    rng, n = np.random.default_rng(0), 1500
    x, noise = rng.normal(size=(2, n))
    people = np.ceil(rng.lognormal(11, 1.4, n)).astype(int)
    ill = rng.binomial(people, expit(x / 10 - 3))
    data = {"x": x, "t": x + noise / 2, "ill": ill, "well": people - ill}
    fit = jaxgps.fit(data, "cbind(ill, well) ~ s(t)", "t ~ x")
    assert errors_in_standard_errors(fit.contrast([-1.5, -0.5, 0.5, 1.5], 0), 0).max() < 3


def test_a_small_case_control_study_covers():
    errors = []
    for seed in range(12):
        rng, n = np.random.default_rng(seed), 10_000
        x = rng.normal(size=(n, 6))
        t, risk = np.exp(x[:, 0] / 10 + rng.normal(size=n) / 4), expit(0.7 * x[:, 0] - 5)
        y = rng.random(n) < risk
        everyone = pd.DataFrame(x).add_prefix("x").assign(t=t, y=1 * y, w=np.where(y, 1, 110))
        data = everyone[rng.random(n) < 1 / everyone.w]
        fit = jaxgps.fit(data, "y ~ s(t)", "t ~ .", family="binomial", sample_weights="w")
        estimate, lower, upper = np.log(
            fit.predict([0.7, 1.5])[["estimate", "lower", "upper"]]
        ).T.values
        errors.append((estimate - np.log(risk.mean())) / (upper - lower) * 3.92)
    assert np.sqrt(np.mean(np.square(errors))) < 1.2
