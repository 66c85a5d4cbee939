"""Ordinary awkward data give the same answer as their clean form."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from samples import assert_same, confounded, fit

import jaxgps

CLEAN = confounded()[["a", "b", "c", "t", "y"]].astype("float32").astype(float)
CLEAN["b"] = (10 * CLEAN.b).round().clip(0, 120)
TEXT = CLEAN.c.map({0: "no", 1: "oui"})
FORMS = {
    "text": CLEAN.assign(c=TEXT),
    "object text": CLEAN.assign(c=TEXT.astype(object)),
    "nullable text": CLEAN.assign(c=TEXT.astype("string")),
    "boolean": CLEAN.astype({"c": bool}),
    "unused level": CLEAN.assign(c=pd.Categorical(TEXT, ["ghost", "oui", "no"])),
    "small integers": CLEAN.astype({"b": "int8"}),
    "nullable": CLEAN.astype({"a": "Float64", "b": "Int64", "c": "boolean", "t": "Float32"}),
    "float32": CLEAN.astype("float32"),
    "objects": CLEAN.astype(object),
    "arrow-backed": CLEAN.assign(c=TEXT).convert_dtypes(dtype_backend="pyarrow"),
    "repeated index": CLEAN.set_axis(["x"] * 500),
    "multi-index": CLEAN.set_index([CLEAN.index % 3, CLEAN.index]),
    "polars": pl.from_pandas(CLEAN.assign(c=TEXT.astype("category"))),
    "arrow": pa.Table.from_pandas(CLEAN.assign(c=TEXT)),
    "dict": {name: values.tolist() for name, values in CLEAN.assign(c=TEXT).items()},
    "jax arrays": {name: jnp.array(values) for name, values in CLEAN.items()},
}
CURVED = {"exposure": "t ~ a + b + I(b**2) + c", "method": "weighted"}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    assert_same(fit(FORMS[form], **CURVED), fit(CLEAN, **CURVED))


@pytest.mark.parametrize("quote", ["`", ""])
def test_names_with_spaces_and_dots(quote):
    data = CLEAN.rename(columns={"t": "my dose", "b": "b.1", "y": "y.obs", "a": "scale"})
    exposure = "@my dose@ ~ scale + @b.1@ + I(@b.1@**2) + C(c)".replace("@", quote)
    found = fit(data, f"y.obs ~ {quote}my dose{quote}", exposure, method="weighted")
    assert_same(found, fit(CLEAN, **CURVED))
    assert found.predict([1]).index.name == "my dose"


def test_redundant_covariates_are_dropped_with_a_warning():
    data = CLEAN.assign(sum=CLEAN.a + CLEAN.b, one=0.1, label="same")
    with pytest.warns(jaxgps.JaxgpsWarning, match="'label', 'one', 'sum'") as caught:
        found = fit(data, exposure="t ~ a + one + b + sum + c + label", method="weighted")
    assert caught[0].filename.endswith("samples.py")
    assert_same(found, fit(CLEAN, method="weighted"))


def test_calendar_years_and_their_cubes():
    years = CLEAN.assign(year=CLEAN.b // 3 + 1980)
    found = fit(years, exposure="t ~ year + I(year**2) + I(year**3)", method="weighted")
    assert_same(found, fit(years, exposure="t ~ poly(year, 3)", method="weighted"), 1e-7)


@pytest.mark.parametrize(
    "convert", [lambda frame: frame, pd.DataFrame.convert_dtypes, pl.from_pandas, pa.table]
)
def test_incomplete_rows_leave_both_models(convert):
    data = CLEAN.assign(c=TEXT, unused=np.nan)
    data.loc[[1, 2], "a"], data.loc[3, "y"], data.loc[4, "c"] = np.nan, np.nan, None
    options = {"outcome": "y ~ center(t)", "exposure": "t ~ scale(a) + b + c", "method": "weighted"}
    found = fit(convert(data), **options)
    assert_same(found, fit(CLEAN.drop([1, 2, 3, 4]), **options))
    assert list(found.weights.index[:2]) == [0, 5]
    assert "496; 4 dropped for missing values" in found.summary()
    with pytest.raises(jaxgps.InputError, match=r"'a' \(2 rows\)"):
        fit(convert(data), missing="raise", **options)


def test_the_data_and_the_result_do_not_touch_each_other():
    data = CLEAN.copy()
    found = fit(data, method="weighted")
    pd.testing.assert_frame_equal(data, CLEAN)
    data.iloc[:, :] = 0.0
    assert_allclose(found.equations().data["t"], CLEAN.t)


def test_interactions_are_coded_as_formulaic_codes_them():
    import formulaic

    data, terms = CLEAN.assign(c=TEXT), "b + a + a:c + c"
    design = fit(data, exposure=f"t ~ {terms}", method="weighted").equations().data["z"]
    assert_allclose(design, formulaic.model_matrix(terms, data), atol=1e-10)


def test_weights_survive_densities_that_underflow():
    data = confounded(n=4000)
    data.loc[0, "t"] = 1e4
    found = fit(data, method="weighted", trim=0.99, variance="sandwich", check=False)
    assert np.isfinite(found.weights).all() and np.isfinite(found.bse).all()


def test_yes_and_no_make_a_binary_outcome(data):
    options = {"outcome": "event ~ t", "family": "binomial", "method": "naive"}
    assert_same(
        fit(data.assign(event=data.event.map({0: "No", 1: "Yes"})), **options), fit(data, **options)
    )


def test_codes_stored_as_text_become_categories_with_a_warning(data):
    data = data.assign(code=(data.site % 3).astype(str))
    with pytest.warns(jaxgps.JaxgpsWarning, match="read as categories"):
        found = fit(data, exposure="t ~ a + code", method="weighted")
    assert_same(found, fit(data, exposure="t ~ a + C(code)", method="weighted"))


def test_booleans_add_up_and_negate(data):
    flags = data.assign(p=data.a > 0, q=data.b > 5, r=data.c > 0)
    found = fit(flags, exposure="t ~ I(p + q) + I(~r)", method="weighted")
    counted = flags.assign(k=flags[["p", "q"]].sum(axis=1))
    assert_same(found, fit(counted, exposure="t ~ k + c", method="weighted"))


def test_arithmetic_on_the_left_side_and_in_an_offset_is_arithmetic(data):
    assert_same(fit(data, "y - a ~ t"), fit(data.assign(y=data.y - data.a)))
    rates = {"outcome": "count ~ t", "family": "poisson", "method": "naive"}
    assert_same(
        fit(data, offset="log(s) - log(1000)", **rates), fit(data, offset="log(s / 1000)", **rates)
    )
