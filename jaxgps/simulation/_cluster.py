"""Spreading chunks over the workers of a Dask client."""

import functools
import pickle
from collections.abc import Iterator
from typing import TYPE_CHECKING

import cloudpickle

from jaxgps._runtime.devices import find_devices
from jaxgps._runtime.settings import own_settings
from jaxgps.simulation._engine import Chunks, Plan, Task, run_task

if TYPE_CHECKING:
    from distributed import Client

_PLANS_KEPT = 4  # for studies that share a cluster; a judgement


@functools.lru_cache(maxsize=_PLANS_KEPT)
def _unpack(packed: bytes) -> Plan:
    """Once a worker: a generator unpickled again would be a new function, and compile again."""
    return pickle.loads(packed)


def _work(packed: bytes, task: bytes) -> bytes:
    """All goes as pickles, since some versions of Dask turn named tuples into plain ones."""
    device = find_devices(None)[0]
    with own_settings(device):
        return pickle.dumps(run_task(_unpack(packed), pickle.loads(task), device))


def on_cluster(client: "Client", plan: Plan, tasks: list[Task]) -> Iterator[Chunks]:
    """Chunks as they finish. Each task carries all it needs, so Dask can rerun it anywhere."""
    from distributed import as_completed

    packed = cloudpickle.dumps(plan)
    futures = [client.submit(_work, packed, pickle.dumps(task), pure=False) for task in tasks]
    try:
        for future in as_completed(futures, loop=client.loop):
            yield pickle.loads(future.result())
            future.release()
    finally:
        client.cancel(futures)
