"""Methods that average predictions standardize a rate to the person-time that was observed.

Their curve is Σ U·rate(t, Z) / Σ U. The weighting methods give E[events(t)] / E[person-time(t)].
"""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import METHODS, fit, quietly
from scipy.special import expit

import jaxgps

RATE = {
    "outcome": "k ~ t",
    "exposure": "t ~ a + b",
    "family": "poisson",
    "offset": "log(years)",
    "check": False,
}
DOSES = np.array([-1.0, 1.0])
AVERAGING = ["stratified", "adjusted", "doubly_robust"]

pytestmark = pytest.mark.usefixtures("no_cautions")


def rate(t, a, b):
    return np.exp(-0.5 + 0.3 * t + 0.5 * a + 0.4 * b)


def mean_population(t, a, b):
    """Populous areas are more polluted, and more so where b is high."""
    return 2 * np.exp(0.3 * t - 0.3 * a + 0.2 * t * b)


def areas(n, seed=0, confounding=0.35):
    rng = np.random.default_rng(seed)
    a, b, noise = rng.normal(size=(3, n))
    t = confounding * a + noise
    years = mean_population(t, a, b) * rng.gamma(4, 0.25, n)
    events = rng.poisson(years * rate(t, a, b))
    return pd.DataFrame({"a": a, "b": b, "t": t, "years": years, "k": events})


def cohort(n, seed=0):
    """Follow-up ends at death, or after three years."""
    rng = np.random.default_rng(seed)
    a, b, noise = rng.normal(size=(3, n))
    t = 0.35 * a + noise
    death = rng.exponential(1 / rate(t, a, b))
    return pd.DataFrame({"a": a, "b": b, "t": t, "years": death.clip(max=3), "k": 1 * (death < 3)})


def with_dropout(data):
    followed = np.random.default_rng(1).random(len(data)) < expit(1 + data.a)
    return data.assign(k=data.k.where(followed), years=data.years.where(followed))


def standardized(population, doses=DOSES):
    rates = (rate(dose, population.a, population.b) for dose in doses)
    return np.array([np.average(by_row, weights=population.years) for by_row in rates])


def assert_near(curve, truth, largest_error=0.05):
    assert (abs(curve.estimate - truth) < 3 * curve.se).all()
    assert (curve.se / curve.estimate).max() < largest_error


@pytest.mark.parametrize("design", [areas, cohort])
@pytest.mark.parametrize("method", ["stratified", "doubly_robust", "flexible"])
def test_a_dose_that_goes_with_person_time(method, design):
    curve = fit(design(8000), method=method, **RATE).predict(DOSES)
    assert_near(curve, standardized(design(10**6, seed=9)))


def test_adjusted_averages_over_person_time():
    """The dose is not confounded, since this method's model would leave most of that in place."""
    data = areas(8000, confounding=0)
    rng = np.random.default_rng(2)
    data["years"] = np.exp(0.4 * data.t - 0.6 * data.a)
    data["k"] = rng.poisson(data.years * rate(data.t, data.a, data.b))
    assert_near(fit(data, method="adjusted", **RATE).predict(DOSES), standardized(data))


@pytest.mark.parametrize("method", ["weighted", "balanced"])
def test_the_weighting_methods_let_the_dose_change_the_person_time(method):
    everyone = areas(10**6, seed=9)
    times = (mean_population(dose, everyone.a, everyone.b) for dose in DOSES)
    truth = [
        np.average(rate(dose, everyone.a, everyone.b), weights=time)
        for dose, time in zip(DOSES, times, strict=True)
    ]
    curve = fit(areas(30_000), method=method, **RATE).predict(DOSES)
    assert_near(curve, truth)
    assert (abs(curve.estimate - standardized(everyone)) > 3 * curve.se).any()


def test_a_weighting_method_warns_where_the_two_rates_differ():
    with pytest.warns(jaxgps.JaxgpsWarning, match="from the rate standardized to the observed"):
        fit(areas(4000), method="balanced", **RATE | {"check": True})


