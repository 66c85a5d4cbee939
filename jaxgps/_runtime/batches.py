"""Running one compiled program over many indices, on every device at once."""

import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from jaxgps._core.blocks import Tree
from jaxgps._runtime.devices import Device, cores

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_MOST_CPU_THREADS = 8


def progress_bar(total: int, unit: str, progress: bool | None) -> Any:
    """A bar on standard error. By default it appears only once the work has proved long."""
    delay = 2 if progress is None else 0
    return tqdm(total=total, unit=unit, delay=delay, disable=progress is False, leave=False)


def in_parallel(
    work: Callable[[Task, Device], Outcome], tasks: Sequence[Task], devices: list[Device]
) -> Iterator[Outcome]:
    """`work(task, device)` for each task, in order. Each goes to whichever device is free."""
    # XLA keeps small programs on one core, so a CPU needs a task in flight for each.
    on_cpu = devices[0].platform == "cpu"
    each = max(min(cores(), _MOST_CPU_THREADS) // len(devices), 1) if on_cpu else 2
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
    """Stack `program(arguments, indices)` over range(count). Every batch is full, so one compiles."""
    placed = {device: jax.device_put(arguments, device) for device in devices}

    def work(start: int, device: Device) -> Tree:
        found = program(placed[device], np.arange(start, start + batch_size))
        return jax.tree.map(np.array, found)

    parts = []
    with progress_bar(count, "refit", progress) as bar:
        for part in in_parallel(work, range(0, count, batch_size), devices):
            parts.append(part)
            bar.update(min(batch_size, count - bar.n))
    return concatenate(parts, count)
