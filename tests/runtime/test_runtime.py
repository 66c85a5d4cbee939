import collections
import functools
import re

import jax
import numpy as np
import pytest
from samples import METHODS, confounded, fit, in_a_new_process, quietly, with_outcomes

from jaxgps import simulation
from jaxgps._api.options import check_options
from jaxgps._data.rows import Doses
from jaxgps._inference.sampling import Sampling
from jaxgps._mestimation.solver.solving import analyse_stages
from jaxgps._methods import registry
from jaxgps._runtime import compiling, layouts
from jaxgps._runtime.tracing import without_derivatives
from jaxgps._stack import programs
from jaxgps.simulation import _engine, _scenarios


def assert_runs_on_a_gpu_alone(function, *arguments):
    """No custom call means no host callback, and no LAPACK kernel to deadlock on a CPU."""
    with layouts.laid_out(layouts.CARD):
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert not re.findall(
        "custom_call|callback", re.sub(r"(?m)^#loc.*", "", exported.mlir_module())
    )


def drawn():
    source = _scenarios.as_source(simulation.Scenario(n=100, alpha=[1], covariances=[0.5]))
    arguments = (source.parameters, 0, 0, np.arange(2))
    return functools.partial(_engine.draw_batch, source.generate), arguments


@pytest.mark.parametrize("method", [name for name in METHODS if not registry.METHODS[name].smooths])
def test_every_program_lowers_for_cuda(x64, method):
    """With the options that need the most machinery. The plain ones are lowered below."""
    described = registry.METHODS[method]
    extras = {"density": "gamma", "trim": 0.99}
    given = {name: value for name, value in extras.items() if name in described.option_names()}
    choices = check_options(method, None, given | {"family": "binomial"})
    estimator = choices.method.estimator(choices.outcome.model, 100)

    def everything(batch):
        data = jax.tree.map(lambda leaf: leaf[0], batch)
        sample = data.sample(estimator)
        variances = [name for name in described.variances if name != "bootstrap"]
        found = [_engine.closed_form_batch(estimator, tuple(variances), batch)]
        found += [
            _engine.estimate_batch(estimator, batch),
            _engine.bootstrap_batch(estimator, 4, 2, batch),
        ]
        if not estimator.parametric:
            plan, indices = programs.Resampling(sample, data.c, data.seed), np.arange(2)[None]
            doses = at = Doses(sample.rows.t[:3], sample.rows.x[:3])
            thetas = programs.refit(estimator, plan, indices).theta
            theta = jax.tree.map(lambda leaf: leaf[0], thetas)
            found += [programs.replicate_curves(estimator, (plan, thetas, doses), indices)]
            if "betas" in theta:  # which takes summands
                at = jax.numpy.ones((3, len(theta["betas"]), 3))
            found += [programs.variance_of(estimator, "linearized", sample, data.c, theta, at)]
        return jax.tree.leaves(found)

    draw, arguments = drawn()
    assert_runs_on_a_gpu_alone(lambda *given: everything(draw(*given)), *arguments)


@pytest.mark.parametrize(
    "options",
    [
        {"outcome": "y ~ s(t)"},
        {"outcome": "y ~ bs(t, df=6)"},
        {"outcome": "count ~ bs(t, df=6)", "family": "poisson"},
    ],
    ids=["flexible", "shared terms", "shared terms under a link"],
)
def test_programs_that_are_posed_on_the_host_lower_for_cuda(data, x64, options):
    problem = fit(data, check=False, **options)._record.analyses[0].problem

    def both(plan):
        closed = programs.analyse(problem.estimator, "linearized", plan.sample, plan.c)
        return jax.tree.leaves(
            (closed, programs.refit(problem.estimator, plan, np.arange(2)[None]))
        )

    assert_runs_on_a_gpu_alone(both, problem.resampling(0))


@pytest.mark.parametrize("method", METHODS)
def test_the_shared_programs_lower_for_cuda(data, x64, method, monkeypatch):
    monkeypatch.setattr(compiling, "_kept", kept := collections.OrderedDict())
    fit(data, method=method, check=False)
    assert len(kept) == 2
    for each in kept.values():
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in each._leaves]
        with without_derivatives():
            assert_runs_on_a_gpu_alone(lambda *v, f=each._flat: jax.tree.leaves(f(*v)), *shapes)


def test_own_equations_lower_for_cuda(x64):
    analyse = functools.partial(analyse_stages, [lambda mean, y: y - mean])
    assert_runs_on_a_gpu_alone(analyse, [np.float64(0)], np.ones(9), np.ones(9), Sampling())


def test_several_devices_give_the_results_of_one():
    code = """
from jaxgps._runtime.batches import in_parallel
import time
used = set(in_parallel(lambda task, on: time.sleep(0.01) or on.id, range(30), jax.devices()))
found = []
for device in (None, jax.devices()[1]):
    own = fit(confounded(), method="weighted", variance="bootstrap", device=device, check=False)
    options = {"datasets": 400, "reference_datasets": 0, "device": device}
    table = jaxgps.simulation.run(jaxgps.simulation.Scenario(50), ["naive"], **options)
    found.append([*own.replicates["t"], *table.bias])
print(json.dumps([sorted(used), *found]))
"""
    used, both, one = in_a_new_process(code, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
    assert used == [0, 1] and both == one


@pytest.mark.parametrize("method", ["weighted", "stratified"])
def test_the_large_sample_paths_agree_with_the_plain_ones(method, monkeypatch):
    data = confounded(n=9000)
    with quietly():
        plain = fit(data, method=method, check=False)
        monkeypatch.setattr("jaxgps._runtime.padded.shapes._SORTING_LIMIT", 0)
        monkeypatch.setenv("JAXGPS_NO_CACHE", "1")
        monkeypatch.setattr(layouts, "CACHE", layouts.CACHE._replace(numbers=2**12))
        blocked = fit(data, method=method, check=False)
    np.testing.assert_allclose(blocked.influence, plain.influence, atol=1e-9)


@pytest.mark.parametrize("method", ["stratified", "weighted"])
@pytest.mark.parametrize(
    "options",
    [{"outcome": "Surv(entry, time, died) ~ t"}, {"outcome": "grade ~ t", "family": "ordinal"}],
)
def test_other_outcomes_lower_for_cuda(x64, method, options):
    problem = (
        fit(with_outcomes(), method=method, check=False, **options)._record.analyses[0].problem
    )

    def everything(plan):
        theta = programs.solve(problem.estimator, plan.sample, plan.c).theta
        shapes = {name: np.zeros(each.shape) for name, each in theta.items()}
        targets = jax.tree.map(jax.numpy.asarray, problem.estimator.beta_as_targets(shapes, 8))
        variance = programs.variance_of(
            problem.estimator, "linearized", plan.sample, plan.c, theta, targets
        )
        return jax.tree.leaves(
            (variance, programs.refit(problem.estimator, plan, np.arange(2)[None]))
        )

    with without_derivatives():
        assert_runs_on_a_gpu_alone(everything, problem.resampling(0))
