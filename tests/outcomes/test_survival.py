"""Times to an event, against R's survival package, refitting, and a known truth."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import fit, nhefs, quietly, with_outcomes

import jaxgps
from jaxgps._outcomes.outcome import Target
from jaxgps._outcomes.survival.censoring import Censored

R = json.loads((Path(__file__).parents[1] / "reference" / "r_outcomes.json").read_text())
COX, LATE = "Surv(time, died) ~ t", "Surv(entry, time, died) ~ t"
DATA = with_outcomes()
SANDWICH = {"method": "weighted", "variance": "sandwich", "check": False}


def assert_like_r(found, expected, units=500):
    np.testing.assert_allclose(found.params, expected["params"], rtol=1e-7)
    np.testing.assert_allclose(found.bse * (1 - 1 / units) ** 0.5, expected["bse"], rtol=1e-7)


@pytest.mark.parametrize(
    ("case", "outcome", "options"),
    [
        ("efron", COX, {}),
        ("breslow", COX, {"ties": "breslow"}),
        ("entry", LATE, {}),
    ],
)
def test_weighted_cox_and_its_risks_match_r(case, outcome, options):
    found = fit(DATA, outcome, **SANDWICH, **options)
    assert_like_r(found, R[case])
    risks = found.predict([2, 4], times=[1, 5])
    assert risks.index.names == ["t", "time"]
    np.testing.assert_allclose(risks["estimate"], np.ravel(R[case]["risks"], "F"), rtol=1e-7)
    alive = found.predict([2, 4], times=[1, 5], measure="survival")
    np.testing.assert_allclose(alive["lower"], 1 - risks["upper"])
    ratio = found.contrast(4, 2).iloc[0]
    np.testing.assert_allclose(ratio[["lower", "upper"]], np.exp(2 * found.conf_int().iloc[0]))
    gap = found.contrast(4, 2, times=5)["estimate"].item()
    assert gap == pytest.approx(np.diff(R[case]["risks"][1]).item())


def test_restricted_means_and_clusters_match_r():
    found = fit(DATA, COX, **SANDWICH)
    means = found.predict([2, 4], times=5, measure="restricted_mean")
    np.testing.assert_allclose(means["estimate"], R["efron"]["means"], rtol=2e-4)
    design = {"weights": found.weights, "sample_weights": "s", "cluster": "site"}
    with quietly():
        assert_like_r(fit(DATA, f"{COX} + I(t**2)", **SANDWICH, **design), R["clusters"], 50)


@pytest.mark.parametrize(("case", "outcome"), [("strata", COX), ("strata_entry", LATE)])
def test_a_baseline_for_each_stratum_matches_r(case, outcome):
    found = fit(DATA, outcome, strata=5, variance="pooled_linearized", check=False)
    assert_like_r(found, R[case])


def test_a_risks_variance_allows_for_the_weights():
    """The influence of a few rows, by refitting under other sampling weights."""
    options = {"method": "weighted", "check": False}

    def risk(weights):
        return fit(DATA, COX, sample_weights=weights, **options).predict(4, times=3)

    plain = fit(DATA, COX, **options)
    assert jaxgps.check_influence(plain.influence, plain).ok
    assert not jaxgps.check_influence(fit(DATA, COX, **SANDWICH).influence, plain).ok
    ((curve,),) = plain._record.curves([Target(time=3.0)], [lambda influence, _: influence.T])
    influence = curve.means(np.array([[4.0]])).root.ravel()
    assert plain.predict(4, times=3)["se"].item() == pytest.approx(influence.std(ddof=1) / 500**0.5)
    for row in (0, 7, int(np.abs(influence).argmax())):
        step = 1e-4 * (np.arange(500) == row)
        change = (risk(1 + step) - risk(1 - step))["estimate"].item()
        assert change / 2e-4 * 500 == pytest.approx(influence[row], rel=2e-4)


@pytest.mark.parametrize("method", ["stratified", "balanced"])
def test_the_default_removes_confounding(method):
    found = fit(with_outcomes(1, 2000), COX, method=method)
    a = np.random.default_rng(0).normal(size=100_000)
    truth = [np.mean(1 - np.exp(-3 / 4 * np.exp(0.4 * (t - 3) + 0.5 * a))) for t in (2, 4)]
    risks = found.predict([2, 4], times=3)
    assert (abs(risks["estimate"] - truth) < 2.5 * risks["se"]).all() and risks["se"].max() < 0.02
    again = pickle.loads(pickle.dumps(found))
    pd.testing.assert_frame_equal(again.predict([2, 4], times=3), risks)
    assert "Hazard ratios" in found.summary() and "Events" in found.summary()


@pytest.mark.parametrize("method", ["stratified", "weighted"])
def test_the_bootstrap_agrees_with_the_closed_form(method):
    data, options = with_outcomes(2, 1000), {"method": method, "check": False}
    plain, resampled = (
        fit(data, COX, **options),
        fit(data, COX, variance="bootstrap", replicates=400, **options),
    )
    np.testing.assert_allclose(resampled.bse, plain.bse, rtol=0.15)
    for measure in ("risk", "restricted_mean"):
        pair = (each.predict([2, 4], times=4, measure=measure) for each in (resampled, plain))
        np.testing.assert_allclose(*(each[["estimate", "se"]] for each in pair), rtol=0.15)


def crossing(n=2000):
    """The dose harms early and helps late. The frail are censored sooner."""
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, n))
    t = 0.3 * a + rng.normal(size=n)
    time = (rng.exponential(size=n) / np.exp(a)) ** np.exp(0.4 * np.tanh(t))
    censored = rng.exponential(2 / np.exp(0.9 * a))
    return pd.DataFrame(
        {
            "a": a,
            "b": b,
            "c": c,
            "t": t,
            "time": np.minimum(time, censored),
            "died": time < censored,
        }
    )


def test_cox_warns_where_the_smooth_curve_is_right():
    with pytest.warns(jaxgps.JaxgpsWarning) as said:
        fit(crossing(), COX)
    assert any("not proportional" in str(each.message) for each in said)
    a = np.random.default_rng(1).normal(size=100_000)
    with quietly():
        risks = fit(crossing(), "Surv(time, died) ~ s(t)").predict([-1, 1], times=[0.1, 1])
    truth = [
        np.mean(1 - np.exp(-np.exp(a) * u ** np.exp(-0.4 * np.tanh(t)))) for t, u in risks.index
    ]
    assert (abs(risks["estimate"] - truth) < 2.5 * risks["se"]).all() and risks["se"].max() < 0.04


def test_informative_censoring_is_warned_of():
    with pytest.warns(jaxgps.JaxgpsWarning) as said:
        fit(crossing(), COX, method="balanced")
    assert any("Censoring goes with" in str(each.message) for each in said)


@given(st.integers(0, 1000), st.floats(0.3, 3))
def test_completed_outcomes_are_the_outcomes_or_average_to_kaplan_and_meier(seed, horizon):
    from statsmodels.duration.survfunc import SurvfuncRight

    rng, ones = np.random.default_rng(seed), np.ones(80)
    time, relative = np.ceil(rng.exponential(2, 80) * 4) / 4, rng.uniform(0.5, 2, 80)
    complete = Censored(time, ones, ones, horizon)
    np.testing.assert_allclose(complete.survival(relative, ones, False), time > horizon, atol=1e-9)
    np.testing.assert_allclose(complete.survival(relative, ones, True), np.minimum(time, horizon))
    curve = SurvfuncRight(time, event := 1.0 * (rng.random(80) < 0.7))
    expected = np.append(1, curve.surv_prob)[np.searchsorted(curve.surv_times, horizon, "right")]
    assert Censored(time, event, ones, horizon).survival(ones, ones, False).mean() == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("Surv(time - 1, died) ~ t", {}, "negative in"),
        ("Surv(time, 0 * died) ~ t", {}, "no events"),
        ("Surv(time, status) ~ t", {}, r"Surv\(time, status == 2\)"),
        ("Surv(time, kind) ~ t", {}, r"kind == 'foot'"),
        ("Surv(time) ~ t", {}, r"Write Surv\(time, event\)"),
        ("Surv(time, entry, died) ~ t", {}, "not after the entry"),
        (COX, {"family": "binomial"}, "Leave family out"),
        (COX, {"offset": "s"}, "offset"),
        (COX, {"method": "adjusted"}, "'stratified', 'balanced' or 'weighted'"),
        (COX, {"method": "naive", "variance": "model"}, "full likelihood"),
        (COX, {"exposure": "t ~ a + died"}, "outcome 'died' is among"),
        ("Surv(entry, time, died) ~ s(t)", {}, r"Surv\(time - entry, died\) ~ s\(t\)"),
        ("y ~ t", {"ties": "efron"}, "ties applies"),
    ],
)
def test_bad_input(outcome, options, message):
    with pytest.raises(jaxgps.InputError, match=message):
        fit(DATA.assign(status=DATA.died + 1), outcome, **options)


def test_times_are_checked():
    found = fit(DATA.assign(status=DATA.died + 1), "Surv(time, event=status == 2) ~ t", **SANDWICH)
    assert_like_r(found, R["efron"])
    for times, message in (
        (None, "times="),
        (99, "beyond follow-up"),
        (-1, "negative"),
        ("a", "numbers"),
    ):
        with pytest.raises(jaxgps.InputError, match=message):
            found.predict(3, times=times)
    with pytest.raises(jaxgps.InputError, match="say by when"):
        found.contrast(4, 2, scale="difference")
    with pytest.warns(jaxgps.JaxgpsWarning, match="still followed"):
        found.predict(3, times=DATA.time.max())
    assert not found.predict(3, times=0).to_numpy().any()


def test_separation_is_an_error():
    with pytest.raises(jaxgps.EstimationError, match="Separation"):
        fit(DATA.assign(died=DATA.died * (DATA.t > 2)), "Surv(time, died) ~ I(t > 2)", **SANDWICH)


def test_deaths_in_nhefs_with_dropout_and_imputations():
    data = nhefs().eval("years = yrdth - 83 + modth / 12").fillna({"years": 10})
    formulas = "Surv(years, death) ~ wt71", "wt71 ~ age + sex + race"
    whole = jaxgps.fit(data, *formulas, method="balanced", check=False)
    pooled = jaxgps.fit([data, data], *formulas, method="balanced", check=False)
    np.testing.assert_allclose(
        *(each.predict(70, times=8)[["estimate", "se"]] for each in (whole, pooled))
    )
    gaps = data.assign(years=data.years.mask(np.arange(len(data)) % 4 == 0))
    with quietly():
        risk = jaxgps.fit(gaps, *formulas, dropout="age").predict(70, times=8).iloc[0]
    assert risk["lower"] < whole.predict(70, times=8)["estimate"].item() < risk["upper"]
