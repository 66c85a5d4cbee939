"""The solver finds the root from a poor start, or says which kind of failure it met."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from delicatessen import MEstimator
from mestimation import hard_starts
from numpy.testing import assert_allclose

import jaxgps


def made(case, **options):
    return getattr(hard_starts, case)(np.random.default_rng(0), **options)


def peer_of(case):
    peer = MEstimator(case.peer, init=list(case.truth))
    peer.estimate(tolerance=1e-13, deriv_method="capprox", dx=1e-6)
    return peer


@pytest.mark.parametrize(
    "name",
    [
        "delta_method",
        "gamma",
        "logistic_curve",
        "biweight",
        "tobit",
        "negative_binomial",
    ],
)
def test_hard_starts_agree_with_delicatessen(name):
    case = made(name)
    found, peer = jaxgps.m_estimate(*case[:3], ddof=0), peer_of(case)
    assert_allclose(found.params, peer.theta, rtol=1e-7)
    assert_allclose(found.bse**2, np.diagonal(peer.variance), rtol=1e-5)
    assert found.windowed == []


@pytest.mark.parametrize("name", ["delta_method", "logistic_curve", "biweight"])
def test_hard_starts_under_jit(x64, name):
    case = made(name)
    found = jax.jit(lambda data: jaxgps.m_estimate(case.psi, case.start, data))(case.data)
    assert found.ok
    assert_allclose(found.params, peer_of(case).theta, rtol=1e-7)


def test_a_gradient_whose_derivative_is_undefined_at_a_dose_of_zero():
    def loss(t, row):
        return (row["y"] - t[0] - (t[1] - t[0]) / (1 + (row["dose"] / t[2]) ** t[3])) ** 2

    case = made("logistic_curve")
    found, peer = jaxgps.m_estimate(jax.grad(loss), *case[1:3], ddof=0), peer_of(case)
    assert_allclose([found.params, found.bse**2], [peer.theta, peer.variance.diagonal()], rtol=1e-4)


def biweight_location(t, y):
    return jnp.where(jnp.abs(y - t) < 4, (y - t) * (1 - ((y - t) / 4) ** 2) ** 2, 0)


def test_a_root_that_rests_on_a_stray_row_is_refused():
    y = np.append(np.random.default_rng(0).normal(100, 1, 200), 1)
    with pytest.raises(jaxgps.EstimationError, match=r"rests on 1 of 201 rows.*starting values"):
        jaxgps.m_estimate(biweight_location, 3.0, y)


def test_a_start_that_no_row_reaches_is_not_called_unidentified():
    with pytest.raises(jaxgps.EstimationError, match=r"No row contributes.*starting values"):
        jaxgps.m_estimate(biweight_location, 0.0, np.linspace(99, 101, 50))


def test_a_small_subgroup_is_no_false_root():
    y = np.random.default_rng(0).normal(size=500)
    with pytest.warns(jaxgps.JaxgpsWarning, match="very few rows"):
        found = jaxgps.m_estimate(lambda m, y: (y > 2.5) * (y - m), 0.0, y)
    assert found.params == pytest.approx(y[y > 2.5].mean())
