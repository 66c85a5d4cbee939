"""Ordinal, multinomial and gamma outcomes, and other links for risks."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import fit, with_outcomes
from scipy.special import expit, softmax

import jaxgps

R = json.loads((Path(__file__).parents[1] / "reference" / "r_outcomes.json").read_text())
DATA = with_outcomes()
FORMULAS = {"ordinal": "grade ~ t", "multinomial": "kind ~ t"}


@pytest.mark.parametrize(
    ("case", "family", "method"),
    [
        ("polr", "ordinal", "naive"),
        ("polr_weighted", "ordinal", "weighted"),
        ("multinom", "multinomial", "naive"),
        ("multinom_weighted", "multinomial", "weighted"),
    ],
)
def test_categories_match_r(case, family, method):
    found = fit(DATA, FORMULAS[family], family=family, method=method, check=False)
    np.testing.assert_allclose(found.params, R[case]["params"], rtol=1e-5)
    if method == "naive":
        np.testing.assert_allclose(found.bse, R[case]["bse"], rtol=1e-4)
    chances = found.predict([2, 4])
    assert chances.index.names == ["t", "category"]
    np.testing.assert_allclose(chances["estimate"], np.ravel(R[case]["chances"]), rtol=1e-5)
    assert found.contrast(4, 2)["estimate"].sum() == pytest.approx(0, abs=1e-12)


def test_an_ordinal_chance_has_the_delta_methods_error():
    found = fit(DATA, "grade ~ t", family="ordinal", method="naive")
    assert list(found.params.index) == ["t", "0|1", "1|2", "2|3"]
    slope = np.array([-4, 1, 0, 0])
    lowest = expit(slope @ found.params)
    error = lowest * (1 - lowest) * np.sqrt(slope @ found.cov_params() @ slope)
    np.testing.assert_allclose(found.predict(4).loc[(4, 0), ["estimate", "se"]], [lowest, error])


def test_strata_have_levels_of_their_own():
    found = fit(DATA, "grade ~ t", family="ordinal", strata=5, check=False)
    assert found.params["t"] == pytest.approx(R["polr_strata"][0], rel=1e-3)
    again = pickle.loads(pickle.dumps(found))
    pd.testing.assert_frame_equal(again.predict(3), found.predict(3))


def true_chances(family, dose):
    pull = 0.4 * (dose - 3) + 0.5 * np.random.default_rng(0).normal(size=100_000)
    if family == "multinomial":
        return softmax(np.outer(pull, [0, 1, -1]), 1).mean(0)
    return np.diff([0, *(expit(cut - pull).mean() for cut in (-1, 0.2, 1.3)), 1])


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("ordinal", {}),
        ("multinomial", {"method": "flexible"}),
        ("ordinal", {"method": "doubly_robust"}),
        ("multinomial", {"method": "balanced", "cluster": "site"}),
        ("multinomial", {"variance": "bootstrap", "replicates": 100}),
    ],
)
def test_chances_are_near_the_truth(family, options):
    found = fit(with_outcomes(3, 2000), FORMULAS[family], family=family, **options).predict([2, 4])
    truth = np.concatenate([true_chances(family, dose) for dose in (2, 4)])
    assert (abs(found["estimate"] - truth) < 3 * found["se"]).all() and found["se"].max() < 0.03
    np.testing.assert_allclose(found["estimate"].groupby("t").sum(), 1)


@pytest.mark.parametrize(
    ("family", "method"), [("ordinal", "adjusted"), ("multinomial", "doubly_robust")]
)
def test_two_categories_are_a_yes_or_no_outcome(family, method):
    found, expected = (
        fit(DATA, "event ~ t", family=each, method=method, check=False).predict([2, 4])
        for each in (family, "binomial")
    )
    np.testing.assert_allclose(found.xs(1, level="category"), expected, rtol=1e-6)


def test_the_order_is_the_users():
    words = np.array(["none", "mild", "bad", "awful"])
    text = DATA.assign(pain=words[DATA.grade])
    options = {"family": "ordinal", "method": "naive"}
    for data in (text, text.astype({"pain": "category"})):
        with pytest.raises(jaxgps.InputError, match="order is not known"):
            fit(data, "pain ~ t", **options)
    ordered = text.assign(pain=pd.Categorical(text.pain, words, ordered=True))
    listed = "factor(pain, levels=c('none', 'mild', 'bad', 'awful')) ~ t"
    for found in (fit(ordered, "pain ~ t", **options), fit(text, listed, **options)):
        np.testing.assert_allclose(found.params, R["polr"]["params"], rtol=1e-5)
        assert found.predict(3).index.get_level_values("category").tolist() == words.tolist()
    with pytest.raises(jaxgps.InputError, match="not among its levels"):
        fit(text, "C(pain, levels=['none', 'mild']) ~ t", **options)
    with pytest.raises(jaxgps.InputError, match="2 to 30 categories"):
        fit(text, "y ~ t", **options)


def test_odds_that_are_not_proportional_warn_and_separation_fails():
    options = {"family": "ordinal", "method": "naive"}
    spreading = np.digitize(
        np.random.default_rng(0).logistic(size=500) * np.exp(DATA.t - 3), [-1, 0, 1]
    )
    with pytest.warns(jaxgps.JaxgpsWarning, match="not proportional"):
        fit(DATA.assign(grade=spreading), "grade ~ t", **options)
    with pytest.raises(jaxgps.EstimationError, match="Separation"):
        fit(DATA.assign(grade=np.digitize(DATA.t, [2, 3, 4])), "grade ~ t", **options)


def test_gamma_matches_r_and_takes_zeros():
    options = {"family": "gamma", "method": "weighted", "variance": "sandwich", "check": False}
    np.testing.assert_allclose(
        fit(DATA, "I(cost + 1) ~ t", **options).params, R["gamma"], rtol=1e-7
    )
    found, x = fit(DATA, "cost ~ t", **options), sm.add_constant(DATA[["t"]]).to_numpy()
    relative, w = DATA.cost.to_numpy() / np.exp(x @ found.params), found.weights.to_numpy()
    influence = (x.T * w * (relative - 1)).T @ np.linalg.inv((x.T * w * relative) @ x / 500)
    np.testing.assert_allclose(influence.mean(0), 0, atol=1e-9)
    np.testing.assert_allclose(found.influence, influence, atol=1e-8)
    with pytest.raises(jaxgps.InputError, match="between 0 and inf"):
        fit(DATA, "I(cost - 1) ~ t", **options)


@pytest.mark.parametrize("method", ["stratified", "doubly_robust", "flexible"])
def test_costs_are_near_the_truth(method):
    found = fit(with_outcomes(3, 2000), "cost ~ t", family="gamma", method=method, check=False)
    ratio = found.contrast(4, 2, scale="ratio").iloc[0]
    assert abs(ratio["estimate"] - np.exp(0.4)) < 2.5 * ratio["se"] < 0.25


@pytest.mark.parametrize(
    ("link", "family"),
    [
        ("log", sm.families.Poisson()),
        ("identity", sm.families.Gaussian()),
    ],
)
def test_risk_ratios_and_differences_match_statsmodels(link, family):
    found = fit(DATA, "event ~ t", family="binomial", link=link, method="naive")
    expected = sm.GLM(DATA.event, sm.add_constant(DATA.t), family).fit(cov_type="HC0", tol=1e-12)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-7)
    np.testing.assert_allclose(found.bse, expected.bse * (500 / 499) ** 0.5, rtol=1e-6)
    with pytest.warns(jaxgps.JaxgpsWarning) as said:
        found.predict(20)
    assert "outside 0 to 1" in str(said[-1].message)
    with pytest.raises(jaxgps.InputError, match="link applies"):
        fit(DATA, link=link)
    with pytest.raises(jaxgps.InputError, match="between 0 and 1"):
        fit(DATA, "count ~ t", family="binomial", link=link)


@pytest.mark.parametrize("hypothesis", ["flat", "linear"])
def test_a_test_of_shape_does_not_depend_on_the_categories_names(hypothesis):
    renamed = DATA.assign(kind=DATA.kind.map({"bus": "z", "car": "a", "foot": "m"}))
    one, other = (
        fit(v, "kind ~ s(t)", family="multinomial").test(hypothesis) for v in (DATA, renamed)
    )
    assert one.statistic == pytest.approx(other.statistic, rel=1e-5)
    assert (one.pvalue < 0.01) == (hypothesis == "flat")


def test_reversing_ordered_categories_changes_no_test():
    one, other = (
        fit(DATA.assign(grade=sign * DATA.grade), "grade ~ s(t)", family="ordinal").test("linear")
        for sign in (1, -1)
    )
    assert one.statistic == pytest.approx(other.statistic, rel=1e-5) and one.pvalue > 0.01
