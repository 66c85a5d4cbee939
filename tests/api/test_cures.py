"""Messages of methods, outcomes and readings that suggest code are followed, to a known truth."""

import functools
import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import confounded, fit, quietly, said, with_outcomes
from scipy import special

import jaxgps

DATA = with_outcomes()
RNG = np.random.default_rng(3)
NOISE = RNG.normal(size=(2, 500))
SMOOTH, UNCHECKED = {"outcome": "y ~ s(t)"}, {"check": False}


def assert_slope_of_two(result, low=2.5, high=3.5):
    (found,) = result.contrast(high, low).itertuples()
    assert abs(found.estimate - 2 * (high - low)) < 3 * found.se < high - low


def dosed(t, extra=0):
    """Another dose, whose slope is still 2."""
    return DATA.assign(t=t, y=2 * t + DATA.a + extra + NOISE[0])


HEAPED = dosed(DATA.t.clip(0.5) * (NOISE[1] < 0.5 + 0.3 * DATA.a))
ONE_SITE = dosed(DATA.t.clip(0.5) * (DATA.site != 7))
LONE = DATA.assign(rare=DATA.t == DATA.t.max())
LOST = DATA.assign(y=DATA.y.where(DATA.a < 1), late=DATA.a >= 1)
SLIGHT = DATA.assign(y=DATA.y.where(RNG.logistic(size=500) < 3 - 4 * DATA.a))
# The advice, the data, the call that draws it, and what the advice changes in that call.
CURES = {
    "Use method='flexible', or write": (
        dosed(DATA.t + 0.6 * DATA.a**2, DATA.a**2),
        {},
        {"method": "flexible"},
    ),
    "infeasible.*Use method='flexible'": (
        LONE,
        {"method": "balanced", "exposure": "t ~ a + b + rare"},
        {"method": "flexible"},
    ),
    "too uneven.*for a line method='stratified'": (
        dosed(DATA.t + 1.5 * DATA.a),
        {"method": "weighted"},
        {"method": "stratified"},
    ),
    r"such as cr\(t, df=3\)": (
        DATA,
        SMOOTH | {"method": "balanced"},
        {"outcome": "y ~ cr(t, df=3)"},
    ),
    "Nearly all the weight.*method='flexible'": (
        dosed(np.where(DATA.index == DATA.a.argmin(), 9, 3 + DATA.a + NOISE[1] / 5)),
        {"method": "weighted"},
        {"method": "flexible"},
    ),
    "few distinct values.*Use strata='auto'": (
        DATA,
        {"exposure": "t ~ c + I(a > 0) + I(b > 5)", "strata": 3},
        {"strata": "auto"},
    ),
    "a few rows decide.*Use method='flexible'": (
        DATA,
        {"strata": 100},
        {"strata": None, "method": "flexible"},
    ),
    "cannot be fitted.*Use strata='auto'": (
        dosed(DATA.t.round()),
        {"strata": 150},
        {"strata": "auto"},
    ),
    "naive estimate, with no adjustment. Use method='flexible'": (
        DATA.assign(rare=DATA.index < 3),
        {"exposure": "t ~ rare"},
        {"method": "flexible", "exposure": "t ~ rare + a + b"},
    ),
    "to model how much.*method='balanced'": (
        dosed(3.0 * (DATA.t > 3)),
        {"density": "two_part"},
        {"density": None, "method": "balanced"},
    ),
    "Add confounders, as in 't ~ age'": (DATA, {"exposure": "t ~ 1"}, {"exposure": "t ~ a + b"}),
    "cannot fill.*strata='auto'": (DATA, {"strata": 300}, {"strata": "auto"}),
    "One stratum.*Use strata='auto'": (DATA, {"strata": 1}, {"strata": "auto"}),
    "use design_strata='c'": (DATA, {"strata": "c"}, {"strata": None, "design_strata": "c"}),
    "For doses of zero, use density='two_part'": (
        HEAPED,
        {"density": "lognormal"},
        {"density": "two_part"},
    ),
    "single density cannot describe. Use density='two_part'": (
        HEAPED,
        {"method": "weighted"},
        {"density": "two_part"},
    ),
    "alone sets the curve.*subset=": (
        ONE_SITE,
        {"outcome": "y ~ I(t > 0) + t", "cluster": "site", "method": "flexible"},
        {"outcome": "y ~ t", "subset": "t > 0"},
    ),
    "tell perfectly.*Remove the term": (LOST, {"dropout": "b + late"}, {"dropout": "b"}),
    "hardly any row with an outcome.*subset=": (SLIGHT, {"dropout": "a"}, {"subset": "a < 1"}),
    r"narrower range, as in common_support=\(low, high\)": (
        dosed(DATA.t + 2 * DATA.a),
        {"common_support": (-1, 7)},
        {"common_support": (2.5, 3.5)},
    ),
}


