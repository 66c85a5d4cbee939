"""`core.estimate` against `fit`, repeated rows and central differences, and transformed."""

import functools

import feature_table as table
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from feature_table import FEATURES
from numpy.testing import assert_allclose
from samples import confounded, fit, in_a_new_process, quietly

import jaxgps
from jaxgps import core

pytestmark = pytest.mark.usefixtures("x64")
# Each case compiles a large derivative, so the families that add least to Poisson's get one each.
CASES = table.covering_cases(table.PURE - {"link", "gamma"})
CASES += [("stratified", "link"), ("doubly_robust", "gamma")]
METHODS = sorted(table.PURE & set(table.METHODS))
# A cap at 0.95 then lies exactly on a row's weight, with these counts and without.
ROWS, COUNTS = 321, np.resize([1.0, 0, 2], 321)


def call_of(case):
    """The frame, formula and options for `fit`; and the arrays and static options for `core`."""
    data, options = table.cohort(ROWS), {"strata": 3} if "stratified" in case else {}
    for name in case:
        data, options = FEATURES[name].prepare(data), options | FEATURES[name].options
    left = "".join(FEATURES[name].left for name in case)
    named = {
        "cluster": data.site.factorize()[0],
        "offset": np.log(data.years),
        "score": data.predicted,
        "outcome_covariates": data[["a", "c"]],
        "modifiers": data.b,
    }
    arrays = {"z": data[["a", "b"]], "t": data.t, "y": 1.0 * data[left]}
    arrays |= {name: values for name, values in named.items() if name in options}
    static = {name: value for name, value in options.items() if name not in named}
    return (data, f"{left} ~ t", "t ~ a + b"), options, jax.tree.map(np.asarray, arrays), static


def numbers(found):
    return jnp.concatenate([found.params, jnp.sqrt(jnp.diagonal(found.covariance))])


def directions(arrays):
    """One for each array. A value at the edge of its range, such as no dose, stays there."""
    rng = np.random.default_rng(0)
    moving = [name for name in arrays if name != "cluster"]
    steps = {k: rng.normal(size=arrays[k].shape) * (arrays[k] != 0) for k in moving}
    steps["y"] *= arrays["y"] != 1
    return [{k: steps[k] * (k == name) for k in moving} for name in moving]


@pytest.mark.parametrize("case", CASES, ids=" ".join)
def test_it_equals_fit_and_repeated_rows_and_central_differences(case):
    call, options, arrays, static = call_of(case)

    @jax.jit
    def along(given, step):
        def estimate(moving):
            found = core.estimate(**given | moving, **static)
            return numbers(found), found

        return jax.jvp(estimate, ({k: given[k] for k in step},), (step,), has_aux=True)

    plain, counted = (arrays | {"weights": c} for c in (np.ones(ROWS), COUNTS))
    steps, repeated = directions(counted), call[0].loc[call[0].index.repeat(COUNTS.astype(int))]
    with quietly():
        whole, copied = (
            jaxgps.fit(v, *call[1:], check=False, **options) for v in (call[0], repeated)
        )
    filled = {
        k: np.where(COUNTS > 0, v.T, np.nan if k == "y" else -999).T for k, v in arrays.items()
    }
    for given, expected in (plain, whole), (counted | filled, copied):
        _, slopes, found = along(given, steps[0])
        assert found.status == 0 and np.isfinite(slopes).all()
        assert_allclose(found.params, expected.params, 1e-8)
        assert_allclose(found.covariance, expected.cov_params(), 1e-8)
        influence = np.repeat(found.influence, given["weights"].astype(int), 0)
        assert_allclose(influence, expected.influence, atol=1e-8 * np.abs(influence).max())
    for step in steps:
        up, down = (
            along(counted | {k: counted[k] + h * step[k] for k in step}, step)[0]
            for h in (1e-6, -1e-6)
        )
        value, slopes, _ = along(counted, step)
        assert_allclose(slopes / value, (up - down) / 2e-6 / value, 1e-4, 1e-7)


def arrays_of(data):
    return data[["a", "b", "c"]].to_numpy(), data.t.to_numpy(), data.y.to_numpy()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "stratified", "strata": 4},
        {"method": "weighted", "trim": 0.9, "density": "t"},
        {"method": "balanced", "family": "binomial"},
    ],
    ids=lambda options: options["method"],
)
def test_reverse_mode_and_second_order(options):
    z, t, y = arrays_of(data := confounded(n=150))
    y, step = data.event.to_numpy() if "family" in options else y, np.sin(np.arange(150))

    def se(h):
        return numbers(core.estimate(z + h * step[:, None], t - h * step, y, **options))[-1]

    derivatives = jax.jit(lambda h: jax.jvp(jax.value_and_grad(se), (h,), (1.0,)))
    (_, slope), (forward, curvature) = derivatives(0.0)
    differences = np.subtract(derivatives(1e-6)[0], derivatives(-1e-6)[0]) / 2e-6
    assert_allclose([slope, curvature], differences, 1e-4)
    assert_allclose(slope, forward, 1e-8)


