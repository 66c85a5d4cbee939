"""Users' own estimators, and generators, in a study."""

import random
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgps
from jaxgps import core, simulation

SCENARIO = simulation.Scenario(200, r2=0.1, alpha=(1, -1), covariances=(0.5, 0.2))
FEW = {"datasets": 6, "reference_datasets": 6, "batch_size": 6}
TRUTH = {"Intercept": 0, "t": 2}


def test_a_function_sees_the_draws_of_a_built_in_method_and_gets_its_criteria():
    methods = {
        "paper": "weighted",
        "trimmed": {"method": "weighted", "variance": "linearized", "trim": 0.9},
        "mine": lambda d: core.estimate(**d, method="weighted", trim=0.9),
    }
    table = simulation.run(SCENARIO, methods, trim=0.99, **FEW).set_index("method")
    paper, trimmed, mine = (table.loc[name].select_dtypes("number") for name in methods)
    assert_allclose(mine, trimmed, 1e-8)
    listed = simulation.run(SCENARIO, ["weighted"], trim=0.99, **FEW)
    assert_allclose(paper.bias, listed.bias)


def generate(key):
    z, noise, error = jax.random.normal(key, (3, 100))
    return {"z": z, "t": z + noise, "y": 2 * (z + noise) + z + error, "instrument": noise}


def instrumented(data):
    def psi(theta, row):
        residual = row["y"] - theta["level"] - theta["gain"] * row["t"]
        return {"level": residual, "gain": residual * row["instrument"]}

    return jaxgps.m_estimate(psi, {"level": 0.0, "gain": 1.0}, data)


def fragile(data):
    first = data["z"][0]
    params = jnp.array([0, jnp.where(first < -1, jnp.nan, first)])
    return SimpleNamespace(params=params, covariance=jnp.eye(2), status=77 * (first > 1))


def test_m_estimate_on_a_column_of_the_users_own_and_failures():
    methods, design = {"iv": instrumented, "fragile": fragile}, simulation.Design(generate, TRUTH)
    with pytest.warns(jaxgps.JaxgpsWarning, match="Some fits failed"):
        table, each = simulation.run(
            design, methods, datasets=256, reference_datasets=0, return_estimates=True
        )
    iv, failing = table.query("term == 't'").itertuples()
    assert abs(iv.bias) < 3 * iv.bias_mcse and iv.coverage > 0.9 and iv.failed == 0
    own = each.query("method == 'fragile' and term == 't'")
    assert set(own.failure) == {"", "a status other than 0", "NaN or infinity"}
    assert own.estimate.abs().max() < 1 and 55 < failing.failed == own.estimate.isna().sum() < 105


def clipped(limit):
    def estimator(data):
        slope = jnp.minimum(data["y"] @ data["t"] / (data["t"] @ data["t"]), limit)
        return {"params": jnp.array([0, slope]), "covariance": jnp.eye(2)}

    return {"mine": estimator}


def test_a_folder_resumes_for_the_same_function_alone(tmp_path, monkeypatch):
    first = simulation.run(SCENARIO, clipped(50.0), folder=tmp_path, **FEW)
    for limit in (0.5, 60.0):  # the second changes no result
        with pytest.raises(jaxgps.InputError, match="left as it is"):
            simulation.run(SCENARIO, clipped(limit), folder=tmp_path, **FEW)
    monkeypatch.setattr("jaxgps.simulation._engine._run", None)
    again = simulation.run(SCENARIO, clipped(50.0), folder=tmp_path, **FEW)
    pd.testing.assert_frame_equal(first, again)


def test_on_a_cluster():
    from distributed import Client

    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    addresses["worker_dashboard_address"] = "127.0.0.1:0"
    with Client(processes=False, n_workers=1, protocol="tcp", **addresses) as client:
        found = simulation.run(SCENARIO, clipped(50.0), client=client, **FEW)
    pd.testing.assert_frame_equal(found, simulation.run(SCENARIO, clipped(50.0), **FEW))


def with_noise(noise):
    def noisy(key):
        z, t = jax.random.normal(key, (2, 50))
        return {"z": z, "t": t, "y": 2 * t + noise()}

    return noisy


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "generator",
    [
        with_noise(lambda: np.random.normal(size=50)),
        with_noise(lambda: RNG.normal(size=50)),
        with_noise(random.random),
        jax.jit(with_noise(lambda: RNG.normal(size=50))),
        with_noise(lambda: jax.pure_callback(lambda: RNG.normal(size=50), jnp.zeros(50))),
    ],
    ids=["np.random", "a Generator", "random", "under jit", "in a callback"],
)
def test_noise_that_is_not_from_the_key_is_refused(generator):
    with pytest.raises(jaxgps.InputError, match="does not come from its key"):
        simulation.run(simulation.Design(generator, TRUTH), ["naive"], **FEW)


def test_fixed_covariates_are_not():
    z = RNG.normal(size=50)

    def fixed(key):
        t, error = jax.random.normal(key, (2, 50))
        return {"z": z, "t": t, "y": 2 * t + error}

    assert_allclose(simulation.draw(simulation.Design(jax.jit(fixed), TRUTH), dataset=3).z1, z)


@pytest.mark.parametrize(
    ("message", "methods", "options"),
    [
        ("needs a name", [fragile], {}),
        ("must name its method", {"a": {"trim": 0.9}}, {}),
        ("Did you mean 'trim'", {"a": {"method": "weighted", "trimm": 0.9}}, {}),
        ("trim does not apply", {"a": {"method": "naive", "trim": 0.9}}, {}),
        ("without params and covariance", {"a": lambda d: d["y"].mean()}, {}),
        ("returns 1 params", {"a": lambda d: {"params": 1.0, "covariance": 1.0}}, {}),
        ("hands a JAX value to NumPy", {"a": lambda d: np.polyfit(d["t"], d["y"], 1)}, {}),
        ("trim applies to built-in methods", clipped(1.0), {"trim": 0.9}),
    ],
)
def test_refusals(message, methods, options):
    with pytest.raises(jaxgps.InputError, match=message):
        simulation.run(SCENARIO, methods, **options)
