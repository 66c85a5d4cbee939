"""Spreading chunks over the workers of a Dask client."""

import functools
import pickle
from collections.abc import Iterator
from typing import Any

import cloudpickle
import jax
import numpy as np

from jaxgps._runtime.devices import find_devices
from jaxgps.simulation._engine import Chunk, Plan, run_chunk


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes) -> Plan:
    """Once a worker: a generator unpickled again would be a new function, and compile again."""
    return pickle.loads(packed)


def _work(packed: bytes, chunk: Chunk) -> tuple[Chunk, dict[str, np.ndarray]]:
    device = find_devices(None)[0]
    with jax.enable_x64(True), jax.default_device(device):
        return chunk, run_chunk(_unpack(packed), chunk, device)


def on_cluster(
    client: Any, plan: Plan, chunks: list[Chunk]
) -> Iterator[tuple[Chunk, dict[str, np.ndarray]]]:
    """Chunks as they finish. Each task carries all it needs, so Dask can rerun it anywhere."""
    from distributed import as_completed

    packed = cloudpickle.dumps(plan)
    futures = [client.submit(_work, packed, chunk, pure=False) for chunk in chunks]
    try:
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
            future.release()
    finally:
        client.cancel(futures)
