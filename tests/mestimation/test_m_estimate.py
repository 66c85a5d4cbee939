import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from delicatessen import MEstimator
from delicatessen import estimating_equations as ee
from jax.nn import sigmoid
from numpy.testing import assert_allclose
from samples import confounded, fit

import jaxgps

FRAME = confounded()
X = sm.add_constant(FRAME[["a", "t"]].to_numpy())
DATA = {"x": X} | {name: values.to_numpy() for name, values in FRAME.items()}


def regression(mean, outcome):
    return lambda beta, row: row["x"] * (row[outcome] - mean(row["x"] @ beta))


def ratio(theta, row):
    return {
        "top": row["y"] - theta["top"],
        "bottom": row["t"] - theta["bottom"],
        "ratio": theta["top"] - theta["ratio"] * theta["bottom"],
    }


RATIO_START = {"top": 0, "bottom": 0, "ratio": 0}


def assert_matches(found, psi, start):
    peer = MEstimator(psi, init=list(start))
    peer.estimate(deriv_method="exact", tolerance=1e-13)
    table = found.to_frame()
    assert_allclose(table.estimate, peer.theta, rtol=1e-7)
    assert_allclose(found.cov_params(), peer.variance, rtol=1e-6, atol=1e-10)
    return peer


@pytest.mark.parametrize(
    ("mean", "outcome", "family"),
    [
        (lambda eta: eta, "y", sm.families.Gaussian()),
        (sigmoid, "event", sm.families.Binomial()),
        (jnp.exp, "count", sm.families.Poisson()),
    ],
)
def test_regressions_agree_with_statsmodels(mean, outcome, family):
    found = jaxgps.m_estimate(regression(mean, outcome), np.zeros(3), DATA, ddof=0)
    expected = sm.GLM(DATA[outcome], X, family).fit(cov_type="HC0", tol=1e-13)
    assert_allclose(found.params, expected.params, rtol=1e-8)
    assert_allclose(found.bse, expected.bse, rtol=1e-7)


def test_clusters_and_weights_agree_with_statsmodels():
    psi = regression(lambda eta: eta, "y")
    found = jaxgps.m_estimate(psi, [0, 0, 0], DATA, cluster="site", sample_weights="s", ddof=0)
    robust = {"groups": DATA["site"], "use_correction": False}
    expected = sm.WLS(DATA["y"], X, DATA["s"]).fit(cov_type="cluster", cov_kwds=robust)
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-8)
    inverse = np.linalg.inv(found.bread)
    assert_allclose(inverse @ found.meat.values @ inverse.T / 500, expected.cov_params(), rtol=1e-8)


def test_ratio_of_means_agrees_with_delicatessen_and_with_the_delta_method():
    found = jaxgps.m_estimate(ratio, RATIO_START, FRAME, ddof=0)

    def psi(theta):
        constant = np.ones(500) * (theta[0] - theta[2] * theta[1])
        return np.vstack([DATA["y"] - theta[0], DATA["t"] - theta[1], constant])

    peer = assert_matches(found, psi, [1, 1, 1])
    assert_allclose(found.bread, peer.bread, atol=1e-9)
    assert_allclose(found.meat, peer.meat, atol=1e-9)
    assert list(found.params) == list(found.influence) == ["top", "bottom", "ratio"]
    derived = found.delta(lambda p: p["top"] / p["bottom"])
    assert_allclose([derived.params, derived.bse], [found.params["ratio"], found.bse["ratio"]])
    assert pickle.loads(pickle.dumps(derived)).summary() == derived.summary()


def propensity(theta, row):
    return {"gamma": regression(sigmoid, "c")(theta["gamma"], row)}


def test_ipw_agrees_with_delicatessen():
    def psi(theta, row):
        p = sigmoid(row["x"] @ theta["gamma"])
        return propensity(theta, row) | {
            "effect": theta["treated"] - theta["control"] - theta["effect"],
            "treated": row["c"] * row["y"] / p - theta["treated"],
            "control": (1 - row["c"]) * row["y"] / (1 - p) - theta["control"],
        }

    start = {"effect": 0.0, "treated": 0.0, "control": 0.0, "gamma": np.zeros(3)}
    found = jaxgps.m_estimate(psi, start, DATA, ddof=0)
    assert_matches(found, lambda theta: ee.ee_ipw(theta, DATA["y"], DATA["c"], X), np.zeros(6))


def test_aipw_in_stages_agrees_with_delicatessen():
    def outcome(theta, row):
        design = jnp.append(row["x"], row["c"])
        return {"beta": design * (row["y"] - design @ theta["beta"])}

    def effect(theta, row):
        p, base = sigmoid(row["x"] @ theta["gamma"]), row["x"] @ theta["beta"][:3]
        treated = base + theta["beta"][3] + row["c"] * (row["y"] - base - theta["beta"][3]) / p
        control = base + (1 - row["c"]) * (row["y"] - base) / (1 - p)
        return {"effect": treated - control - theta["effect"]}

    starts = [{"gamma": np.zeros(3)}, {"beta": np.zeros(4)}, {"effect": 0}]
    found = jaxgps.m_estimate([propensity, outcome, effect], starts, DATA, ddof=0)
    designs = [np.column_stack([X, np.broadcast_to(c, 500)]) for c in (DATA["c"], 1, 0)]
    peer = MEstimator(
        lambda theta: ee.ee_aipw(theta, DATA["y"], DATA["c"], X, *designs), init=[0.0] * 10
    )
    peer.estimate(deriv_method="exact", tolerance=1e-13)
    assert_allclose(found.params["effect"], peer.theta[0], rtol=1e-7)
    assert_allclose(found.bse["effect"] ** 2, peer.variance[0, 0], rtol=1e-6)
    assert found.linearization.B.shape == (1, 7)


