"""`s(t)` on curves with jumps, kinks and narrow features, against known truths."""

import pickle

import curves
import numpy as np
import pandas as pd
import pytest
import sharp_designs
from numpy.testing import assert_allclose
from samples import quietly, said
from scipy.special import expit

import jaxgps

DOSES = np.array([-1.5, -0.5, 0.1, 0.6, 1.5])  # on both sides of the jump at 0.35
EVERYONE = np.random.default_rng(1).normal(size=(20_000, 1))


def people(seed=0, n=2000):
    rng = np.random.default_rng(seed)
    a, b, u, e = rng.normal(size=(4, n))
    t = 0.5 * a + u
    pull = 2.0 * (t > 0.35) + 0.5 * a - 1
    time, end = rng.exponential(np.exp(-pull)), rng.exponential(4 * np.exp(-0.3 * a))
    columns = {
        "y": pull + e,
        "event": 1 * (rng.logistic(size=n) < pull),
        "count": rng.poisson(np.exp(pull)),
        "cost": rng.gamma(2, np.exp(pull) / 2),
        "kind": np.where(rng.logistic(size=n) < pull, "c", rng.choice(["a", "b"], n)),
        "time": np.minimum(time, end),
        "died": time < end,
        "site": rng.integers(60, size=n),
        "s": rng.uniform(0.5, 2, n),
        "g": rng.integers(2, size=n),
    }
    return pd.DataFrame({"a": a, "b": b, "t": t, "e": e} | columns)


DATA = people()


def fit(data=DATA, outcome="y ~ s(t)", **options):
    with quietly():
        return jaxgps.fit(data, outcome, "t ~ a + b", **options)


JUMP = fit()


def assert_follows(table, mean=lambda pull: pull):
    truth = mean(2.0 * (DOSES > 0.35) + 0.5 * EVERYONE - 1).mean(0)
    assert ((table.lower <= truth) & (truth <= table.upper)).all()
    assert (table.upper - table.lower).to_numpy()[2:4].max() < 0.7 * np.ptp(truth)


@pytest.mark.parametrize(
    ("outcome", "options", "mean"),
    [
        ("y", {}, lambda pull: pull),
        ("event", {"family": "binomial"}, expit),
        ("count", {"family": "poisson"}, np.exp),
        ("cost", {"family": "gamma"}, np.exp),
        ("y", {"cluster": "site", "sample_weights": "s"}, lambda pull: pull),
        ("y", {"variance": "bootstrap", "replicates": 200}, lambda pull: pull),
        ("y", {"variance": "full_bootstrap", "replicates": 30}, lambda pull: pull),
    ],
)
def test_a_jump_is_followed_and_placed(outcome, options, mean):
    result = fit(outcome=f"{outcome} ~ s(t)", **options)
    assert_follows(result.predict(DOSES, simultaneous=True, alpha=0.01), mean)
    (found,) = result.breakpoints.itertuples()
    assert (
        found.kind == "jump" and abs(found.dose - 0.35) < 0.06 and found.upper - found.lower < 0.2
    )


def test_risks_by_each_time_have_their_own_jump():
    result = fit(outcome="Surv(time, died) ~ s(t)")
    for time in (0.3, 1):
        table = result.predict(DOSES, times=time, simultaneous=True, alpha=0.01)
        assert_follows(table, lambda pull, time=time: 1 - np.exp(-time * np.exp(pull)))
    assert result.breakpoints.kind.tolist() == ["jump"]


def test_categories_jump_and_still_add_up():
    result = fit(outcome="kind ~ s(t)", family="multinomial")
    table = result.predict(DOSES, simultaneous=True, alpha=0.01)
    assert_follows(table.xs("c", level="category"), expit)
    assert_allclose(table.estimate.groupby(level="t").sum(), 1)
    assert "c" in result.breakpoints.category.tolist() and "of 'c' jumps" in result.summary()


def test_a_learners_curve_jumps():
    from sklearn.ensemble import HistGradientBoostingRegressor

    result = fit(learners={"outcome": HistGradientBoostingRegressor(max_iter=40)})
    assert_follows(result.predict(DOSES, simultaneous=True, alpha=0.01))