def test_its_defaults_are_fits_and_a_curve_may_bend(data):
    z, t, y = arrays_of(data)
    assert_allclose(core.estimate(z, t, y).covariance, fit(data).cov_params(), 1e-8)
    found = core.estimate(z, t, y, x=np.c_[t, t**2], method="balanced", moments="curve")
    expected = fit(data, "y ~ t + I(t**2)", method="balanced", moments="curve")
    assert_allclose(numbers(found), [*expected.params, *expected.bse], 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_redundant_column_is_left_out(data, method):
    z, t, y = arrays_of(data)
    wide = np.c_[z[:, :2], z[:, 0] - 1e3 * z[:, 1], np.full(500, 0.1), z[:, 2] + 1e6]
    found = core.estimate(wide, t, y, method=method)
    expected = fit(data, method=method, check=False)
    assert found.status == 0
    assert_allclose(numbers(found), [*expected.params, *expected.bse], 1e-7)


def test_clusters_of_one_row_get_no_correction_for_leverage(data):
    estimate = functools.partial(core.estimate, *arrays_of(data), method="weighted")
    found = jax.jit(jax.vmap(lambda g: estimate(cluster=g)))(np.stack([np.arange(500), data.site]))
    expected = [fit(data, method="weighted", cluster=g).cov_params() for g in (None, "site")]
    assert_allclose(found.covariance, expected, 1e-8)


def test_a_density_may_read_what_is_differentiated(data):
    def slope(df):
        def density(t, eta, shape):
            return jax.scipy.stats.t.logpdf(t, df, eta, jnp.exp(shape))

        return core.estimate(*arrays_of(data), method="weighted", density=density).params[1]

    both = jax.jit(jax.value_and_grad(slope))
    assert_allclose(both(6.0)[1], (both(6.001)[0] - both(5.999)[0]) / 0.002, 1e-5)


ON_A_MESH = """
from jax.sharding import NamedSharding, PartitionSpec
jax.config.update("jax_enable_x64", True)
data, mesh, split = confounded(n=200), jax.make_mesh((2,), ("i",)), PartitionSpec("i")
rows = data[["a", "b"]].to_numpy(), data.t.to_numpy(), data.event.to_numpy(), data.site.to_numpy()
counts = np.random.default_rng(0).poisson(1, (4, 200)) * 1.0
options = json.loads(os.environ["OPTIONS"])

def se(z, t, y, site, w):
    if not options:
        return jaxgps.core.solve(lambda m, t: jax.numpy.tanh(t - m), 0.0, t, w).params
    cluster = site if options["method"] == "weighted" else None
    found = jaxgps.core.estimate(z, t, y, weights=w, cluster=cluster, **options)
    return found.covariance[1, 1] ** 0.5

def spread(values):
    return jax.device_put(values, NamedSharding(mesh, split))

one = lambda w: se(*rows, w)
scanned = jax.lax.scan(lambda total, w: (total + 1, one(w)), 0, counts)[1]
mapped = jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=split, out_specs=split)
found = [jax.jit(mapped)(spread(counts)), jax.jit(se)(*spread((*rows, counts[0])))]
print(json.dumps([np.asarray(each).tolist() for each in (scanned, *found)]))
"""


@pytest.mark.parametrize(
    "options",
    [
        '{"method": "stratified", "strata": 2, "family": "binomial"}',
        '{"method": "weighted", "density": "t", "trim": 0.99}',
        "{}",
    ],
)
def test_scan_shard_map_and_sharded_rows(options):
    scanned, mapped, sharded = in_a_new_process(
        ON_A_MESH, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu", OPTIONS=options
    )
    assert_allclose([*mapped, sharded], [*scanned, scanned[0]], 1e-8)
    assert len(set(scanned)) == 4


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("on the host.*doubly_robust", {"method": "flexible"}),
        ("vmap over weights", {"variance": "bootstrap"}),
        ("on the host.*'binomial'", {"family": "ordinal"}),
        ("trim does not apply", {"method": "balanced", "trim": 0.9}),
        ("no option 'trimm'", {"trimm": 0.9}),
        ("array of numbers", {"method": "doubly_robust", "modifiers": "a"}),
        (r"weights has shape \(2, 500\).*vmap", {"weights": np.ones((2, 500))}),
    ],
)
def test_refusals(data, message, options):
    with pytest.raises(jaxgps.InputError, match=message):
        core.estimate(*arrays_of(data), **options)


def test_an_option_cannot_be_traced(data):
    with pytest.raises(jaxgps.InputError, match="static_argnames"):
        jax.jit(core.estimate, static_argnames="method")(
            *arrays_of(data), method="weighted", trim=0.9
        )


def test_bad_values_are_a_status(data):
    z, t, _ = arrays_of(data)
    good = {"z": z, "t": np.exp(t), "y": data.event.to_numpy(), "weights": np.ones(500)}
    estimate = functools.partial(
        core.estimate, method="weighted", family="binomial", density="lognormal"
    )
    assert estimate(**good).status == 0
    for name, value in {"z": np.nan, "t": -1, "y": 2, "weights": -1}.items():
        bad = np.where(np.arange(500) == 7, value, good[name].T).T
        assert estimate(**good | {name: bad}).status == core.Status.INVALID_DATA
