"""The flexible method against known truths, plain regressions and its own refits."""

import pickle

import curve_designs
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import assert_same, confounded, fit, quietly, with_outcomes
from scipy import special

import jaxgps
from jaxgps import simulation
from jaxgps._cli.main import main
from jaxgps._nuisance.working_models import WorkingModels

SMOOTH = "y ~ s(t)"


def errors_in_standard_errors(design, n, seeds):
    truth, found = curve_designs.true_curve(design), []
    for seed in seeds:
        data, exposure, options = curve_designs.study(design, seed, n)
        with quietly():
            curve = jaxgps.fit(data, SMOOTH, exposure, **options).predict(truth.index)
        found.append((curve.estimate - truth) / curve.se)
    return np.array(found)


@pytest.mark.parametrize(
    "name", ["steps", "triple", "rare events", "counts", "clustered", "hirano"]
)
def test_intervals_cover_a_known_curve(name):
    design = (curve_designs.AWKWARD | curve_designs.PUBLISHED)[name]
    z = errors_in_standard_errors(design, 1000, range(12))
    assert 0.6 < np.sqrt((z**2).mean()) < 1.35 and (np.abs(z) < 1.96).mean() > 0.85


def test_the_terms_keep_up_with_the_rows():
    assert np.abs(errors_in_standard_errors(curve_designs.triple, 10_000, [0])).max() < 3


def test_blocks_and_a_subsample_give_what_all_rows_at_once_give(monkeypatch):
    data, exposure, options = curve_designs.study(curve_designs.counts, 0, 4000)
    whole = jaxgps.fit(data, SMOOTH, exposure, **options).predict([0.5, 1, 2])
    monkeypatch.setattr("jaxgps._nuisance.penalized.design._MOST_KEPT", 0)
    monkeypatch.setattr("jaxgps._runtime.passes._BLOCK", 400)
    assert_allclose(jaxgps.fit(data, SMOOTH, exposure, **options).predict([0.5, 1, 2]), whole, 1e-6)
    monkeypatch.setattr("jaxgps._nuisance.penalized.selection._SUBSAMPLE", (2000, 2000))
    subsampled = jaxgps.fit(data, SMOOTH, exposure, **options).predict([0.5, 1, 2])
    assert (abs(subsampled.estimate - whole.estimate) < whole.se).all()
    assert_allclose(subsampled.se, whole.se, rtol=0.25)


def test_where_all_is_linear_it_is_nearly_the_regression():
    gaps, ratios, agreement = [], [], []
    for data in map(confounded, range(7)):
        found = fit(data, method="flexible")
        expected = smf.ols("y ~ t + a + b + c", data).fit(cov_type="HC3")
        influence = expected.resid * smf.ols("t ~ a + b + c", data).fit().resid
        gaps.append(abs(found.params["t"] - expected.params["t"]) / expected.bse["t"])
        ratios.append(found.bse["t"] / expected.bse["t"])
        agreement.append(found.influence["t"].corr(influence))
    assert np.median(gaps) < 0.3 and 0.95 < np.median(ratios) < 1.1 and np.median(agreement) > 0.95


def test_ordinary_terms_get_the_curves_projection(data):
    data = data.assign(y=data.y + np.sin(2 * data.t))
    with pytest.warns(jaxgps.JaxgpsWarning, match=r"shape.*'y ~ s\(t\)'"):
        line = fit(data, method="flexible")
    with quietly():
        curve = fit(data, SMOOTH).predict(data.t).estimate.to_numpy()
    assert_allclose(line.params, np.polyfit(data.t, curve, 1)[::-1], atol=0.03)


def test_a_jump_at_zero():
    rng = np.random.default_rng(0)
    z = rng.normal(size=2000)
    t = np.maximum(z + rng.normal(size=2000), 0)
    data = {"z": z, "t": t, "y": 2 * (t > 0) + np.sin(t) + z + rng.normal(size=2000) / 2}
    found = fit(data, "y ~ I(t > 0) + s(t)", "t ~ z")
    with quietly():
        curve = found.predict([0, 0.05, 1.5])
    assert (abs(curve.estimate - [0, 2.05, 3.0]) < 3 * curve.se).all() and curve.se.max() < 0.12
    assert "I(t > 0)" in found.summary() and "s(t)[1]" not in found.summary()


def test_rates_risks_contrasts_slopes_and_bands():
    data = confounded(n=4000)
    time = np.random.default_rng(1).uniform(1, 5, 4000)
    data["count"] = np.random.default_rng(2).poisson(time * np.exp(0.2 * data.t + 0.3 * data.a))
    rates = fit(data.assign(time=time), "count ~ s(t)", family="poisson", offset="log(time)")
    assert_allclose(rates.predict([2, 3]).estimate, np.exp([0.445, 0.645]), rtol=0.03)
    assert_allclose(rates.contrast(3, 2, scale="ratio").estimate, np.exp(0.2), rtol=0.03)
    assert_allclose(rates.slope(3).estimate, 0.2 * np.exp(0.645), rtol=0.15)
    risks = fit(data, "event ~ s(t)", family="binomial")
    band = risks.predict([1, 2, 3, 4], simultaneous=True)
    truth = [special.expit(0.4 * (dose - 3) + 0.5 * data.a).mean() for dose in band.index]
    assert ((band.lower < truth) & (truth < band.upper)).all() and band.se.max() < 0.03


