"""The sampler of local shapes against enumeration, and the table's likelihood against the rows."""

import itertools
from collections import Counter

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from jaxgps._nuisance.local import candidates, likelihood, sampler
from jaxgps._nuisance.penalized.design import Design, Term
from jaxgps._nuisance.penalized.features import ONE, lines
from jaxgps._nuisance.penalized.pirls import fit_model
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.surface import Surface
from jaxgps._numerics.local_terms import LocalTerms, interpolated
from jaxgps._numerics.shapes import Kind
from jaxgps._outcomes.glm.families import GAUSSIAN

RNG = np.random.default_rng(0)


def test_the_sampler_draws_from_the_posterior(monkeypatch):
    monkeypatch.setattr(sampler, "_ODDS", (2.0, 3.0, 0.0))
    nodes, mass = np.linspace(0, 1, 12), np.array([0.4, 0.3, 0.2, 0.1])
    tables, spline = (
        2.0 * (nodes > np.array([[0.2], [0.4], [0.6], [0.8]])),
        np.array([nodes**2, nodes**3]),
    )
    y, none = 2 * (nodes > 0.4) + RNG.normal(size=12), np.zeros(4)
    cells = candidates.Cells(np.full(4, Kind.STEP), mass, none, none, none, none)
    chain = sampler.Sampler(likelihood.Quadratic(np.eye(12), y), spline, cells, lambda _: tables)
    found = Counter(chain.step().shapes for _ in range(30_000))

    expected = Counter()
    for count, prior in enumerate([1, 2, 6]):
        for some in map(list, itertools.product(range(4), repeat=count)):
            of_shapes = np.eye(12) + tables[some].T @ tables[some]
            each = (
                stats.multivariate_normal.pdf(y, cov=of_shapes + v * spline.T @ spline)
                for v in chain.variances
            )
            expected[tuple(sorted(some))] += prior * mass[some].prod() * sum(each)
    assert_allclose(
        [found[each] / 30_000 for each in expected],
        np.array([*expected.values()]) / expected.total(),
        atol=0.012,
    )


def test_the_tables_likelihood_is_that_of_a_regression_on_the_nodes():
    z, noise = RNG.normal(size=(2, 300))
    t = np.round(z + RNG.normal(size=300), 1)
    y, basis = np.sin(t) + z + noise, np.array([t**0, t, t**2])
    data = TrainingRows(z[None], t, y, np.ones(300))
    one, square = np.eye(1, 3), np.eye(3)[2:]
    terms = [
        Term(np.eye(2, 3), ONE, "fixed"),
        Term(one, lines([0]), "fixed"),
        Term(square, ONE, "curve"),
    ]
    model = fit_model(Design(terms, data.x, basis), GAUSSIAN, data, data.weights, (5,))
    rows = np.unique(t, return_index=True)[1]
    found = likelihood.table_likelihood(Surface(GAUSSIAN, data, model, np.ones(300)), t, rows).plain

    others, hats = np.array([t**0, t, z]).T, 1.0 * (t[:, None] == t[rows])
    left = hats - others @ np.linalg.lstsq(others, hats)[0]
    assert_allclose(found.information * model.curve_noise, left.T @ left, atol=1e-5)
    assert_allclose(found.score * model.curve_noise, left.T @ y, atol=1e-5)


def test_splitting_cells_keeps_the_prior():
    grid = np.linspace(0, 1, 200)
    cells = candidates.Candidates(grid, grid).cells(np.full(200, 5.0))
    assert_allclose(cells.mass.sum(), 1)
    parents = cells.take(cells.around(np.flatnonzero(cells.kind == Kind.BUMP)[30]))
    children = parents.halved()
    for name in ("level", "log_width"):
        assert_allclose(*(each.mass @ getattr(each, name) for each in (children, parents)))
    assert len(children.kind) == 4 * len(parents.kind) > 4


def test_local_terms_are_white_and_leave_out_what_is_spanned():
    t, nodes = RNG.normal(size=400), np.linspace(-2, 2, 9)
    x, values = np.column_stack([t**0, t]), np.array([nodes > 0, 3 * nodes, abs(nodes)])
    local = LocalTerms.of(x, np.array([0, 1]), nodes, values, np.arange(3))
    extended = local.extended(x)
    assert local.owners.tolist() == [0, 2]
    assert_allclose(extended[:, 2:].T @ extended / 400, np.eye(4)[2:], atol=1e-12)
    assert_allclose(local.functions @ extended.T, interpolated(nodes, values[::2], t), atol=1e-12)
    assert_allclose(local.to_smooth @ local.functions.T, 0, atol=1e-12)
