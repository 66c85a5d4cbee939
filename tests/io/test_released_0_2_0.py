"""Whatever 0.2.0 stored opens with the numbers that it gave there. The samples are its own."""

import gzip
import operator
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import confounded, fit, quietly

import jaxgps
from jaxgps import simulation
from jaxgps._io.state import from_state, to_state
from jaxgps._results.state import WITH_ROWS

STORED = Path(__file__).parents[1] / "stored"
SAMPLES = pickle.loads(gzip.decompress((STORED / "results-0.2.0.pickle.gz").read_bytes()))


def assert_reads_as_it_did(found, sample, rtol, has_rows=False):
    """With its rows, a smooth curve is fitted again for a test or a new time, by today's method."""
    for name, arguments, options, expected in sample["readings"]:
        with quietly():
            answer = getattr(found, name)(*arguments, **options)
        if name == "test":
            answer = [answer.statistic, answer.df, answer.pvalue]
        if has_rows and found.method == "flexible" and (name == "test" or "times" in options):
            if name == "test" and "for each category" in found.summary():
                continue  # it depended on the categories' names
            # Today's tests have more power, and its intervals are wider on so few rows.
            assert_allclose(answer, expected, rtol=0.15, atol=0.02, err_msg=name)
        else:
            assert_allclose(answer, expected, rtol=rtol, atol=1e-12, err_msg=name)
    assert [found.method, found.variance, found.nobs] == sample["facts"][:3]
    assert_allclose([found.df, *found.support], sample["facts"][3:])


@pytest.mark.parametrize("kind", SAMPLES["fits"])
def test_pickles(kind):
    sample = SAMPLES["fits"][kind]
    old = pickle.loads(sample["pickle"])
    for found in (old, pickle.loads(pickle.dumps(old))):
        assert type(found).__name__ == sample["kind"]
        assert_reads_as_it_did(found, sample, 1e-7, has_rows=True)
        assert_allclose(found.influence[:4], sample["influence"], atol=1e-8)
    assert len(old.baseline()) > 2


def test_missing_values_that_were_counted_only_in_words():
    data = confounded().rename(columns={"a": "a, 2"})
    data.loc[:6, "a, 2"] = data.loc[:1, "y"] = np.nan
    state = to_state(
        fit(data, exposure="t ~ `a, 2`", method="naive")._record.analyses[0].study, WITH_ROWS
    )
    counts = from_state(state.pop("missing"), WITH_ROWS)
    state["described"]["items"].append(["missing", "y 2, a, 2 7"])
    assert from_state(state, WITH_ROWS).missing == counts == {"y": 2, "a, 2": 7}


@pytest.mark.parametrize("kind", SAMPLES["fits"])
def test_saved_files(kind, tmp_path):
    sample = SAMPLES["fits"][kind]
    (tmp_path / "old").write_bytes(sample["file"])
    old = jaxgps.load(tmp_path / "old")
    opened = [old, jaxgps.load(old.save(tmp_path / "new"))]
    for found in opened + [pickle.loads(each) for each in [sample["pickled file"]] if each]:
        assert_reads_as_it_did(found, sample, 1e-6)
        assert found.method in found.summary()


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="one holds code for Python 3.11")
def test_small_results_and_errors():
    found = {name: pickle.loads(each) for name, each in SAMPLES["small"].items()}
    assert [type(each).__name__ for each in found.values()] == list(found)
    assert_allclose(found["MFit"].to_frame(), SAMPLES["own"])
    parts = found["Equations"]
    again = jaxgps.m_estimate([parts.F, parts.H], [parts.gamma, parts.beta], parts.data)
    assert_allclose(again.to_frame(), SAMPLES["own"], rtol=1e-6, atol=1e-12)
    assert_allclose(found["Estimate"].params, parts.beta["beta"])
    assert found["Density"].log_pdf(0.0, 0.0, 0.0) == pytest.approx(np.log(0.3796067), 1e-6)


@pytest.mark.skipif(int(pd.__version__.split(".")[0]) < 3, reason="they hold frames of pandas 3")
def test_results_that_hold_frames():
    for stored, printed in SAMPLES["with frames"].values():
        assert repr(pickle.loads(stored)) == printed


def test_public_names_that_were_pickled_by_reference():
    for name, stored in SAMPLES["names"].items():
        assert pickle.loads(stored) is operator.attrgetter(name)(jaxgps)


def test_a_simulation_folder_resumes_without_fitting(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / "run-0.2.0", tmp_path / "run")
    monkeypatch.setattr("jaxgps.simulation._engine._run", None)
    table = simulation.run(
        simulation.Scenario(n=100, alpha=(1, -1), covariances=(0.5, 0.2)),
        ["weighted", "stratified/pooled_model"],
        datasets=4,
        reference_datasets=4,
        trim=0.99,
        folder=folder,
    )
    assert_allclose(table.bias, [0.029484196, 0.034680669, -0.019049784, 0.035007732], rtol=1e-6)
