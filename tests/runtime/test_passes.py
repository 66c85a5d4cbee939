"""The smooth curve's passes give the same numbers as JAX programs and in NumPy."""

import curve_designs
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgps
from jaxgps._runtime import passes


@pytest.fixture
def programs(monkeypatch):
    """Calling it treats the CPU as an accelerator, and gives the kernels that are then compiled."""

    def start():
        kernels, compiled = set(), passes.Pass._compiled
        monkeypatch.setattr(passes, "_CPU_ROWS", 0)
        monkeypatch.setattr(passes, "_BLOCK", 256)
        monkeypatch.setattr(
            passes.Pass,
            "_compiled",
            lambda own, device: kernels.add(own.kernel.__name__) or compiled(own, device),
        )
        return kernels

    return start


def _products(xp, matrix, columns, weights):
    return passes.Found(((columns * weights) @ columns.T,), xp.exp(matrix @ columns))


@pytest.mark.parametrize("n", [1, 256, 700])
def test_padding_changes_nothing(programs, n):
    rng, kernels = np.random.default_rng(0), programs()
    matrix, columns, weights = rng.normal(size=(3, 11)), rng.normal(size=(11, n)), rng.random(n)

    def inputs(rows):
        return [columns[:4, rows], columns[4:, rows]], weights[rows]

    with passes.placed_on(jax.devices()[0]):
        (gram,) = passes.Pass(_products, (), (matrix,), inputs, n).run(found := np.empty((3, n)))
    assert kernels == {"_products"}
    assert_allclose(gram, (columns * weights) @ columns.T, 1e-12)
    assert_allclose(found, np.exp(matrix @ columns), 1e-12)


@pytest.mark.filterwarnings("ignore::jaxgps.JaxgpsWarning")
@pytest.mark.parametrize("design", [curve_designs.counts, curve_designs.triple])
def test_a_curve_is_the_same_on_a_device(programs, design):
    data, exposure, options = curve_designs.study(design, 0, 700)
    doses = data.t.quantile([0.2, 0.5, 0.8])
    expected, kernels = jaxgps.fit(data, "y ~ s(t)", exposure, **options).predict(doses), programs()
    assert_allclose(
        jaxgps.fit(data, "y ~ s(t)", exposure, **options).predict(doses), expected, 1e-8
    )
    assert kernels == {"_moments", "_times", "_lengths", "_totals", "_averaged", "_projected"}
