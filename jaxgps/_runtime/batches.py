"""Running one compiled program over many indices, on every device at once."""

import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jaxgps._core.blocks import Tree
from jaxgps._runtime.devices import Device, cores

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_MOST_CPU_THREADS = 8
_ROUNDS = 16


def progress_bar(total: int, unit: str, progress: bool | None) -> Any:
    """A bar on standard error. By default it appears only once the work has proved long."""
    from tqdm import tqdm  # not at the top, since a closed-form fit never needs it

    hidden = {"disable": True} if progress is False else {}  # otherwise TQDM_DISABLE decides
    delay = 2 if progress is None else 0
    return tqdm(total=total, unit=unit, delay=delay, leave=False, **hidden)


def _in_flight(devices: list[Device]) -> int:
    """Tasks for each device. XLA keeps small programs on one core, so a CPU needs one for each."""
    if devices[0].platform != "cpu":
        return 2
    return max(min(cores(), _MOST_CPU_THREADS) // len(devices), 1)


def in_parallel(
    work: Callable[[Task, Device], Outcome], tasks: Sequence[Task], devices: list[Device]
) -> Iterator[Outcome]:
    """`work(task, device)` for each task, in order. Each goes to whichever device is free."""
    each = _in_flight(devices)
    free: queue.SimpleQueue[Device] = queue.SimpleQueue()
    for device in devices * each:
        free.put(device)

    def run(task: Task) -> Outcome:
        device = free.get()
        try:
            with jax.enable_x64(True), jax.default_device(device):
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


def map_indices(
    program: Callable[[Tree, np.ndarray], Tree],
    arguments: Tree,
    count: int,
    batch_size: int,
    devices: list[Device],
    progress: bool | None,
) -> Tree:
    """Stack `program(arguments, indices)` over range(count), with indices as `in_rounds` takes."""
    placed = {device: jax.device_put(arguments, device, may_alias=True) for device in devices}
    batches, threads = -(-count // batch_size), _in_flight(devices) * len(devices)
    turns = -(-batches // (_ROUNDS * threads))
    step = batch_size * -(-batches // (turns * threads))

    def work(start: int, device: Device) -> Tree:
        # Every call has one shape, so one program compiles.
        indices = np.arange(start, start + _ROUNDS * batch_size)
        indices[min(step, batches * batch_size - start) :] = -1
        found = program(placed[device], indices.reshape(_ROUNDS, batch_size))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:step].copy(), found)

    parts = []
    with progress_bar(count, "refit", progress) as bar:
        for part in in_parallel(work, range(0, count, step), devices):
            parts.append(part)
            bar.update(min(step, count - bar.n))
    return concatenate(parts, count)
