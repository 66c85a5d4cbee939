"""Messages about times to an event and categories that suggest code are followed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import fit, quietly, said, with_outcomes
from scipy.special import expit

DATA = with_outcomes(n=2000)
NOISE = np.random.default_rng(3).normal(size=(2, 2000))
NAIVE = {"method": "naive", "check": False}


def assert_true_risk(result, time):
    """At the dose 3."""
    truth = np.mean(1 - np.exp(-time / 4 * np.exp(0.5 * DATA.a)))
    with quietly():
        found = result.predict(3, times=time).iloc[0]
    assert abs(found.estimate - truth) < 3 * found.se + 0.01 < 0.13


def ended(end):
    return DATA.assign(end=end, time=DATA.time.clip(upper=end), died=DATA.died * (DATA.time <= end))


def test_a_smooth_curve_or_an_earlier_time_where_a_stratum_has_nobody_at_risk():
    """Most of those at high risk, who also have high doses, are censored early."""
    data = ended(np.where((DATA.a > 0.3) & (NOISE[0] < 1.3), 0.5, 20))
    with quietly():
        strata = fit(data, "Surv(time, died) ~ t", "t ~ a", strata=200, check=False)
    advice = "nobody at risk.*earlier time, or write '(.*?)' and leave method out"
    formula = said(advice, strata.predict, 3, times=4)[1]
    assert_true_risk(strata, 0.4)
    with quietly():
        assert_true_risk(fit(data, formula, "t ~ a"), 4)


def test_one_baseline_hazard_where_a_stratum_has_not_entered():
    data = DATA.assign(entry=np.where(NOISE[0] < 0, 2.0, 0)).query("time > entry")
    options = {"outcome": "Surv(entry, time, died) ~ t", "exposure": "t ~ entry", "check": False}
    with quietly():
        said("nobody at risk.*method='balanced'", fit(data, **options).predict, 3, times=4)
        assert_true_risk(fit(data, method="balanced", **options), 4)


def test_a_smooth_curve_where_censoring_follows_the_risk():
    data = ended(np.random.default_rng(0).exponential(4 * np.exp(-1.5 * DATA.a)))
    cox = {"outcome": "Surv(time, died) ~ t", "method": "balanced"}
    formula = said("Censoring goes with.*Write '(.*?)', and leave", fit, data, **cox)[1]
    with quietly():
        assert_true_risk(fit(data, formula), 2)


def test_both_formulas_that_are_offered_for_delayed_entry():
    """The hazard is constant, so the risk from entry is the risk from zero."""
    data = DATA.assign(entry=np.abs(NOISE[0])).query("time > entry")
    advice = "Cox's model, as in '(.*?)'; or write '(.*?)', with the time of entry among"
    cox, smooth = said(advice, fit, data, "Surv(entry, time, died) ~ s(t)").groups()
    with quietly():
        assert_true_risk(fit(data, cox), 3)
        assert_true_risk(fit(data, smooth, "t ~ a + b + c + entry"), 2)


WHOLE = DATA[:500].assign(person=np.arange(500), start=0.0)
EARLY = WHOLE.assign(time=WHOLE.time.clip(upper=2), died=WHOLE.died * (WHOLE.time <= 2))
LATE = WHOLE.query("time > 2").assign(start=2.0)
ROWS = {"outcome": "Surv(start, time, died) ~ t", "id": "person"} | NAIVE


@pytest.mark.parametrize(
    ("advice", "faulty", "mended", "meant"),
    [
        ("overlap.*Remove the copies", [EARLY, LATE, LATE[:3]], [EARLY, LATE], WHOLE),
        ("Drop the rows after the first gap", [EARLY, LATE.eval("start = 2.05")], [EARLY], EARLY),
        (
            "drop the rows after it",
            [WHOLE, WHOLE.eval("start = time").eval("time = 99")],
            [WHOLE],
            WHOLE,
        ),
        ("first dose, give it to all", [EARLY, LATE.eval("t = t + 1")], [EARLY, LATE], WHOLE),
    ],
)
def test_a_persons_rows_mended_as_advised(advice, faulty, mended, meant):
    said(advice, fit, pd.concat(faulty), **ROWS)
    with quietly():
        expected = fit(meant, "Surv(time, died) ~ t", **NAIVE)
        assert_allclose(fit(pd.concat(mended), **ROWS).to_frame(), expected.to_frame())


@pytest.mark.parametrize("outcome", ["y ~ t", "Surv(time, died) ~ t"])
def test_clusters_for_rows_that_only_belong_together(outcome):
    """A copy of each row adds nothing."""
    twice, options = (
        pd.concat([WHOLE, WHOLE]),
        NAIVE | {"variance": "sandwich", "ties": "breslow" if "Surv" in outcome else None},
    )
    said("cluster=", fit, twice, outcome, id="person")
    with quietly():
        found, expected = (
            fit(twice, outcome, cluster="person", **options),
            fit(WHOLE, outcome, **options),
        )
    assert_allclose(found.params, expected.params)
    assert_allclose(found.bse, expected.bse, 0.03)


def test_a_curve_for_each_category_where_the_odds_are_not_proportional():
    spread = np.exp((DATA.t - 3) / 2)
    data = DATA.assign(
        grade=np.digitize(np.random.default_rng(0).logistic(size=2000) * spread, [-1, 1])
    )
    options = {"family": "ordinal"}
    advice = "not proportional.*Write '(.*?)' and leave method out"
    formula = said(advice, fit, data, "grade ~ t", method="balanced", **options)[1]
    found = fit(data, formula, **options).predict([2, 4]).xs(0, level="category")
    assert (abs(found.estimate - expit(-np.exp([0.5, -0.5]))) < 3 * found.se).all()


def test_the_logit_where_another_link_leaves_the_bounds():
    options = {"outcome": "event ~ t", "family": "binomial", "method": "balanced", "check": False}
    said("outside 0 to 1.*Leave link out", fit(DATA, link="identity", **options).predict, 12)
    with quietly():
        found = fit(DATA, **options).predict(12).iloc[0]
    assert found.lower < expit(3.6 + 0.5 * DATA.a).mean() < found.upper < 1
