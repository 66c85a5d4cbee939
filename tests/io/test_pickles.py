"""Pickles hold plain state, and those of earlier releases open whole."""

import gzip
import pickle
import pickletools
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import METHODS, confounded, fit, quietly

import jaxgps
from jaxgps._io import row_labels
from jaxgps._results.coefficients import PICKLE_FORMAT

BINARY = {"outcome": "event ~ t", "family": "binomial"}
STORED = Path(__file__).parents[1] / "stored"
# Pickles made by jaxgps 0.1.0 and 0.2.0, each with the figures that it gave there.
KINDS, KINDS_2 = (
    pickle.loads(gzip.decompress((STORED / f"kinds-{number}.pickle.gz").read_bytes()))
    for number in (1, 2)
)
holds_code = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="a pickled lambda opens only in its own Python"
)


def test_a_result_stored_in_format_1_opens_whole():
    """Made by pickling the two fits below."""
    stored = pickle.loads((STORED / "fits-1.pickle").read_bytes())
    for old, new in zip(stored, stored_fits(), strict=True):
        assert_allclose(old.to_frame(), new.to_frame(), rtol=1e-8)
        assert_allclose(old.predict([3]), new.predict([3]), rtol=1e-8)
        assert_allclose(old.influence, new.influence, atol=1e-8)
        assert_allclose(old.diagnostics().balance, new.diagnostics().balance, atol=1e-8)
    with pytest.raises(jaxgps.InputError, match="newer jaxgps"):
        stored[0].__setstate__({"format": PICKLE_FORMAT + 1})


def test_the_small_results_of_0_1_0_are_where_its_pickles_look_for_them():
    for module, kind in {"stack": "Solved", "linearize": "Linearized", "status": "Status"}.items():
        assert pickle.loads(f"cjaxgps._core.{module}\n{kind}\n.".encode()) is getattr(
            jaxgps.core, kind
        )


def stored_fits():
    data = confounded(n=100)
    with quietly():
        return [
            fit(data, "y ~ cr(t, df=2)", method="weighted", variance="bootstrap", replicates=5),
            fit(data, strata=2, **BINARY),
        ]


def opened_and_saved_again(stored):
    old = pickle.loads(stored)
    return old, pickle.loads(pickle.dumps(old))


@pytest.mark.parametrize(
    "number", [*range(len(KINDS["fits"])), pytest.param(-1, marks=holds_code, id="own density")]
)
def test_every_kind_of_fit_in_format_1_gives_the_figures_that_it_gave(number):
    stored, expected = [*KINDS["fits"], KINDS["density"]][number]
    for found in opened_and_saved_again(stored):
        assert_allclose(found.to_frame(), expected["table"], rtol=1e-9)
        with quietly():
            curve = found.predict([2, 3]).to_numpy()
        # 0.1.0 took a bootstrapped risk's spread on the wrong scale, so only its estimate stands.
        right = 1 if found.variance == "bootstrap" and "(binomial)" in found.summary() else 4
        assert_allclose(curve[:, :right], np.array(expected["predict"])[:, :right], rtol=1e-8)
        assert_allclose(found.influence.loc[7:19], expected["influence"], atol=1e-8)
        balance = found.diagnostics().balance.iloc[:, : len(expected["balance"][0])]
        assert_allclose(balance, expected["balance"], atol=1e-9)
        assert found.method in found.summary()


@pytest.mark.parametrize("kind", KINDS_2["fits"])
def test_every_kind_of_fit_in_format_2_gives_the_figures_that_it_gave(kind):
    stored, expected = KINDS_2["fits"][kind]
    found = pickle.loads(stored)
    assert_allclose(found.to_frame(), expected["table"], rtol=1e-7, atol=1e-12)
    with quietly():
        curve = found.predict([1, 3], **expected["when"])
    refitted = found.method == "flexible" and expected["when"]  # by today's s(t)
    assert_allclose(curve, expected["predict"], rtol=0.15 if refitted else 1e-6)
    assert_allclose(found.influence[:5], expected["influence"], atol=1e-7)


