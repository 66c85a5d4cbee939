"""What JAX does in silence: clamped indices, single precision, and NaN behind a mask."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgps

Y = np.tile([0, 0.1, 0.2, 0.7], 10)
GROUPS = {"y": Y, "g": np.arange(40) % 3}


@pytest.mark.parametrize(
    "psi",
    [
        lambda t, row: [row["y"] - t[0], row["y"] ** 2 - t[2]],
        lambda t, row: (jnp.arange(2) == row["g"] % 2) * (row["y"] - t[row["g"]]),
        lambda t, row: row["y"] - t[np.array([0, 2])],
        lambda t, row: row["y"] - t - t[-3],
    ],
)
def test_an_index_out_of_range_is_refused(psi):
    with pytest.raises(jaxgps.InputError, match=r"out of range for an array of shape \(2,\)"):
        jaxgps.m_estimate(psi, np.zeros(2), GROUPS)


def test_an_index_whose_result_is_masked_is_allowed():
    def psi(t, row):
        return jnp.where(jnp.arange(2) == row["g"], row["y"] - t[row["g"]], 0)

    expected = [Y[GROUPS["g"] == g].mean() for g in (0, 1)]
    assert_allclose(jaxgps.m_estimate(psi, np.zeros(2), GROUPS).params, expected)


def cuts():
    tenth, both = jnp.array(0.1), jnp.array([0.1, 0.2])
    yield lambda p, y: (y >= tenth) - p, Y, 0.75
    yield lambda p, y: (y <= 0.1) - p, Y.astype(np.float32), 0.5
    yield lambda p, y: jnp.searchsorted(both, y, side="right") - p, Y, 1.25
    yield lambda p, y: jax.nn.relu(jnp.where(y - tenth >= 0, 1.0, 0)) - p, Y, 0.75


@pytest.mark.parametrize("number", range(4))
def test_a_cut_and_data_of_different_precision_still_meet(number):
    psi, y, expected = list(cuts())[number]
    with pytest.warns(jaxgps.JaxgpsWarning, match="single precision"):
        assert jaxgps.m_estimate(psi, 0.0, y).params == pytest.approx(expected)


def test_masked_rows_have_no_sensitivity():
    def psi(m, row):
        return jnp.where(row["y"] > 0, row["w"] * (jnp.log(row["y"]) - m), 0)

    found = jaxgps.m_estimate(psi, 0.0, {"y": Y, "w": np.where(Y > 0, 1, np.nan)})
    slopes = found.sensitivity(lambda m: m)
    assert_allclose(slopes["y"], np.tile([0, 10, 5, 1 / 0.7], 10) / 30)
    assert not slopes["w"][Y == 0].any()