def test_imputations_and_subgroups_each_find_their_own_terms():
    rng = np.random.default_rng(2)
    copies = [
        DATA.assign(t=DATA.t + (DATA.index % 10 == 0) * rng.normal(0, 0.02, 2000)) for _ in range(3)
    ]
    pooled = fit(copies)
    assert_follows(pooled.predict(DOSES, simultaneous=True, alpha=0.01))
    assert len(pooled.breakpoints) == 1 and pooled.breakpoints.upper.item() < 0.45

    groups = fit(DATA.assign(y=DATA.y - 2 * DATA.g * (DATA.t > 0.35)), by="g", cluster="site")
    assert groups.breakpoints.index.get_level_values("g").tolist() == [0]
    gap, truth = groups.between(0, 1, DOSES, alpha=0.01), 2 * (DOSES > 0.35)
    assert ((gap.lower < truth) & (truth < gap.upper)).all()
    assert groups.test("parallel").pvalue < 1e-10 and fit(by="g").test("parallel").pvalue > 0.01


def test_the_interval_spans_the_jump_where_its_side_is_unknown():
    at, beside = JUMP.predict([JUMP.breakpoints.dose.item(), 1]).itertuples()
    assert at.lower < -0.8 and at.upper > 0.8 and at.upper - at.lower < 2.5
    assert beside.upper - beside.lower < 0.3


def test_contrasts_slopes_and_shifts_follow():
    (found,) = JUMP.breakpoints.itertuples()
    advice = r"jumps near.*contrast\((.*?), (.*?)\)"
    across = JUMP.contrast(*map(float, said(advice, JUMP.slope, found.dose).groups())).iloc[0]
    assert abs(across.estimate - 2) < 0.3 and across.lower < 2 < across.upper
    slopes = JUMP.slope(DOSES)
    assert (abs(slopes.estimate) < 3 * slopes.se).all() and slopes.se.max() < 1
    shift, truth = JUMP.shift(0.3).iloc[0], 2 * DATA.t.between(0.05, 0.35).mean()
    assert abs(shift.estimate - truth) < 3 * shift.se < 0.1
    assert_allclose(JUMP.contrast(0.6, 0.1).estimate, np.diff(JUMP.predict([0.1, 0.6]).estimate))


def test_a_kink_is_reported_and_is_the_minimum():
    result = fit(DATA.assign(y=2 * abs(DATA.t - 0.4) + DATA.a + DATA.e / 2))
    (found,), least = result.breakpoints.itertuples(), result.minimum().iloc[0]
    assert found.kind == "kink" and "has a kink" in result.summary()
    assert found.lower < 0.4 < found.upper and least.lower < 0.4 < least.upper < least.lower + 0.2
    assert_allclose(result.slope([-0.5, 1.2]).estimate, [-2, 2], atol=0.2)


def test_the_tests_see_a_bump_that_smooth_terms_would_miss():
    narrow = np.exp(-(((DATA.t - 0.1) / 0.05) ** 2)) - np.exp(-(((DATA.t - 0.3) / 0.05) ** 2))
    result = fit(DATA.assign(y=1.5 * narrow + DATA.a + DATA.e))
    assert max(result.test(each).pvalue for each in ("flat", "linear")) < 1e-8


def test_the_resolution_grows_with_the_rows():
    found = fit(people(n=50_000)).breakpoints.iloc[0]
    assert found.lower < 0.35 < found.upper < found.lower + 0.003


def test_units_signs_and_order_change_nothing():
    other = fit(DATA.assign(t=5 + 10 * DATA.t, y=-3 * DATA.y)[::-1])
    found, expected = other.predict(5 + 10 * DOSES), JUMP.predict(DOSES)
    assert_allclose(found[["estimate", "lower"]], -3 * expected[["estimate", "upper"]], atol=1e-4)
    assert_allclose(other.breakpoints.dose, 5 + 10 * JUMP.breakpoints.dose)


def test_a_jump_is_placed_in_doses_whatever_the_spline_is_of():
    with quietly():
        result = jaxgps.fit(DATA.assign(d=np.exp(DATA.t)), "y ~ s(log(d))", "d ~ a + b")
    assert_allclose(np.log(result.breakpoints.dose), 0.35, atol=0.02)


