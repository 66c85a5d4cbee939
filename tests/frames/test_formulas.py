"""Whatever the user wrote is in the model, or is refused with the cure."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import assert_same, fit

import jaxgps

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
