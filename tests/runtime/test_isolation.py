"""A result depends on neither JAX's settings nor later changes, and stays on its device."""

import contextlib
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import fit, in_a_new_process, quietly

import jaxgps
from jaxgps import core, simulation
from jaxgps._runtime import compiling
from jaxgps._runtime.traces import Trace

Y = np.random.default_rng(0).normal(size=40)


@contextlib.contextmanager
def unusual_settings():
    with (
        jax.disable_jit(),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.default_matmul_precision("bfloat16"),
        jax.default_prng_impl("rbg"),
        jax.threefry_partitionable(False),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.transfer_guard("disallow"),
    ):
        yield


def test_the_users_settings_change_nothing(data, monkeypatch):
    def numbers():
        result = fit(data, method="weighted", variance="bootstrap", replicates=20, check=False)
        own = jaxgps.m_estimate(lambda p, y: (y > 0) - p, 0.0, Y)
        study = simulation.run(simulation.Scenario(50), ["naive"], datasets=4, reference_datasets=0)
        return [
            *result.predict([2, 3]).se,
            *result.linearization.C.sum(),
            own.delta(jnp.log).bse,
            jaxgps.check_influence(lambda p, y: (y > 0) - p, own).ok,
            *study.bias,
        ]

    monkeypatch.setenv("JAXGPS_NO_CACHE", "1")
    monkeypatch.setattr(compiling, "_kept", type(compiling._kept)())
    with unusual_settings():
        found = numbers()
        assert jax.numpy_rank_promotion.value == "raise"
    compiling._kept.clear()
    assert found == numbers()


def test_core_is_differentiated_under_strict_settings(x64):
    def mean(y):
        return core.solve(lambda m, y: jnp.where(y > 0, y, 0) - m, 0.0, y).params

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert_allclose(jax.grad(mean)(Y), (Y > 0) / 40)


def test_a_density_is_kept_as_it_was(data):
    df = np.array([7.0])

    def density(t, eta, shape):
        return jax.jit(lambda: jax.scipy.stats.t.logpdf(t, df, eta, jnp.exp(shape))[0])()

    options = {"method": "weighted", "check": False}
    result = fit(data, density=density, **options)
    df[0] = 4
    assert_allclose(
        fit(data, density=density, **options).bse, fit(data, density="t", **options).bse
    )
    expected = fit(data, density=jaxgps.student_t(7), **options).linearization.C
    for found in (result, pickle.loads(pickle.dumps(result))):
        assert_allclose(found.linearization.C, expected, atol=1e-6)


FACTOR, SQUARED = 2.0, False


def of_the_module(m, y):
    return FACTOR * (y**2 if SQUARED else y) - m


def test_equations_and_delta_functions_are_kept_as_they_were(monkeypatch):
    found = jaxgps.m_estimate(of_the_module, 0.0, Y).delta(lambda m: FACTOR * m)
    monkeypatch.setattr(sys.modules[__name__], "FACTOR", 5.0)
    for each in (found, pickle.loads(pickle.dumps(found))):
        assert each.delta(lambda m: m).params == pytest.approx(4 * Y.mean())
        assert_allclose(each.sensitivity(lambda m: m), 4 / 40)
    monkeypatch.setattr(sys.modules[__name__], "SQUARED", True)
    opened = pickle.loads(pickle.dumps(found))
    assert opened.params == found.params
    with pytest.raises(jaxgps.InputError, match="no longer computes"):
        opened.sensitivity(lambda m: m)


def with_rule(constants):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (function(*x), (constants * dx[0]).sum()))
    return function


@pytest.mark.parametrize(
    "nested",
    [
        lambda k: jax.jit(lambda x: (k * x).sum()),
        lambda k: lambda x: jax.lax.cond(x > 0, jax.jit(lambda: (k * x).sum()), lambda: x),
        lambda k: lambda x: jax.lax.map(jax.jit(lambda v: k * v), x[None]).sum(),
        with_rule,
    ],
    ids=["jit", "cond", "scan", "custom_jvp"],
)
def test_a_trace_holds_and_is_known_by_its_nested_constants(nested, x64):
    k = np.array([1.0, 2.0])
    first, same = Trace.of(nested(k), 1.0), Trace.of(nested(k.copy()), 1.0)
    k[1] = 5
    assert same.digest == first.digest != Trace.of(nested(k), 1.0).digest
    assert jax.grad(lambda x: jax.extend.core.jaxpr_as_fun(first.jaxpr)(x)[0])(1.0) == 3


def test_later_readings_run_on_the_fits_device(tmp_path):
    code = """
import pickle
from jaxgps._runtime import compiling
from jaxgps._mestimation import solved_stack
second, used, folder = jax.devices()[1], set(), Path(os.environ["FOLDER"])
unshared = solved_stack.unshared
solved_stack.unshared = lambda f, on, effort: used.add(on.id) or unshared(f, on, effort)
with quietly():
    result = fit(with_outcomes(), "Surv(time, died) ~ s(t)", device=second, check=False)
    risk = result.predict(3, times=2).estimate.item()
    result.test("linear", times=2), result.shift(0.1, times=2), result.save(folder / "saved.jaxgps")
    own = jaxgps.m_estimate(lambda m, y: y - m, 0.0, confounded().y, device=second)
    jaxgps.check_influence(own.influence, own), own.sensitivity(lambda m: m)
(folder / "results").write_bytes(pickle.dumps((result, own)))
print(json.dumps([sorted(used | {key[-1].id for key in compiling._kept}), risk]))
"""
    places = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    used, risk = in_a_new_process(code, FOLDER=str(tmp_path), **places)
    assert used == [1]
    result, own = pickle.loads((tmp_path / "results").read_bytes())
    with quietly():
        assert result.predict(3, times=2).estimate.item() == pytest.approx(risk)
    assert_allclose(own.sensitivity(lambda m: m), 1 / 500)
