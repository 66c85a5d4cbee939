import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxgps._inference.sampling import Sampling, draw_counts, substream
from jaxgps._numerics import linalg
from jaxgps._runtime.blocks import map_rows, row_mean

pytestmark = pytest.mark.usefixtures("x64")
rng = np.random.default_rng(0)


@pytest.mark.parametrize("n", [100, 4096, 9001])
def test_blocks_see_every_row_once(n):
    values, c = rng.normal(size=(n, 2)), rng.uniform(size=n)
    np.testing.assert_allclose(row_mean(jnp.exp, values, c), c @ np.exp(values) / c.sum())
    np.testing.assert_allclose(map_rows(jnp.exp, values), np.exp(values))


@pytest.mark.parametrize("width", [3, 40])
@pytest.mark.parametrize("batched", [False, True])
def test_cross_products(width, batched):
    a, c = rng.normal(size=(5000, width)), rng.uniform(size=5000)
    found = linalg.cross_products([a[:, 1:], a[:, 0]], c, batched)
    a = np.roll(a, -1, axis=1)
    np.testing.assert_allclose(found, (a.T * c) @ a, atol=1e-9)


def test_elimination_skips_a_redundant_column():
    x, y = rng.normal(size=(50, 2)), rng.normal(size=50)
    both = np.column_stack([x[:, 0], 3 * x[:, 0], x[:, 1], y])
    reduced, kept = linalg.eliminate(jnp.array(both.T @ both), 3)
    beta, (squares,), *_ = np.linalg.lstsq(x, y)
    assert kept.tolist() == [True, False, True]
    np.testing.assert_allclose(reduced[:, -1], [beta[0], 0, beta[1], squares])


def test_inverse_ignores_units_and_reports_singularity():
    matrix, scales = rng.normal(size=(6, 6)), 10.0 ** rng.integers(-9, 9, (2, 6))
    matrix[0, 0] = 0
    inverse, ok = linalg.invert(jnp.array(scales[0][:, None] * matrix * scales[1]))
    assert ok
    np.testing.assert_allclose(scales[1][:, None] * inverse * scales[0], np.linalg.inv(matrix))
    matrix[:, 3] = matrix[:, 1] - 0.3 * matrix[:, 2]
    assert not linalg.invert(jnp.array(matrix))[1]


def test_counts_are_multinomial_whatever_the_padding():
    seeds = substream(jnp.uint64(7), jnp.arange(4000))
    counts = np.asarray(jax.vmap(lambda seed: draw_counts(seed, jnp.array(101), 128))(seeds))
    assert (counts.sum(1) == 101).all() and not counts[:, 101:].any()
    np.testing.assert_array_equal(draw_counts(seeds[5], jnp.array(101), 101), counts[5, :101])
    assert stats.chisquare(counts[:, :101].sum(0)).pvalue > 0.001
    expected = 101 * (np.eye(101) / 101 - 1 / 101**2)
    np.testing.assert_allclose(np.cov(counts[:, :101].T), expected, atol=0.12)


def test_clusters_are_resampled_whole():
    cluster = np.r_[np.repeat(np.arange(10), 3), 0, 0]
    c = np.r_[np.ones(30), 0, 0]
    counts = np.asarray(Sampling(jnp.array(cluster)).resample(jnp.uint64(1), c))
    assert counts.sum() == 30 and not counts[30:].any() and counts.max() > 1
    assert (np.ptp(counts[:30].reshape(10, 3), axis=1) == 0).all()
