"""Drawing and fitting chunks of data sets on a device."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgps._data.rows import Rows
from jaxgps._inference.sampling import Sampling, renumbered, substream
from jaxgps._methods.estimation import Choices
from jaxgps._numerics.arrays import Weights
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._numerics.whitening import whiten_traced
from jaxgps._runtime.batches import concatenate
from jaxgps._runtime.compiling import Effort, program
from jaxgps._runtime.devices import Device
from jaxgps._runtime.sizing import Size, within_memory
from jaxgps._stack import programs
from jaxgps._stack.estimator import Estimator, Sample
from jaxgps.simulation._on_host import fit_on_host
from jaxgps.simulation._own import OwnEstimator, own_batch
from jaxgps.simulation._scenarios import MAIN, REFERENCE, Source, dataset_key, draw_one

# Part of the format of saved runs: a change needs a new version there.
_CHUNK_SIZES = {MAIN: 128, REFERENCE: 2048}
_MOST_TOGETHER = 4  # scenarios in a task


class Chunk(NamedTuple):
    scenario: int
    role: int
    start: int
    size: int


Task = tuple[Chunk, ...]  # the same data sets of one or more scenarios
Chunks = dict[Chunk, dict[str, np.ndarray]]  # arrays of data sets × methods (× terms)


@dataclass(frozen=True)
class Plan:
    sources: list[Source]
    choices: list[list[Choices | OwnEstimator]]  # for each source, for each method
    datasets: int
    reference_datasets: int
    seed: int
    batch_size: int | None

    def built_in(self, scenario: int) -> list[Choices]:
        return [each for each in self.choices[scenario] if isinstance(each, Choices)]

    @property
    def tasks(self) -> list[Task]:
        """Scenarios that differ only in their parameters go together, and share the drawing."""
        alike: dict[Any, list[int]] = {}
        for number, source in enumerate(self.sources):
            shapes = tuple(map(np.shape, jax.tree.leaves(source.parameters)))
            alike.setdefault((source.generate, shapes) if shapes else number, []).append(number)
        return [
            tuple(
                Chunk(scenario, role, start, min(_CHUNK_SIZES[role], total - start))
                for scenario in numbers[first : first + _MOST_TOGETHER]
            )
            for numbers in alike.values()
            for first in range(0, len(numbers), _MOST_TOGETHER)
            for role, total in ((MAIN, self.datasets), (REFERENCE, self.reference_datasets))
            for start in range(0, total, _CHUNK_SIZES[role])
        ]


class _Dataset(NamedTuple):
    rows: Rows
    given: dict[str, Array]
    sampling: Sampling
    c: Weights
    to_raw: Array
    seed: Array  # of its bootstrap

    def sample(self, estimator: Estimator) -> Sample:
        return programs.pose(estimator, self.rows, self.sampling, self.c, self.given)


def draw_batch(
    generate: Callable[..., Any], parameters: Any, seed: Array, role: Array, indices: Array
) -> _Dataset:
    def one(index: Array) -> _Dataset:
        drawn = generate(parameters, dataset_key(seed, role, index))
        if weighted := "sample_weights" in drawn:  # a resample expects absent rows to come last
            order = jnp.argsort(drawn["sample_weights"] == 0, stable=True)
            drawn = {name: values[order] for name, values in drawn.items()}
        t, y, offset = drawn.pop("t"), drawn.pop("y"), drawn.pop("offset", None)
        c, cluster = drawn.pop("sample_weights", jnp.ones_like(t)), drawn.pop("cluster", None)
        if cluster is not None:
            cluster = renumbered(jnp.where(c > 0, cluster, cluster[0]))
        x, to_raw = whiten_traced(drawn.pop("x"))
        designs = {name: whiten_traced(values)[0] for name, values in drawn.items()}
        rows, sampling = Rows(t, designs.pop("z"), x, y, offset), Sampling(cluster, weighted)
        return _Dataset(rows, designs, sampling, c / c.mean(), to_raw, substream(seed, index))

    return jax.vmap(one)(indices)


def draw_batches(generate: Callable[..., Any], each: list[Any], *which: Array) -> list[_Dataset]:
    """For `each` set of parameters. What does not depend on them is computed once."""
    if len(each) == 1:
        return [draw_batch(generate, each[0], *which)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
    together = jax.vmap(lambda parameters: draw_batch(generate, parameters, *which))(stacked)
    return [jax.tree.map(operator.itemgetter(i), together) for i in range(len(each))]


def _report(data: _Dataset, beta: Array, covariance: Array, status: Array) -> dict[str, Array]:
    errors = jnp.sqrt(jnp.diagonal(data.to_raw @ covariance @ data.to_raw.T))
    status = first_failure(status, unless(jnp.isfinite(errors).all(), Status.NOT_FINITE))
    return {"estimate": data.to_raw @ beta, "se": errors, "status": status}


def estimate_batch(estimator: Estimator, batch: _Dataset) -> dict[str, Array]:
    def one(data: _Dataset) -> dict[str, Array]:
        searching = dataclasses.replace(estimator, histogram=True)
        theta, status = programs.solve(searching, data.sample(estimator), data.c)
        return {"estimate": data.to_raw @ theta["beta"], "status": status}

    return jax.vmap(one)(batch)


def closed_form_batch(
    estimator: Estimator, variances: tuple[str, ...], batch: _Dataset
) -> dict[str, dict[str, Array]]:
    def one(data: _Dataset) -> dict[str, dict[str, Array]]:
        sample = data.sample(estimator)
        theta, status = programs.solve(estimator, sample, data.c)
        return {
            name: _report(data, theta["beta"], each.covariance, first_failure(status, each.status))
            for name, each in programs.variances_of(
                estimator, variances, sample, data.c, theta
            ).items()
        }

    return jax.vmap(one)(batch)


def bootstrap_batch(
    estimator: Estimator, replicates: int, at_once: int, batch: _Dataset
) -> dict[str, Array]:
    """`at_once` bounds the refits in flight, over replicates and data sets together."""
    rounds = -(-replicates // at_once)
    width = -(-replicates // rounds)
    indices = jnp.arange(rounds * width).reshape(rounds, width)

    def one(data: _Dataset) -> dict[str, Array]:
        sample = data.sample(estimator)
        theta, status = programs.solve(estimator, sample, data.c)
        plan = programs.Resampling(sample, data.c, data.seed)
        refits = programs.refit(estimator, plan, indices)
        fitted = refits.status[:replicates] == 0
        betas = refits.theta["beta"][:replicates]
        kept = jnp.where(fitted[:, None], betas, 0)
        centred = jnp.where(fitted[:, None], betas - kept.sum(0) / fitted.sum(), 0)
        covariance = jnp.where(fitted.sum() > 1, centred.T @ centred / (fitted.sum() - 1), jnp.nan)
        failed = {"failed_replicates": (~fitted).sum()}
        return _report(data, theta["beta"], covariance, status) | failed

    together = np.gcd(1 << (max(at_once // width, 1).bit_length() - 1), len(batch.c))
    return lax.map(one, batch, batch_size=int(together) if together > 1 else None)


def _host_batch(
    plan: Plan, chunk: Chunk, choices: Choices, indices: np.ndarray, seeds: Array, device: Device
) -> dict[str, Any]:
    if chunk.role == REFERENCE:  # which needs no standard errors
        choices = dataclasses.replace(choices, variance=choices.method.robust_variance)
    wanted, found = chunk.start + chunk.size - indices[0], []
    for index, seed in zip(indices[:wanted].tolist(), np.asarray(seeds).tolist(), strict=False):
        how = dataclasses.replace(choices.resamples, seed=seed, progress=False)
        drawn = draw_one(plan.sources[chunk.scenario], plan.seed, index, chunk.role)
        found.append(fit_on_host(drawn, dataclasses.replace(choices, resamples=how), device))
    found += found[-1:] * (len(indices) - len(found))
    names = ("estimate", "status") if chunk.role == REFERENCE else found[0]
    return {name: np.array([each[name] for each in found]) for name in names}


def _run(
    device: Device, size: Size, function: Callable[..., Any], static: tuple, *arguments: Any
) -> Any:
    """As one of many tasks that keep the cores busy."""
    return program(function, static, arguments, device, Effort.ONE_CORE, size)(*arguments)


def _bootstrapped(
    estimator: Estimator, replicates: int, batch: _Dataset, device: Device, size: Size
) -> dict[str, np.ndarray]:
    static = estimator, replicates, size.batch
    return jax.device_get(_run(device, size, bootstrap_batch, static, batch))


def _fit_batch(
    plan: Plan, chunk: Chunk, batch: _Dataset, indices: np.ndarray, device: Device, size: Size
) -> dict[str, np.ndarray]:
    source, no_failures = plan.sources[chunk.scenario], np.zeros(len(indices), int)
    n, p = source.shapes["z"]
    listed = [(v, v.method.estimator(v.outcome.model, n)) for v in plan.built_in(chunk.scenario)]

    @functools.cache
    def shared(function: Callable[..., Any], *static: Any) -> Any:
        return _run(device, size, function, static, batch)

    found = []
    for choices in plan.choices[chunk.scenario]:
        if isinstance(choices, OwnEstimator):
            which = source.parameters, plan.seed, chunk.role, indices
            own = _run(device, size, own_batch, (choices, source.generate), *which)
            own["failed_replicates"] = no_failures
            found.append(
                {k: own[k] for k in (own if chunk.role == MAIN else ("estimate", "status"))}
            )
            continue
        estimator = choices.method.estimator(choices.outcome.model, n)
        if choices.method.smooths:
            found.append(_host_batch(plan, chunk, choices, indices, batch.seed, device))
        elif chunk.role == REFERENCE:
            found.append(shared(estimate_batch, estimator))
        elif choices.variance == "bootstrap":
            replicates = choices.resamples.replicates
            numbers = estimator.numbers_per_refit(n, p + 1, len(source.truth))
            refits = Size.for_tasks(device, plan.batch_size, numbers, replicates * len(indices))
            work = functools.partial(_bootstrapped, estimator, replicates, batch, device)
            found.append(within_memory(work, refits))
        else:
            variances = {each.variance for each, its in listed if its == estimator} - {"bootstrap"}
            every = shared(closed_form_batch, estimator, tuple(sorted(variances)))
            found.append(every[choices.variance] | {"failed_replicates": no_failures})
    return jax.tree.map(lambda *leaves: np.stack(leaves, 1), *jax.device_get(found))


def run_task(plan: Plan, task: Task, device: Device) -> Chunks:
    """Needs x64, and `device` as JAX's default."""
    sources, (_, role, first, count) = [plan.sources[chunk.scenario] for chunk in task], task[0]
    n, p = sources[0].shapes["z"]
    parts: list[list[Any]] = []  # for each batch, for each chunk
    done = 0

    def the_rest(size: Size) -> None:
        nonlocal done
        while done < count:
            indices = np.arange(first + done, first + done + size.batch)
            drawing = [source.parameters for source in sources], plan.seed, role, indices
            batches = _run(device, size, draw_batches, (sources[0].generate,), *drawing)
            both = zip(task, batches, strict=True)
            parts.append([_fit_batch(plan, *each, indices, device, size) for each in both])
            done += size.batch

    most = _CHUNK_SIZES[role]
    within_memory(the_rest, Size.for_tasks(device, plan.batch_size, n * (p + 2), most, False))
    return {chunk: concatenate(each, count) for chunk, *each in zip(task, *parts, strict=True)}
