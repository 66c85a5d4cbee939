"""A card's shapes, run on the CPU: the same numbers, in whatever memory there is."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import confounded, fit, with_outcomes

import jaxgps
from jaxgps import core, simulation
from jaxgps._runtime import compiling, layouts, sizing
from jaxgps._runtime.blocks import block_size, group_sums
from jaxgps._runtime.sizing import Size

EXHAUSTED = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while allocating")
FEW_ROWS = layouts.CARD._replace(numbers=2**15)


pytestmark = pytest.mark.usefixtures("no_cautions")


@pytest.fixture
def on_both(monkeypatch):
    def compare(numbers, layout=layouts.CARD):
        expected = numbers()
        monkeypatch.setattr(layouts, "CACHE", layout)
        for found, usual in zip(numbers(), expected, strict=True):
            assert_allclose(found, usual, 1e-10, 1e-10 * np.abs(np.asarray(usual)).max())

    return compare


@pytest.mark.parametrize(
    ("options", "layout"),
    [
        ({"method": "weighted", "trim": 0.99}, layouts.CARD),
        ({"method": "stratified"}, layouts.CARD),
        ({"method": "stratified", "strata": 7}, FEW_ROWS),
        ({"method": "balanced"}, FEW_ROWS),
    ],
)
def test_a_fit_and_its_variance(on_both, options, layout):
    data = confounded(n=5000)

    def numbers():
        result = fit(data, check=False, **options)
        return result.params, result.bse, result.influence

    on_both(numbers, layout)


def test_a_time_to_an_event(on_both):
    data = with_outcomes()
    on_both(lambda: [fit(data, outcome="Surv(time, died) ~ t", check=False).to_frame()])


@pytest.mark.parametrize("method", ["weighted", "stratified"])
def test_a_bootstrap(data, on_both, method):
    options = {"method": method, "variance": "bootstrap", "replicates": 50, "check": False}
    on_both(lambda: [fit(data, **options).replicates])


def test_a_monte_carlo_study(on_both):
    scenario, options = simulation.Scenario(200), {"datasets": 9, "reference_datasets": 0}
    methods = ["stratified", "weighted/bootstrap"]

    def numbers():
        table = simulation.run(scenario, methods, replicates=10, batch_size=4, **options)
        return [table[["rmse", "mean_se"]]]

    on_both(numbers)


def test_own_equations(on_both):
    rows = np.random.default_rng(0).gamma(2, size=5000)

    def numbers():
        options = {"variance": "bootstrap", "replicates": 20}
        result = jaxgps.m_estimate(lambda log, y: y - jnp.exp(log), 0.0, rows, **options)
        return result.params, result.bse

    on_both(numbers)


def test_derivatives_of_a_pure_function(x64, on_both):
    z, noise, error = np.random.default_rng(0).normal(size=(3, 3000))

    def variance(y):
        return core.stratified(z, z + noise, y, strata=4).covariance[1, 1]

    on_both(lambda: jax.value_and_grad(variance)(z + error))


@pytest.mark.parametrize("function", [core.weighted, core.stratified])
def test_a_pure_function_follows_the_platform_that_it_is_lowered_for(x64, function):
    shapes = [jax.ShapeDtypeStruct(each, float) for each in [(10**6, 3), (10**6,), (10**6,)]]
    traced = jax.jit(function).trace(*shapes)
    cpu, card = (traced.lower(lowering_platforms=(v,)).as_text() for v in ("cpu", "cuda"))
    assert "tensor<4096x" in cpu and "tensor<4096x" not in card
    adding = r'"stablehlo.scatter"[^\n]*unique_indices = false[^\n]*\n[^\n]*f64[^\n]*\n[^\n]*\.add'
    assert not re.search(adding, card)
    assert bool(re.search(adding, cpu)) == (function is core.stratified)


def test_a_missing_value_stays_in_its_own_group(x64):
    with layouts.laid_out(layouts.CARD):
        found = group_sums(jnp.array([[1.0], [np.nan], [2.0]]), jnp.array([0, 1, 0]), 3)
    assert_allclose(found, [[3], [np.nan], [0]])


def test_a_cards_blocks_are_as_few_as_its_budget_allows():
    assert block_size(layouts.CARD, 2 * 10**6, 100) == 2 * 10**6
    assert block_size(layouts.CARD, 10**7, 100) == 10**7 // 4


def test_a_first_batch_suits_the_device():
    def batch(gibibytes, numbers, count):
        stats = {"bytes_limit": gibibytes << 30}
        card = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
        return Size.for_tasks(card, None, numbers, count).batch

    assert batch(64, 10**6, 10**6) == 8 * batch(8, 10**6, 10**6)
    assert batch(8, 1000, 200) == 256
    assert Size.for_tasks(jax.devices("cpu")[0], None, 10**7, 1000).batch == 1


@pytest.fixture
def card(monkeypatch):
    """Calling it makes the CPU a card, which runs out of memory in the calls that `fails`."""

    def start(fails=lambda shape, count: False, memory=2**32):
        shapes, call = [], compiling.Program.__call__

        def run(program, *arguments):
            last = jax.tree.leaves(arguments)[-1]
            if np.ndim(last) and last.dtype == np.int64:  # the numbers of tasks
                shapes.append((last.shape[-1], sizing.bytes_needed(program.compiled())[0]))
                if fails(last.shape[-1], len(shapes)):
                    raise EXHAUSTED
            return call(program, *arguments)

        monkeypatch.setattr(layouts, "CACHE", layouts.CARD)
        monkeypatch.setattr(sizing, "_ASSUMED_MEMORY", memory)
        monkeypatch.setattr(compiling.Program, "__call__", run)
        return shapes

    return start


BOOTSTRAP = {"method": "weighted", "variance": "bootstrap", "replicates": 50, "check": False}


def test_a_card_that_runs_out_of_memory_gets_a_smaller_batch(data, card):
    expected = fit(data, **BOOTSTRAP).replicates
    shapes = card(lambda batch, count: batch > 8 and count > 1)
    assert_allclose(fit(data, batch_size=16, **BOOTSTRAP).replicates, expected, 1e-10)
    assert (shapes[0][0], shapes[-1][0]) == (16, 8)


def test_so_does_a_monte_carlo_study(card):
    def study():
        options = {"datasets": 10, "reference_datasets": 0, "batch_size": 4}
        return simulation.run(simulation.Scenario(200), ["naive"], **options).rmse

    expected, shapes = study(), card(lambda batch, count: batch > 2 and count > 1)
    assert_allclose(study(), expected, 1e-10)
    assert (shapes[0][0], shapes[-1][0]) == (4, 2)


def test_a_batch_follows_the_compilers_figure(data, card):
    roomy = card()
    expected = fit(data, **BOOTSTRAP).replicates
    batch, working = roomy[0]
    tight = card(memory=3 * working)
    assert_allclose(fit(data, **BOOTSTRAP).replicates, expected, 1e-10)
    assert tight[-1][0] < batch and tight[-1][1] <= 3 * working / 4


def test_a_card_that_is_too_small_for_anything_says_what_to_do(data, card, monkeypatch):
    card(memory=1000)
    monkeypatch.setattr(sizing, "_BLOCKS_SPLIT", 1024)
    with pytest.raises(jaxgps.JaxgpsError, match=r"too little memory.*device='cpu'"):
        fit(data, method="naive")