def test_stored_results_keep_their_features(tmp_path):
    doses = np.append(DOSES, JUMP.breakpoints.dose)
    for copy in (jaxgps.load(JUMP.save(tmp_path / "fit")), pickle.loads(pickle.dumps(JUMP))):
        assert_allclose(*(v.predict(doses, simultaneous=True) for v in (copy, JUMP)), 1e-6, 1e-6)
        pd.testing.assert_frame_equal(copy.breakpoints, JUMP.breakpoints)
        assert copy.summary() == JUMP.summary()


def test_wild_outcomes_are_no_feature():
    wild = np.random.default_rng(0).standard_t(2, (10, 2000))
    for noise in wild:
        table = fit(DATA.assign(y=DATA.t + DATA.a + noise)).predict(
            grid := np.linspace(-1.5, 1.5, 200)
        )
        assert abs(table.estimate - grid).max() < 0.6


@pytest.mark.parametrize("name", ["jump", "bump", "window", "small"])
def test_intervals_and_bands_cover(name):
    rows = curves.with_jaxgps(*sharp_designs.SHARP[name][:2], 20)
    assert rows.covered.mean() > 0.9 and rows.held.mean() >= 0.8


def test_smooth_curves_seldom_report_a_breakpoint():
    found = [fit((d := people(seed, 500)).assign(y=np.sin(d.t) + d.a + d.e)) for seed in range(30)]
    assert sum("jump" in each.summary() or "kink" in each.summary() for each in found) <= 1
    assert found[0].breakpoints.columns.tolist() == [
        "kind",
        "dose",
        "lower",
        "upper",
        "probability",
    ]


def test_beyond_a_top_code_its_jump_does_not_go_on():
    cap = DATA.t.quantile(0.85)
    result = fit(DATA.assign(t=DATA.t.clip(upper=cap), y=DATA.t + DATA.a + 0.3 * DATA.e))
    with quietly():
        shift, beyond = result.shift(0.1).iloc[0], result.contrast(cap + 0.1, cap).iloc[0]
    assert_allclose([shift.estimate, beyond.estimate], 0.1, atol=0.04)


def test_the_advice_on_a_jump_keeps_its_digits():
    years = fit(DATA.assign(t=DATA.t + 2005))
    ends = said(r"contrast\((.*?), (.*?)\)", years.slope, years.breakpoints.dose.item()).groups()
    assert_allclose(years.contrast(*map(float, ends)).estimate, 2, atol=0.3)


def test_a_handful_of_events_is_too_few_for_a_test():
    data = DATA.assign(event=1 * (DATA.index < 4))
    advice = "about 4 events.*write '(.*?)'"
    formula = said(advice, fit(data, "event ~ s(t)", family="binomial").test, "flat")[1]
    assert fit(data, formula, family="binomial").test("flat").pvalue > 0.01


@pytest.mark.parametrize("covariates", ["sex + age", "sex + age + wt71"])
def test_heaped_doses_do_not_collect_shapes_between_the_heaps(covariates):
    from causaldata import nhefs

    data = nhefs.load_pandas().data.query("smokeintensity >= 20")
    fit = jaxgps.fit(data, "wt82_71 ~ s(smkintensity82_71)", f"smkintensity82_71 ~ {covariates}")
    (scenarios,) = fit._record.analyses[0].scenarios
    assert scenarios.chances[scenarios.scenario].sum() < 1


@pytest.mark.parametrize(
    ("outcome", "family"), [("y", "gaussian"), ("event", "binomial"), ("kind", "multinomial")]
)
def test_terms_from_a_subsample_follow_a_jump_as_well(monkeypatch, outcome, family):
    data, formula = people(n=6000), f"{outcome} ~ s(t)"
    expected = fit(data, formula, family=family).predict(DOSES[1:4])
    monkeypatch.setattr("jaxgps._nuisance.penalized.selection._SUBSAMPLE", (2000, 2000))
    found = fit(data, formula, family=family)
    assert found.breakpoints.dose.between(0.3, 0.4).any()
    found = found.predict(DOSES[1:4])
    assert (abs(found.estimate - expected.estimate) < expected.se).all()
    assert_allclose(found.se, expected.se, rtol=0.25)
