"""Several causes, against R's survival package, a single cause, refitting and a known truth."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import fit, quietly, said, with_causes

import jaxgps

R = json.loads((Path(__file__).parents[1] / "reference" / "r_causes.json").read_text())
COX, SMOOTH = "Surv(time, status) ~ t", "Surv(time, status) ~ s(t)"
DATA, BOTH = with_causes(), [("weighted", COX), ("flexible", SMOOTH)]


def causes(outcome=COX, data=DATA, **options):
    return fit(data, outcome, **{"censored": 0, "check": False} | options)


@pytest.mark.parametrize("method", R)
def test_hazard_ratios_incidences_and_time_lost_match_r(method):
    found, expected = causes(method=method, variance="sandwich", ties="breslow"), R[method]
    assert found.params.index.tolist() == ["1: t", "2: t"]
    assert_allclose(found.params, expected["params"], rtol=1e-7)
    assert_allclose(found.bse * (1 - 1 / len(DATA)) ** 0.5, expected["bse"], rtol=1e-7)
    risks = found.predict([2, 4], times=[1, 5])
    assert risks.index.names == ["t", "time", "cause"]
    assert_allclose(risks.estimate, np.swapaxes(expected["risks"], 0, 1).ravel(), rtol=1e-7)
    lost = found.predict([2, 4], times=5, measure="time_lost")
    assert_allclose(lost.estimate, np.ravel(expected["lost"]), rtol=1e-7)


@pytest.mark.parametrize(("method", "outcome"), [*BOTH, ("stratified", COX)])
def test_the_causes_and_survival_add_up(method, outcome):
    found = causes(outcome, method=method)
    risks, alive = (found.predict([2, 4], times=4, measure=v) for v in ("risk", "survival"))
    assert_allclose(risks.estimate.groupby("t").sum() + alive.estimate.to_numpy(), 1, 1e-9)
    assert ((risks.lower > 0) & (risks.upper < 1)).all()


@pytest.mark.parametrize(("method", "outcome"), BOTH)
def test_one_cause_gives_the_risk_of_a_single_event(method, outcome):
    data = DATA.assign(status=DATA.died)
    one, plain = (causes(outcome, data, method=method, censored=v) for v in (0, None))
    assert_allclose(one.predict([2, 4], times=3), plain.predict([2, 4], times=3), 1e-6)
    assert one.test("flat").statistic == pytest.approx(plain.test("flat").statistic, rel=1e-3)


def test_an_incidences_variance_is_the_spread_of_its_refits():
    closed = causes(method="weighted")
    resampled = causes(method="weighted", variance="bootstrap", replicates=400, progress=False)
    for measure in ("risk", "time_lost"):
        errors = (v.predict([2, 4], times=4, measure=measure).se for v in (closed, resampled))
        assert_allclose(*errors, rtol=0.12)


@pytest.mark.parametrize(("method", "outcome"), BOTH)
def test_causes_may_be_text_in_any_order(method, outcome):
    named = DATA.assign(status=DATA.status.map({0: "none", 1: "stroke", 2: "cancer"}))
    found = causes(outcome, named, method=method, censored="none").predict(3, times=4)
    assert found.index.get_level_values("cause").tolist() == ["cancer", "stroke"]
    assert_allclose(found[::-1], causes(outcome, method=method).predict(3, times=4), 1e-5)


def crowded_out(n, dose=None):
    """The dose raises both hazards, the second by so much that fewer live to have the first."""
    rng = np.random.default_rng(0)
    a, b, c, noise = rng.normal(size=(4, n))
    t = 0.5 * a + 0.3 * b + noise if dose is None else np.full(n, dose)
    hazards = np.exp([-2 + 0.2 * t + 0.5 * a, -1.8 + t + 0.4 * b])
    leaving = rng.exponential(12 / np.exp(0.6 * a)) if dose is None else np.full(n, np.inf)
    times = np.vstack([leaving, rng.exponential(1 / hazards)])
    columns = {"a": a, "b": b, "c": c, "t": t, "time": times.min(0), "status": times.argmin(0)}
    return pd.DataFrame(columns)


def test_the_smooth_curve_is_right_where_censoring_goes_with_a_covariate():
    found, doses = causes(SMOOTH, crowded_out(6000)), [-1, 0, 1.5]
    worlds = [crowded_out(400_000, dose) for dose in doses]
    truth = [((v.status == k) & (v.time <= 5)).mean() for v in worlds for k in (1, 2)]
    curve = found.predict(doses, times=5)
    assert (abs(curve.estimate - truth) < 2.5 * curve.se).all() and curve.se.max() < 0.025
    assert "raise the hazard of cause 1, and yet lower its risk" in " ".join(
        found.summary().split()
    )


@pytest.mark.parametrize(("method", "outcome"), BOTH)
def test_a_stored_result_answers_as_the_live_one(method, outcome, tmp_path):
    found = causes(outcome, method=method)
    saved = jaxgps.load(found.save(tmp_path / "causes.jaxgps", times=4))
    for stored in (saved, pickle.loads(pickle.dumps(found))):
        for measure in ("risk", "time_lost", "survival"):
            each = (v.predict([2, 4], times=4, measure=measure) for v in (stored, found))
            pd.testing.assert_frame_equal(*each, rtol=1e-4)
    page = found.report(tmp_path / "causes.html", times=4).read_text(encoding="utf-8")
    assert "umulative incidence" in page and "cannot be drawn" not in page


def test_a_status_of_three_values_asks_which_is_no_event():
    said(r"'status'.*censored=", causes, censored=None)


def test_other_causes_taken_for_censoring_are_said_to_be():
    alone = causes("Surv(time, status == 1) ~ t", censored=None, method="weighted")
    said("count as censoring.*world without it", alone.predict, 3, times=4)
    with quietly():
        risk = alone.predict(3, times=4).estimate.item()
    assert risk > causes(method="weighted").predict(3, times=4).estimate.iloc[0] + 0.03


@pytest.mark.parametrize(
    ("message", "outcome", "options"),
    [
        ("no value of 'status'", COX, {"censored": 9}),
        ("column of causes", "Surv(time, status == 1) ~ t", {}),
        ("Merge some", "Surv(time, site) ~ t", {}),
        ("applies to an outcome written as Surv", "y ~ t", {}),
    ],
)
def test_mistakes(message, outcome, options):
    with pytest.raises(jaxgps.InputError, match=message):
        causes(outcome, **options)