@pytest.mark.parametrize("advice", CURES)
def test_a_fits_advice_leads_to_the_true_slope(advice):
    data, options, cure = CURES[advice]
    said(advice, fit, data, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_slope_of_two(fit(data, **options | cure))
    assert not any(re.search(advice, str(each.message)) for each in caught)


def test_the_formulas_that_are_offered_follow_the_curve():
    curved = DATA.assign(y=DATA.y + (DATA.t - 3) ** 2)  # which leaves 2.5 to 3.5 as it was
    line = fit(curved, **UNCHECKED)
    offered = [
        said("write '(.*?)', and leave method out", fit, curved)[1],
        said("as with '(.*?)'", line.shift, 0.1)[1],
        *said("Write '(.*?)', or '(.*?)'", line.test, "linear").groups(),
    ]
    for formula in set(offered):
        assert_slope_of_two(found := fit(curved, formula, **UNCHECKED))
        assert found.test("linear").pvalue < 1e-6


def test_the_term_that_is_offered_finds_a_jump_at_zero():
    jumping = HEAPED.assign(y=HEAPED.y + 3 * (HEAPED.t > 0))
    summary = fit(jumping, method="balanced", **UNCHECKED).summary()
    formula = re.search("add a term as in '(.*?)'", " ".join(summary.split()))[1]
    with quietly():
        jump, _ = fit(jumping, formula, method="balanced").params.iloc[1:]
    assert jump == pytest.approx(3, abs=0.6)


def test_a_factor_keeps_doses_where_a_change_would_not():
    positive = fit(dosed(DATA.t.clip(0.3)), "y ~ s(t)")
    factor = float(said("Use factor=, such as (0.9)", positive.shift, -2)[1])
    (found,) = positive.shift(factor=factor).itertuples()
    assert abs(found.estimate + 0.2 * DATA.t.mean()) < 3 * found.se


def test_common_support_takes_in_doses_that_were_outside():
    data = dosed(DATA.t + 2 * DATA.a)
    whole = fit(data, **UNCHECKED)
    high = whole.support[1] + 0.3
    said(r"refit with common_support=\(low, high\)", whole.predict, high)
    assert_slope_of_two(fit(data, common_support=(high - 1, high), **UNCHECKED), high - 1, high)


@pytest.mark.parametrize(
    ("written", "offer", "meant", "family"),
    [
        ("coded", r"as in '(I\(.*?\)) ~", "I(1 - died)", "binomial"),
        ("Surv(time, coded)", r"as in (Surv\(.*\))\.", "Surv(time, 1 - died)", None),
        ("Surv(died, time)", r"Write (Surv\(.*\))\.", "Surv(time, died)", None),
    ],
)
def test_an_outcome_as_it_is_offered(written, offer, meant, family):
    data, options = DATA.assign(coded=4 - 2 * DATA.died), {"family": family, "method": "naive"}
    left = said(offer, fit, data, f"{written} ~ t", **options)[1]
    with quietly():
        assert_allclose(*(fit(data, f"{v} ~ t", **options).params for v in (left, meant)))


def test_the_levels_of_an_ordinal_outcome_written_out():
    data = DATA.assign(label=np.array(["low", "middle", "high", "high"])[DATA.grade])
    options = {"family": "ordinal", "method": "balanced"} | UNCHECKED
    said(r"as in C\(label, levels=", fit, data, "label ~ t", **options)
    found = fit(data, "C(label, levels=['low', 'middle', 'high']) ~ t", **options)
    expected = fit(data.assign(grade=data.grade.clip(0, 2)), "grade ~ t", **options)
    assert_allclose(found.params, expected.params)
    said("Name one of.*in category=", found.unmeasured, 4, 3)
    assert found.unmeasured(4, 3, category="high").e_value > 1


def test_the_times_that_are_asked_for(tmp_path):
    with quietly():
        cox = fit(DATA, "Surv(time, died) ~ t", method="balanced", **UNCHECKED)
    time = float(said(r"as in times=\[(.*?)\]", cox.contrast, 4, 3, scale="difference")[1])
    risks = cox.predict([4, 3], times=time).estimate
    assert_allclose(
        cox.contrast(4, 3, scale="difference", times=time).estimate, -risks.diff().dropna()
    )
    saved = jaxgps.load(cox.save(tmp_path / "fit"))
    time = float(said(r"Save again with times=\[(.*?)\]", saved.predict, 3, times=1.234)[1])
    saved = jaxgps.load(cox.save(tmp_path / "fit", times=[time]))
    pd.testing.assert_frame_equal(saved.predict(3, times=time), cox.predict(3, times=time))


def test_subgroups_for_a_test_of_parallel_curves():
    data = confounded().assign(sex=NOISE[1] > 0)
    data["y"] += data.sex * data.t
    by = said("such as by='(.*?)'", fit(data, **UNCHECKED).test, "parallel")[1]
    assert fit(data, by=by, **UNCHECKED).test("parallel").pvalue < 1e-6


COX = {"outcome": "Surv(time, died) ~ t", "method": "naive"}


def test_a_later_start_where_few_had_entered():
    data = DATA.assign(entry=np.where((DATA.time > 1) & (DATA.index > 5), 1.0, 0), event=DATA.died)
    data = data[(data.entry > 0) | (data.index <= 5) | (data.index % 40 == 0)]
    with quietly():
        early = fit(data, **COX | {"outcome": "Surv(entry, time, died) ~ t"})
        left, subset = said(
            r"as in (Surv.*) with subset='(.*?)'", early.predict, 3, times=3
        ).groups()
        later = fit(
            data, f"{left} ~ t".replace("50", "1"), method="naive", subset=subset.replace("50", "1")
        )
        survivors = fit(data.query("time > 1").eval("time = time - 1"), **COX)
    assert_allclose(later.predict(3, times=3).estimate, survivors.predict(3, times=2).estimate)


def test_rows_that_leave_before_they_enter_left_out():
    data = DATA.assign(entry=np.where(DATA.index < 5, DATA.time, 0))
    options = COX | {"outcome": "Surv(entry, time, died) ~ t"}
    said("not after the entry.*subset=", fit, data, **options)
    with quietly():
        assert_allclose(
            fit(data, subset="time > entry", **options).params, fit(DATA[5:], **COX).params
        )


def test_blank_events_filled_in():
    data = DATA.assign(died=DATA.died.where(DATA.died == 1))
    said("fill it in with 0", fit, data, **COX)
    with quietly():
        assert_allclose(fit(data.fillna({"died": 0}), **COX).params, fit(DATA, **COX).params)


def test_the_scales_and_formulas_that_are_offered_for_a_ratio():
    line = fit(DATA, method="naive")
    means = line.predict([4, 3]).estimate.to_numpy()
    said("Use scale='ratio' or 'difference'", line.contrast, 4, 3, scale="odds_ratio")
    assert_allclose(line.contrast(4, 3, scale="ratio").estimate, means[0] / means[1])
    said(r"write 'Surv\(time, event\) ~ ...' and no family", fit, DATA, family="cox")
    formula = said("as with '(.*?)'", line.contrast, 4, 3, scale="hazard_ratio")[1]
    with quietly():
        cox = fit(DATA.assign(event=DATA.died), formula, method="balanced", **UNCHECKED)
    (found,) = cox.contrast(3.5, 2.5, scale="hazard_ratio").itertuples()
    assert found.lower < np.exp(0.4) < found.upper


def test_differences_where_the_dose_separates_the_outcome():
    data = DATA.assign(y=1.0 * (DATA.t > 3))
    said("use family='gaussian'", fit, data, method="naive", family="binomial")
    found = fit(data, method="naive", family="gaussian")
    assert_allclose(found.params, np.polyfit(data.t, data.y, 1)[::-1])


def test_a_balanced_line_for_few_rows():
    said("a line with method='balanced'", fit, DATA[:25], "y ~ s(t)")
    with quietly():
        assert_slope_of_two(fit(DATA[:25], exposure="t ~ a + b", method="balanced"), 1, 5)


def test_a_contrast_across_a_jump():
    result = fit(DATA.assign(y=DATA.y + 3 * (DATA.t > 3)), "y ~ t + I(t > 3)", method="naive")
    said(r"contrast\(\) for the change across it", result.slope, 3)
    assert_allclose(result.contrast(3 + 1e-9, 3).estimate, result.params.iloc[2], 1e-6)


def test_no_outcome_learner_where_overlap_is_poor():
    from sklearn.linear_model import LinearRegression

    data = dosed(DATA.t + 3 * DATA.a)
    said("Leave that learner out", fit, data, learners=LinearRegression(), **SMOOTH)
    with quietly():
        assert_slope_of_two(fit(data, **SMOOTH))


def test_strata_where_balancing_would_run_for_minutes():
    data = confounded(n=3000).assign(g=np.arange(3000) % 400)
    options = {"exposure": "t ~ a + b + C(g)", "method": "balanced", "moments": 4}
    said("run for minutes. Use method='stratified'", fit, data, **options | UNCHECKED)
    with quietly():
        assert_slope_of_two(
            fit(data, exposure=options["exposure"], method="stratified", **UNCHECKED)
        )


def test_a_smaller_shift_where_few_have_the_new_dose():
    result = fit(DATA, **SMOOTH)
    said("hardly anyone like them.*smaller change", result.shift, 3)
    (found,) = result.shift(0.2).itertuples()
    assert abs(found.estimate - 0.4) < 3 * found.se


def test_the_learners_that_are_offered():
    from sklearn.ensemble import RandomForestRegressor
    from sklearn.linear_model import RidgeCV

    said("'outcome': RandomForestRegressor", fit, DATA, learners="forest", **SMOOTH)
    learners = {"outcome": RandomForestRegressor(30), "exposure": RidgeCV()}
    with quietly():
        assert_slope_of_two(fit(DATA, learners=learners, **SMOOTH))


def offered_range(advice, data, options):
    ends = said(advice + r".*common_support=\((.*?), (.*?)\)", fit, data, **options).groups()
    return tuple(map(float, ends))


def test_common_support_for_an_outcome_learner():
    from sklearn.linear_model import LinearRegression

    data, options = dosed(DATA.t + 1.8 * DATA.a), SMOOTH | {"learners": LinearRegression()}
    middle = offered_range("correct the outcome learner", data, options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_slope_of_two(fit(data, common_support=middle, **options), 2, 4)
    assert not any("Overlap is too poor" in str(each.message) for each in caught)


def test_common_support_or_a_shift_where_the_surface_misses(monkeypatch):
    """The surface is kept from the one term that it needs, which the dose's model finds."""
    terms = "jaxgps._nuisance.surface_terms."
    monkeypatch.setattr(terms + "standing_terms", lambda _: [])
    monkeypatch.setattr(terms + "mars_terms", lambda *_: [])
    data = confounded(n=3000)
    t, noise = (
        data.t + 2 * np.abs(data.a) + data.a - 1.6,
        np.random.default_rng(0).normal(size=3000),
    )
    data = data.assign(t=t, y=2 * t + np.abs(data.a) + noise)
    middle = offered_range("misses the curve", data, SMOOTH)
    with quietly():
        assert_slope_of_two(fit(data, common_support=middle, **SMOOTH))
        (found,) = fit(data, **SMOOTH).shift(0.3).itertuples()
    assert abs(found.estimate - 0.6) < 3 * found.se < 0.1


def test_the_flexible_method_where_the_check_cannot_be_made(monkeypatch):
    """The dose tells perfectly the yes or no that stands for the categories in the check."""
    monkeypatch.setattr(
        "jaxgps._outcomes.categories.outcome.Categorical.dichotomized",
        lambda self, study: 1.0 * (study.dose > 3),
    )
    options = {"outcome": "grade ~ t", "family": "ordinal"}
    said(
        "could not be made. Compare with method='flexible'", fit, DATA, method="balanced", **options
    )
    found = fit(DATA, method="flexible", **options).predict(3).iloc[0]
    assert abs(found.estimate - special.expit(-1 - 0.5 * DATA.a).mean()) < 3 * found.se


def test_the_built_in_surface_where_a_learner_disagrees():
    from sklearn.linear_model import LinearRegression

    data = confounded(n=3000)
    t, noise = data.t + 0.4 * data.a**2, np.random.default_rng(0).normal(size=3000)
    data = data.assign(t=t, y=2 * t + data.a**2 + noise)
    learners = dict.fromkeys(["outcome", "exposure"], LinearRegression())
    formula = said("Compare with '(.*?)' and no learners", fit, data, learners=learners, **SMOOTH)[
        1
    ]
    assert_slope_of_two(fit(data, formula))


@pytest.mark.parametrize("option", ["weights", "score"])
def test_survey_weights_given_in_the_wrong_place(option):
    method = {"weights": "weighted", "score": "stratified"}[option]
    data = dosed(DATA.t + 0.3 * DATA.a)
    said(f"sample_weights=.*eave {option}= out", fit, data, method=method, **{option: "s"})
    with quietly():
        assert_slope_of_two(fit(data, method=method, sample_weights="s"))


def test_a_bootstrap_for_percentiles_and_a_difference_for_negative_means():
    line = fit(DATA.assign(y=DATA.y - 9), **UNCHECKED)
    said("variance='bootstrap'", line.predict, 3, interval="percentile")
    (found,) = fit(DATA, variance="bootstrap").contrast(4, 3, interval="percentile").itertuples()
    assert found.lower < 2 < found.upper
    said("positive means.*scale='difference'", line.contrast, 4, 3, scale="ratio")
    assert_slope_of_two(line)


def test_a_factor_where_a_change_leaves_the_formulas_domain():
    with quietly():
        result = fit(DATA, "y ~ s(log(dose))", "dose ~ a + b + c")
    said("not defined.*factor= in place of delta", result.shift, -2)
    (found,) = result.shift(factor=1.1).itertuples()
    assert abs(found.estimate - 6 * np.log(1.1)) < 3 * found.se


def test_the_variances_that_are_offered():
    options = {"method": "naive", "exposure": "t ~ 1", "cluster": "site"}
    offered = said("cannot be used with.*Choose from (.*)", fit, DATA, variance="model", **options)[
        1
    ]
    expected = fit(DATA, **options).bse
    for variance in re.findall("'(.*?)'", offered):
        assert_allclose(fit(DATA, variance=variance, **options).bse, expected, 0.15)


def test_what_is_offered_in_place_of_a_pure_flexible_fit():
    z, t, y = DATA[["a", "b", "c"]].to_numpy(), DATA.t.to_numpy(), DATA.y.to_numpy()
    with jax.enable_x64(True):
        estimate = functools.partial(jaxgps.core.estimate, z, t, y)
        method = said("here method='(.*?)' with a spline", estimate, method="flexible")[1]
        found = estimate(x=np.column_stack([t, np.maximum(t - 3, 0) ** 3]), method=method)
        assert abs(found.params[1] - 2) < 3 * found.covariance[1, 1] ** 0.5

        said("vmap over weights that count", estimate, variance="bootstrap")
        counts = np.random.default_rng(0).multinomial(500, np.full(500, 1 / 500), 200)
        slopes = jax.vmap(lambda w: estimate(weights=w, method="weighted").params[1])(counts)
        assert_allclose(slopes.std(), estimate(method="weighted").covariance[1, 1] ** 0.5, 0.2)

        said("functools.partial", jax.jit(lambda q: estimate(method="weighted", trim=q)), 0.9)
        trimmed = jax.jit(functools.partial(estimate, method="weighted", trim=0.9))().params
        assert_allclose(trimmed, fit(DATA, method="weighted", trim=0.9, **UNCHECKED).params)
