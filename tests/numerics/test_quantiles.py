import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxgps._numerics.quantiles import order_statistics

select = jax.jit(order_statistics, static_argnames="histogram")
SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "few values": lambda rng, n: rng.integers(0, 4, n) * 0.1,
    "constant": lambda rng, n: np.ones(n),
    "outliers": lambda rng, n: rng.standard_cauchy(n) ** 5,
    "half tied": lambda rng, n: np.maximum(rng.normal(size=n), 0),
    "adjacent floats": lambda rng, n: 1 + rng.integers(0, 9, n) * 2.0**-52,
}


@pytest.mark.parametrize(("n", "count"), [(300, 9), (9001, 70)])
@settings(max_examples=60)
@given(shape=st.sampled_from(sorted(SHAPES)), seed=st.integers(0, 10**6))
def test_both_searches_pick_what_sorting_the_repeated_rows_picks(n, count, shape, seed):
    rng = np.random.default_rng(seed)
    values, counts = SHAPES[shape](rng, n), rng.poisson(1, n)
    repeated = np.sort(np.repeat(values, counts))
    ranks = np.sort([1, len(repeated), *rng.integers(1, len(repeated), count - 2)])
    with jax.enable_x64(True):
        for histogram in (False, True):
            found = select(values, counts * 1.0, ranks, histogram=histogram)
            np.testing.assert_array_equal(found, repeated[ranks - 1])
