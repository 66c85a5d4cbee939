"""Frequency weights and cbind() give the results of the rows written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import METHODS, assert_same, fit, with_causes

import jaxgps
from jaxgps._data import counts

DATA = with_causes(n=300).assign(k=np.random.default_rng(0).integers(0, 6, 300))
WRITTEN_OUT = DATA.loc[DATA.index.repeat(DATA.k)]
CASES = {name: {"method": name} for name in METHODS[:-1]} | {
    "a risk": {"method": "balanced", "outcome": "event ~ t", "family": "binomial"},
    "clusters": {"method": "weighted", "cluster": "site"},
    "a survey": {"method": "weighted", "sample_weights": "s", "design_strata": "c"},
    "leverage": {"method": "weighted", "leverage_correction": True},
    "categories": {"method": "weighted", "outcome": "kind ~ t", "family": "multinomial"},
    "Efron's ties": {"method": "weighted", "outcome": "Surv(time, died) ~ t"},
}


pytestmark = pytest.mark.usefixtures("no_cautions")


@pytest.fixture
def one_row_for_each(monkeypatch):
    """As with counts too great to share out."""
    monkeypatch.setattr(counts, "MOST_STAND_INS", 1)


@pytest.mark.parametrize("case", ["weighted", "stratified", "Efron's ties", "smooth"])
def test_small_counts(case):
    options = CASES.get(case, {"outcome": "y ~ s(t)"})
    counted, written = fit(DATA, frequency_weights="k", **options), fit(WRITTEN_OUT, **options)
    assert_same(counted, written)
    assert counted.nobs == written.nobs == DATA.k.sum()
    assert counted.influence.index.equals(DATA.index[DATA.k > 0])


@pytest.mark.parametrize("case", CASES)
def test_counts_that_stay_in_their_rows(case, one_row_for_each):
    options = CASES[case] | {"check": False}
    counted, written = fit(DATA, frequency_weights="k", **options), fit(WRITTEN_OUT, **options)
    assert counted._record.analyses[0].study.n == (DATA.k > 0).sum()
    # Smoothing over the cuts, and the copies' turns in a tie, are summed in other steps.
    assert_same(counted, written, 1e-4 if case in ("stratified", "Efron's ties") else 1e-7)
    assert (counted.nobs, counted.df) == (written.nobs, written.df)


@pytest.mark.parametrize(
    ("terms", "options"),
    [("s(t)", {}), ("t", {"method": "weighted", "variance": "bootstrap", "progress": False})],
)
def test_a_smooth_curve_and_a_bootstrap_of_a_table_of_counts(terms, options, one_row_for_each):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.integers(0, 4, (15_000, 3)), columns=list("abc"))
    people["t"] = np.round(2 * rng.normal(0.3 * people.a)) / 2
    people["ill"] = rng.logistic(size=len(people)) < np.sin(people.t) + (people.a - 1) ** 2 / 3 - 1
    table, model = people.value_counts().reset_index(), f"ill ~ {terms}"
    counted = fit(table, model, family="binomial", frequency_weights="count", **options)
    counted, written = (
        each.predict([-1, 0.5, 2])
        for each in (counted, fit(people, model, family="binomial", **options))
    )
    assert (abs(counted.estimate - written.estimate) < written.se / 2).all()
    assert_allclose(counted.se, written.se, rtol=0.15)


def test_a_billion_people_take_no_more_room_than_thousands():
    found = fit(DATA.assign(k=DATA.k * 10**6), frequency_weights="k", method="naive")
    peer = sm.GLM(DATA.y, sm.add_constant(DATA.t), freq_weights=DATA.k * 1e6).fit()
    assert found.nobs == DATA.k.sum() * 10**6
    assert found._record.analyses[0].study.n < 1.01 * counts.MOST_STAND_INS
    assert_allclose([found.params, found.bse], [peer.params, peer.bse], rtol=1e-8)


def test_cbind_counts_the_trials():
    ill = np.random.default_rng(1).binomial(DATA.k, 1 / (1 + np.exp(3 - DATA.t)))
    grouped = DATA.assign(ill=ill, well=DATA.k - ill)
    found = fit(grouped, "cbind(ill, k - ill) ~ t", method="naive")
    some = grouped[grouped.k > 0]
    peer = sm.GLM(some[["ill", "well"]], sm.add_constant(some.t), sm.families.Binomial()).fit()
    assert_allclose([found.params, found.bse], [peer.params, peer.bse], rtol=1e-5)
    trials = grouped.loc[grouped.index.repeat(grouped.k)]
    trials["success"] = trials.groupby(level=0).cumcount() < trials.ill
    each = fit(trials, "success ~ t", family="binomial", method="weighted")
    assert_same(fit(grouped, "cbind(ill, well) ~ t", method="weighted"), each)


def test_rows_that_are_left_out_are_counted_as_people():
    gaps = DATA.assign(a=DATA.a.mask(DATA.index < 10), k=DATA.k.mask(DATA.index == 20))
    text = fit(gaps, frequency_weights="k", method="naive").summary()
    assert f"{DATA.k[:10].sum() + 1} dropped for missing values" in text


@pytest.mark.parametrize(
    ("message", "outcome", "options"),
    [
        ("go in sample_weights", "y ~ t", {"frequency_weights": "s"}),
        ("whole numbers from 0 up", "y ~ t", {"frequency_weights": -DATA.k}),
        ("add up to 0", "y ~ t", {"frequency_weights": 0 * DATA.k}),
        ("whole numbers from 0 up", "cbind(k, 2 - k) ~ t", {}),
        ("Give a count of successes and one of failures", "cbind(k) ~ t", {}),
        ("Use family='binomial'", "cbind(k, count) ~ t", {"family": "poisson"}),
    ],
)
def test_mistakes(message, outcome, options):
    before = DATA.copy()
    with pytest.raises(jaxgps.InputError, match=message):
        fit(DATA, outcome, **options)
    pd.testing.assert_frame_equal(DATA, before)
