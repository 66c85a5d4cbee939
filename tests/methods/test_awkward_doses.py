"""Heaps, gaps and empty tails among the doses; and rows that lack an outcome."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import quietly, said
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import jaxgps

N, RNG = 4000, np.random.default_rng(0)
Z, X, U, E = RNG.normal(size=(4, N))
CHANCE = RNG.random(N)


def fit(t, y, outcome="y ~ s(t)", **options):
    data = pd.DataFrame({"z": Z, "x": X, "t": t, "y": y, "years": np.exp(0.3 * Z**2 / 2)})
    with quietly():
        return jaxgps.fit(data, outcome, "t ~ z + x", **options)


SOME = expit(Z - 1) > CHANCE
HEAPED = {
    "zero": SOME * np.exp(1 + 0.7 * U),
    "detection limit": np.where(SOME, 1 + np.exp(0.3 * X + U / 2), 0.5),
    "top code": np.where(SOME, 15, 10 + U + 0.3 * X),
    "both ends": np.clip(0.6 * Z + U, -0.8, 1),
}


@pytest.mark.parametrize("learners", [None, {"exposure": LinearRegression()}])
@pytest.mark.parametrize("name", HEAPED)
def test_the_weights_balance_each_heap_and_the_rest(name, learners):
    t = pd.Series(HEAPED[name])
    weights = fit(t, Z + E, learners=learners).weights
    parts = t.where(t.duplicated(keep=False), np.inf)
    for rows in parts.groupby(parts).indices.values():
        assert abs(np.average(Z[rows], weights=weights[rows])) < 0.1
    assert abs(Z[t == t.mode()[0]].mean()) > 0.2 or name == "both ends"


def test_a_factor_leaves_no_dose_as_it_is():
    t = HEAPED["zero"]
    found = fit(t, 2 * (t > 0) + 0.2 * t + Z + E, "y ~ I(t > 0) + s(t)").shift(factor=0.8).iloc[0]
    assert abs(found.estimate + 0.04 * t.mean()) < 3 * found.se < 0.015


@pytest.mark.parametrize("terms", ["s(t)", "cr(t, df=3)"])
def test_linearity_is_judged_apart_from_a_jump_that_the_formula_allows(terms):
    t, formula = HEAPED["zero"], f"y ~ I(t > 0) + {terms}"
    straight, bent = (fit(t, 2 * (t > 0) + v + Z + E, formula) for v in (0.2 * t, np.sqrt(4 * t)))
    assert straight.test("linear").pvalue > 0.05 > 1e-3 > bent.test("linear").pvalue
    assert "apart from 'I(t > 0)'" in straight.test("linear").hypothesis
    assert fit(t, 2 * (t > 0) + Z + E, formula).test("flat").pvalue < 1e-6


def test_a_jump_and_a_line_leave_nothing_to_test():
    t = HEAPED["zero"]
    y = 2 * (t > 0) + 0.2 * t + X + E
    for formula in said(
        "Write '(.*?)', or '(.*?)'", fit(t, y, "y ~ I(t > 0) + t").test, "linear"
    ).groups():
        assert fit(t, y, formula).test("linear").pvalue > 0.01


TENFOLD = RNG.choice([0, 0.01, 0.1, 1, 10], N)


@pytest.mark.parametrize(
    ("t", "missing", "present"),
    [(TENFOLD, 5, [0.1, 1, 10]), (U + 12 * (CHANCE < 0.4), 6, [0, 1.5, 12])],
    ids=["tenfold steps", "two clumps"],
)
@pytest.mark.parametrize("outcome", ["y ~ s(t)", "y ~ t"])
def test_a_gap_is_warned_of_shaded_and_saved(t, missing, present, outcome, tmp_path):
    result = fit(t, 0.3 * t + X + E, outcome)
    for each in (result, jaxgps.load(result.save(tmp_path / "fit"))):
        assert each.support[0] < missing < each.support[1] and "no doses from" in each.summary()
        said("in a gap.*outside fit.gaps", each.predict, missing)
        found = each.predict(present)
        assert (abs(found.estimate - 0.3 * found.index) < 3.5 * found.se).all()
        shaded = [v.get_bbox().intervalx for v in each.plot().patches if v.get_hatch()]
        assert sum(low < missing < high for low, high in shaded) == 1


def test_a_minimum_in_a_gap_is_a_guess():
    t = U + 12 * (CHANCE < 0.4)
    result = fit(t, (t - 6) ** 2 / 10 + X + E)
    said(r"is a guess.*contrast\(\)", result.minimum)
    found = result.contrast(1, -1).iloc[0]
    assert abs(found.estimate + 2.4) < 3 * found.se


@pytest.mark.parametrize(
    "t", [U, CHANCE, np.exp(U), np.round(2 * U), 2.0 ** RNG.integers(5, size=N)]
)
def test_ordinary_doses_have_no_gaps(t):
    result = fit(t, E, "y ~ t", method="naive")
    low, high = result.support
    assert not result.gaps and np.mean((t >= low) & (t <= high)) > 0.98


def test_the_support_ends_before_an_empty_tail_but_not_before_a_dense_end():
    t = np.exp(3.3 + 0.2 * RNG.standard_t(4, N))
    low, high = fit(t, E, "y ~ t").support
    assert 3 < (t < low).sum() < 40 and 10 < (t > high).sum() < 40
    assert_allclose(fit(CHANCE, E, "y ~ t").support, [CHANCE.min(), CHANCE.max()])


T, SEEN = 0.4 * X + U, expit(2 - 1.5 * Z**2) > CHANCE
SQUARES = make_pipeline(PolynomialFeatures(3), LinearRegression())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variance": "bootstrap"},
        {"learners": SQUARES},
        {"outcome": "y ~ t", "method": "flexible"},
    ],
)
def test_a_right_surface_is_enough_under_dropout(options):
    y = np.where(SEEN, 0.5 * T * (1 + Z**2) + X + Z**2 + E, np.nan)
    result = fit(T, y, dropout="t + x + z", **options)
    found, shift = result.predict([0, 1]), result.shift(0.5).iloc[0]
    assert (abs(found.estimate - [1, 2]) < 3 * found.se).all() and found.se.max() < 0.13
    assert abs(shift.estimate - 0.5) < 3 * shift.se < 0.15


def test_a_right_model_of_dropout_is_enough():
    y = np.where(expit(1.5 - 0.6 * Z**2) > CHANCE, 0.5 * T + X + np.minimum(Z**2, 2) + E, np.nan)
    found = (
        fit(T, y, dropout="I(z**2)", learners={"outcome": LinearRegression()}).predict(0).iloc[0]
    )
    assert abs(found.estimate - np.minimum(Z**2, 2).mean()) < 3 * found.se < 0.2


def test_a_rate_is_everyones_under_dropout():
    years, rate = np.exp(0.3 * Z**2 / 2), np.exp(0.2 * T + np.minimum(abs(Z), 2) / 2)
    y = np.where(SEEN, np.random.default_rng(0).poisson(years * rate), np.nan)
    found = fit(T, y, family="poisson", offset="log(years)", dropout="x").predict(0).iloc[0]
    assert found.lower < np.average(rate / np.exp(0.2 * T), weights=years) < found.upper
    assert found.lower > np.average(rate[SEEN] / np.exp(0.2 * T[SEEN]), weights=years[SEEN])


def test_those_who_are_censored_early_count_in_a_risk():
    """Censoring and the event both follow a square, which no formula names."""
    pull = np.minimum(Z**2, 3)
    time, end = (
        RNG.exponential(2 * np.exp(-0.3 * T - 0.6 * pull)),
        RNG.exponential(4 * np.exp(-0.8 * pull)),
    )
    data = pd.DataFrame({"z": Z, "x": X, "t": T, "time": np.minimum(time, end), "died": time < end})
    with quietly():
        found = jaxgps.fit(data, "Surv(time, died) ~ s(t)", "t ~ z + x").predict(0, times=1).iloc[0]
    assert abs(found.estimate - np.mean(1 - np.exp(-np.exp(0.6 * pull) / 2))) < 3 * found.se < 0.08


def test_a_covariate_that_is_constant_outside_the_heap():
    """Some are never dosed, and some whole clusters are in the heap."""
    site, never = np.arange(N) % 80, 1.0 * (X > 1)
    t = HEAPED["zero"] * (1 - never) * (site > 5)
    data = pd.DataFrame(
        {"z": Z, "never": never, "site": site, "t": t, "y": 0.2 * t + Z + never + E}
    )
    with quietly(), np.errstate(divide="raise", invalid="raise"):
        found = jaxgps.fit(data, "y ~ s(t)", "t ~ z + never", cluster="site").contrast(5, 0).iloc[0]
    assert abs(found.estimate - 1) < 3 * found.se < 0.3
