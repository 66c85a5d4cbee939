"""Bad input gets an error that names the cause and the cure."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from samples import confounded, fit, quietly

import jaxgps

DATA = confounded()
FIRST = DATA.index == 0
BINARY = {"outcome": "event ~ t", "family": "binomial"}
WEIGHTED = {"method": "weighted"}
BAD = {
    "no column 'aa'.*Did you mean 'a'": ({}, {"exposure": "t ~ aa"}),
    "no column 'sight'.*'site'": ({}, {"exposure": "t ~ bs(center(sight), df=4)"}),
    "no column 'Site'.*'site'": ({}, {"cluster": "Site"}),
    "'a' is infinite.*1 rows": ({"a": DATA.a.mask(FIRST, np.inf)}, {}),
    "'log\\(c\\)' is infinite": ({}, {"exposure": "t ~ log(c)"}),
    "'y' must hold numbers.*'oops'": ({"y": DATA.y.astype(object).mask(FIRST, "oops")}, {}),
    "'b' holds numbers, but also text.*'n/a'": ({"b": DATA.b.astype(str).mask(FIRST, "n/a")}, {}),
    "'b' holds numbers stored as text": ({"b": DATA.b.astype(str)}, {}),
    "'b' holds datetime": ({"b": pd.Timestamp(2020, 1, 1)}, {}),
    "'t' is constant": ({"t": 2.0}, {}),
    "'y' is constant": ({"y": 2.0}, {}),
    "determine the exposure 't'.*'b'": ({"t": 2 * DATA.b}, {}),
    "only functions of the exposure 't', but has 'a'": ({}, {"outcome": "y ~ t + a"}),
    "outcome 'y' is among the covariates": ({}, {"exposure": "t ~ a + y"}),
    "exposure 't' is among the covariates": ({}, {"exposure": "t ~ a + I(t**2)"}),
    "left side must be a column": ({}, {"exposure": "log(dose) ~ a"}),
    "no intercept": ({}, {"outcome": "y ~ t - 1"}),
    "power of a single term": ({}, {"outcome": "y ~ t + t**2"}),
    "too large to be a logarithm": (
        {},
        {"outcome": "count ~ t", "family": "poisson", "offset": "site"},
    ),
    "two sides": ({}, {"outcome": "y"}),
    "Cannot read": ({}, {"exposure": "t ~ a + (b"}),
    "Cannot evaluate": ({}, {"exposure": "t ~ nonsense(a)"}),
    "needs 1 to 50 terms": ({}, {"outcome": "y ~ 1"}),
    "depends on the other rows": ({}, {"outcome": "y ~ I(t - t.mean())"}),
    "adds nothing": ({}, {"outcome": "y ~ t + I(2 * t)"}),
    "treats 't' as categories": ({}, {"outcome": "y ~ C(t)"}),
    "nothing to adjust for": ({}, {"exposure": "t ~ 1"}),
    "Too few rows: 4 \\(496 dropped": ({"a": DATA.a.head(4)}, {}),
    "No row is complete.*'a'": ({"a": np.nan}, {}),
    "cannot fill 200 strata": ({}, {"strata": 200}),
    "'id' has 500 categories.*cluster=": (
        {"id": "p" + DATA.index.astype(str)},
        {"exposure": "t ~ a + id"},
    ),
    "would take 2,499 columns": (
        {"other": DATA.site[::-1].values},
        {"exposure": "t ~ C(site):C(other)"},
    ),
    "strata must be between": ({}, {"strata": 10**9}),
    "strata must be a whole number": ({}, {"strata": 2.5}),
    "replicates must be between": ({}, {"variance": "bootstrap", "replicates": 10**9}),
    "method='ipw' is not known": ({}, {"method": "ipw"}),
    "'sandwich' does not apply to method='stratified'": ({}, {"variance": "sandwich"}),
    "strata does not apply to method='weighted'": ({}, {"strata": 5, **WEIGHTED}),
    "trim does not apply to method='balanced'": ({}, {"trim": 0.99, "method": "balanced"}),
    "seed does not apply to variance='linearized'": ({}, {"seed": 1}),
    "bandwidth does not apply": ({}, {"bandwidth": 2, "variance": "bootstrap"}),
    "density does not apply when weights": ({}, {"weights": "s", "density": "t", **WEIGHTED}),
    "a quantile, such as 0.99": ({}, {"trim": 99, **WEIGHTED}),
    "assumes independent": ({}, {"variance": "pooled_model", "cluster": "site"}),
    "needs family='poisson'": ({}, {"offset": "s"}),
    "between 0 and 1, but 'count'": ({}, {"outcome": "count ~ t", "family": "binomial"}),
    "'a' are negative in": ({}, {"sample_weights": "a"}),
    "one value for each": ({}, {"sample_weights": [1, 2]}),
    "makes one cluster": ({"site": 1}, {"cluster": "site"}),
    "gamma density.* 7 rows are outside": (
        {"t": DATA.dose.mask(DATA.index < 7, 0)},
        {"density": "gamma"},
    ),
    "not finite for 't' in 3 rows": (
        {"t": DATA.dose.mask(DATA.index < 3, -1)},
        {
            "density": lambda t, eta, s: -s - (jnp.log(t) - eta) ** 2 / jnp.exp(2 * s) / 2,
            **WEIGHTED,
        },
    ),
    "written with jax.numpy": ({}, {"density": lambda t, eta, s: np.exp(t)}),
    "Separation.*'t'.*'event'": ({"event": DATA.t > 3}, BINARY | WEIGHTED),
    "Stratum 1 of 4.*separation": (
        {"event": DATA.event * (DATA.a > 0)},
        BINARY | {"exposure": "t ~ a", "strata": 4},
    ),
    "infeasible.*with 'high'\\. ": (
        {"high": DATA.t > 4.5},
        {"exposure": "t ~ a + b + high", "method": "balanced"},
    ),
    "weight falls on row 0": ({"t": (DATA.a + DATA.t / 1e3).mask(FIRST, 3)}, WEIGHTED),
    "no 'tpu' device": ({}, {"device": "tpu"}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    columns, options = BAD[message]
    with pytest.raises(jaxgps.JaxgpsError, match=message) as caught, quietly():
        fit(DATA.assign(**columns), **options)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (3, "must be a pandas"),
        ("file.csv", "No such file"),
        ({"y": [1, 2], "t": [1]}, "one length"),
        (pd.concat([DATA, DATA.a], axis=1), "Several columns are named 'a'"),
        (DATA.head(0), "Too few rows"),
    ],
)
def test_bad_tables(data, message):
    with pytest.raises(jaxgps.InputError, match=message):
        fit(data)


def test_an_identifier_is_refused_before_its_design_is_built():
    data = confounded(n=100_000).assign(id=np.arange(100_000))
    for term in ("C(id)", "C(id + 1)"):
        with pytest.raises(jaxgps.InputError, match="identifier"):
            fit(data, exposure=f"t ~ {term}")
