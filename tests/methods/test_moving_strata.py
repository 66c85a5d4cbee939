import designs
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import NHEFS_EXPOSURE, confounded, fit, nhefs, quietly
from scipy import special

import jaxgps
from jaxgps import simulation
from jaxgps._runtime import compiling
from jaxgps._stack import programs


def test_is_the_default_and_its_variance_comes_from_its_influence(data):
    found = fit(data)
    count = round(5 * smf.ols("t ~ a + b + c", data).fit().fvalue ** 0.5)
    assert (found.method, found.variance, found.strata.max()) == ("stratified", "linearized", count)
    assert f"{count} (automatic)" in found.summary()
    assert fit(data.assign(t=data.t + data.a)).strata.max() == round(2 * 500 ** (1 / 3))
    assert_allclose(found.influence.mean(), 0, atol=1e-10)
    assert_allclose(found.influence.cov() / found.nobs, found.cov_params())
    assert_allclose(fit(data, bandwidth=0.5).bse, found.bse, rtol=0.05)
    assert (fit(data, bandwidth=2).bse != found.bse).all()


def test_calibrated_where_the_pooled_variance_is_not():
    methods = ["stratified/linearized", "stratified/pooled_linearized"]
    table = simulation.run(simulation.Scenario(500), methods, datasets=128, reference_datasets=2048)
    assert_allclose(table.variability_ratio[:2], 1, atol=0.08)
    assert table.variability_ratio[3] > 1.3


@pytest.mark.parametrize("design", ["three binary, modified", "seven binary, modified"])
def test_calibrated_with_tied_scores(design):
    chosen = [each for each in designs.awkward_designs() if each.name == design]
    table = simulation.run(chosen, ["stratified"], datasets=128, reference_datasets=2048)
    assert_allclose(table.variability_ratio, 1, atol=0.08)


def test_a_single_factor_has_the_variance_of_post_stratification():
    rng = np.random.default_rng(0)
    cell = rng.integers(0, 4, 2000)
    t = cell + rng.normal(size=2000)
    data = pd.DataFrame({"cell": cell, "t": t, "y": t * cell**2 + rng.normal(size=2000)})
    with pytest.warns(jaxgps.JaxgpsWarning, match="Tied scores merged the 25 strata into 4"):
        found = fit(data, exposure="t ~ C(cell)")
    expected = np.zeros(2000)
    for _, part in data.groupby("cell"):
        line, centred = np.polyfit(part.t, part.y, 1), part.t - part.t.mean()
        own = centred * (part.y - np.polyval(line, part.t)) / part.t.var(ddof=0)
        expected[part.index] = own + line[0] - found.params["t"]
    assert_allclose(found.influence["t"], expected, atol=1e-8)


def test_near_the_bootstrap_on_nhefs():
    arguments = (nhefs(), "wt82_71 ~ smkintensity82_71", NHEFS_EXPOSURE)
    resampled = fit(*arguments, variance="bootstrap", replicates=2000, check=False)
    assert_allclose(fit(*arguments, check=False).bse, resampled.bse, rtol=0.1)


def test_warns_where_the_exposure_is_nearly_constant_in_a_stratum():
    from causaldata import nsw_mixtape

    earnings = nsw_mixtape.load_pandas().data
    with pytest.warns(jaxgps.JaxgpsWarning, match="nearly constant.*method='flexible'"):
        fit(earnings, "re78 ~ re75", "re75 ~ age + educ + marr + re74", strata=5, check=False)


def test_warns_when_chosen_strata_lump_large_ties(data):
    with pytest.warns(jaxgps.JaxgpsWarning, match="few distinct values"):
        fit(data, exposure="t ~ c + I(a > 0) + I(b > 5)", strata=3)


def test_automatic_strata_suit_the_curve_and_the_events(data):
    assert fit(data, "y ~ t + I(t**2)").strata.nunique() == 6
    assert (
        fit(data, "event ~ t", family="binomial", check=False).strata.max()
        == min(data.event.sum(), 500 - data.event.sum()) // 30
    )


def test_automatic_strata_give_way_when_one_cannot_be_fitted(data):
    low = data.a.rank() <= 45
    data = data.assign(t=np.where(low, -1, data.t))
    with pytest.raises(jaxgps.EstimationError, match=r"Stratum 1 of 16.*'t'.*fewer strata"):
        fit(data, exposure="t ~ a", strata=16)
    with quietly():
        found = fit(data, exposure="t ~ a")
    assert found.strata.max() == 9 and "could not be fitted" in found.summary()


def test_memory_has_no_rows_by_strata_array(x64):
    import dataclasses

    import jax

    problem = fit(confounded(n=20_000), check=False)._record.analyses[0].problem

    def temporary_bytes(slots):
        estimator = dataclasses.replace(problem.estimator, slots=slots)
        program = jax.jit(programs.analyse, static_argnums=(0, 1))
        lowered = program.lower(estimator, "linearized", problem.sample, problem.c)
        compiled = compiling._with_options(
            lowered.compile, compiling.Effort.LEAST, jax.devices()[0]
        )
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(1000) < 1.5 * temporary_bytes(60)


def test_says_when_ties_leave_no_adjustment(data):
    with pytest.warns(jaxgps.JaxgpsWarning, match=r"into 1\. This is the naive estimate"):
        fit(data.assign(rare=data.t.rank() < 9), exposure="t ~ rare")


def test_a_score_that_is_mostly_noise_gets_ten_strata(data):
    assert fit(data, exposure="t ~ s").strata.max() == 10


def test_stratified_risks_are_marginal_though_its_coefficients_are_not():
    rng, doses = np.random.default_rng(0), np.array([-1, 0, 1])
    z, noise, latent = rng.normal(size=(3, 40_000))
    t = 0.4 * z + noise
    y = special.ndtr((z + latent) / 2**0.5) < special.expit(0.5 * t)
    found = fit({"z": z, "t": t, "y": y}, exposure="t ~ z", family="binomial", strata=30)
    assert_allclose(found.predict(doses).estimate, special.expit(0.5 * doses), atol=0.01)
    assert found.params["t"] > 0.6
