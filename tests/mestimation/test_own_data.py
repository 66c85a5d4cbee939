"""Missing values, labels and few sampled units."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxgps
from jaxgps import JaxgpsWarning, m_estimate

RNG = np.random.default_rng(0)
FULL = pd.DataFrame(RNG.normal(size=(240, 2)), RNG.permutation(240), ["t", "y"]).assign(
    site=np.arange(240) % 24, w=RNG.uniform(1, 3, 240), seen=np.arange(240) % 4 > 0
)
GAPS = FULL.assign(y=FULL.y.where(FULL.seen))

SWALLOWING = {
    "a median": lambda m, row: 0.5 - (row["y"] <= m),
    "where": lambda m, row: jnp.where(row["y"] > 0, row["y"], 0) - m,
    "a rare code": lambda m, row: (row["y"] == 7) + row["t"] - m,
    "searchsorted": lambda m, row: jnp.searchsorted(np.arange(3.0), row["y"]) - m,
    "astype": lambda m, row: row["y"].astype(int) - m,
    "argmax": lambda m, row: jnp.array([row["y"], row["t"]]).argmax() - m,
    "cond": lambda m, row: jax.lax.cond(row["y"] > 0, jnp.sin, jnp.cos, row["t"]) - m,
    "one of two masked": lambda m, row: jnp.nan_to_num(row["y"]) + (row["y"] > 0) - m,
}


@pytest.mark.parametrize("how", SWALLOWING)
def test_a_missing_value_that_is_swallowed_is_refused(how):
    one_gap = FULL.assign(y=FULL.y.mask(FULL.index == 5), unused=np.nan)
    with pytest.raises(jaxgps.InputError, match=r"in 1 rows \(the first: 5\).*missing 'y':"):
        m_estimate(SWALLOWING[how], 0.0, one_gap)


def test_so_it_is_in_the_whole_sample_in_a_masked_array_and_under_jit(x64):
    y = GAPS.y.to_numpy()
    with pytest.raises(jaxgps.InputError, match="missing value"):
        m_estimate(lambda m, y, w: w @ ((y > 0) - m), 0.0, y, whole_sample=True)
    with pytest.raises(jaxgps.InputError, match="missing or infinite"):
        m_estimate(lambda m, y: y - m, 0.0, np.ma.array(FULL.y, mask=~FULL.seen))
    share = jax.jit(lambda y: m_estimate(lambda m, y: (y > 0) - m, 0.0, y))
    assert not share(y).ok and share(FULL.y.to_numpy()).ok


MASKING = {
    "as advised": lambda term, row: jnp.where(jnp.isnan(row["y"]), 0, term),
    "isfinite": lambda term, row: jnp.isfinite(row["y"]) * term,
    "equal to itself": lambda term, row: (row["y"] == row["y"]) * term,
    "an indicator": lambda term, row: jnp.where(row["seen"], term, 0),
    "a checkpoint": lambda term, row: jax.checkpoint(lambda y: ~jnp.isnan(y))(row["y"]) * term,
}


@pytest.mark.parametrize("how", MASKING)
def test_equations_may_mask_a_missing_value(how):
    found = m_estimate(lambda p, row: MASKING[how]((row["y"] > 0) - p, row), 0.0, GAPS)
    assert found.params == pytest.approx((GAPS.y.dropna() > 0).mean())


def test_equations_may_fill_a_missing_value():
    found = m_estimate(lambda p, row: (jnp.nan_to_num(row["y"], nan=1) > 0) - p, 0.0, GAPS)
    assert found.params == pytest.approx((GAPS.y.fillna(1) > 0).mean())


def regression(beta, row):
    return row["x"] * (row["y"] - row["x"] @ beta)


def test_series_and_frames_are_paired_by_label_and_clusters_give_students_intervals():
    x, other = sm.add_constant(FULL[["t"]]), FULL.sort_values("y")
    options = {"cluster": other.site, "sample_weights": FULL.w.sort_index()}
    found = m_estimate(regression, np.zeros(2), {"x": x, "y": other.y}, ddof=0, **options)
    robust = {"groups": FULL.site.to_numpy(), "use_correction": False}
    peer = sm.WLS(FULL.y, x, FULL.w).fit(cov_type="cluster", cov_kwds=robust, use_t=True)
    assert_allclose(found.conf_int(), peer.conf_int())
    assert_allclose(found.pvalues, peer.pvalues)
    assert found.influence.index.equals(FULL.index) and "t on 23 df" in found.summary()
    (row,) = found.delta(lambda beta: beta.sum()).to_frame().itertuples()
    assert (row.upper - row.estimate) / row.se == pytest.approx(stats.t.ppf(0.975, 23))


def test_other_labels_are_paired_by_position_with_a_warning():
    def product(m, pair):
        return pair[0] * pair[1] - m

    t, y = FULL.t, FULL.y.set_axis(FULL.index + 1)
    expected = pytest.approx((FULL.t * FULL.y).mean())
    with pytest.warns(JaxgpsWarning, match=r"index of data\[1\].*by position.*to_numpy"):
        assert m_estimate(product, 0.0, (t, y)).params == expected
    assert m_estimate(product, 0.0, (t, y.to_numpy())).params == expected
    with pytest.warns(JaxgpsWarning, match="index of sample_weights"):
        found = m_estimate(lambda m, t: t - m, 0.0, t.to_numpy(), sample_weights=FULL.w)
    assert found.params == pytest.approx(np.average(t, weights=FULL.w))


def with_a_level(members):
    return {"x": np.c_[np.ones(240), FULL.t + 50, members], "y": FULL.y}


@pytest.mark.parametrize(
    ("members", "cluster"),
    [(FULL.site < 3, FULL.site), (FULL.index == 7, None)],
    ids=["three clusters", "one row"],
)
def test_a_parameter_that_very_few_units_determine_gets_a_warning(members, cluster):
    with pytest.warns(JaxgpsWarning, match=r"alone determine 'theta\[2\]' \(see"):
        m_estimate(regression, np.zeros(3), with_a_level(members), cluster=cluster)


@pytest.mark.parametrize("sites", [1, 2])
def test_one_that_one_or_two_clusters_determine_is_refused(sites):
    arguments = regression, np.zeros(3), with_a_level(FULL.site < sites)
    with pytest.raises(jaxgps.InputError, match=r"'theta\[2\]'.*allow='lone_clusters'"):
        m_estimate(*arguments, cluster=FULL.site)
    with pytest.warns(JaxgpsWarning, match="alone determine"):
        m_estimate(*arguments, cluster=FULL.site, allow="lone_clusters")
    with pytest.raises(jaxgps.InputError, match="allow='codes' is not known"):
        m_estimate(*arguments, allow="codes")


def test_fixed_effects_of_the_clusters_are_not_refused():
    data = {"x": np.c_[FULL.t, np.eye(FULL.site.max() + 1)[FULL.site]], "y": FULL.y}
    with pytest.warns(JaxgpsWarning, match="alone determine"):
        m_estimate(regression, np.zeros(data["x"].shape[1]), data, cluster=FULL.site)


def test_merging_that_level_with_others_is_the_cure():
    data = with_a_level(FULL.site < 10)
    found = m_estimate(regression, np.zeros(3), data, cluster=FULL.site)
    assert found.bse[2] == pytest.approx(np.sqrt(1 / 100 + 1 / 140), rel=0.3)