@pytest.mark.parametrize("design", [areas, cohort])
@pytest.mark.parametrize(
    "models",
    [{"outcome_covariates": "a"}, {"exposure": "t ~ a", "outcome_covariates": "a + b"}],
    ids=["a wrong outcome model", "a wrong exposure model"],
)
def test_one_right_model_suffices_for_the_doubly_robust_rate(models, design):
    curve = fit(design(8000), method="doubly_robust", **RATE | models).predict(DOSES)
    assert_near(curve, standardized(design(10**6, seed=9)))


@pytest.mark.parametrize("method", ["stratified", "doubly_robust", "flexible"])
def test_those_with_an_outcome_stand_for_the_person_time_of_dropouts(method):
    curve = fit(with_dropout(areas(8000)), method=method, dropout="a", **RATE).predict(DOSES)
    assert_near(curve, standardized(areas(10**6, seed=9)))


def test_each_stratum_counts_by_its_person_time_and_its_coefficients_by_its_size():
    data = areas(600)
    result = fit(data, method="stratified", strata=3, **RATE)
    strata = [rows for _, rows in data.groupby(result.strata)]
    within = [fit(rows, method="naive", **RATE) for rows in strata]
    rates = [stratum.predict(DOSES).estimate for stratum in within]
    times, sizes = [rows.years.sum() for rows in strata], [len(rows) for rows in strata]
    assert_allclose(result.predict(DOSES).estimate, np.average(rates, 0, times), rtol=1e-7)
    assert_allclose(result.params, np.average([v.params for v in within], 0, sizes), rtol=1e-7)


@pytest.mark.parametrize(
    ("method", "outcome"), [("doubly_robust", "k ~ t * b"), ("flexible", "k ~ s(t, b)")]
)
def test_a_curve_given_a_covariate_and_its_margin(method, outcome):
    result = fit(areas(8000), method=method, **RATE | {"outcome": outcome})
    everyone = areas(10**6, seed=9)
    assert_near(result.predict({"t": DOSES}), standardized(everyone))
    near_one = everyone[abs(everyone.b - 1) < 0.05]
    assert_near(result.predict({"t": DOSES, "b": 1}), standardized(near_one))


@pytest.mark.parametrize("dropout", [None, "a"])
@pytest.mark.parametrize("method", AVERAGING)
def test_the_variance_allows_for_the_shares_of_person_time(method, dropout):
    data = with_dropout(cohort(1000)) if dropout else cohort(1000)
    options = RATE | {"method": method, "dropout": dropout}
    if method == "stratified":  # in small strata a few resamples extrapolate wildly
        options["strata"] = 5
    closed = fit(data, **options).predict(DOSES)
    resampled = fit(data, variance="bootstrap", replicates=400, **options).predict(DOSES)
    assert_allclose(closed.se, resampled.se, rtol=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "adjusted"},
        {"method": "doubly_robust", "modifiers": "a"},
        {"method": "doubly_robust", "outcome": "k ~ amount", "exposure": "amount ~ a + b"}
        | {"density": "two_part"},
    ],
    ids=["adjusted", "doubly_robust", "two-part"],
)
def test_influence_values_agree_with_refitting(options):
    data = with_dropout(areas(600)).assign(amount=lambda rows: np.exp(rows.t / 2) * (rows.t > -1))
    with quietly():
        result = fit(data, dropout="a", leverage_correction=False, **RATE | options)
    assert jaxgps.check_influence(result.influence, result).refit_error < 1e-5


@pytest.mark.parametrize("method", AVERAGING)
def test_frequency_weights_are_repeated_rows(method):
    data = areas(300).assign(copies=lambda rows: 1 + rows.index % 3)
    with quietly():
        counted = fit(data, method=method, frequency_weights="copies", **RATE)
        repeated = fit(data.loc[data.index.repeat(data.copies)], method=method, **RATE)
    assert_allclose(counted.predict(DOSES).estimate, repeated.predict(DOSES).estimate, rtol=1e-7)


