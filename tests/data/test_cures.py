"""Each message that suggests code is followed, and the answer checked."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import assert_same, fit, imputed

import jaxgps

NAIVE = {"method": "naive", "check": False}
PLAIN = {"method": "weighted", "check": False}


def refusal(*arguments, **options):
    with pytest.raises(jaxgps.InputError) as caught:
        fit(*arguments, **NAIVE | options)
    return str(caught.value)


@pytest.fixture
def people(data):
    """With the columns that the messages' examples name."""
    region = np.array(["east", "north", "west"])[data.site % 3]
    return data.assign(
        age=20 + 6 * data.b, region=region, g=region, b=data.site % 2, k=data.site % 3
    )


# What was written, the code that the message offers, that code in place, and the same for patsy.
COVARIATES = [
    ("age**2", "I(age**2)", "@", "np.square(age)"),
    ("(age - 50)**2", "I((age - 50)**2)", "@", "np.square(age - 50)"),
    ("age*age", "I(age**2)", "@", "np.square(age)"),
    ("a + (age - 50)", "I(age - 50)", "a + @", "a + age"),
    ("age +", "age + I(age**2) + C(region)", "@", "age + np.square(age) + region"),
    ("rcs(age, 4)", "ns(age, 3)", "@", "cr(age, df=3, constraints='center')"),
    ("s(age)", "cr(age, df=4)", "@", "cr(age, df=4, constraints='center')"),
    ("arctan(a)", "np.arctan", "@(a)", "np.arctan(a)"),
    ("relevel(g, 'west')", "C(g, levels=", "@['west', 'east', 'north'])", "g"),
    ("I(a > 0 and not b)", "I((a > 0) & ~b)", "@", "I((a > 0) * (1 - b))"),
    ("I(a > 0 & b == 1)", "I((a > 0) & (b == 1))", "@", "I((a > 0) * b)"),
    ("I(k & b)", "I((k == 1) & (age > 50))", "@", "I((k == 1) * (age > 50))"),
    ("I(!b)", "~a", "I(~b)", "b"),
    ("I(k %in% c(1, 2))", ".isin([1, 2])", "I(k@)", "I(k > 0)"),
    ("cut(age, 1)", "cut(age, [0, 50, np.inf])", "@", "I(age > 50)"),
    ("cut(age, [0, 50, 60])", "np.inf", "cut(age, [0, 50, @])", "I(age > 50)"),
    ("cut(k, [0, 1, 2])", "include_lowest=True", "cut(k, [0, 1, 2], @)", "I(k > 1)"),
    ("as.numeric(cut(k, 3))", "labels=False", "cut(k, 3, @)", "k"),
    ("cut(k * 9, seq(0, 20, 10))", "c(0, 10, 20)", "cut(k * 9, @, right=F)", "I(k > 1)"),
]


@pytest.mark.parametrize(("written", "code", "cured", "expected"), COVARIATES)
def test_covariates(people, written, code, cured, expected):
    assert code in refusal(people, exposure=f"t ~ {written}")
    found = fit(people, exposure=f"t ~ {cured.replace('@', code)}", **PLAIN)
    assert_allclose(found.diagnostics().r2, smf.ols(f"t ~ {expected}", people).fit().rsquared)


CURVES = [
    ("C(@)", r"bs\(.*?\)", "bs(t, df=4)"),
    ("C(@)", r"cut\(.*?\)", "pd.cut(t, 4)"),
    ("@ + I(2 * @) + I(@**2)", r"poly\(.*?\)", "t + np.square(t)"),
    ("I(@ - @.mean())", r"center\(", "t"),
]


@pytest.mark.parametrize("name", ["t", "`dose in %`"])
@pytest.mark.parametrize(("written", "pattern", "expected"), CURVES)
def test_curves(data, name, written, pattern, expected):
    named, exposure = data.rename(columns={"t": name.strip("`")}), f"{name} ~ a + b + c"
    code = re.search(pattern, refusal(named, f"y ~ {written.replace('@', name)}", exposure))[0]
    found = fit(named, f"y ~ {code}{f'{name})' * code.endswith('(')}", exposure, **NAIVE)
    expected = smf.ols(f"y ~ {expected}", data).fit().fittedvalues
    assert_allclose(found.predict(data.t[5:10]).estimate, expected[5:10])


def test_a_covariate_in_the_outcome_formula(data):
    assert "by='c'" in refusal(data, "y ~ t + c")
    slopes = fit(data, exposure="t ~ a + b", by="c", **NAIVE).params[:, "t"]
    assert_allclose(slopes, smf.ols("y ~ C(c) / t", data).fit().params[-2:])


