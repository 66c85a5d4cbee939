import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import METHODS, assert_same, confounded, fit

import jaxgps
from jaxgps._inference.linearize import flatten
from jaxgps._inference.sampling import Sampling, substream
from jaxgps._stack import programs

seeds = st.integers(0, 10**6)
POSITIVE = {"outcome": "y ~ dose", "exposure": "dose ~ a + b + c"}
BINARY = {"outcome": "event ~ t", "family": "binomial"}
SMOOTH = [
    *({"method": method} for method in METHODS if method != "stratified"),
    {"method": "weighted", "density": "gamma", **POSITIVE},
    {"method": "weighted", "sample_weights": "s", "cluster": "site", **BINARY},
    {"method": "balanced", "moments": 2, "outcome": "count ~ t", "family": "poisson"},
    {"method": "adjusted", "density": "t", **BINARY},
    {"method": "doubly_robust", "modifiers": "c", **BINARY},
]
STRATIFIED = [{"strata": 7}, {"strata": 3, **BINARY}]


def name(options):
    return "-".join(str(value) for value in options.values())


pytestmark = pytest.mark.usefixtures("no_cautions")


@pytest.mark.parametrize("method", METHODS)
@given(seed=seeds, powers=st.lists(st.integers(-6, 6), min_size=3, max_size=3))
def test_row_order_and_units_change_nothing(method, seed, powers):
    data, (of_a, of_t, of_y) = confounded(seed), 10.0 ** np.array(powers)
    other = data.assign(a=(data.a + 2020) * of_a, t=(data.t - 1e4) * of_t, y=(data.y + 1e3) * of_y)
    one, two = fit(data, method=method), fit(other.sample(frac=1, random_state=seed), method=method)
    assert_allclose(two.params["t"] * of_t / of_y, one.params["t"], rtol=1e-8)
    assert_allclose(two.predict((3 - 1e4) * of_t).se / of_y, one.predict(3).se, rtol=1e-7)
    assert_allclose(two.influence["t"].sort_index() * of_t / of_y, one.influence["t"], atol=1e-6)


def _mean_equations(estimator, sample, c):
    theta, status = programs.solve(estimator, sample, c)
    psi = estimator.equations(sample, c, theta)
    return c @ jax.vmap(lambda row: flatten(psi(theta, row)))(sample.rows) / c.sum(), status


@pytest.mark.parametrize("options", SMOOTH + STRATIFIED, ids=name)
@settings(max_examples=5)
@given(seed=seeds)
def test_equations_vanish_at_the_solvers_solution(options, seed):
    problem = fit(confounded(seed), **options)._record.analyses[0].problem
    c = problem.c * np.random.default_rng(seed).integers(0, 4, len(problem.c))
    means, status = problem.run(_mean_equations)(c=c)
    assert status == 0
    assert_allclose(means, 0, atol=1e-10)


@pytest.mark.parametrize("options", SMOOTH, ids=name)
def test_influence_is_the_derivative_in_the_case_weights(data, options):
    found = fit(data, **options)
    check = jaxgps.check_influence(found.influence, found)
    assert check.ok and check.refit_error < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"method": "weighted"},
        {"method": "weighted", "trim": 0.95, "sample_weights": "s", "cluster": "site"},
        {"method": "balanced"},
        {"strata": 10},
        {
            "strata": 6,
            "sample_weights": "s",
            "exposure": "t ~ c + I(a > 0) + I(b // 2) + I(site < 1)",
        },
        {"strata": 3, **BINARY},
    ],
    ids=name,
)
@settings(max_examples=3)
@given(seed=seeds)
def test_the_fast_bootstrap_gives_what_a_plain_fit_of_the_repeated_rows_gives(options, seed):
    data = confounded(seed)
    found = fit(data, variance="bootstrap", replicates=3, seed=seed, **options)
    plan = found._record.analyses[0].problem.resampling(seed)
    ordered = data if "cluster" in options else data.sort_values("t")
    for i, replicate in found.replicates.iterrows():
        with jax.enable_x64(True):
            stream = substream(jax.numpy.uint64(seed), jax.numpy.array(i))
            counts = Sampling(plan.sample.sampling.cluster).resample(stream, plan.c)
        repeated = ordered.loc[ordered.index.repeat(np.asarray(counts, int)[: len(data)])]
        assert_allclose(replicate, fit(repeated, **options).params, rtol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_sampling_weights_have_no_scale_and_zero_means_absent(data, method):
    options = {"method": method, "sample_weights": "s"}
    ghosts = data.head(9).assign(s=0, y=np.nan, t=np.inf)
    padded = pd.concat([ghosts, data.assign(s=data.s * 1e4)])
    assert_same(fit(padded, **options), fit(data, **options))
    plain = {"method": method} | ({"variance": "sandwich"} if method == "naive" else {})
    assert_same(fit(data.assign(s=0.1, id=data.index), cluster="id", **options), fit(data, **plain))


@pytest.mark.parametrize(
    "options",
    [
        {"strata": 8, "cluster": "site", "sample_weights": "s"},
        {"strata": 4, "outcome": "count ~ t", "family": "poisson", "density": "t"},
        {"method": "weighted", "trim": 0.9},
        {"method": "adjusted"},
        {"method": "doubly_robust", "trim": 0.99, **BINARY},
    ],
    ids=name,
)
def test_closed_forms_agree_with_the_bootstrap(data, options):
    closed, resampled = (
        fit(data, **options),
        fit(data, variance="bootstrap", replicates=600, **options),
    )
    assert_allclose(closed.bse, resampled.bse, rtol=0.15)
    assert_allclose(closed.predict([2, 4]).se, resampled.predict([2, 4]).se, rtol=0.15)


def test_copies_within_a_cluster_add_no_information(data):
    few = data.head(125).reset_index(names="id")
    copies = few.loc[few.index.repeat(4)]
    assert_same(fit(copies, method="balanced", cluster="id"), fit(few, method="balanced"))
    assert fit(copies, cluster="id").strata.max() == fit(few).strata.max() == 4
    assert "a few rows decide" in " ".join(fit(copies, cluster="id", strata=12).summary().split())


def test_a_term_that_only_the_largest_doses_show_is_identified(data):
    hinge = f"y ~ t + np.maximum(t - {data.t.quantile(0.991)}, 0)"
    found = fit(data, hinge, method="doubly_robust")
    expected = smf.wls(f"{hinge} + a + b + c", data, weights=found.weights).fit()
    assert_allclose(found.params[1:], expected.params[1:3], rtol=1e-6)