@pytest.mark.parametrize("method", AVERAGING)
def test_the_unit_of_time_only_rescales(method):
    data, options = cohort(500), RATE | {"method": method}
    in_seconds = fit(data.assign(years=data.years * 3e7), **options).predict(DOSES)
    assert_allclose(in_seconds * 3e7, fit(data, **options).predict(DOSES), rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_offset_only_rescales(method):
    data, options = areas(500).assign(years=365.0), RATE | {"method": method}
    with quietly():
        plain = fit(data, **options | {"offset": None}).predict(DOSES)
        assert_allclose(fit(data, **options).predict(DOSES) * 365, plain, rtol=1e-6)


@pytest.mark.parametrize("method", AVERAGING)
def test_a_rate_is_the_same_when_stored_and_in_core(method, tmp_path):
    data = cohort(500)
    result = fit(data, method=method, **RATE)
    for stored in (pickle.loads(pickle.dumps(result)), jaxgps.load(result.save(tmp_path / "fit"))):
        assert_allclose(stored.predict(DOSES), result.predict(DOSES), rtol=1e-5)
    arrays = data[["a", "b"]], data.t, 1.0 * data.k
    with jax.enable_x64(True):
        pure = jaxgps.core.estimate(
            *arrays, offset=np.log(data.years), method=method, family="poisson"
        )
    assert_allclose(pure.params, result.params, rtol=1e-6)


def correlation(x, y, weights):
    moments = np.cov(x, y, aweights=weights)
    return moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1])


@pytest.mark.parametrize("method", ["doubly_robust", "flexible"])
def test_balance_and_effective_size_are_those_of_the_person_time(method):
    data = areas(8000)
    result = fit(data, method=method, **RATE)
    diagnostics, weights = result.diagnostics(), data.years * result.weights
    for stage, counted in {"before": data.years, "after": weights}.items():
        expected = [correlation(data.t, data[name], counted) for name in "ab"]
        assert_allclose(diagnostics.balance[stage], expected, atol=1e-8)
    assert diagnostics.balance.before.min() > 0.1 > 2 * diagnostics.balance.after.abs().max()
    assert_allclose(diagnostics.effective_sample_size, weights.sum() ** 2 / (weights**2).sum())


@pytest.mark.parametrize("method", ["stratified", "doubly_robust", "flexible"])
def test_balance_under_dropout_is_that_of_everyones_person_time(method):
    everyone = areas(10**6, seed=9)
    result = fit(with_dropout(areas(8000)), method=method, dropout="a", **RATE)
    diagnostics = result.diagnostics()
    expected = [correlation(everyone.t, everyone[name], everyone.years) for name in "ab"]
    assert_allclose(diagnostics.balance.before, expected, atol=0.06)
    assert diagnostics.balance.after.abs().max() < 0.08
    assert np.isfinite(diagnostics.balance_by_dose.to_numpy()).all()


def test_the_first_table_describes_people_before_adjustment_and_person_time_after():
    data = areas(4000)
    result = fit(data, method="flexible", **RATE)
    means = result.baseline()["All"].xs("a, mean (SD)", level=1).str.split().str[0]
    expected = data.a.mean(), np.average(data.a, weights=data.years * result.weights)
    assert_allclose(means.str.replace("−", "-").astype(float), expected, atol=0.051)


def test_the_plots_show_the_doses_of_the_person_time():
    """The dose is not confounded, so each tenth of the score has the same median."""
    data = areas(8000, confounding=0).assign(years=lambda rows: np.exp(0.6 * rows.t))
    data["k"] = np.random.default_rng(2).poisson(data.years * rate(data.t, data.a, data.b))
    for method, median in {"flexible": 0.6, "weighted": 0}.items():
        result = fit(data, method=method, **RATE)
        lines = {line.get_label(): line for line in jaxgps.plots.overlap(result).lines}
        assert abs(lines["Median"].get_ydata().mean() - median) < 0.1
        title = jaxgps.plots.weights(result).get_title()
        assert ("person-time" in title) == (method == "flexible")