def test_the_correction_mends_a_surface_that_cannot_fit(monkeypatch):
    """With no term but lines on offer, only the GPS weights can remove this confounding."""
    data, exposure, _ = curve_designs.study(curve_designs.kinks, 0, 4000)
    truth = curve_designs.true_curve(curve_designs.kinks).iloc[[1, 17]]
    monkeypatch.setattr("jaxgps._nuisance.surface_terms.standing_terms", lambda *_: [])
    monkeypatch.setattr("jaxgps._nuisance.surface_terms.mars_terms", lambda *_: [])
    monkeypatch.setattr(
        "jaxgps._nuisance.penalized.features.Dictionary.with_tensors", lambda *_: []
    )

    def error():
        with quietly():
            found = jaxgps.fit(data, SMOOTH, exposure).contrast(*truth.index)
        return abs(found.estimate.item() + truth.diff().iloc[1])

    corrected = error()
    monkeypatch.setattr("jaxgps._methods.flexible.correction._NOISE_MULTIPLE", np.inf)
    assert corrected < 0.35 * error()


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "site", "sample_weights": "s"}, {"family": "binomial"}], ids=str
)
def test_the_bootstrap_agrees_with_the_closed_form(data, options):
    outcome = "event ~ s(t)" if "family" in options else SMOOTH
    closed = fit(data, outcome, **options)
    resampled = fit(data, outcome, variance="bootstrap", **options)
    assert resampled.failed_replicates == 0
    assert_allclose(resampled.params, closed.params)
    assert_allclose(resampled.predict([1.5, 3, 4]), closed.predict([1.5, 3, 4]), rtol=0.12)
    few = fit(data, outcome, variance="bootstrap", replicates=9, batch_size=4, **options)
    assert_allclose(few.replicates, resampled.replicates.head(9), rtol=1e-6, atol=1e-8)


def test_copies_within_a_cluster_add_no_information(data):
    few = data.head(250).reset_index(names="id")
    one, copies = fit(few, SMOOTH), fit(few.loc[few.index.repeat(4)], SMOOTH, cluster="id")
    assert_allclose(copies.predict([2, 3, 4]).se, one.predict([2, 3, 4]).se, rtol=0.2)


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), power=st.integers(-6, 6))
def test_row_order_and_units_change_nothing(seed, power):
    data, unit = confounded(seed), 10.0**power
    other = data.assign(a=(data.a + 2020) / unit, t=(data.t + 7) * unit, y=data.y * unit)
    with quietly():
        one = fit(data, SMOOTH).predict([2, 4])
        two = fit(other.sample(frac=1, random_state=seed), SMOOTH).predict([9 * unit, 11 * unit])
    assert_allclose(two / unit, one, rtol=1e-4)


AWKWARD = {
    "three doses": lambda d: d.assign(t=d.t.round().clip(2, 4)),
    "two doses": lambda d: d.assign(t=2.0 + (d.t > 3)),
    "top-coded": lambda d: d.assign(t=d.t.clip(upper=3)),
    "an outlying dose": lambda d: d.assign(t=d.t.mask(d.index == 0, 300)),
    "an outlying covariate": lambda d: d.assign(a=d.a.mask(d.index == 0, 1e4)),
    "a category of one": lambda d: d.assign(c=d.index == 0),
    "only dummies": lambda d: d.assign(a=d.a > 0, b=d.b > 5),
    "sixty rows": lambda d: d.head(60),
}


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_still_give_the_line(data, name, noise):
    data = AWKWARD[name](data)
    y = 2 * data.t + data.b + noise * np.random.default_rng(0).normal(size=len(data))
    with quietly():
        found = fit(data.assign(y=y), SMOOTH).contrast(3, 2).iloc[0]
    assert abs(found.estimate - 2) < 3 * found.se + 1e-4 and found.se < 0.3


def test_one_covariate_and_two_hundred():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1000, 200))).add_prefix("z")
    data["t"] = 0.5 * data.z150 + rng.normal(size=1000)
    data["y"] = data.t + data.z150**2 + data.z150 + rng.normal(size=1000)
    for covariates in ("z150", " + ".join(data.columns[:200])):
        found = fit(data, SMOOTH, f"t ~ {covariates}").predict([-1, 1])
        assert (abs(found.estimate - [0, 2]) < 3 * found.se).all() and found.se.max() < 0.13


def test_spellings_of_the_smooth(data):
    assert_same(fit(data, "y ~ t + s(t)"), fit(data, SMOOTH))
    assert len(fit(data, "y ~ s(t, k=5)").params) == 7
    logged = fit(data, "y ~ s(log(dose))", "dose ~ a + b + c").predict(np.exp([2 / 3, 1]))
    assert_allclose(logged.estimate, fit(data, SMOOTH).predict([2, 3]).estimate, atol=0.03)
    found = fit(data, SMOOTH)
    assert found.method == "flexible"
    assert pickle.loads(pickle.dumps(found)).predict([2, 3]).equals(found.predict([2, 3]))
    table = jaxgps.compare(data, SMOOTH, "t ~ a + b + c")
    assert_allclose(table.estimate, found.params)


