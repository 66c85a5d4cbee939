"""One program of each kind, compiled for an H100 with 16 GB, and what that would ask of it."""

import card_programs
import jax
import pytest
import virtual_card

from jaxgps import core

pytestmark = pytest.mark.skipif(not virtual_card.is_available(), reason=virtual_card.MISSING)
ROWS, MOST_LAUNCHES = 2_000_000, 800
MEMORY = card_programs.GIGABYTES * 1e9 * virtual_card.JAX_SHARE
METHODS = ["weighted", "stratified"]


@pytest.fixture(autouse=True)
def _optimized():
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


def test_the_count_is_of_every_step_of_a_loop():
    def counted(steps):
        def sums(values):
            cells = jax.numpy.zeros(3).at[values.astype(int)].add(values)
            return jax.lax.fori_loop(0, steps, lambda _, v: jax.numpy.sin(v[::-1]), values), cells

        return virtual_card.census(sums, (10**6,))

    few, many = counted(100), counted(200)
    assert many.launches - few.launches >= 100 and few.scatters == 1
    assert many.traffic - few.traffic >= 100 * 16e6


@pytest.mark.parametrize("function", [core.weighted, core.stratified])
def test_a_pure_function(function):
    found = card_programs.pure(function, ROWS).census
    assert found.launches <= 400 and not found.scatters


@pytest.mark.parametrize("method", METHODS)
def test_a_fit_and_a_batch_of_its_refits(method):
    whole, (batch, at_once) = card_programs.fit(method, ROWS), card_programs.refits(method, ROWS)
    assert max(whole.census.launches, batch.launches) <= MOST_LAUNCHES
    assert whole.census.scatters == batch.scatters == 0
    assert at_once > 1 and MEMORY / 16 < batch.working <= MEMORY / 4


def test_the_largest_fit_in_the_manual_fits():
    assert card_programs.fit("stratified", 10**7).census.whole <= MEMORY


def test_a_monte_carlo_batch():
    assert card_programs.monte_carlo("weighted", 20_000).census.launches <= MOST_LAUNCHES


@pytest.mark.parametrize("kind", [name for name in card_programs.KINDS if name.endswith("*")])
def test_an_iterative_step_does_not_grow_with_the_rows(kind):
    count, sizes = card_programs.KINDS[kind]
    few, many = (count(n).census.launches for n in sizes)
    assert many <= 1.1 * few


def test_a_pass_of_the_smooth_curve_is_a_few_launches():
    assert card_programs.smooth_passes(ROWS).census.launches <= 100