@pytest.mark.parametrize("name", ["k", "k in %"])
def test_numbers_stored_as_text(data, name):
    data[name] = (data.site % 3 + 0.5).astype(str)
    code = re.search(r"C\(.*?\)", refusal(data, exposure=f"t ~ `{name}`"))[0]
    expected = smf.ols("t ~ C(site % 3)", data).fit().rsquared
    assert_allclose(fit(data, exposure=f"t ~ {code}", **PLAIN).diagnostics().r2, expected)


@pytest.mark.parametrize("left", ["cbind(ill, well)", "cbind(yes = ill, no = `all told` - ill)"])
def test_successes_and_failures(data, left):
    data = data.assign(ill=data["count"], well=data.site % 4).set_axis(data.site)
    data["all told"] = data.ill + data.well
    found = fit(data, f"{left} ~ t", cluster=np.arange(len(data)), variance="sandwich", **NAIVE)
    data = data[data["all told"] > 0]
    x = sm.add_constant(data.t.to_numpy())
    expected = sm.GLM(data[["ill", "well"]].to_numpy(), x, sm.families.Binomial()).fit()
    assert_allclose(found.params, expected.params)
    influence = expected.model.score_obs(expected.params) @ expected.cov_params()
    assert_allclose(found.bse, np.sqrt((influence**2).sum(0)), rtol=0.01)


@pytest.mark.parametrize(
    "wrong",
    [
        {"outcome": "count ~ t", "exposure": "t ~ a + offset(log(years))"},
        {"outcome": "count ~ t + offset(log(years))", "offset": "base"},
    ],
)
def test_an_offset_out_of_place(data, wrong):
    data = data.assign(years=data.s, base=data.a / 9)
    formula = re.search("'(count ~ .*)'", refusal(data, family="poisson", **wrong))[1]
    offset = np.log(data.s) + data.base * ("offset" in wrong)
    expected = smf.glm("count ~ t", data, offset=offset, family=sm.families.Poisson()).fit()
    assert_allclose(fit(data, formula, family="poisson", **NAIVE).params, expected.params)


def test_a_suggested_formula_keeps_the_offset(data):
    line = fit(data, "count ~ offset(log(s)) + t", family="poisson", **NAIVE)
    with pytest.raises(jaxgps.InputError) as caught:
        line.test("linear")
    formula = re.findall("'(count ~ .*?)'", str(caught.value))[-1]
    spline = "count ~ cr(t, df=3, constraints='center')"
    expected = smf.glm(spline, data, offset=np.log(data.s), family=sm.families.Poisson()).fit()
    found = fit(data, formula, family="poisson", **NAIVE).predict(data.t[5:10]).estimate
    assert_allclose(found, (expected.fittedvalues / data.s)[5:10])


def test_imputations_that_were_filtered():
    filtered = [frame.query("t > 2.5") for frame in imputed()]
    assert "subset=" in refusal(filtered)
    found = fit(imputed(), subset="t > 2.5", **NAIVE)
    each = [smf.ols("y ~ t", frame).fit() for frame in filtered]
    params = pd.DataFrame([one.params for one in each])
    assert_allclose(found.params, params.mean())
    assert_allclose(found.bse**2, sum(one.bse**2 for one in each) / 5 + 1.2 * params.var())


def test_an_identifier_as_a_covariate(data):
    data["person"] = (data.index // 1.5).map("p{}".format)
    assert "cluster=" in refusal(data, exposure="t ~ a + person")
    expected = smf.ols("y ~ t", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.index // 1.5}
    )
    assert_allclose(fit(data, cluster="person", **NAIVE).bse, expected.bse, rtol=0.01)


def test_a_logarithm_of_the_exposure(data):
    assert "density='lognormal'" in refusal(data, "y ~ log(dose)", "log(dose) ~ a + b + c")
    found = fit(data, "y ~ I(3 * log(dose))", "dose ~ a + b + c", density="lognormal", **PLAIN)
    assert_same(found, fit(data, **PLAIN), 1e-6)


# How the file is spoilt, and the setting that the message must offer.
FILES = [
    (lambda text: text + "Total,1,1,1,1\n", "skip_footer=1"),
    (lambda text: text + "1,1,1,refused,1\n", "na=['refused']"),
]


@pytest.mark.parametrize(("spoil", "code"), FILES)
def test_files(data, tmp_path, spoil, code):
    (path := tmp_path / "a.csv").write_text(spoil(data[list("ytabc")].to_csv(index=False)))
    assert code in refusal(path)
    assert_same(fit(eval(f"jaxgps.File(path, {code})"), **NAIVE), fit(data, **NAIVE))


def test_an_archive_of_two_files(data, tmp_path):
    import zipfile

    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("one.csv", data.to_csv())
        archive.writestr("two.csv", data[:99].to_csv())
    sheet = re.search("sheet='(.*?)'", refusal(path))[1]
    assert_same(fit(jaxgps.File(path, sheet=sheet), **NAIVE), fit(data, **NAIVE))