BAD = {
    "method='weighted' cannot fit.*cr\\(t, df=3\\)": {"outcome": SMOOTH, "method": "weighted"},
    "s\\(\\) is for the exposure": {"outcome": SMOOTH, "exposure": "t ~ s(a)"},
    "may have one s\\(\\)": {"outcome": "y ~ s(t) + s(log(t + 9))"},
    "number of knots k must be between": {"outcome": "y ~ s(t, k=99)"},
    "strata does not apply to method='flexible'": {"outcome": SMOOTH, "strata": 5},
    "learners must be scikit-learn": {"outcome": SMOOTH, "learners": "forest"},
    "learners does not apply": {"learners": (None, None)},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_requests(data, message):
    with pytest.raises(jaxgps.InputError, match=message):
        fit(data, **BAD[message])


def test_the_command_line(data, tmp_path, capsys):
    data.to_csv(tmp_path / "data.csv")
    model = [
        "--outcome",
        SMOOTH,
        "--exposure",
        "t ~ a + b + c",
        "--predict",
        "3",
        "--format",
        "csv",
    ]
    assert main(["fit", str(tmp_path / "data.csv"), *model, "--common-support", "1", "5"]) == 0
    printed = list(map(float, capsys.readouterr().out.splitlines()[1].split(",")))
    assert_allclose(printed[1:], fit(data, SMOOTH, common_support=(1, 5)).predict(3).iloc[0], 1e-6)


def test_a_simulation_finds_it_unbiased_where_the_default_is_not():
    def generate(key):
        z, noise, error = jax.random.normal(key, (3, 400))
        return {"z": z, "t": 0.3 * z + z**2 / 2 + noise, "y": z**2 - 1 + error}

    design = simulation.Design(generate, {"Intercept": 0, "t": 0})
    methods = ["balanced", "flexible", "flexible/bootstrap"]
    table = simulation.run(design, methods, datasets=20, reference_datasets=20, replicates=50)
    slopes = table.query("term == 't'")
    assert slopes.bias.iloc[0] > 0.3 and slopes.bias.iloc[1:].abs().max() < 0.04
    assert_allclose(slopes.variability_ratio.iloc[1:], 1, atol=0.35)


@pytest.mark.parametrize(
    "dose", [lambda z: np.exp(2 * z), lambda z: np.maximum(z - 1.5, 0)], ids=["skewed", "heaped"]
)
def test_extreme_doses_do_not_swamp_an_average_rate(dose):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        a, b, z = rng.normal(size=(3, 200))
        data = {"a": a, "b": b, "t": dose(z), "y": rng.poisson(0.2, 200)}
        with quietly():
            rate = fit(data, SMOOTH, "t ~ a + b", family="poisson").predict(np.median(data["t"]))
        estimate, se = rate.iloc[0, :2]
        assert abs(np.log(estimate / 0.2)) < 4 * se / estimate < 2


@pytest.mark.parametrize("method", ["flexible", "stratified"])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_tiny_rates_and_proportions(data, method, family):
    noise = np.random.default_rng(0).gamma(20, 1 / 20, 500)
    data = data.assign(y=1e-6 * np.exp(0.3 * data.t + 0.6 * data.a) * noise)
    found = fit(data, method=method, family=family, check=False)
    assert abs(found.params["t"] - 0.3) < 3 * found.bse["t"] < 0.12


@pytest.mark.parametrize(
    ("outcome", "options", "when"),
    [
        ("y ~ s(t)", {"cluster": "site", "sample_weights": "s"}, {}),
        ("Surv(time, died) ~ s(t)", {}, {"times": 3, "measure": "restricted_mean"}),
    ],
)
def test_the_full_bootstrap_agrees_with_the_closed_form(outcome, options, when):
    data, full = with_outcomes(), {"variance": "full_bootstrap", "replicates": 40}
    closed, resampled = (fit(data, outcome, **options, **more) for more in ({}, full))
    one, other = (each.predict([2, 3, 4], **when) for each in (closed, resampled))
    np.testing.assert_allclose(other.estimate, one.estimate)
    np.testing.assert_allclose(other.se, one.se, rtol=0.35)
    assert resampled.failed_replicates == 0 and "full_bootstrap (40" in resampled.summary()
    with pytest.raises(jaxgps.InputError, match="does not apply to method='weighted'"):
        fit(data, method="weighted", **full)


def test_uneven_sampling_weights_do_not_hide_the_noise(data):
    """Weights that have nothing to do with anything multiply the noise by Kish's factor."""
    c = np.random.default_rng(0).lognormal(0, 0.9, 500)
    study = fit(data.assign(c2=c), sample_weights="c2", check=False)._record.analyses[0].study
    kish = np.mean(c**2) / np.mean(c) ** 2
    assert 0.75 < WorkingModels(study).surface.model.components.noise.dispersion / kish < 1.25