def test_the_weighting_methods_have_the_support_of_the_rows():
    data, options = areas(2000, confounding=1), RATE | {"method": "weighted"}
    assert fit(data, **options).support == fit(data, **options | {"offset": None}).support


def poisson_learner():
    from sklearn.linear_model import PoissonRegressor

    return PoissonRegressor(alpha=0)


@pytest.mark.parametrize("dropout", [None, "a"])
@pytest.mark.parametrize("design", [areas, cohort])
def test_learners_give_the_rate_of_the_observed_person_time(design, dropout):
    from sklearn.linear_model import LinearRegression

    data = with_dropout(design(8000)) if dropout else design(8000)
    options = {"outcome": "k ~ s(t)", "learners": (poisson_learner(), LinearRegression())}
    curve = fit(data, dropout=dropout, **RATE | options).predict(DOSES)
    assert_near(curve, standardized(design(10**6, seed=9)), 0.06)


def test_the_gps_of_the_person_time_corrects_a_learner_that_knows_nothing():
    from sklearn.dummy import DummyRegressor

    curve = fit(areas(8000), method="flexible", learners=(DummyRegressor(), None), **RATE)
    assert_near(curve.predict(DOSES), standardized(areas(10**6, seed=9)), 0.08)


@pytest.mark.parametrize("case", ["built in", "dropout", "a learner"])
def test_the_bound_on_hidden_confounding_is_just_above_the_true_bias(case):
    """It would be sharp for a line, if everyone had the same rate."""
    rng, n = np.random.default_rng(0), 20_000
    a, b, hidden, noise = rng.normal(size=(4, n))
    t = 0.35 * a + 0.5 * hidden + noise
    years = 20 * np.exp(-0.5 * a) * rng.gamma(4, 0.25, n)
    seen = np.exp(-2 + 0.1 * t + 0.2 * a)
    rates = seen * np.exp(0.3 * hidden)
    data = pd.DataFrame({"a": a, "b": b, "t": t, "years": years, "k": rng.poisson(years * rates)})
    # Given t and a, the confounder is normal with the mean 0.4 (t − 0.35 a) and the variance 0.8.
    expected_rates, bias = seen * np.exp(0.12 * (t - 0.35 * a) + 0.3**2 * 0.8 / 2), 0.12
    explained = years @ (rates - expected_rates) ** 2
    r2_outcome = explained / (years @ (data.k / years - expected_rates) ** 2)

    options = {"dropout": {"dropout": "a"}, "a learner": {"learners": (poisson_learner(), None)}}
    data = with_dropout(data) if case == "dropout" else data
    result = fit(data, method="flexible", **RATE | options.get(case, {}))
    sensitivity = result.unmeasured(1, 0, scale="ratio")
    lowest, _ = sensitivity.bounds(r2_exposure=0.2, r2_outcome=r2_outcome)
    assert abs(np.log(sensitivity.estimate) - (0.1 + bias)) < 0.02
    assert 0.95 * bias < np.log(sensitivity.estimate / lowest) < 1.4 * bias


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ("stratified", "standardized to the person-time"),
        ("flexible", "standardized to the person-time"),
        ("weighted", "both had everyone had"),
    ],
)
def test_the_report_says_whose_person_time_it_is(method, words, tmp_path):
    fit(cohort(500), method=method, **RATE).report(tmp_path / "report.html")
    assert words in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("learned", [False, True], ids=["built in", "a learner"])
def test_a_shift_changes_the_rate_of_the_observed_person_time(learned):
    everyone = areas(10**6, seed=9)
    now, shifted = (rate(everyone.t + step, everyone.a, everyone.b) for step in (0, 0.5))
    change = np.average(shifted - now, weights=everyone.years)
    options = RATE | {
        "outcome": "k ~ s(t)",
        "learners": (poisson_learner(), None) if learned else None,
    }
    result = fit(areas(4000), **options)
    (shift,) = result.shift(0.5).itertuples()
    assert abs(shift.estimate - change) < 3 * shift.se < change / 3
    assert_near(result.predict(0), standardized(everyone, [0]))
