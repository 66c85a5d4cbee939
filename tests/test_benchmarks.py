"""The benchmarks' peers compute what jaxgps computes. Nothing here is timed."""

import ablation
import curve_designs
import gpu
import jax
import numpy as np
import pandas as pd
import paper
import pytest
import sharp_curves
from delicatessen_fit import weighted_fit
from numpy.testing import assert_allclose
from numpy_bootstrap import NumpyBootstrap
from samples import fit, quietly

import jaxgps
from jaxgps.simulation import Scenario


def arrays(data):
    return data[["a", "b", "c"]].to_numpy(), data.t.to_numpy(), data.y.to_numpy()


@pytest.mark.parametrize(("method", "options"), [("weighted", {}), ("stratified", {"strata": 10})])
def test_the_numpy_bootstrap(data, method, options):
    drawn = np.random.default_rng(0).integers(0, 500, (2, 500))
    found = getattr(NumpyBootstrap(*arrays(data)), method)(drawn)
    assert_allclose(found[1], fit(data.iloc[drawn[1]], method=method, **options).params, rtol=1e-9)


def test_the_delicatessen_stack(data):
    expected = fit(data, method="weighted")
    assert_allclose(weighted_fit(*arrays(data)), [expected.params, expected.bse], rtol=1e-5)


@pytest.mark.parametrize("design", ["clustered", "counts"])
def test_the_ablation_starts_from_the_fits_own_intervals(design, monkeypatch):
    monkeypatch.setattr(*sharp_curves.PARTS["All local shapes"][0])
    data, exposure, options = curve_designs.study(ablation.DESIGNS[design], 0, 500)
    inputs, doses = ablation.inputs_of(data, exposure, options), np.array([0.5, 1])
    at = ablation.basis_at(inputs, data.t.to_numpy(), doses)
    full, *others = (
        ablation.predict(inputs, *each, at) for _, each, _ in ablation.variants(inputs)
    )
    with quietly():
        expected = jaxgps.fit(data, "y ~ s(t)", exposure, **options).predict(doses)
    assert_allclose(full.T, expected[["estimate", "lower", "upper"]], rtol=1e-6)
    assert np.isfinite(others).all() and not np.allclose(others[-1], full)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_the_gpu_script_says_when_there_is_no_gpu(capsys):
    assert gpu.main([]) == 1
    assert capsys.readouterr().err.startswith("No GPU")


def test_rescaling_a_scenario_gives_what_running_it_gives(tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "CHUNKS", tmp_path)
    other = Scenario(200, sigma2_y=0.25, beta1=2)
    table = paper.study(
        "both",
        [Scenario(200), other],
        methods=["weighted", "stratified"],
        datasets=8,
        reference_datasets=8,
    )
    first, second = (part.reset_index(drop=True) for part in (table[:4], table[4:]))
    pd.testing.assert_frame_equal(paper.rescaled(first, other), second, rtol=1e-8, atol=0)


def test_the_gpu_script_writes_each_row_as_it_finishes(tmp_path, monkeypatch):
    def interrupted():
        yield from gpu.measure(gpu.bootstrap("weighted", 200, 20), [{"device": "cpu"}])
        raise KeyboardInterrupt

    monkeypatch.setattr("reporting.SCRATCH", tmp_path)
    with pytest.raises(KeyboardInterrupt), quietly():
        gpu.record("devices", interrupted(), gpu.hardware())
    text = (tmp_path / "devices.md").read_text(encoding="utf-8")
    assert "| weighted bootstrap, 200 rows | 20 refits | cpu |" in text and "jax " in text


def test_the_gpu_script_notices_other_numbers():
    def work(error):
        return gpu.Work(
            "a fit", "row", lambda _, device: np.ones(2) + error * (device == "gpu"), 1, 2
        )

    assert gpu.disagreements([work(1e-12)], "gpu") == []
    assert (
        gpu.disagreements([work(1e-5), work(np.nan)], "gpu")[0] == "a fit: they differ by 1.0e-05"
    )
