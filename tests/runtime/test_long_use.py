"""Few compilations, bounded memory, and good manners in threads, forks and logs."""

import contextlib
import gc
import io
import multiprocessing
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import METHODS, compilations, confounded, fit

import jaxgps
from jaxgps._numerics.linalg import pair_products
from jaxgps._runtime import compiling, process, progress
from jaxgps._stack import programs

BINARY = {"outcome": "event ~ t", "family": "binomial", "check": False}


pytestmark = pytest.mark.usefixtures("no_cautions")


@pytest.mark.parametrize("method", METHODS)
def test_subsets_and_more_covariates_compile_nothing(method):
    data = confounded(n=2000)
    fit(data, method=method).predict([3])
    with compilations() as found:
        for n, more in ((300, "s"), (900, "s + a:b"), (1600, "C(site % 15)")):
            fit(data.head(n), exposure=f"t ~ a + b + {more}", method=method).predict([2, 3])
    assert not found


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({}, {"strata": 10, "bandwidth": 0.5}),
        ({"variance": "pooled_model"}, {"variance": "pooled_linearized", "strata": 5}),
        (
            {"method": "weighted", "trim": 0.99},
            {"method": "weighted", "trim": 0.9, "variance": "sandwich"},
        ),
    ],
)
def test_other_numbers_and_variances_compile_nothing(data, first, then):
    before = fit(data, **first)
    with compilations() as found:
        assert fit(data, **then).bse["t"] != before.bse["t"]
    assert not found


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ("stratified", "weighted", "balanced", "adjusted")),
        {"method": "doubly_robust", "modifiers": "c", "trim": 0.98, "cluster": "site"} | BINARY,
    ],
    ids=lambda options: options["method"],
)
def test_padding_changes_nothing(data, options):
    found = fit(data, **options)._record.analyses[0]
    exact = found.problem.run(
        lambda estimator, *given: programs.analyse(estimator, "linearized", *given)
    )()
    assert_allclose(found.theta["beta"], exact.theta["beta"], rtol=1e-10)
    assert_allclose(found.influence, exact.variance.influence, atol=1e-9)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_programs_are_released(monkeypatch):
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 3)
    monkeypatch.setattr(compiling, "_kept", type(compiling._kept)())
    maps = []
    for n in range(10, 22):
        compiling.run(
            pair_products, (), ([np.ones((n, 9))],), jax.devices()[0], compiling.Effort.LEAST
        )
        if n % 2:
            jaxgps.m_estimate(lambda mean, y: y - mean, 0.0, np.arange(n))
        if n in (14, 21):
            gc.collect()
            maps.append(Path("/proc/self/maps").read_text().count("r-xp 00000000 00:00"))
    assert 0 < maps[1] <= maps[0] + 3 and len(compiling._kept) == 3


def _slope(data):
    return fit(data, method="naive").params["t"]


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_what_to_do(data):
    _slope(data)
    with (
        multiprocessing.get_context("fork").Pool(1) as pool,
        pytest.raises(jaxgps.JaxgpsError, match=r"spawn.*joblib"),
    ):
        pool.apply_async(_slope, [data]).get(60)


def test_fits_in_threads_leave_the_warning_filters_alone(data):
    def slope(_):
        return fit(data, exposure="t ~ log(s) + C(c) + bs(a, df=4)", check=False).params["t"]

    slope(0)
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(slope, range(24)))) == 1
    assert warnings.filters == filters


@pytest.mark.parametrize(
    "options",
    [{"method": "weighted", "variance": "bootstrap"}, {}],
    ids=["bootstrap", "stratified"],
)
def test_many_doses_take_little_memory_and_give_the_same(data, options):
    found, doses = fit(data, **options, **BINARY), np.linspace(1, 5, 40_001)
    tracemalloc.start()
    many = found.predict(doses), found.contrast(doses, 3), found.slope(doses)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    few = doses[::13_000]
    for table, alone in zip(
        many, (found.predict(few), found.contrast(few, 3), found.slope(few)), strict=True
    ):
        assert_allclose(table[::13_000], alone, rtol=1e-6)
    assert peak < 150e6


def test_balancing_hundreds_of_categories_is_refused_at_once():
    data = confounded(n=20_000).assign(g=np.arange(20_000) % 500)
    with pytest.raises(jaxgps.InputError, match=r"1,000 constraints.*'stratified'"):
        fit(data, exposure="t ~ C(g)", method="balanced")


@pytest.mark.parametrize(
    ("terminal", "seconds", "shown"),
    [(True, [1, 3, 1], True), (False, [1, 3, 1], False), (True, [60, 0.1, 0.1], False)],
    ids=["long work", "a log", "only compiling is slow"],
)
def test_a_bar_is_for_someone_who_waits(monkeypatch, terminal, seconds, shown):
    stream, clock = io.StringIO(), [1.0]
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    with progress.progress_bar(3, "refit", None) as advance:
        for each in seconds:
            clock[0] += each
            advance(1)
    assert bool(stream.getvalue()) == shown


def test_a_compiler_option_that_xla_dropped_is_left_out(monkeypatch):
    def compile(options):
        if "xla_cpu_use_fusion_emitters" in options:
            raise jax.errors.JaxRuntimeError("No such option: xla_cpu_use_fusion_emitters")
        return options

    monkeypatch.setattr(compiling, "_refused", set())
    found = compiling._with_options(compile, compiling.Effort.LEAST, jax.devices()[0])
    assert found == {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}


@pytest.mark.parametrize("outcome", ["y ~ t", "y ~ s(t)"])
def test_a_bar_counts_the_steps_of_every_subgroup(monkeypatch, outcome):
    counted = []

    @contextlib.contextmanager
    def bar(total, unit, *_):
        yield counted.append
        assert sum(counted) == total == 2 * len(progress.Step) and min(counted) > 0

    monkeypatch.setattr(progress, "progress_bar", bar)
    data = confounded(n=600).assign(g=np.arange(600) % 2)
    jaxgps.fit(data, outcome, "t ~ a + b + c", by="g")
    assert len(counted) >= 6


def test_any_fit_shows_a_bar_when_asked(capsys):
    fit(confounded(), progress=True)
    out, err = capsys.readouterr()
    assert not out and "step" in err


@pytest.mark.parametrize("compiling", [False, True])
def test_a_slow_step_shows_a_bar_unless_it_was_compiling(monkeypatch, compiling):
    stream, clock = io.StringIO(), [1.0]
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    with progress.steps_bar(1, None):
        with progress.not_counted() if compiling else contextlib.nullcontext():
            clock[0] += 10
        progress.done_with(progress.Step.SOLVE)
    assert bool(stream.getvalue()) != compiling


def test_tracing_leaves_the_garbage_collector_as_it_was():
    with process.without_collecting():
        with process.without_collecting():
            pass
        assert not gc.isenabled()
    assert gc.isenabled()


def test_a_smooth_curve_and_its_tests_share_their_programs():
    found = fit(confounded(), outcome="y ~ s(t)")
    with compilations() as more:
        found.test("linear")
    assert not more