def test_built_in_stages_can_be_kept_or_swapped():
    built_in = fit(FRAME, method="weighted")
    parts = built_in.equations()
    same = jaxgps.m_estimate([parts.F, parts.H], [parts.gamma, {"beta": [0, 0]}], parts.data)
    assert_allclose(same.bse["beta"], built_in.bse, rtol=1e-9)
    for name in "ABC":
        assert_allclose(
            getattr(same.linearization, name), getattr(built_in.linearization, name), atol=1e-9
        )

    def logistic(theta, row):
        residual = row["event"] - sigmoid(row["x"] @ theta["beta"])
        return {"beta": parts.weight(theta, row) * row["x"] * residual}

    data = parts.data | {"event": FRAME.event}
    swapped = jaxgps.m_estimate([parts.F, logistic], [parts.gamma, {"beta": [0, 0]}], data)
    expected = fit(FRAME, "event ~ t", method="weighted", family="binomial")
    assert_allclose(swapped.bse["beta"], expected.bse, rtol=1e-8)


def test_bootstrap_refits_the_stack():
    found = jaxgps.m_estimate(ratio, RATIO_START, FRAME, variance="bootstrap", cluster="site")
    closed = jaxgps.m_estimate(ratio, RATIO_START, FRAME, cluster="site")
    assert_allclose(found.to_frame().se, closed.to_frame().se, rtol=0.1)
    draws = found.replicates
    assert_allclose(draws.ratio, draws.top / draws.bottom)
    assert_allclose(found.delta(lambda p: jnp.log(p["top"])).bse, np.log(draws.top).std())


def test_the_solution_is_differentiable_in_the_data():
    expected = np.full(500, -FRAME.y.mean() / FRAME.t.mean() ** 2 / 500)
    found = jaxgps.m_estimate(ratio, RATIO_START, FRAME)
    assert_allclose(found.sensitivity(lambda p: p["ratio"])["t"], expected)

    def estimate(t):
        return jaxgps.m_estimate(ratio, RATIO_START, {"t": t, "y": DATA["y"]}).params["ratio"]

    with pytest.raises(jaxgps.InputError, match="x64"):
        jax.grad(estimate)(DATA["t"])
    with jax.enable_x64(True):
        assert_allclose(jax.grad(estimate)(DATA["t"]), expected)


def test_damping_rescues_a_start_from_which_newton_diverges():
    found = jaxgps.m_estimate(lambda centre, y: jnp.arctan(y - centre), 60.0, DATA["y"])
    assert abs(np.arctan(DATA["y"] - found.params).mean()) < 1e-12


def test_a_closure_that_changed_is_traced_again():
    shift = [0.0]

    def psi(mean, y):
        return y + shift[0] - mean

    first = jaxgps.m_estimate(psi, 0, DATA["y"]).params
    shift[0] = 1.0
    assert jaxgps.m_estimate(psi, 0, DATA["y"]).params == pytest.approx(first + 1)


SEPARATED = DATA | {"event": DATA["a"] > 0}
BAD = {
    "did not converge": (lambda m, row: m**2 + 1 + 0 * row["y"], 1.0, DATA),
    "did not converge.*separation": (regression(sigmoid, "event"), np.zeros(3), SEPARATED),
    "do not identify 'u', 'v'\\.": (
        lambda p, row: dict.fromkeys("uv", row["y"] - p["u"] - p["v"]) | {"w": row["t"] - p["w"]},
        dict.fromkeys("uvw", 0.0),
        DATA,
    ),
    "expected \\(4,\\), but got \\(3,\\)": (lambda m, row: row["x"], np.zeros(4), DATA),
    "NaN or infinite in \\d+ rows.*guard": (lambda m, row: jnp.log(row["a"]) - m, 0.0, DATA),
    "missing or infinite 'y'": (ratio, RATIO_START, FRAME.assign(y=FRAME.y.shift())),
    "expected \\(2,\\), but got \\(3,\\)": (lambda m, row: row["x"], np.zeros(2), DATA),
    "one row at a time": (regression(jnp.exp, "y"), np.zeros(2), DATA),
    "jax.numpy": (lambda m, row: row["y"] - np.exp(m), 0.0, DATA),
    "jnp.where": (lambda m, row: m if row["y"] > 0 else -m, 0.0, DATA),
    "'why'.*not among": (lambda m, row: row["why"] - m, 0.0, DATA),
    "holds text": (lambda m, row: row["name"] - m, 0.0, FRAME.assign(name="x")),
    "one length": (ratio, RATIO_START, {"y": np.ones(3), "t": np.ones(4)}),
    "one dict for each": ([ratio], RATIO_START, DATA),
}


@pytest.mark.parametrize("message", BAD)
def test_faults_say_what_to_do(message):
    with pytest.raises(jaxgps.InputError, match=message):
        jaxgps.m_estimate(*BAD[message])


@pytest.mark.parametrize(
    "transform", [jax.grad, lambda f: jax.jit(jax.grad(f))], ids=["grad", "jit"]
)
def test_psi_may_close_over_a_traced_value(x64, transform):
    def mean(scale):
        return jaxgps.m_estimate(lambda m, y: scale * y - m, 0.0, np.arange(5.0)).params

    assert transform(mean)(3.0) == pytest.approx(2)
