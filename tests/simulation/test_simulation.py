import jax
import jax.numpy as jnp
import numpy as np
import pytest
from designs import misspecified
from numpy.testing import assert_allclose
from samples import METHODS, fit, quietly

import jaxgps
from jaxgps import simulation
from jaxgps.simulation import Design, Scenario

SMALL = Scenario(n=400, r2=0.15, alpha=(1, -1), covariances=(0.5, 0.2))


def test_draws_follow_the_papers_design():
    scenario = Scenario(n=200_000, r2=0.6, sigma2_y=0.25, beta0=3, beta1=2, alpha0=1)
    data = simulation.draw(scenario, seed=1)
    z, noise = data.filter(like="z").values, data.y - 3 - 2 * data.t
    assert list(data.columns[[0, 9, 10, 11]]) == ["z1", "z10", "t", "y"]
    assert_allclose([data.t.mean(), (z @ scenario.alpha).var() / data.t.var()], [1, 0.6], atol=0.03)
    assert_allclose([noise.mean(), noise.var()], [0, 0.25], atol=0.004)
    assert_allclose(noise @ z / len(z) / 0.5, scenario.covariances, atol=0.01)
    printed = Scenario(n=50_000, beta1=0, noise="uniform")
    y = simulation.draw(printed).y
    assert_allclose([y.min(), y.mean(), y.max()], [0, printed.truth["Intercept"], 0.5], atol=0.003)
    assert len(set(simulation.paper_scenarios())) == 72


def test_every_method_gives_what_fit_gives():
    _, each = simulation.run(
        SMALL, METHODS, datasets=4, reference_datasets=0, seed=5, return_estimates=True
    )
    data = simulation.draw(SMALL, 5, dataset=3)
    for method, rows in each.query("dataset == 3").groupby("method"):
        with quietly():
            expected = fit(data, exposure="t ~ z1 + z2", method=method)
        assert_allclose(rows[["estimate", "se"]].T, [expected.params, expected.bse], rtol=1e-8)


def test_criteria_and_their_errors_match_theory():
    """The naive estimator is normal, with a known bias and an exact standard error."""
    table, each = simulation.run(
        SMALL,
        ["naive/model", "naive/bootstrap"],
        datasets=1000,
        replicates=150,
        return_estimates=True,
    )
    row, slopes = table.iloc[1], each.query("term == 't' and variance == 'model'")
    assert_allclose(row.bias, 0.5**0.5 * 0.3 / (2 / 0.15), atol=3 * row.bias_mcse)
    assert_allclose(table.variability_ratio, 1, atol=0.03)
    errors = slopes.estimate - 1
    assert_allclose([row.bias, row.rmse], [errors.mean(), (errors**2).mean() ** 0.5])
    assert row.coverage == (errors.abs() < 1.959964 * slopes.se).mean()
    assert_allclose(
        [row.bias_mcse, row.variability_ratio_mcse, row.coverage_mcse],
        [
            row.empirical_sd / 1000**0.5,
            20_000**-0.5,
            (row.coverage * (1 - row.coverage) / 1000) ** 0.5,
        ],
        rtol=0.07,
    )


def test_batch_size_changes_nothing():
    options = {"datasets": 9, "reference_datasets": 9, "replicates": 10}
    one, other = (
        simulation.run(SMALL, ["weighted/bootstrap"], batch_size=b, **options) for b in (3, 8)
    )
    assert_allclose(
        one[["bias", "variability_ratio"]], other[["bias", "variability_ratio"]], rtol=1e-9
    )


def test_doubly_robust_needs_only_one_right_model():
    pairs = [(True, False), (False, True), (False, False)]
    table = simulation.run(
        [misspecified(*p) for p in pairs], ["doubly_robust"], datasets=128, reference_datasets=0
    )
    bias = table.query("term == 't'").bias.abs().values
    assert bias[:2].max() < 0.015 and bias[2] > 0.1


def test_failed_fits_are_counted():
    def generate(key):
        z, t, noise = jax.random.normal(key, (3, 30))
        return {"z": z, "t": jnp.where(z[0] > 0, t, 1.0), "y": t + t**2 + noise}

    design = Design(generate, {"Intercept": 0, "t": 1, "t²": 1}, "broken", lambda t: [t, t**2])
    with pytest.warns(jaxgps.JaxgpsWarning, match="Some fits failed"):
        table, each = simulation.run(
            design, ["naive"], datasets=40, reference_datasets=40, return_estimates=True
        )
    broken = sum(simulation.draw(design, dataset=i).t.nunique() == 1 for i in range(40))
    assert (table.failed == broken).all() and 0 < broken == (each.failure != "").sum() / 3
    assert np.isfinite(table.variability_ratio).all() and (table.failed_reference > 0).all()


BAD = {
    "r2 must lie strictly between 0 and 1": lambda: Scenario(r2=1),
    "not positive definite": lambda: Scenario(covariances=[0.4] * 10),
    "n must be between 13": lambda: Scenario(n=5),
    "one value for each covariate": lambda: Scenario(alpha=[1, 2]),
    "cannot fill 10 strata": lambda: simulation.run(Scenario(n=20), strata=10),
    "applies to none": lambda: simulation.run(SMALL, ["naive"], strata=10),
    "pure JAX function": lambda: simulation.draw(Design(lambda key: {"t": jnp.ones(9)}, {})),
    "truth must name": lambda: simulation.draw(
        Design(lambda key: dict.fromkeys("zty", jnp.ones(9)), {})
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_impossible_studies(message):
    with pytest.raises(jaxgps.InputError, match=message):
        BAD[message]()


def test_absent_rows_and_any_cluster_labels():
    def generate(key):
        z, t, noise = jax.random.normal(key, (3, 400))
        survey = {"sample_weights": jnp.arange(400) % 2, "cluster": 1000 + 7 * jnp.arange(400)}
        return {"z": z, "t": t, "y": t + noise} | survey

    design = Design(generate, {"Intercept": 0, "t": 1})
    table = simulation.run(design, ["naive", "naive/bootstrap"], datasets=32, reference_datasets=0)
    assert_allclose(table.mean_se, 200**-0.5, rtol=0.06)
