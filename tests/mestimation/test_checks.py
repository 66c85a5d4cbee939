import jax.numpy as jnp
import numpy as np
import paper_formulas
import pytest
from samples import confounded, fit

import jaxgps

DATA = confounded()
PAPER = paper_formulas.weighted(DATA[["a", "b", "c"]], DATA.t.values, DATA.y.values)
RIGHT = PAPER.influence()


@pytest.fixture(scope="module")
def weighted():
    return fit(DATA, method="weighted")


def test_the_papers_formulas_pass(weighted):
    check = jaxgps.check_influence(RIGHT, weighted)
    assert check.ok and not check.findings and check.refit_error < 1e-7
    assert "agrees" in str(check)
    assert jaxgps.check_influence(weighted.influence.iloc[::-1, ::-1], weighted).ok
    assert jaxgps.check_influence({"t": RIGHT[:, 1]}, weighted).ok
    assert jaxgps.check_matrices(weighted, A=PAPER.A, B=PAPER.B, C=PAPER.C).ok


MISTAKES = {
    "t: the sign is flipped.": -RIGHT,
    "constant factor n/(n − 1)": RIGHT * 500 / 499,
    "constant factor 1/n": RIGHT / 500,
    "sign is flipped, and it is off by the constant factor 2": -2 * RIGHT,
    "swapped (this one belongs to 'Intercept')": RIGHT[:, ::-1],
    "not centred": RIGHT + 1,
    "for σ² (sigma2) is missing": PAPER.influence([1] * 6 + [0]),
    "for α (alpha) has the wrong sign": PAPER.influence([1, 1, -1, -1, -1, -1, 1]),
    "for α (alpha), μ_T (mu_T), σ² (sigma2), σ²_T (sigma2_T) is missing": PAPER.influence(0),
    "(mu_T) is missing, and the first-stage term for σ² (sigma2) is multiplied by 2": (
        PAPER.influence([0, 1, 1, 1, 1, 1, 2])
    ),
    "none of the usual slips": RIGHT**3,
    "NaN or infinite in 1 rows": np.where(DATA.index.values[:, None] == 3, np.nan, RIGHT),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_each_mistake_is_named(weighted, mistake):
    check = jaxgps.check_influence(MISTAKES[mistake], weighted)
    assert not check.ok and mistake in " ".join(check.findings)


def test_says_which_coefficient_which_rows_and_what_it_costs(weighted):
    candidate = RIGHT.copy()
    candidate[[7, 9], 1] += [30, 20]
    check = jaxgps.check_influence(candidate, weighted)
    assert check.table.rows_off.tolist() == [0, 2] and check.rows.index.tolist() == [7, 9]
    np.testing.assert_allclose(check.table.se, weighted.bse)
    np.testing.assert_allclose(check.table.se_candidate, candidate.std(0, ddof=1) / 500**0.5)
    with pytest.raises(AssertionError, match="t: the error"):
        jaxgps.assert_influence(candidate, weighted)
    with pytest.raises(jaxgps.InputError, match="has 500 rows"):
        jaxgps.check_influence(RIGHT[1:], weighted)


def test_matrices_are_checked_block_by_block(weighted):
    check = jaxgps.check_matrices(
        weighted, B=PAPER.B * [1, 0, 1, 1, 1, 1, -1], C=np.diag(np.diag(PAPER.C))
    )
    assert check.findings == (
        "B, block (beta, sigma2_T): it is missing.",
        "B, block (beta, sigma2): the sign is flipped.",
        "C, block (alpha, alpha): the error is none of the usual slips.",
    )


def test_functions_and_a_users_own_fit():
    def psi(theta, row):
        deviation = row["dose"] - theta["mean"]
        return {"third": deviation**3 - theta["third"], "mean": deviation}

    own = jaxgps.m_estimate(psi, {"third": 0, "mean": 0}, DATA)
    forgot = jaxgps.check_influence(psi, own)
    assert forgot.findings[0].startswith("third: the first-stage term for mean is missing")

    def with_numpy(theta, row):
        deviation = np.float64(row["dose"]) - theta["mean"]
        return np.array(
            [deviation**3 - theta["third"] - 3 * DATA.dose.var(ddof=0) * deviation, deviation]
        )

    jaxgps.assert_influence(with_numpy, own)


def test_refitting_catches_equations_whose_derivative_autodiff_misses():
    import jax

    own = jaxgps.m_estimate(
        lambda m, y: y - m - 0.1 * jax.lax.stop_gradient(jnp.tanh(m)), 0, DATA.a
    )
    check = jaxgps.check_influence(own.influence, own)
    assert not check.ok and "Refitting does not confirm" in check.findings[0]


def test_the_pooled_influence_lacks_the_stratified_first_stage():
    pooled = fit(DATA, strata=10, variance="pooled_model")
    check = jaxgps.check_influence(pooled.influence, fit(DATA, strata=10))
    assert check.refit_error is None and "shares, cuts, α (alpha) is missing" in check.findings[1]