@holds_code
@pytest.mark.parametrize("sample", [*KINDS["own"], *KINDS_2["own"]])
def test_stored_own_equations_can_still_be_run(sample):
    stored, expected = sample
    for found in opened_and_saved_again(stored):
        kept = 2 if "t on" in found.summary() else None  # clusters had normal intervals, wrongly
        table = np.array(expected["table"])
        assert_allclose(found.to_frame().iloc[:, :kept], table[:, :kept], rtol=1e-9)
        slopes = found.sensitivity(lambda p: jnp.sum(p["beta"]))["y"]
        assert_allclose(slopes[:5], expected["sensitivity"], rtol=1e-7)


@pytest.mark.skipif(int(pd.__version__.split(".")[0]) < 3, reason="they hold frames of pandas 3")
def test_the_parts_of_a_result_in_format_1_open():
    diagnostics, matrices, summary, check = pickle.loads(KINDS["parts"])
    assert "Largest weights" in diagnostics.summary() and matrices.B.shape == (2, 7)
    assert "<table>" in summary._repr_html_() and check.ok


def libraries_named(stored):
    """Those of every dotted name in a pickle, and in the pickles that it holds."""
    found = set()
    for _, value, _ in pickletools.genops(stored):
        if isinstance(value, bytes) and value.startswith(b"\x80\x05") and value.endswith(b"."):
            found |= libraries_named(value)
        elif isinstance(value, str) and value.startswith(("jax", "pandas", "pyarrow", "formulaic")):
            found.add(value)
    return found


@pytest.mark.parametrize("method", METHODS)
def test_a_fit_pickles_as_plain_state(data, method):
    data = data.set_axis(pd.Index([f"p{i}" for i in data.index], name="id"))
    data["g"] = np.where(data.c, "u", "v")
    with quietly():
        found = fit(data, "y ~ bs(t, df=4)", "t ~ a + b + g", method=method, cluster="site")
    stored = pickle.dumps(found)
    assert libraries_named(stored) == {"jaxgps"}
    again = pickle.loads(stored)
    assert again.summary() == found.summary() and again.influence.equals(found.influence)
    assert again.predict([2, 3]).equals(found.predict([2, 3]))


def test_own_equations_pickle_as_plain_state_and_the_users_functions(data):
    parts = fit(data, method="weighted", trim=0.99).equations()
    found = jaxgps.m_estimate([parts.F, parts.H], [parts.gamma, parts.beta], parts.data)
    stored = pickle.dumps(found)
    assert libraries_named(stored) == {"jaxgps", "jaxgps._results.equations"}
    slopes = [
        each.sensitivity(lambda p: p["beta"][1])["y"] for each in (found, pickle.loads(stored))
    ]
    assert_allclose(*slopes)


TEXT = ["b", None, "a"]
INDEXES = [
    pd.RangeIndex(9, 3, -2, name="row"),
    pd.Index([3, 1, 1]),
    pd.Index(TEXT, name="id"),
    pd.Index(TEXT, dtype="string"),
    pd.Index(TEXT).astype("string[pyarrow]"),
    pd.Index([1, "a", (2, 3)]),
    pd.Index([2**60 + 1, None, 3], dtype="Int64"),
    pd.CategoricalIndex(TEXT, ["b", "c", "a"], ordered=True),
    pd.MultiIndex.from_arrays([TEXT, [1, 2, 3]], names=["id", None]),
    pd.DatetimeIndex(["2020-03-01", None], tz="Europe/Paris"),
    pd.DatetimeIndex(["2020-03-01T10:00+02:00"]),
    pd.to_timedelta([1, 2], "D"),
    pd.period_range("2020-01", periods=3, freq="M"),
    pd.interval_range(0, 3),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_row_labels_need_no_library(index):
    stored = pickle.dumps(row_labels.plain(index))
    assert libraries_named(stored) == set()
    again = row_labels.restore(pickle.loads(stored))
    # Text comes back in pandas's default storage, which its older versions tell apart.
    assert again.astype(object).equals(index.astype(object))
    assert str(again.dtype) == str(index.dtype)
    assert again.names == index.names and type(again) is type(index)
