"""Whatever the user wrote is in the model, or is refused with the cure."""

import pickle
import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import assert_same, fit

import jaxgps
from jaxgps._data.curve_basis import dose_basis
from jaxgps._data.formulas import parse_terms

PLAIN = {"method": "weighted", "check": False}
SWALLOWED = {
    "(@ - 5)**2": "power of a single term",
    "(@-5)^2": "power of a single term",
    "(@ - 1)**3": "power of a single term",
    "log(@ + 9)**2": "power of a single term",
    "@*@": "'@' times itself",
    "@:@": "'@' times itself",
    "@*exp(@)*@": "'@' times itself",
    "(@ - 50)": "'50' would be ignored",
    "@ - exp(@)": "'exp\\(@\\)' would be ignored",
}


@pytest.mark.parametrize("term", SWALLOWED)
@pytest.mark.parametrize(
    ("role", "start", "name"), [("outcome", "y ~ t", "t"), ("exposure", "t ~ a + b", "b")]
)
def test_arithmetic_that_the_algebra_would_swallow(data, term, role, start, name):
    with pytest.raises(jaxgps.InputError, match=SWALLOWED[term].replace("@", name) + ".*I\\("):
        fit(data, **{role: f"{start} + {term.replace('@', name)}"})


@pytest.mark.parametrize(
    "terms", ["(a + b + c)**2 - a:c - b:c", "a*b + c + s - s", "a + b + c + a:b"]
)
def test_the_algebra_itself_still_works(data, terms):
    expected = fit(data.assign(ab=data.a * data.b), exposure="t ~ a + b + c + ab", **PLAIN)
    assert_same(fit(data, exposure=f"t ~ {terms}", **PLAIN), expected)


def test_a_hyphenated_name_is_a_column(data):
    renamed = data.rename(columns={"a": "b-baseline"})
    assert_same(fit(renamed, exposure="t ~ b + b-baseline + c", **PLAIN), fit(data, **PLAIN))
    with pytest.raises(jaxgps.InputError, match="backticks"):
        fit(renamed.assign(baseline=data.s), exposure="t ~ b + b-baseline")


def test_parts_and_powers_of_ten(data):
    with pytest.raises(jaxgps.InputError, match="several parts"):
        fit(data, "y ~ t | a")
    assert_same(
        *(fit(data, exposure=f"t ~ a + {term}", **PLAIN) for term in ("exp10(s)", "I(10**s)"))
    )


@pytest.mark.parametrize("dtype", ["float64", "Float64"])
@pytest.mark.parametrize(
    "terms",
    [
        "I(a.fillna(0)) + I(a.isna()) + b",
        "np.where(np.isnan(a), 0, a) + b",
        "I(a.fillna(s))",
        "I(a.fillna(0) * s) + c",
        "a + I(a.fillna(0)**2)",
        "C(g.fillna('none')) + b",
    ],
)
def test_rows_whose_gaps_the_formula_fills_are_kept_as_in_statsmodels(data, terms, dtype):
    data = data.assign(a=data.a.mask(data.index % 5 == 0), s=data.s.mask(data.index % 7 == 0))
    data["g"] = data.c.map({0: "u", 1: "v"}).mask(data.index % 9 == 0)
    expected = smf.ols(f"t ~ {terms}", data).fit()
    found = fit(data.astype({"a": dtype}), exposure=f"t ~ {terms}", **PLAIN)
    assert found.nobs == expected.nobs
    assert_allclose(found.diagnostics().r2, expected.rsquared)


def test_a_comparison_does_not_hide_a_gap(data):
    assert (
        fit(data.assign(a=data.a.mask(data.index < 9)), exposure="t ~ I(a > 0)", **PLAIN).nobs
        == 491
    )


def test_values_that_levels_leave_out_are_named(data):
    data = data.assign(g=np.array(list("ABCD"))[data.site % 4])
    with pytest.raises(jaxgps.InputError, match=r"C\(g\) has the values '[CD]', '[CD]', which"):
        fit(data, exposure="t ~ a + C(g, levels=['A', 'B', 'c'])")
    reordered = fit(data, exposure="t ~ a + C(g, levels=['D', 'A', 'B', 'C'])", **PLAIN)
    assert_same(reordered, fit(data, exposure="t ~ a + g", **PLAIN))


SPELLINGS = {
    "a + I(b^2 + 1) + I(2^(c + 1))": "a + I(b**2) + c",
    "a + I(s^(c + 1))": "a + I(s**(c + 1))",
    "I((a > 0) ^ (b > 5))": "I((a > 0) != (b > 5))",
    "a + factor(k) + as.factor(c)": "a + C(k) + c",
    "sqrt(s) + abs(a) + log1p(s)": "np.sqrt(s) + np.abs(a) + np.log1p(s)",
    "ifelse(a > 0, b, 0) + pmax(a, 1)": "I((a > 0) * b) + np.maximum(a, 1)",
    "poly(a, 2, raw = TRUE)": "a + I(a**2)",
    "a + I(i & j)": "a + I(i * j)",
    "i + I(i | ~j) + I(`the flag` & (a > 0))": "i + I((1 - i) * j) + I(j * (a > 0))",
    "I(yes & no) + I(yes + no)": "I(i * j) + I(i + j)",
    "C + C(k)": "b + C(k)",
    "C(C > 5) + I(I**2) + log(log)": "I(b > 5) + I(a**2) + np.log(s)",
    "cr(cr, df=3):C": "cr(a, df=3):b",
}


