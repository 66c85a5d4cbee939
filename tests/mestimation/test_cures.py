"""Each test meets a message, does as it says, and checks the answer."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgps
from jaxgps import InputError, JaxgpsWarning, m_estimate

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 2))
Y = X[:, 0] + RNG.normal(size=300)


def penalized(slope):
    return lambda b, row: row[0] * (row[1] - row[0] @ b) - 0.2 * slope(b)


@pytest.mark.parametrize("slope", [jnp.sign, lambda b: jnp.where(b > 0, 1, -1)])
def test_a_lasso_is_blamed_for_its_own_step(slope):
    with pytest.raises(jaxgps.EstimationError, match=r"step in the parameters alone.*ridge"):
        m_estimate(penalized(slope), np.full(2, 0.01), (X, Y))


def test_a_ridge_in_its_place():
    found = m_estimate(penalized(lambda b: b), np.zeros(2), (X, Y))
    assert_allclose(found.params, np.linalg.solve(X.T @ X + 60 * np.eye(2), X.T @ Y))


def test_tied_data_are_still_blamed_beside_a_distant_step_and_their_share_works():
    counts = np.round(Y) + 5
    with pytest.raises(jaxgps.EstimationError, match="many rows take at once"):
        m_estimate(lambda m, y: 0.5 - (y <= m) - 0.001 * jnp.sign(m), 4.0, counts)
    assert m_estimate(lambda p, y: (y <= 5) - p, 0.0, counts).params == pytest.approx(
        np.mean(counts <= 5)
    )


FRAME = pd.DataFrame({"y": Y, "sex": np.where(Y > 0, "f", "m")})
CURES = {
    "jnp.where": (
        (lambda m, y: (y if y > 0 else 0) - m, 0.0, Y),
        (lambda m, y: jnp.where(y > 0, y, 0) - m, 0.0, Y),
        Y.clip(0).mean(),
    ),
    "jnp.exp for np.exp": (
        (lambda m, y: np.exp(y) - m, 0.0, Y),
        (lambda m, y: jnp.exp(y) - m, 0.0, Y),
        np.exp(Y).mean(),
    ),
    "code it as numbers": (
        (lambda m, row: row["sex"] - m, 0.0, FRAME),
        (lambda m, row: row["sex"] - m, 0.0, FRAME.assign(sex=FRAME.sex == "f")),
        np.mean(Y > 0),
    ),
    "Close psi over constants": (
        (lambda m, row: row["k"] * row["y"] - m, 0.0, {"y": Y, "k": 2}),
        (lambda m, row: 2 * row["y"] - m, 0.0, {"y": Y}),
        2 * Y.mean(),
    ),
}


@pytest.mark.parametrize("message", CURES)
def test_errors(message):
    faulty, cured, expected = CURES[message]
    with pytest.raises(InputError, match=message):
        m_estimate(*faulty)
    assert m_estimate(*cured).params == pytest.approx(expected)


def test_a_cut_written_as_a_python_float():
    y, single = np.tile([0, 0.1, 0.2, 0.7], 10), jnp.array(0.1)
    with pytest.raises(JaxgpsWarning, match="as Python floats"):
        m_estimate(lambda p, y: (y >= single) - p, 0.0, y)
    assert m_estimate(lambda p, y: (y >= 0.1) - p, 0.0, y).params == pytest.approx(0.75)


def test_an_array_moved_into_the_data():
    with pytest.raises(JaxgpsWarning, match="move the array into data"):
        m_estimate(lambda m, i: jnp.asarray(Y)[i] - m, 0.0, np.arange(300))
    assert m_estimate(lambda m, y: y - m, 0.0, Y).bse == pytest.approx(Y.std(ddof=1) / 300**0.5)


def test_a_sensitivity_of_one_number_with_its_input_masked():
    def psi(p, x):
        return {"slope": jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), 0) - p["slope"]}

    found = m_estimate(psi, {"slope": 0.0}, Y.clip(0))
    with pytest.raises(InputError, match=r"lambda p: p\['slope'\]"):
        found.sensitivity(lambda p: jnp.ones(2) * p["slope"])
    assert_allclose(found.sensitivity(lambda p: p["slope"]), (Y > 0) / Y / 300)


def test_a_candidate_for_some_coefficients_and_the_tolerance_that_is_offered():
    found = m_estimate(lambda p, x: {"a": x[0] - p["a"], "b": x[1] - p["b"]}, {"a": 0, "b": 0}, X)
    right = X[:, 1] - X[:, 1].mean()
    with pytest.raises(InputError, match="give a frame or dict with their names"):
        jaxgps.check_influence(right, found)
    assert jaxgps.check_influence({"b": right}, found).ok
    rough = {"b": right + 2e-6 * np.sign(X[:, 0])}
    offered = str(jaxgps.check_influence(rough, found)).split("tolerance=")[1].split(".")[0]
    assert jaxgps.check_influence(rough, found, tolerance=float(offered)).ok
