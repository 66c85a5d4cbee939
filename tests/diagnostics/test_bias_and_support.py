"""Every method covers or warns, and says where the data can speak."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import METHODS, NHEFS_EXPOSURE, confounded, fit, nhefs, quietly
from scipy import stats

import jaxgps


def cautions(data, *formulas, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fit(data, *formulas, **options)
    said = [str(each.message) for each in caught]
    assert list(found.diagnostics().warnings) == said
    return " ".join(said)


def curved(data):
    """b confounds through its square, and the slope is still 2."""
    square = ((data.b - 5) / 2) ** 2
    return data.assign(t=data.t + 0.3 * square, y=data.y + 1.6 * square)


@pytest.mark.parametrize(
    "method", ["weighted", "stratified", "balanced", "adjusted", "doubly_robust"]
)
@pytest.mark.parametrize("variance", ["linearized", "bootstrap"])
def test_curved_confounding_is_blamed_on_its_covariate(data, method, variance):
    options = {"replicates": 100} if variance == "bootstrap" else {}
    said = cautions(curved(data), method=method, variance=variance, **options)
    assert re.search("Confounding.*the curved effect of 'b'.*method='flexible'", said)


def test_the_advice_works_and_the_check_can_be_skipped(data):
    followed = fit(curved(data), method="flexible")
    assert abs(followed.params["t"] - 2) < 2 * followed.bse["t"]
    assert fit(curved(data), check=False).params["t"] > 2.3
    assert cautions(curved(data), method="naive") == ""


def test_the_size_of_the_bias_is_about_right():
    data = curved(confounded(n=4000))
    with quietly():
        found = fit(data, method="balanced")
    said = float(re.search(r"about (\S+) standard", found.diagnostics().warnings[0])[1])
    assert said == pytest.approx((found.params["t"] - 2) / found.bse["t"], rel=0.2)


def test_a_product_and_a_wrong_shape_are_told_apart(data):
    both = data.a * (data.b - 5) / 2
    said = cautions(data.assign(t=data.t + both / 2, y=data.y + 2 * both))
    assert "the joint effect of 'a', 'b'" in said
    said = cautions(data.assign(y=data.y + (data.t - 3) ** 2))
    assert "does not have the shape" in said and "'y ~ s(t)'" in said and "Confounding" not in said


@pytest.mark.parametrize("method", ["stratified", "balanced", "doubly_robust", "flexible"])
def test_a_method_that_is_right_seldom_warns(method):
    assert np.mean([bool(cautions(confounded(seed), method=method)) for seed in range(40)]) <= 0.125


@pytest.mark.parametrize(("bent", "warned"), [(curved, True), (lambda data: data, False)])
def test_a_surface_from_some_of_the_rows(monkeypatch, bent, warned):
    monkeypatch.setattr("jaxgps._nuisance.working_models._MOST_ROWS", 500)
    said = [cautions(bent(confounded(seed, 4000)), method="balanced") for seed in range(5)]
    assert ["'b'" in each for each in said] == [warned] * 5 and all(said) == any(said)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "balanced"}, {"cluster": "site"}, {"dropout": "t + a"}],
    ids=str,
)
def test_a_refit_on_some_of_the_rows(monkeypatch, options):
    monkeypatch.setattr("jaxgps._nuisance.working_models._MOST_ROWS", 500)
    monkeypatch.setattr("jaxgps._diagnostics.bias._LEAST_REFITTED", 1000)
    data = [confounded(seed, 4000) for seed in range(4)]
    if "dropout" in options:
        data = [each.assign(y=each.y.where(each.index % 5 > 0)) for each in data]
    assert not any("Confounding" in cautions(each, **options) for each in data)
    assert all("'b'" in cautions(curved(each), **options) for each in data)


def strongly_confounded(n=2000):
    rng = np.random.default_rng(0)
    age = rng.normal(size=n)
    t = 1.5 * age + rng.normal(size=n)
    return pd.DataFrame({"age": age, "t": t, "y": t * (1 + age**2) + age + rng.normal(size=n)})


def test_support_is_where_a_tenth_of_people_could_hardly_have_had_the_dose(data):
    doses = np.linspace(0, 5, 501)
    ratio = stats.norm.pdf(doses + 1.5 * stats.norm.ppf(0.9)) / stats.norm.pdf(
        doses, scale=3.25**0.5
    )
    with quietly():
        found = fit(strongly_confounded(), "y ~ s(t)", "t ~ age")
    # Beyond the residuals that were seen, the estimated density is cautious.
    for edge in np.abs(found.support):
        assert doses[ratio > 0.02].max() < edge < doses[ratio > 0.0005].max()
    found.predict([0, 1])
    shown = re.search(r"Doses (.*) lie outside the support", found.summary())[1].split(", ")
    assert np.abs(np.array(shown, float)).min() > np.abs(found.support).min()
    assert "largest move" in found.diagnostics().summary()
    for read in (found.predict, found.slope, lambda dose: found.contrast(dose, 0)):
        with pytest.warns(
            jaxgps.JaxgpsWarning, match=r"3\.5 lie outside the support.*common_support"
        ):
            read(3.5)
    assert "Outside the support" in found.plot().get_legend_handles_labels()[1]
    low, high = fit(data).support
    assert low < data.t.quantile(0.01) and high > data.t.quantile(0.99)


def test_common_support_changes_whom_the_curve_describes():
    data = strongly_confounded()
    found = fit(data, "y ~ s(t)", "t ~ age", common_support=(-1, 3))
    kept = data.loc[found.influence.index]
    assert found.support[0] < -1 and found.support[1] > 3 and -0.6 < kept.age.min() < 0.4
    curve = found.predict([-1, 3])
    truth = curve.index * (1 + (kept.age**2).mean()) + kept.age.mean()
    assert (abs(curve.estimate - truth) < 3 * curve.se).all()
    summary = " ".join(found.summary().split())
    assert f"the {len(kept) / 2000:.0%} who could plausibly have had any t from -1 to 3" in summary
    assert f"age {kept.age.mean():.3g} against" in summary
    for choice, message in {
        (-5, 5): "Only \\d+ of 2,000",
        (0, 50): "within the observed",
        3: "True, or",
    }.items():
        with pytest.raises(jaxgps.InputError, match=message):
            fit(data, "y ~ t", "t ~ age", common_support=choice)


def cutting_down(seed=0, n=1500):
    """Nobody can cut down by more than their `habit`, and one in five quits."""
    rng = np.random.default_rng(seed)
    habit = rng.choice([4.0, 10, 20, 30], n, p=[0.2, 0.2, 0.4, 0.2])
    t = np.where(rng.random(n) < 0.2, -habit, rng.normal(0, 9, n).round().clip(-habit))
    a, sex = rng.normal(size=n), rng.integers(0, 2, n)
    return pd.DataFrame({"habit": habit, "a": a, "sex": sex, "t": t, "y": rng.normal(a - t / 9)})


@pytest.mark.parametrize("sign", [1, -1])
def test_a_hard_limit_ends_the_support_and_the_advice_works(sign):
    data = cutting_down().eval(f"t = {sign} * t")
    formulas, how = ("y ~ s(t)", "t ~ habit + a"), {"check": False}
    found = fit(data, *formulas, **how)
    near, far = sorted(sign * np.array(found.support))
    assert near == -4 and far > 20
    share, text = (data.habit < 10).mean(), " ".join(found.summary().split())
    assert f"None of the {share:.0%} of rows with habit below 10 had t {-5 * sign} or" in text
    with pytest.warns(jaxgps.JaxgpsWarning, match="outside the support"):
        found.predict(-15 * sign)
    # Those who quit have nothing left to give up.
    with pytest.warns(jaxgps.JaxgpsWarning, match=r"give [23]\d% of the rows a dose that hardly"):
        found.shift(-2 * sign)
    found.shift(2 * sign)
    heavy = fit(data, *formulas, common_support=sorted([-15 * sign, 0]), **how)
    kept = data.loc[heavy.influence.index]
    assert kept.habit.min() == 20 and len(kept) > 0.95 * (data.habit >= 20).sum()
    assert abs((cut := heavy.contrast(-15 * sign, 0).iloc[0]).estimate - 15 / 9) < 3 * cut.se


def test_the_limit_in_nhefs_is_found_among_many_collinear_terms():
    from causaldata import nhefs as source

    heavy = source.load_pandas().data.query("smokeintensity >= 20")
    found = fit(heavy, "wt82_71 ~ smkintensity82_71", NHEFS_EXPOSURE, method="naive")
    assert found.support[0] == -20


def test_a_limit_found_on_some_rows_holds_for_all(monkeypatch):
    monkeypatch.setattr("jaxgps._nuisance.working_models._MOST_ROWS", 1000)
    data, how = cutting_down(), {"exposure": "t ~ habit + a", "check": False}
    assert "Hardly any of the" in fit(data, "y ~ s(t)", **how).summary()
    heavy = fit(data, "y ~ s(t)", common_support=(-15, 0), **how)
    assert data.habit[heavy.influence.index].min() == 20


def test_a_limit_of_one_subgroup_is_said_to_be_its_own():
    data = pd.concat(
        [cutting_down().assign(sex=0), cutting_down(1).query("habit >= 20").assign(sex=1)]
    )
    found = fit(data, "y ~ s(t)", "t ~ habit + a", by="sex", check=False)
    assert [part.support[0] for part in found.groups.values()] == [-4, -20]
    assert re.findall(r"For sex = '(\d)': None of", found.summary()) == ["0", "1"]


def test_copies_of_rows_and_clusters_make_no_hard_limit():
    people = nhefs().rename_axis("person").reset_index()
    copies = people.sample(8000, replace=True, random_state=0, ignore_index=True)
    visits = copies.assign(wt71=copies.wt71 + np.linspace(0, 1e-2, len(copies)))
    formulas = "wt82_71 ~ smokeintensity", "smokeintensity ~ age + sex + smokeyrs + wt71 + ht"
    for data, how, limited in (
        (copies, {}, False),
        (visits, {"cluster": "person"}, False),
        (visits, {}, True),  # the same rows, taken for 8,000 people
    ):
        with quietly():
            text = " ".join(fit(data, *formulas, check=False, **how).summary().split())
        assert ("hard limit" in text) == limited


def test_the_balance_plot_names_levels_in_plain_words(data):
    data = data.assign(g=np.where(data.c, "u", "v"), k=data.site % 2)
    axes = fit(data, exposure="t ~ g + C(k) + a:g + np.log(s)", method="naive").plot("balance")
    labels = {label.get_text() for label in axes.get_yticklabels()}
    assert {"g = v", "k = 1", "np.log(s)", "a:g[v]"} <= labels


def test_means_by_dose_show_what_a_correlation_hides(data):
    data = data.assign(b=data.b + (data.t - 2.75) ** 2)
    with quietly():
        found = fit(data, "y ~ t + I(t**2)", method="balanced")
        both = fit(data, "y ~ t + I(t**2)", method="balanced", moments="curve")
        assert_allclose(both.weights, fit(data, method="balanced", moments=2).weights, rtol=1e-6)
    facts, fifth = found.diagnostics(), pd.qcut(data.t, 5)
    expected = (data.b * found.weights).groupby(fifth).sum() / found.weights.groupby(fifth).sum()
    means = facts.balance_by_dose.loc["after", "b"]
    assert_allclose(means, [*expected, data.b.mean(), data.b.std(ddof=0)])
    assert (
        abs(facts.balance.after["b"]) < 1e-9 and means.iloc[0] - means.iloc[2] > 0.5 * means["sd"]
    )
    assert np.ptp(both.diagnostics().balance_by_dose.loc["after", "b"][:5]) < 0.4 * np.ptp(
        means[:5]
    )
    assert np.nanmax(found.plot("balance").lines[0].get_xdata()) == pytest.approx(
        (means[:5].max() - means["all"]) / means["sd"]
    )


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_an_overlap_plot(data, method):
    with quietly():
        medians = fit(data, method=method).plot("overlap").lines[0].get_ydata()
    assert len(medians) >= 10 and medians[-2:].mean() > medians[:2].mean() + 0.5


def test_some_rows_stand_for_all_when_the_data_are_discrete_or_the_events_few(monkeypatch):
    monkeypatch.setattr("jaxgps._nuisance.working_models._MOST_ROWS", 600)
    rng = np.random.default_rng(3)
    a, b = rng.integers(0, 2, (2, 4000))
    t = rng.binomial(3, 0.3 + 0.2 * a + 0.1 * b)
    data = pd.DataFrame(
        {"a": a, "b": b, "t": t, "y": rng.logistic(size=4000) < 0.3 * t + a / 2 - 1}
    )
    options = {"exposure": "t ~ a + b", "family": "binomial", "method": "doubly_robust"}
    assert fit(data, **options).support == (0, 3)
    rare = confounded(n=4000).assign(y=np.arange(4000) < 2)
    with quietly():
        assert np.isfinite(fit(rare, family="binomial", method="weighted").predict(3)).all(
            axis=None
        )


def test_a_stray_dose_is_unsupported_and_a_determined_one_is_named(data):
    with quietly():
        assert fit(data.assign(t=data.t.mask(data.index == 0, 1e4)), "y ~ s(t)").support[1] < 7
    assert "all but determine 't'" in cautions(data.assign(t=data.a**2), "y ~ s(t)")
