"""Running one compiled program over many indices, on every device at once."""

import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.devices import Device, cores
from jaxgps._runtime.progress import progress_bar
from jaxgps._runtime.settings import own_settings
from jaxgps._runtime.sizing import Size, within_memory

Task = TypeVar("Task")
Result = TypeVar("Result")

# Both are judgements.
_MOST_CPU_THREADS = 8  # each holds a batch in memory
_ROUNDS = 16  # batches in one call on a CPU, over which its overhead is spread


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


def index_shape(size: Size) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((1 if size.layout.on_card else _ROUNDS, size.batch), np.int64)


def in_rounds(one: Callable[[Array], Tree], indices: Array) -> Tree:
    """`vmap(one)` over each row of indices in turn; a later row of negative ones is skipped.

    A small batch stays in the processor's cache, and the rounds reuse its memory.
    """
    if len(indices) == 1:
        return jax.vmap(one)(indices[0])
    batch = jax.jit(jax.vmap(one))
    idle = jax.tree.map(jnp.zeros_like, jax.eval_shape(batch, indices[0]))
    found = lax.map(lambda row: lax.cond(row[0] >= 0, batch, lambda _: idle, row), indices)
    return jax.tree.map(lambda leaf: leaf.reshape(indices.size, *leaf.shape[2:]), found)


def map_indices(
    program_on: Callable[[Device, Size], Callable[[Tree, np.ndarray], Tree]],
    arguments: Tree,
    count: int,
    devices: list[Device],
    size: Size,
    progress: bool | None,
) -> Tree:
    """Stack `program(arguments, indices)` over range(count), with indices as `in_rounds` takes.

    If memory runs out, the tasks that are left go in smaller batches.
    """
    parts: list[Tree] = []
    threads, done = _in_flight(devices) * len(devices), 0

    def the_rest(size: Size) -> None:
        nonlocal done
        programs = {device: program_on(device, size) for device in devices}
        with own_settings():
            placed = {each: jax.device_put(arguments, each, may_alias=True) for each in devices}
        rounds, batches = index_shape(size).shape[0], -(-(count - done) // size.batch)
        turns, end = -(-batches // (rounds * threads)), done + batches * size.batch
        step = size.batch * -(-batches // (turns * threads))

        def work(start: int, device: Device) -> Tree:
            # Every call has one shape, so one program compiles.
            indices = np.arange(start, start + rounds * size.batch)
            indices[min(step, end - start) :] = -1
            found = programs[device](placed[device], indices.reshape(rounds, size.batch))
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:step].copy(), found)

        for part in in_parallel(work, range(done, count, step), devices):
            parts.append(part)
            done += step
            advance(step)

    with progress_bar(count, "refit", progress) as advance:
        within_memory(the_rest, size)
    return concatenate(parts, count)
