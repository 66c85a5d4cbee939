"""With an offset, every method estimates mean events over mean person-time, both at the dose."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import METHODS, fit

import jaxgps

RATE = {"outcome": "k ~ t", "exposure": "t ~ a + b", "family": "poisson", "offset": "log(years)"}
DOSES = np.array([-1.0, 1.0])


def follow_up(t, a, b):
    """Mean person-time, and the rate. The dose shortens follow-up, and frail people have least."""
    return 2 * np.exp(-0.3 * t - 0.6 * a - 0.4 * b), np.exp(-0.5 + 0.3 * t + 0.5 * a + 0.4 * b)


def cohort(n, seed=0, confounding=0.35):
    rng = np.random.default_rng(seed)
    a, b, noise = rng.normal(size=(3, n))
    time, rate = follow_up(t := confounding * a + noise, a, b)
    years = time * rng.gamma(4, 0.25, n)
    return pd.DataFrame({"a": a, "b": b, "t": t, "years": years, "k": rng.poisson(years * rate)})


def truth(dose):
    time, rate = follow_up(dose, *np.random.default_rng(9).normal(size=(2, 10**6)))
    return time @ rate / time.sum()


pytestmark = pytest.mark.usefixtures("no_cautions")


@pytest.mark.parametrize("method", [each for each in METHODS if each != "naive"])
def test_a_dose_that_shortens_follow_up(method):
    data = cohort(2000, confounding=0 if method == "adjusted" else 0.35)  # which it cannot remove
    found = fit(data, method=method, check=False, **RATE).predict(DOSES)
    assert (abs(found.estimate - [*map(truth, DOSES)]) < 3 * found.se).all()
    assert (found.se / found.estimate).max() < 0.1


@pytest.mark.parametrize("method", ["stratified", "adjusted", "doubly_robust"])
def test_the_variance_allows_for_modelling_person_time(method):
    options = RATE | {"method": method, "check": False}
    closed = fit(cohort(500), **options).predict(DOSES)
    resampled = fit(cohort(500), variance="bootstrap", replicates=400, **options).predict(DOSES)
    assert_allclose(closed.se, resampled.se, rtol=0.15)


def test_the_weights_alone_suffice_for_the_doubly_robust_rate():
    options = RATE | {"check": False}
    found = fit(cohort(2000), method="doubly_robust", outcome_covariates="b", **options)
    assert_allclose(found.params, fit(cohort(2000), method="weighted", **options).params, atol=0.02)
    assert jaxgps.check_influence(found.influence, found).refit_error < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_offset_only_rescales(method):
    data, options = cohort(500).assign(years=365.0), RATE | {"method": method, "check": False}
    plain = fit(data, **options | {"offset": None}).predict(DOSES)
    assert_allclose(fit(data, **options).predict(DOSES) * 365, plain, rtol=1e-6)


@pytest.mark.parametrize("learned", [False, True], ids=["built in", "a learner"])
def test_a_shift_changes_events_over_person_time(learned):
    from sklearn.linear_model import PoissonRegressor

    a, b, noise = np.random.default_rng(9).normal(size=(3, 10**6))
    (time, rate), (later, higher) = (follow_up(0.35 * a + noise + step, a, b) for step in (0, 0.5))
    options = RATE | {
        "outcome": "k ~ s(t)",
        "learners": (PoissonRegressor(alpha=0), None) if learned else None,
    }
    result = fit(cohort(4000), **options)
    (found,) = result.shift(0.5).itertuples()
    change = later @ higher / later.sum() - time @ rate / time.sum()
    assert abs(found.estimate - change) < 3 * found.se < change / 3
    (level,) = result.predict(0).itertuples()
    assert abs(level.estimate - truth(0)) < 3 * level.se < 0.1
