"""Rates that 0.3.0 stored keep its definition and its numbers. The samples are its own."""

import gzip
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from samples import quietly

import jaxgps

STORED = Path(__file__).parents[1] / "stored"
SAMPLES = pickle.loads(gzip.decompress((STORED / "rates-0.3.0.pickle.gz").read_bytes()))


def assert_reads_as_it_did(result, sample, rtol):
    for name, arguments, options, expected in sample["readings"]:
        with quietly():
            answer = getattr(result, name)(*arguments, **options)
        assert_allclose(answer, expected, rtol=rtol, atol=1e-12, err_msg=name)
    assert [result.method, result.variance, result.nobs] == sample["facts"]
    assert result.method in result.summary()


@pytest.mark.parametrize("kind", SAMPLES["fits"])
def test_pickles(kind):
    sample = SAMPLES["fits"][kind]
    opened = pickle.loads(sample["pickle"])
    for result in (opened, pickle.loads(pickle.dumps(opened))):
        assert type(result).__name__ == sample["kind"]
        assert_reads_as_it_did(result, sample, 1e-7)
        assert_allclose(result.influence[:4], sample["influence"], atol=1e-8)


@pytest.mark.parametrize("kind", SAMPLES["fits"])
def test_saved_files(kind, tmp_path):
    sample = SAMPLES["fits"][kind]
    (tmp_path / "old.jaxgps").write_bytes(sample["file"])
    assert_reads_as_it_did(jaxgps.load(tmp_path / "old.jaxgps"), sample, 1e-5)


@pytest.mark.parametrize("kind", SAMPLES["equations"])
def test_lent_equations(kind):
    sample = SAMPLES["equations"][kind]
    lent_now = pickle.loads(SAMPLES["fits"][kind]["pickle"]).equations()
    for parts in (pickle.loads(sample["pickle"]), pickle.loads(pickle.dumps(lent_now))):
        solved = jaxgps.m_estimate([parts.F, parts.H], [parts.gamma, parts.beta], parts.data)
        assert_allclose(solved.to_frame(), sample["table"], rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("kind", ["adjusted", "doubly robust, given a covariate"])
def test_a_pickle_is_refitted_by_the_estimator_that_made_it(kind):
    result = pickle.loads(SAMPLES["fits"][kind]["pickle"])
    assert jaxgps.check_influence(result.influence, result).refit_error < 1e-5


@pytest.mark.parametrize(
    ("kind", "size", "after"),
    [("flexible", 127.521064, 0.07240634), ("doubly robust", 124.362708, 0.04698793)],
)
def test_a_pickle_keeps_the_diagnostics_of_its_rows(kind, size, after, tmp_path):
    """The figures are those that 0.3.0 reads from the same pickles."""
    result = pickle.loads(SAMPLES["fits"][kind]["pickle"])
    with quietly():
        diagnostics = result.diagnostics()
        result.report(tmp_path / "report.html")
    assert_allclose(diagnostics.effective_sample_size, size, rtol=1e-6)
    assert_allclose(diagnostics.balance.iloc[0], [0.45671688, after], rtol=1e-6)
    assert "both had everyone had" in (tmp_path / "report.html").read_text(encoding="utf-8")
