"""Drawing and fitting one chunk of data sets on a device."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgps._core.rows import Rows, Weights
from jaxgps._core.sampling import Sampling, substream
from jaxgps._core.status import Status, first_failure, unless
from jaxgps._estimators import programs
from jaxgps._estimators.estimator import Estimator, Sample
from jaxgps._methods.estimation import Choices
from jaxgps._runtime.batches import concatenate
from jaxgps._runtime.compiling import run
from jaxgps._runtime.devices import Device, batch_size_for
from jaxgps.simulation._on_host import fit_on_host
from jaxgps.simulation._scenarios import MAIN, REFERENCE, Source, dataset_key, draw_one

# Part of the format of saved runs: a change needs a new version there.
_CHUNK_SIZES = {MAIN: 128, REFERENCE: 2048}


class Chunk(NamedTuple):
    scenario: int
    role: int
    start: int
    size: int


@dataclass(frozen=True)
class Plan:
    sources: list[Source]
    choices: list[list[Choices]]  # for each source, for each method
    datasets: int
    reference_datasets: int
    seed: int
    batch_size: int | None

    @property
    def chunks(self) -> list[Chunk]:
        return [
            Chunk(scenario, role, start, min(_CHUNK_SIZES[role], total - start))
            for scenario in range(len(self.sources))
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
            labels = jnp.where(c > 0, cluster, cluster[0])
            cluster = jnp.unique(labels, return_inverse=True, size=len(c))[1]
        x, to_raw = programs.whiten_design(drawn.pop("x"))
        designs = {name: programs.whiten_design(values)[0] for name, values in drawn.items()}
        rows, sampling = Rows(t, designs.pop("z"), x, y, offset), Sampling(cluster, weighted)
        return _Dataset(rows, designs, sampling, c / c.mean(), to_raw, substream(seed, index))

    return jax.vmap(one)(indices)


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


def closed_form_batch(estimator: Estimator, variance: str, batch: _Dataset) -> dict[str, Array]:
    def one(data: _Dataset) -> dict[str, Array]:
        sample = data.sample(estimator)
        theta, status, spread, _ = programs.analyse(estimator, variance, sample, data.c)
        assert spread is not None
        return _report(data, theta["beta"], spread.covariance, status)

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


def run_chunk(plan: Plan, chunk: Chunk, device: Device) -> dict[str, np.ndarray]:
    """Arrays of data sets × methods (× terms). Needs x64, and `device` as JAX's default."""
    source = plan.sources[chunk.scenario]
    n, p = source.shapes["z"]
    size = plan.batch_size or batch_size_for(
        device, n * (p + 2), _CHUNK_SIZES[chunk.role], shared_rows=False
    )
    parts = []
    for start in range(chunk.start, chunk.start + chunk.size, size):
        indices = np.arange(start, start + size)
        drawing = source.parameters, plan.seed, chunk.role, indices
        batch = run(draw_batch, (source.generate,), drawing, device)
        estimates: dict[Any, dict[str, Array]] = {}
        found = []
        for choices in plan.choices[chunk.scenario]:
            estimator = choices.method.estimator(choices.family, n)
            if not choices.method.on_device:
                found.append(_host_batch(plan, chunk, choices, indices, batch.seed, device))
            elif chunk.role == REFERENCE:
                if estimator not in estimates:
                    estimates[estimator] = run(estimate_batch, (estimator,), (batch,), device)
                found.append(estimates[estimator])
            elif choices.variance == "bootstrap":
                replicates = choices.resamples.replicates
                numbers = estimator.numbers_per_refit(n, p + 1, len(source.truth))
                at_once = plan.batch_size or batch_size_for(device, numbers, replicates * size)
                found.append(
                    run(bootstrap_batch, (estimator, replicates, at_once), (batch,), device)
                )
            else:
                none_failed = {"failed_replicates": np.zeros(size, int)}
                static = estimator, choices.variance
                found.append(run(closed_form_batch, static, (batch,), device) | none_failed)
        parts.append(jax.tree.map(lambda *leaves: np.stack(leaves, 1), *jax.device_get(found)))
    return concatenate(parts, chunk.size)
