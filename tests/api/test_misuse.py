"""Options and data that look right and are not."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import assert_same, fit, quietly
from scipy import stats

import jaxgps

QUIET = {"check": False}


def supplied(seed=0, n=2000):
    r = np.random.default_rng(seed)
    x = r.normal(size=n)
    t = 5 + 0.5 * x + r.normal(size=n)
    gps = stats.norm.pdf(t, 5 + 0.5 * x)
    columns = {"gps": gps, "w": stats.norm.pdf(t, 5, 1.25**0.5) / gps, "s": r.uniform(1, 9, n)}
    return pd.DataFrame({"x": x, "t": t, "y": 0.5 * t + x + r.normal(size=n)} | columns)


@pytest.mark.parametrize(
    "options",
    [
        {"score": "gps"},
        {"score": "s"},
        {"method": "weighted", "weights": "s"},
        {"method": "weighted", "weights": "gps"},
        {"method": "doubly_robust", "weights": "s"},
    ],
)
def test_a_score_or_weights_that_do_not_balance(options):
    with pytest.warns(jaxgps.JaxgpsWarning, match=r"unbalanced.*'x'.*wants.*sample_weights"):
        found = fit(supplied(), exposure="t ~ x", **options, **QUIET)
    assert "every estimation step" not in found.summary()


def test_right_scores_and_weights_pass_and_a_density_is_known_without_covariates():
    for seed in range(10):
        data = supplied(seed)
        fit(data, exposure="t ~ x + s", score="x", **QUIET)
        with quietly():  # their tails are heavy
            found = fit(data, exposure="t ~ x + s", method="weighted", weights="w", **QUIET)
        assert "unbalanced" not in found.summary()
    with pytest.warns(jaxgps.JaxgpsWarning, match="not the GPS density"):
        assert "could not be checked" in " ".join(
            fit(data, exposure="t", score="gps").summary().split()
        )


CODED = {
    "9999": lambda r: np.r_[r.normal(27, 5, 480), [9999] * 20],
    "998 or 999": lambda r: np.r_[r.integers(18, 90, 490), [998, 999] * 5],
    "99.9": lambda r: np.r_[r.normal(27, 5, 490), [99.9] * 10].astype(np.float32),
    "-9": lambda r: np.r_[r.integers(0, 90, 490), [-9] * 10],
    "7 or 9": lambda r: np.r_[r.integers(1, 3, 490), [7, 9] * 5],
    "999": lambda r: np.r_[r.normal(50, 9, 499), 999],
    "1000": lambda r: np.r_[r.normal(50, 9, 490), [1000] * 10],
}


@pytest.mark.parametrize("code", CODED)
@pytest.mark.parametrize("column", ["b", "t", "y"])
def test_codes_for_missing_values(data, code, column):
    data[column] = CODED[code](np.random.default_rng(0))
    with pytest.raises(jaxgps.InputError, match=f"'{column}' is {code} in .*NaN.*allow='codes'"):
        fit(data, method="naive")
    assert fit(data, method="naive", allow="codes").nobs == 500


@pytest.mark.parametrize(
    "values",
    [
        lambda r: r.lognormal(5, 2, 500).round(),
        lambda r: r.integers(18, 100, 500),
        lambda r: r.normal(60, 15, 500).clip(None, 80),
        lambda r: r.integers(-1, 2, 500),
        lambda r: r.poisson(1.5, 500),
        lambda r: r.integers(9, 70, 500),
        lambda r: r.choice([0, 10, 20, 80], 500),
        lambda r: r.normal(0, 3, 500).round(),
    ],
)
def test_real_values_are_not_taken_for_codes(data, values):
    for seed in range(10):
        assert fit(data.assign(b=values(np.random.default_rng(seed))), method="naive").nobs == 500


@pytest.mark.parametrize(
    ("values", "terms"),
    [
        (lambda r: np.r_[r.normal(50, 9, 480), [1234.5] * 20], "b"),
        (lambda r: r.choice([0, 1, 3, 9], 500), "b"),
        (lambda r: np.r_[r.integers(0, 7, 498), 9, 9], "b"),
        (lambda r: r.choice([0, 1, 9], 500), "I(b == 1)"),
    ],
    ids=["an outlying county", "a series of doses", "a long tail", "a label"],
)
def test_a_value_that_may_well_be_real_is_not_refused(data, values, terms):
    data["b"] = values(np.random.default_rng(0))
    with pytest.warns(jaxgps.JaxgpsWarning, match="code for missing"):
        fit(data, exposure=f"t ~ {terms}", method="naive")


@pytest.mark.parametrize(("mean", "sd"), [(4, 2), (6, 3), (8, 4)])
def test_a_rounded_score_that_runs_down_to_minus_three_is_no_code(data, mean, sd):
    for seed in range(20):
        score = np.random.default_rng(seed).normal(mean, sd, 500).round().clip(-3)
        assert fit(data.assign(b=score), method="naive").nobs == 500


def test_district_99_is_no_code():
    from causaldata import close_elections_lmb

    elections = close_elections_lmb.load_pandas().data
    jaxgps.fit(elections, "score ~ demvoteshare", "demvoteshare ~ district", method="naive")


def test_what_was_allowed_is_checked_and_stays_with_the_result(data, tmp_path):
    data.loc[:9, "b"] = 999
    result = fit(data, method="naive", allow=["split_rows", "codes"], by="c")
    for copy in (pickle.loads(pickle.dumps(result)), jaxgps.load(result.save(tmp_path / "a"))):
        assert "Allowed codes, split_rows" in " ".join(copy.summary().split())
    arguments = data, "y ~ t", "t ~ b"
    assert len(jaxgps.compare(*arguments, methods="naive", allow="codes")) == 2
    for allow, message in (("code", "Did you mean 'codes'"), (True, "in a list"), ([], "is 999")):
        with pytest.raises(jaxgps.InputError, match=message):
            jaxgps.compare(*arguments, methods="naive", allow=allow)


def test_a_negative_tail_is_no_code_unless_it_is_heaped():
    x, t, noise = np.random.default_rng(0).normal(size=(3, 30_000))
    score = np.round(3 + 1.3 * noise).clip(-2, 10)
    formulas = "score ~ t", "t ~ x"
    jaxgps.fit({"score": score, "t": t, "x": x}, *formulas, method="naive")
    score[:900] = -1
    with pytest.raises(jaxgps.InputError, match=r"'score' is -2 or -1 in .* code for missing"):
        jaxgps.fit({"score": score, "t": t, "x": x}, *formulas, method="naive")


def test_the_summary_has_the_doses_the_gaps_and_every_warning(data):
    data = data.assign(a=data.a.mask(data.index < 7), y=data.y.mask(data.index > 496), twin=data.b)
    with pytest.warns(jaxgps.JaxgpsWarning) as caught:
        found = fit(data, exposure="t ~ a + b + twin", method="naive", cluster=data.site % 5)
    given = [str(each.message) for each in caught]
    summary = " ".join(pickle.loads(pickle.dumps(found)).summary().split())
    assert len(given) == 2 and list(found.diagnostics().warnings) == given
    assert all(message in summary for message in given)
    used = data.dropna().t
    assert "Missing y 3, a 7 " in summary and f"{used.min():.4g} to {used.max():.4g}" in summary


def test_a_tiny_p_value_is_not_zero(data):
    summary = fit(data, method="naive").summary()
    assert "<1e-16" in summary and "&lt;1e-16" in summary._repr_html_()


@pytest.mark.parametrize(
    ("rare", "family", "outcome", "value"),
    [("A", "binomial", "event", 0), ("z", "binomial", "event", 1), ("z", "poisson", "count", 0)],
)
def test_a_category_without_events_gives_the_risks_of_statsmodels(
    data, rare, family, outcome, value
):
    data["g"] = np.where(data.index < 6, rare, data.c.map({0: "u", 1: "v"}))
    data.loc[:5, outcome] = value
    options = {"method": "doubly_robust", "family": family} | QUIET
    found = fit(data, f"{outcome} ~ t", "t ~ a + g", **options)
    kind = getattr(sm.families, family.title())()
    model = smf.glm(f"{outcome} ~ t + a + g", data, family=kind, var_weights=found.weights).fit()
    means = [model.predict(data.assign(t=dose)).mean() for dose in (2, 3, 4)]
    assert_allclose(found.predict([2, 3, 4]).estimate, means, rtol=0.01)
    assert f"{rare}]" in found.summary()
    resampled = fit(
        data, f"{outcome} ~ t", "t ~ a + g", variance="bootstrap", replicates=200, **options
    )
    assert_allclose(found.bse, resampled.bse, rtol=0.2)


def test_a_covariate_that_separates_every_row_is_still_refused(data):
    with pytest.raises(jaxgps.EstimationError, match="Separation"):
        fit(data.assign(high=data.a > 0), "high ~ t", family="binomial", method="doubly_robust")


@pytest.mark.parametrize("options", [{}, {"strata": 2}, {"method": "weighted"}])
def test_separation_in_the_whole_sample_blames_no_stratum(data, options):
    with pytest.raises(jaxgps.EstimationError, match=r"whole sample.*family='gaussian'"):
        fit(data.assign(high=data.t > 3), "high ~ t", family="binomial", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "htn ~ t", "family": "binomial"}, r"I\(htn == 1\)"),
        ({"strata": "site"}, "design_strata='site'"),
        ({"strata": np.arange(500)}, "design_strata"),
        ({"outcome": "y ~ t + c"}, r"by='c'.*s\(t, c\)"),
        ({"method": "wieghted"}, "Did you mean 'weighted'"),
    ],
)
def test_a_refusal_shows_what_to_write(data, options, message):
    with pytest.raises(jaxgps.InputError, match=message):
        fit(data.assign(htn=data.event + 1), **options)


def test_arrow_string_views(data):
    labels = [None, *data.c.map({0: "u", 1: "v"})[1:]]
    table = pa.Table.from_pandas(data).append_column("g", pa.array(labels, pa.string_view()))
    expected = fit(data.assign(g=labels), exposure="t ~ a + g", **QUIET)
    views = data.assign(g=pd.arrays.ArrowExtensionArray(table["g"]))
    for frame in (table, views):
        assert_same(fit(frame, exposure="t ~ a + g", **QUIET), expected)


def test_categories_that_differ_only_invisibly(data):
    data["g"] = ["u\x01", *data.c.map({0: "u", 1: "v"})[1:]]
    with pytest.warns(jaxgps.JaxgpsWarning, match=r"'u', 'u\\x01'"):
        fit(data, exposure="t ~ a + g", method="naive")
