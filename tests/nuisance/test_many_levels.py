"""A category with too many levels for indicators, against fixed effects and known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxgps
from jaxgps import InputError
from jaxgps._data.many_levels import MOST_INDICATORS
from jaxgps._numerics.level_effects import LevelEffects

pytestmark = pytest.mark.filterwarnings("ignore::jaxgps.JaxgpsWarning")

CURVE, CONFOUNDERS = "y ~ s(t)", "t ~ x + C(hospital)"
DOSES = np.array([-1.5, 1.5])


def effect(t):
    return np.sin(t) + 0.1 * t**2


def study(levels, size, seed=0, skewed=False, truth=effect):
    """Hospitals that give more have worse outcomes. `rest` is all of the mean but the dose."""
    rng, n = np.random.default_rng(seed), levels * size
    hospital = np.arange(n) % levels
    usual, quality, case_mix = rng.normal(size=(3, levels))[:, hospital]
    x = 0.5 * case_mix + rng.normal(size=n)
    t = usual + 0.5 * x + (rng.exponential(size=n) - 1 if skewed else rng.normal(size=n))
    rest = usual + 0.7 * quality + 0.5 * x
    y = truth(t) + rest + rng.normal(size=n)
    return pd.DataFrame({"y": y, "t": t, "x": x, "hospital": hospital, "rest": rest})


def assert_near(table, truth, errors=3.0):
    np.testing.assert_array_less(np.abs(table.estimate - truth), errors * table.se)


def assert_finds_the_contrasts(fit):
    assert_near(fit.contrast(DOSES, 0), effect(DOSES))


@pytest.fixture(scope="module")
def data():
    return study(1200, 4)


@pytest.fixture(scope="module")
def fit(data):
    return jaxgps.fit(data, CURVE, CONFOUNDERS)


@pytest.mark.parametrize("categories", [1, 2])
def test_level_effects_are_least_squares_on_indicators(categories):
    rng = np.random.default_rng(0)
    codes, weights = rng.integers(30, size=(categories, 400)), rng.uniform(0.2, 3, 400)
    values, covariates = rng.normal(size=(20, 400)), rng.normal(size=(2, 400))
    indicators = np.hstack([np.eye(30)[levels] for levels in codes])

    def coefficients(design):
        root = np.sqrt(weights)[:, None]
        return np.linalg.lstsq(design * root, values.T * root)[0]

    regression = LevelEffects(codes, weights)
    expected = (indicators @ coefficients(indicators)).T
    np.testing.assert_allclose(regression.fitted(values), expected, atol=1e-5)
    slopes = coefficients(np.hstack([covariates.T, indicators]))[:2]
    left = regression.without_covariates(values, covariates)
    np.testing.assert_allclose(left, values - slopes.T @ covariates, atol=1e-5)


@pytest.mark.parametrize("size", [2, 10])
def test_a_line_has_the_slope_and_standard_error_of_fixed_effects(size):
    data = study(6000 // size, size, truth=lambda t: 0.5 * t)
    within = data - data.groupby("hospital").transform("mean")
    design = within[["t", "x"]].to_numpy()
    slopes, (squares,), *_ = np.linalg.lstsq(design, within.y)
    variance = squares / (len(data) - 6000 // size - 2) * np.linalg.inv(design.T @ design)[0, 0]
    fit = jaxgps.fit(data, "y ~ t", CONFOUNDERS, method="flexible")
    assert fit.params["t"] == pytest.approx(slopes[0], abs=0.5 * variance**0.5)
    assert fit.bse["t"] == pytest.approx(variance**0.5, rel=0.2)


def test_the_curve_and_a_shift_are_unconfounded(data, fit):
    assert_near(fit.predict(DOSES), effect(DOSES) + data.rest.mean())
    assert_near(fit.shift(0.5), np.mean(effect(data.t + 0.5) - effect(data.t)))
    ignoring = jaxgps.fit(data, CURVE, "t ~ x").contrast(1.5, -1.5)
    assert ignoring.estimate.item() > np.ptp(effect(DOSES)) + 1


def test_skewed_doses_in_pairs_leave_no_confounding():
    # A pair's mean dose is then not all that its doses tell of the hospital.
    data = study(15_000, 2, skewed=True)
    fit = jaxgps.fit(data, CURVE, CONFOUNDERS)
    assert_finds_the_contrasts(fit)
    assert fit.contrast(DOSES, 0).se.max() < 0.08
    assert_near(fit.shift(0.5), np.mean(effect(data.t + 0.5) - effect(data.t)))


def test_nothing_jumps_where_the_indicators_end():
    ratios = []
    for seed in range(4):
        data = study(MOST_INDICATORS, 10, seed)
        under = jaxgps.fit(data, CURVE, CONFOUNDERS)
        data.loc[0, "hospital"] = MOST_INDICATORS
        over = jaxgps.fit(data, CURVE, CONFOUNDERS)
        assert ["Compared within" in str(fit.summary()) for fit in (under, over)] == [False, True]
        before, after = (
            pd.concat([fit.predict(DOSES), fit.contrast(DOSES, 0)], ignore_index=True)
            for fit in (under, over)
        )
        assert_near(before, after.estimate, errors=1)
        ratios.append(after.se / before.se)
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_a_risk_and_a_rate(data):
    rng = np.random.default_rng(1)
    index, years = effect(data.t) + data.rest, rng.uniform(0.5, 3, len(data))
    everyone = effect(DOSES)[:, None] + data.rest.to_numpy()
    binary = data.assign(y=rng.binomial(1, expit(index)))
    risk = jaxgps.fit(binary, CURVE, CONFOUNDERS, family="binomial")
    assert_near(risk.predict(DOSES), expit(everyone).mean(1))
    counts = data.assign(y=rng.poisson(years * np.exp(0.3 * index)), years=years)
    rate = jaxgps.fit(counts, f"{CURVE} + offset(log(years))", CONFOUNDERS, family="poisson")
    assert_near(rate.predict(DOSES), np.average(np.exp(0.3 * everyone), 1, years))


def test_a_time_to_an_event(data):
    rng = np.random.default_rng(2)
    time = rng.exponential(np.exp(-0.4 * (effect(data.t) + data.rest)))
    end = rng.uniform(0.3, 4, len(data))
    followed = data.assign(time=np.minimum(time, end), event=time < end)
    fit = jaxgps.fit(followed, "Surv(time, event) ~ s(t)", CONFOUNDERS)
    risk = -np.expm1(-np.exp(0.4 * (effect(DOSES)[:, None] + data.rest.to_numpy())))
    assert_near(fit.predict(DOSES, times=1), risk.mean(1))


@pytest.mark.parametrize(
    "options",
    [{"cluster": "hospital"}, {"cluster": "doctor"}, {"sample_weights": "w"}, {"by": "sex"}],
    ids=str,
)
def test_sampling_designs_and_subgroups(data, options):
    rng, n = np.random.default_rng(3), len(data)
    more = {"doctor": rng.integers(100, size=n), "w": rng.lognormal(0, 0.5, n)}
    fit = jaxgps.fit(data.assign(**more, sex=data.hospital % 2), CURVE, CONFOUNDERS, **options)
    table = fit.contrast(DOSES, 0)
    assert_near(table, np.resize(effect(DOSES), len(table)))
    assert table.se.max() < 0.15


def test_a_level_may_have_no_outcomes(data, fit):
    lost = (data.hospital < 100) | (np.random.default_rng(4).random(len(data)) < 0.2)
    table = jaxgps.fit(data.assign(y=data.y.mask(lost)), CURVE, CONFOUNDERS, dropout="x").predict(
        DOSES
    )
    assert_near(table, effect(DOSES) + data.rest.mean())
    np.testing.assert_array_less(table.se, 2 * fit.predict(DOSES).se)


def test_two_categories_and_two_exposures(data):
    rng = np.random.default_rng(5)
    doctor, habit = rng.integers(250, size=len(data)), rng.normal(size=250)
    t, b = data.t + habit[doctor], data.rest + rng.normal(size=len(data))
    y = data.y - effect(data.t) + effect(t) + habit[doctor] + 0.3 * b
    both = data.assign(t=t, b=b, y=y, doctor=[f"Dr {j}" for j in doctor])
    fit = jaxgps.fit(both, "y ~ s(t, b)", "t + b ~ x + C(hospital) + doctor")
    assert_near(fit.contrast({"t": DOSES, "b": [0]}, {"t": 0}), effect(DOSES))


def test_labels_order_and_imputed_copies_change_nothing(data, fit):
    shuffled = data.assign(hospital="H" + data.hospital.astype(str)).sample(frac=1, random_state=0)
    other = jaxgps.fit([shuffled, shuffled], CURVE, "t ~ x + hospital")
    pd.testing.assert_frame_equal(other.predict(DOSES), fit.predict(DOSES), atol=0.005)


def test_results_are_stored_and_reported(fit, tmp_path):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).shift(0.2), fit.shift(0.2))
    fit.save(tmp_path / "fit.jaxgps")
    loaded = jaxgps.load(tmp_path / "fit.jaxgps")
    pd.testing.assert_frame_equal(loaded.predict(DOSES), fit.predict(DOSES))
    assert "hospital (1,200 levels)" in str(loaded.summary())
    assert "hospital[level's mean t]" in str(fit.diagnostics())
    fit.report(tmp_path / "report.html")
    assert "Mundlak Y." in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_compare_takes_the_category_if_its_only_method_does(data, fit):
    table = jaxgps.compare(data, CURVE, CONFOUNDERS)
    np.testing.assert_allclose(table.estimate, fit.to_frame().estimate)


@pytest.mark.parametrize(
    ("outcome", "exposure", "options", "message"),
    [
        ("y ~ s(shared)", "shared ~ x + C(hospital)", {}, "does not vary within.*cluster="),
        (CURVE, "t ~ x * C(hospital)", {}, "is an interaction with.*term of its own"),
        (CURVE, "t ~ x + C(person)", {}, "identifier"),
        ("y ~ t", CONFOUNDERS, {}, r"1,199 columns.*50,000 if the outcome formula has s\(\)"),
        (CURVE, CONFOUNDERS, {"variance": "full_bootstrap"}, "holds whole levels"),
    ],
)
def test_refusals_name_the_cure(data, outcome, exposure, options, message):
    more = data.assign(shared=data.groupby("hospital").t.transform("mean"), person=data.index)
    with pytest.raises(InputError, match=message):
        jaxgps.fit(more, outcome, exposure, **options)


def test_too_many_levels_are_refused():
    with pytest.raises(InputError, match=r"50,001 categories.*50,000\. Merge"):
        jaxgps.fit(study(50_001, 2), CURVE, CONFOUNDERS)
