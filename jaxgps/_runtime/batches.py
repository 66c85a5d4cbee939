"""Running one compiled program over many indices, on every device at once."""

import queue
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.devices import Device, cores
from jaxgps._runtime.progress import progress_bar
from jaxgps._runtime.settings import own_settings

Task = TypeVar("Task")
Result = TypeVar("Result")

# Both are judgements.
_MOST_CPU_THREADS = 8  # each holds a batch in memory
_ROUNDS = 16  # batches in one call, over which its overhead is spread


def _in_flight(devices: list[Device]) -> int:
    """Tasks for each device. XLA keeps small programs on one core, so a CPU needs one for each."""
    if devices[0].platform != "cpu":
        return 2  # one runs while the next is sent
    return max(min(cores(), _MOST_CPU_THREADS) // len(devices), 1)


def in_parallel(
    work: Callable[[Task, Device], Result], tasks: Sequence[Task], devices: list[Device]
) -> Iterator[Result]:
    """`work(task, device)` for each task, in order. Each goes to whichever device is free."""
    each = _in_flight(devices)
    free: queue.SimpleQueue[Device] = queue.SimpleQueue()
    for device in devices * each:
        free.put(device)

    def run(task: Task) -> Result:
        device = free.get()
        try:
            with own_settings(device):
                return work(task, device)
        finally:
            free.put(device)

    pool = ThreadPoolExecutor(each * len(devices))
    try:
        yield from pool.map(run, tasks)
    finally:
        pool.shutdown(cancel_futures=True)


def concatenate(parts: Sequence[Tree], count: int) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def index_shape(batch_size: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((_ROUNDS, batch_size), np.int64)


def map_indices(
    programs: Mapping[Device, Callable[[Tree, np.ndarray], Tree]],
    arguments: Tree,
    count: int,
    batch_size: int,
    progress: bool | None,
) -> Tree:
    """Stack `program(arguments, indices)` over range(count), with indices as `in_rounds` takes."""
    devices = list(programs)
    with own_settings():
        placed = {device: jax.device_put(arguments, device, may_alias=True) for device in devices}
    batches, threads = -(-count // batch_size), _in_flight(devices) * len(devices)
    turns = -(-batches // (_ROUNDS * threads))
    step = batch_size * -(-batches // (turns * threads))

    def work(start: int, device: Device) -> Tree:
        # Every call has one shape, so one program compiles.
        indices = np.arange(start, start + _ROUNDS * batch_size)
        indices[min(step, batches * batch_size - start) :] = -1
        found = programs[device](placed[device], indices.reshape(_ROUNDS, batch_size))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:step].copy(), found)

    parts = []
    with progress_bar(count, "refit", progress) as advance:
        for part in in_parallel(work, range(0, count, step), devices):
            parts.append(part)
            advance(step)
    return concatenate(parts, count)
