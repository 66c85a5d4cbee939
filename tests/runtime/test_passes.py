"""The smooth curve's passes give the same numbers as JAX programs and in NumPy."""

import curve_designs
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgps
from jaxgps._runtime import layouts, passes, sizing

SMALL_CARD = layouts.CARD._replace(numbers=8000)


@pytest.fixture
def programs(monkeypatch):
    """Calling it treats the CPU as a card, and gives the kernels that are then compiled."""

    def start(layout=layouts.CARD):
        kernels, compiled = set(), passes.Pass._compiled
        monkeypatch.setattr(layouts, "CACHE", layout)
        for name, rows in {"_CPU_ROWS": 0, "_CARD_ROWS": 0, "_BLOCK": 64}.items():
            monkeypatch.setattr(passes, name, rows)
        monkeypatch.setattr(
            passes.Pass,
            "_compiled",
            lambda own, *where: kernels.add(own.kernel.__name__) or compiled(own, *where),
        )
        return kernels

    return start


def _products(xp, matrix, columns, weights):
    return passes.Found(((columns * weights) @ columns.T,), xp.exp(matrix @ columns))


@pytest.mark.parametrize("layout", [layouts.CACHE, layouts.CARD, SMALL_CARD])
@pytest.mark.parametrize("n", [1, 512, 1700])
def test_padding_changes_nothing(programs, n, layout):
    rng, kernels = np.random.default_rng(0), programs(layout)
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
    of_design = {"_moments", "_times", "_lengths", "_totals"}
    assert kernels == of_design | {"_averaged", "_projected", "_influence"}


def test_screening_is_the_same_on_a_device(programs, monkeypatch):
    monkeypatch.setattr("jaxgps._nuisance.penalized.selection._SUBSAMPLE", (300, 300))
    data, exposure, options = curve_designs.study(curve_designs.counts, 0, 1500)
    doses = data.t.quantile([0.3, 0.5, 0.7])
    expected, kernels = jaxgps.fit(data, "y ~ s(t)", exposure, **options).predict(doses), programs()
    assert_allclose(
        jaxgps.fit(data, "y ~ s(t)", exposure, **options).predict(doses), expected, 1e-7
    )
    assert "_gradient" in kernels


def test_no_row_is_done_twice_if_memory_runs_out(programs, monkeypatch):
    """A pass may overwrite its own input."""
    programs(SMALL_CARD)
    monkeypatch.setattr(sizing, "CACHE", SMALL_CARD._replace(numbers=1))
    columns, calls, gathered = np.full((3, 3000), 0.5), [], passes.Pass._gathered

    def failing(own, rows, shapes):
        calls.append(rows)
        if len(calls) == 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return gathered(own, rows, shapes)

    def inputs(rows):
        return columns[:, rows], np.ones(3000)[rows]

    monkeypatch.setattr(passes.Pass, "_gathered", failing)
    with passes.placed_on(jax.devices()[0]):
        (gram,) = passes.Pass(_products, (), (np.eye(3),), inputs, 3000).run(columns)
    assert calls[2].start == calls[1].start and calls[2].stop < calls[1].stop
    assert_allclose(columns, np.exp(0.5))
    assert_allclose(gram, 3000 / 4)