@pytest.mark.parametrize("terms", SPELLINGS)
def test_other_spellings_give_the_same_model(data, terms):
    i, j = data.site % 2, data.c.astype(int)
    data = data.assign(k=data.site % 3, i=i, j=j, yes=i == 1, no=j == 1, **{"the flag": j})
    data = data.assign(C=data.b, I=data.a, log=data.s, cr=data.a)
    found, expected = (fit(data, exposure=f"t ~ {v}", **PLAIN) for v in (terms, SPELLINGS[terms]))
    assert_same(found, expected, 1e-8)
    assert not any("__" in name for name in found.diagnostics().balance.index)


def test_an_exposure_named_like_its_function(data):
    found = fit(data.assign(I=data.t), "y ~ I + I(I^2)", "I ~ a + b + c", **PLAIN)
    assert list(found.params.index) == ["Intercept", "I", "I(I ** 2)"]
    expected = fit(data, "y ~ t + I(t**2)", **PLAIN).predict([3])
    assert_allclose(pickle.loads(pickle.dumps(found)).predict([3]), expected)


def test_a_dot_stands_for_the_columns_that_have_no_other_part(data):
    data = data[["y", "t", "a", "b", "c", "site", "s"]]
    options = {"cluster": "site", "sample_weights": "s"} | PLAIN
    found = fit(data, exposure="t ~ .", **options)
    assert_same(found, fit(data, **options))
    assert "t ~ a + b + c " in found.summary()
    assert_same(fit(data, exposure="t ~ . - site - s", **PLAIN), fit(data, **PLAIN))


def test_ns_is_rs():
    # R: predict(splines::ns(x, 3), c(-1, 2.5, 11))
    x = np.array([0.3, 1, 1.7, 2, 2.2, 3.5, 4, 6, 9])
    basis = dose_basis(parse_terms("ns(t, 3)", "outcome"), "t", x)[1]
    columns = [
        [0.26089607, -0.05384332, -0.66426144],
        [-0.60821396, 0.62688775, 0.42355948],
        [0.34731789, -0.35659646, 1.24070196],
    ]
    assert_allclose(basis.at(np.array([-1, 2.5, 11])).T, columns, atol=1e-8)


REFUSED = {
    "t ~ foo(a)": "no function 'foo'",
    "t ~ arctan(a)": "Write np.arctan",
    "t ~ I(site & c)": r"'site' to be 0 or 1.*site == 1",
    "t ~ I(a > 0 & c)": "own parentheses",
    "t ~ I(b > 5 & (c == 1))": "own parentheses",
    "t ~ I(~c | b > 5)": "own parentheses",
    "t ~ I(a > 0 & b > 5)": "own parentheses",
    "t ~ I(a > 0 and c)": r"write &, \| and ~",
    "t ~ I('a')": "uses no column",
    "t ~ rcs(a, 4)": "Write ns",
    "t ~ I(!c)": "~a for !a",
    "t ~ log(g)": "arithmetic on text",
    "t ~ a.foo()": "no method 'foo'",
    "t ~ a + (1 | site)": "Cannot read",
}


@pytest.mark.parametrize("formula", REFUSED)
def test_messages_are_in_the_users_terms(data, formula):
    with pytest.raises(jaxgps.InputError, match=REFUSED[formula]) as refusal:
        fit(data.assign(g=data.c.map({0: "u", 1: "v"})), exposure=formula)
    assert not re.search(r"Error|object has|ufunc|Series", str(refusal.value))


@pytest.mark.parametrize("term", ["bs(t, df=5)", "bs(t, 7)", "bs(t, df=4, degree=2)", "ns(t, 4)"])
@pytest.mark.parametrize("limits", [(3, None), (None, 2.4), (2.4, 3.2)])
def test_splines_of_a_heaped_dose_get_knots_that_work(data, term, limits):
    data = data.assign(t=data.t.clip(*limits)).eval("line = 2 * t")
    found = fit(data.assign(y=data.line + 1e-6 * data.a), f"y ~ {term}", method="naive")
    doses = np.linspace(*data.t.quantile([0.05, 0.95]), 5)
    assert_allclose(found.predict(doses).estimate, 2 * doses, atol=1e-5)


def test_knots_that_cannot_work_are_named(data):
    with pytest.raises(jaxgps.InputError, match=r"knots of bs.*, 3\.0, 4\.0, are tied"):
        fit(data.assign(t=data.t.clip(3)), "y ~ bs(t, knots=c(3, 4))")
    with pytest.raises(jaxgps.InputError, match="only 3 distinct values"):
        fit(data.assign(t=data.site % 3), "y ~ bs(t, df=5)")
