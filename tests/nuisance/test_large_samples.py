"""Choosing terms on a subsample, and screening them, against doing neither."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgps
from jaxgps._nuisance.penalized import features, screening, selection
from jaxgps._nuisance.penalized.additive import additive_model, predict
from jaxgps._nuisance.penalized.design import Design, Term
from jaxgps._nuisance.penalized.reml import Noise, VarianceComponents
from jaxgps._nuisance.penalized.rows import TrainingRows, with_outliers
from jaxgps._outcomes.glm.families import GAUSSIAN

ONE = np.ones((1, 1))


def rows_of(x, y):
    n = len(y)
    return TrainingRows(x, np.zeros(n), y, np.ones(n))


def in_threes(x):
    """An intercept, and a group for every three variables."""
    groups = [Term(ONE, features.lines(range(j, j + 3))) for j in range(0, len(x), 3)]
    return Design([Term(ONE, features.ONE, "fixed"), *groups], x, np.ones((1, x.shape[1])))


@pytest.mark.parametrize("seed", range(8))
def test_elimination_follows_the_marginal_likelihood(seed):
    rng, n = np.random.default_rng(seed), 150
    x = rng.normal(size=(12, n)) + rng.normal(size=n)
    y = rng.normal(0, 0.15, 12) @ x + rng.normal(size=n)
    variances, contrasts = rng.uniform(0.01, 0.05, 4), np.linalg.svd(np.ones((1, n)))[2][1:]

    def aic(kept):
        scaled = contrasts @ x.T * np.repeat(variances * kept, 3) ** 0.5
        normal = stats.multivariate_normal(cov=np.eye(n - 1) + scaled @ scaled.T)
        return 2 * kept.sum() - 2 * normal.logpdf(contrasts @ y)

    kept = np.ones(4, bool)
    while kept.any():
        best = min((kept & (np.arange(4) != j) for j in np.flatnonzero(kept)), key=aic)
        if aic(best) > aic(kept):
            break
        kept = best
    design = in_threes(x)
    given = design.moments(y, np.ones(n)), VarianceComponents(variances, Noise.uniform(1.0, 4))
    assert screening._worth_keeping(design, *given).tolist() == kept.tolist()


def test_screening_keeps_an_effect_that_only_all_the_rows_show():
    rng, n, rows = np.random.default_rng(0), 60_000, np.arange(1000)
    x = rng.normal(size=(30, n))
    data = rows_of(x, 0.025 * x[0] + rng.normal(size=n))  # z is 6, and 0.8 in the subsample
    pilot = additive_model([features.ONE], [features.lines([1])], data.take(rows), (3,))
    pilot.design.cache.clear()
    fewer, _ = screening.screened(in_threes(x), GAUSSIAN, data, data.weights, pilot, rows)
    kept = [term.feature.uses for term in fewer.penalized]
    assert (0, 1, 2) in kept and len(kept) <= 3


def test_a_category_that_the_rows_lack_gets_no_effect():
    x = np.array([np.full(500, -0.005), np.linspace(-1, 1, 500)])
    fixed = [features.ONE, features.lines([0, 1])]
    model = additive_model(fixed, [features.lines([1])], rows_of(x, 0.01 + x[1]), (1,))
    assert_allclose(predict(model, np.array([[200.0], [0.5]])), 0.5, atol=0.03)


def test_outliers_join_a_subsample_wherever_they_stand():
    x = np.random.default_rng(0).normal(size=(3, 9000))
    x[0, 17], x[2, 8001], x[1, 8001] = 40, -40, 40
    rows = np.arange(0, 9000, 10)
    assert with_outliers(x, rows).tolist() == [*rows, 17, 8001]


@pytest.mark.parametrize("count", [800, 3000], ids=["screened", "not screened"])
@pytest.mark.parametrize("odd", ["rare", "extreme"])
def test_a_row_unlike_the_subsample_does_not_swamp_a_curve(monkeypatch, count, odd):
    rng, n = np.random.default_rng(1), 8000
    a, b, noise = rng.normal(size=(3, n))
    t = a / 2 + np.sin(2 * b) / 3 + noise
    data = pd.DataFrame({"a": a, "b": b, "t": t, "rare": 0.0, "extreme": rng.lognormal(size=n)})
    data["y"] = rng.gamma(1, np.exp((np.sin(t) + a + np.sin(2 * b) / 3) / 2))
    data.loc[np.argsort(t)[n // 2], ["rare", "extreme"]] = 1, 1e5
    given = data, "y ~ s(t)", f"t ~ a + b + {odd}"
    whole = jaxgps.fit(*given, family="gamma").predict([-1, 0, 1])
    monkeypatch.setattr(selection, "_SUBSAMPLE", (count, count))
    monkeypatch.setattr(selection, "_SHARE", 0)
    found = jaxgps.fit(*given, family="gamma").predict([-1, 0, 1])
    assert (abs(found.estimate - whole.estimate) < whole.se).all()
    assert_allclose(found.se, whole.se, rtol=0.25)
