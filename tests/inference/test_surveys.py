"""Design strata, domains and few clusters."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import assert_same, confounded, fit, quietly, surveyed
from scipy import stats

import jaxgps

IN_R = json.loads((Path(__file__).parents[1] / "reference" / "r_studies.json").read_text())[
    "survey"
]
DESIGN = {"design_strata": "stratum", "cluster": "psu", "sample_weights": "s"}


@pytest.fixture
def data():
    data = surveyed()
    return data.assign(lonely=data.stratum.mask((data.stratum == 0) & (data.psu == 0), 99))


@pytest.mark.parametrize("case", IN_R)
def test_against_rs_survey(data, case):
    expected = IN_R[case]
    found = fit(data, exposure="t", method="naive", sample_weights="s", **expected["options"])
    assert_allclose([found.params, found.bse], [expected["params"], expected["bse"]], rtol=1e-7)
    assert found.df == expected["df"]


@pytest.mark.parametrize("case", ["strata", "no clusters", "adjust", "certainty"])
def test_rao_and_wus_bootstrap_agrees(data, case):
    options = IN_R[case]["options"] | {
        "variance": "bootstrap",
        "sample_weights": "s",
        "exposure": "t",
    }
    found = fit(data, method="naive", **options)
    assert_allclose(found.bse, IN_R[case]["bse"], rtol=0.08)
    assert_same(fit(data.sample(frac=1, random_state=0), method="naive", **options), found)


def test_strata_remove_the_variance_between_them_from_the_bootstrap(data):
    data = data.assign(
        y=data.y + 20 * data.stratum, t=data.groupby("site").t.transform(lambda t: t - t.mean())
    )
    options = {"method": "naive", "variance": "bootstrap", "design_strata": "stratum"}
    ignored = fit(data, method="naive", variance="sandwich")
    assert fit(data, **options).bse["Intercept"] < 0.3 * ignored.bse["Intercept"]


def test_every_interval_is_students(data):
    found, t = fit(data, method="naive", **DESIGN), stats.t(24)
    assert found.df == 24 and "t with 24 degrees" in found.summary()
    for table in (found.to_frame(), found.predict([3]), found.contrast(4, 3), found.slope([3])):
        assert_allclose(table.upper - table.estimate, t.ppf(0.975) * table.se)
    assert_allclose(found.pvalues, 2 * t.sf(abs(found.params / found.bse)))
    assert pickle.loads(pickle.dumps(found)).df == 24 and fit(data, method="naive").df == np.inf


@pytest.mark.parametrize("method", ["stratified", "weighted", "balanced", "flexible"])
def test_a_domain_has_the_estimate_of_its_rows_and_the_variance_of_the_design(data, method):
    options = DESIGN | {"method": method, "check": False}
    with quietly():
        found = fit(data, subset="b > 4", **options)
        across = data.assign(psu=100 * data.stratum + data.psu, s=data.s * (data.b > 4))
        assert_same(found, fit(across, **options))
        assert_allclose(found.params, fit(data[data.b > 4], **options).params)
    totals = found.influence["t"].groupby([data.stratum, data.psu]).sum() / found.nobs
    totals = totals.unstack(fill_value=0)
    assert found.bse["t"] == pytest.approx(
        np.sqrt(3 * totals.var(axis=1).sum()), rel=0.1 if method == "flexible" else 0.01
    )


@pytest.mark.parametrize(
    "subset",
    [
        "b >= 4 & g != 'u'",
        "b >= 4 && !(g == 'u')",
        "not b < 4 and g in ['v']",
        "b >= 4 & g %in% c('v')",
        "in use",
        lambda data: data["in use"].iloc[::-1],
    ],
)
def test_ways_to_write_a_subset(data, subset):
    data["g"] = data.c.map({0: "u", 1: "v"}).mask(data.index < 30)
    data["in use"] = (data.b >= 4) & (data.g == "v")
    subset = subset(data) if callable(subset) else subset
    found = fit(data, exposure="t ~ a", method="naive", subset=subset)
    assert list(found.influence.index) == list(data.index[data["in use"] & data.y.notna()])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            DESIGN | {"design_strata": "lonely"},
            "Stratum 99 of 'lonely' has a single.*single_cluster",
        ),
        ({"subset": "bb > 1"}, "no column 'bb'"),
        ({"subset": "b = 1"}, "Cannot read subset"),
        ({"subset": "b"}, "has values such as"),
        ({"subset": "b > 99"}, "No row is in the subset"),
        ({"design_strata": "stratum", "variance": "pooled_model"}, "used with design_strata"),
        ({"single_cluster": "adjust"}, "applies to a survey"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(jaxgps.InputError, match=message):
        fit(data, **options)


def jackknife(estimates):
    return np.sqrt((len(estimates) - 1) * np.var(estimates, axis=0))


@pytest.mark.parametrize(
    "options",
    [{"method": "weighted"}, {"method": "doubly_robust"}],
    ids=lambda options: options["method"],
)
def test_the_correction_for_leverage_is_nearly_the_jackknife(options):
    data, options = confounded(n=300).assign(g=np.arange(300) % 15), options | {"check": False}
    with quietly():
        corrected, plain = (
            fit(data, cluster="g", leverage_correction=v, **options) for v in (None, False)
        )
        refits = jackknife([fit(data[data.g != g], **options).params["t"] for g in range(15)])
    assert abs(corrected.bse["t"] - refits) < 0.5 * abs(plain.bse["t"] - refits)
    assert "leverage correction" in " ".join(corrected.summary().split())


def test_in_fixed_strata_it_goes_three_quarters_of_the_way_to_the_jackknife():
    data = confounded().assign(g=np.arange(500) % 20)

    def pooled(rows):
        slopes = [
            smf.ols("y ~ t", part).fit().params["t"] * len(part) for _, part in rows.groupby("c")
        ]
        return sum(slopes) / len(rows)

    with quietly():
        found, plain = (
            fit(data, exposure="t", score="c", cluster="g", leverage_correction=v).bse["t"]
            for v in (None, False)
        )
    refits = jackknife([pooled(data[data.g != g]) for g in range(20)])
    assert (found - plain) / (refits - plain) == pytest.approx(0.75, abs=0.05)


def test_for_known_weights_and_single_rows_it_is_hc3():
    data = confounded()
    found = fit(data, exposure="t", method="weighted", weights="s", leverage_correction=True)
    expected = smf.wls("y ~ t", data, weights=data.s).fit(cov_type="HC3")
    assert_allclose(found.bse, expected.bse * np.sqrt(499 / 500), rtol=1e-5)


def test_intervals_cover_with_few_clusters():
    covered = []
    for seed in range(150):
        r, c = np.random.default_rng(seed), np.repeat(np.arange(20), 25)
        z, of_t, of_y = r.normal(size=(3, 20))[:, c]
        t = 0.4 * z + 0.5 * of_t + 0.87 * r.normal(size=500)
        data = pd.DataFrame({"c": c, "z": z, "t": t, "y": t + z / 2 + of_y + r.normal(size=500)})
        with quietly():
            lower, upper = fit(data, exposure="t ~ z", cluster="c", check=False).conf_int().loc["t"]
        covered.append(lower < 1 < upper)
    assert np.mean(covered) > 0.91


@pytest.mark.parametrize(
    ("subset", "rows"),
    [
        ("site >= 40 | gappy > 0", "site >= 40 or gappy > 0"),
        ("not (site < 40 and gappy <= 0)", "site >= 40 or gappy > 0"),
        ("!site < 40", "site >= 40"),
        ("!site %in% c(1, 2) & ~c", "site not in [1, 2] and c == 0"),
        ("gappy.isna() | gappy != 0", "site >= 0"),
        ("gappy != 0", "gappy == gappy"),
    ],
)
def test_a_subset_follows_rs_logic_of_the_unknown(subset, rows):
    data = confounded().eval("gappy = a.mask(b > 6)")
    found = fit(data, exposure="t", method="naive", subset=subset)
    assert list(found.influence.index) == list(data.query(rows).index)
