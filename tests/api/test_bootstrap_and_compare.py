import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import EXPOSURE, OUTCOME, fit, quietly

import jaxgps

BOOTSTRAP = {"method": "weighted", "variance": "bootstrap"}


def test_a_replicate_depends_on_the_seed_and_its_number_alone(data):
    data = data.assign(t=data.t.round(1))
    first = fit(data, replicates=1100, seed=3, **BOOTSTRAP)
    shuffled = fit(
        data.sample(frac=1, random_state=0), replicates=150, seed=3, batch_size=7, **BOOTSTRAP
    )
    assert_allclose(shuffled.replicates, first.replicates.head(150), rtol=1e-10)
    assert first.replicates["t"].is_unique
    assert not np.isin(fit(data, seed=4, **BOOTSTRAP).replicates, first.replicates).any()


def test_variance_and_intervals_come_from_the_replicates(data):
    found = fit(data, **BOOTSTRAP)
    draws = found.replicates
    assert_allclose(found.cov_params(), draws.cov())
    assert_allclose(found.conf_int(0.1, interval="percentile").T, draws.quantile([0.05, 0.95]))
    at_two = found.predict([2], interval="percentile").iloc[0]
    assert_allclose(at_two[["lower", "upper"]], (draws @ [1, 2]).quantile([0.025, 0.975]))
    assert_allclose(found.influence, fit(data, method="weighted").influence, atol=1e-10)
    assert_allclose(fit(data, precision="float32", **BOOTSTRAP).replicates, draws, atol=2e-4)


def test_failed_resamples_are_counted_and_left_out(data):
    few = data.head(50)
    with pytest.warns(jaxgps.JaxgpsWarning, match="of 200 bootstrap resamples could not be fitted"):
        found = fit(few, variance="bootstrap", strata=10, replicates=200)
    assert 0 < found.failed_replicates == 200 - len(found.replicates)
    assert_allclose(found.bse, found.replicates.std())
    assert f"{found.failed_replicates} failed" in found.summary()


@pytest.mark.parametrize("method", ["weighted", "doubly_robust"])
def test_a_resample_that_loses_a_rare_category_is_still_fitted(data, method):
    assert (
        fit(data.assign(c=data.index < 1), method=method, variance="bootstrap").failed_replicates
        == 0
    )


def test_progress_goes_to_standard_error(data, capsys):
    fit(data, progress=True, **BOOTSTRAP)
    out, err = capsys.readouterr()
    assert not out and "refit" in err


def test_compare_is_fit_for_every_method(data):
    table = jaxgps.compare(data, OUTCOME, EXPOSURE, strata=10, replicates=50, seed=2)
    assert len(table) == 16
    for (method, variance), rows in table.groupby(["method", "variance"]):
        options = {"strata": 10} if method == "stratified" else {}
        options |= {"replicates": 50, "seed": 2} if variance == "bootstrap" else {}
        expected = fit(data, method=method, variance=variance, **options).to_frame()
        pd.testing.assert_frame_equal(rows.set_index("term")[expected.columns], expected)


def test_compare_shares_out_its_options(data):
    with pytest.raises(jaxgps.InputError, match="trim applies to none"):
        jaxgps.compare(data, OUTCOME, EXPOSURE, methods=["naive", "stratified"], trim=0.99)
    with quietly():
        table = jaxgps.compare(data, OUTCOME, EXPOSURE, cluster="site", replicates=20)
    assert set(table.variance) == {"sandwich", "linearized", "bootstrap"}


def test_few_clusters_get_a_warning(data):
    with pytest.warns(jaxgps.JaxgpsWarning, match="only 2 clusters"):
        fit(data, method="naive", cluster="c")
