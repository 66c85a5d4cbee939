"""Drawing and fitting one chunk of data sets on a device."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgps._api.options import Options
from jaxgps._core.resample import substream
from jaxgps._core.status import Status, first_failure, unless
from jaxgps._estimators import programs
from jaxgps._estimators.arrays import sample_for, whiten_rows
from jaxgps._estimators.base import Spec
from jaxgps._runtime.batches import concatenate
from jaxgps._runtime.devices import Device, batch_size_for
from jaxgps.simulation._scenarios import MAIN, REFERENCE, Source, dataset_key

# Part of the format of saved runs: a change needs a new version there.
_CHUNK_SIZES = {MAIN: 128, REFERENCE: 2048}
_RENAMED = {"outcome_covariates": "v", "modifiers": "u"}


class Chunk(NamedTuple):
    scenario: int
    role: int
    start: int
    size: int


@dataclass(frozen=True)
class Plan:
    sources: list[Source]
    options: list[list[Options]]  # for each source, for each method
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
    rows: dict[str, Array]
    c: Array
    to_raw: Array
    seed: Array  # of its bootstrap


@functools.partial(jax.jit, static_argnums=0)
def draw_batch(
    generate: Callable[..., Any], parameters: Any, seed: Array, role: Array, indices: Array
) -> _Dataset:
    def one(index: Array) -> _Dataset:
        drawn = generate(parameters, dataset_key(seed, role, index))
        rows = {_RENAMED.get(name, name): values for name, values in drawn.items()}
        if "sample_weights" in rows:  # a resample expects absent rows to come last
            order = jnp.argsort(rows["sample_weights"] == 0, stable=True)
            rows = {name: values[order] for name, values in rows.items()}
        c = rows.pop("sample_weights", jnp.ones_like(rows["t"]))
        if "cluster" in rows:
            labels = jnp.where(c > 0, rows["cluster"], rows["cluster"][0])
            rows["cluster"] = jnp.unique(labels, return_inverse=True, size=len(c))[1]
        rows, to_raw = whiten_rows(rows)
        return _Dataset(rows, c / c.mean(), to_raw, substream(seed, index))

    return jax.vmap(one)(indices)


def _report(data: _Dataset, beta: Array, covariance: Array, status: Array) -> dict[str, Array]:
    errors = jnp.sqrt(jnp.diagonal(data.to_raw @ covariance @ data.to_raw.T))
    status = first_failure(status, unless(jnp.isfinite(errors).all(), Status.NOT_FINITE))
    return {"estimate": data.to_raw @ beta, "se": errors, "status": status}


@functools.partial(jax.jit, static_argnums=(0, 1))
def estimate_batch(spec: Spec, strata: int | None, batch: _Dataset) -> dict[str, Array]:
    def one(data: _Dataset) -> dict[str, Array]:
        searching = dataclasses.replace(spec, histogram=True)
        theta, status = programs.solve(
            searching, sample_for(spec, strata, data.rows, data.c), data.c
        )
        return {"estimate": data.to_raw @ theta["beta"], "status": status}

    return jax.vmap(one)(batch)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def closed_form_batch(
    spec: Spec, strata: int | None, variance: str, batch: _Dataset
) -> dict[str, Array]:
    def one(data: _Dataset) -> dict[str, Array]:
        sample = sample_for(spec, strata, data.rows, data.c)
        theta, status, spread, _ = programs.analyse(spec, variance, sample, data.c)
        assert spread is not None
        return _report(data, theta["beta"], spread.covariance, status)

    return jax.vmap(one)(batch)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def bootstrap_batch(
    spec: Spec, strata: int | None, replicates: int, at_once: int, batch: _Dataset
) -> dict[str, Array]:
    """`at_once` bounds the refits in flight, over replicates and data sets together."""
    rounds = -(-replicates // at_once)
    width = -(-replicates // rounds)
    indices = jnp.arange(rounds * width).reshape(rounds, width)

    def one(data: _Dataset) -> dict[str, Array]:
        sample = sample_for(spec, strata, data.rows, data.c)
        theta, status = programs.solve(spec, sample, data.c)
        plan = programs.Resampling(sample, data.c, data.seed)
        refits = programs.refit(spec, plan, indices)
        fitted = refits.status[:replicates] == 0
        betas = refits.theta["beta"][:replicates]
        kept = jnp.where(fitted[:, None], betas, 0)
        centred = jnp.where(fitted[:, None], betas - kept.sum(0) / fitted.sum(), 0)
        covariance = jnp.where(fitted.sum() > 1, centred.T @ centred / (fitted.sum() - 1), jnp.nan)
        failed = {"failed_replicates": (~fitted).sum()}
        return _report(data, theta["beta"], covariance, status) | failed

    together = np.gcd(1 << (max(at_once // width, 1).bit_length() - 1), len(batch.c))
    return lax.map(one, batch, batch_size=int(together) if together > 1 else None)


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
        batch = draw_batch(source.generate, source.parameters, plan.seed, chunk.role, indices)
        rows = {name: np.broadcast_to(0, values.shape[1:]) for name, values in batch.rows.items()}
        estimates: dict[Any, dict[str, Array]] = {}
        found = []
        for options in plan.options[chunk.scenario]:
            estimator = (options.spec_for(n), options.strata)
            if chunk.role == REFERENCE:
                if estimator not in estimates:
                    estimates[estimator] = estimate_batch(*estimator, batch)
                found.append(estimates[estimator])
            elif options.variance == "bootstrap":
                replicates = options.resamples.replicates
                numbers = programs.numbers_per_refit(estimator[0], rows)
                at_once = plan.batch_size or batch_size_for(device, numbers, replicates * size)
                found.append(bootstrap_batch(*estimator, replicates, at_once, batch))
            else:
                none_failed = {"failed_replicates": np.zeros(size, int)}
                found.append(closed_form_batch(*estimator, options.variance, batch) | none_failed)
        parts.append(jax.tree.map(lambda *leaves: np.stack(leaves, 1), *jax.device_get(found)))
    return concatenate(parts, chunk.size)
