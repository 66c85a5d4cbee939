"""Passes of dense algebra over rows that the host holds, a block at a time.

A kernel is written once, for the array module `xp`. On an accelerator it runs as a JAX program,
unless the rows are so few that NumPy would have finished before that had compiled.
"""

import contextlib
import contextvars
import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.compiling import Effort, program
from jaxgps._runtime.devices import Device, cores
from jaxgps._runtime.memory import aligned_empty
from jaxgps._runtime.settings import own_settings

_BLOCK = 4096  # rows
_LANES = 8  # partial sums, and so the most threads
# From this many rows a pass is a program on the fit's device. An accelerator's is a judgement. On a
# CPU the programs were slower at every size tried (docs/evidence/speed.md).
_CPU_ROWS, _ACCELERATOR_ROWS = math.inf, 50_000
_Summands = Iterable[np.ndarray | float] | None
_device = contextvars.ContextVar[Device | None]("device", default=None)


class Found(NamedTuple):
    """What a kernel makes of one block."""

    sums: tuple[Tree, ...] = ()  # over its rows
    by_row: Tree = None  # … × its rows


@contextlib.contextmanager
def placed_on(device: Device) -> Iterator[None]:
    """For the passes that this thread starts. Without a device, they are all NumPy's."""
    token = _device.set(device)
    try:
        yield
    finally:
        _device.reset(token)


def blocks(n: int) -> list[slice]:
    return [slice(start, min(start + _BLOCK, n)) for start in range(0, n, _BLOCK)]


def over_blocks(work: Callable[[slice], _Summands], slices: list[slice]) -> list[np.ndarray]:
    """Run `work` on each block, and add up each of the values that it returns, if any.

    Blocks are dealt to a fixed number of lanes, so the sums do not depend on the cores.
    """

    def added(parts: Iterable[_Summands]) -> list[np.ndarray]:
        values = ([*map(np.asarray, part or ())] for part in parts)
        return functools.reduce(lambda a, b: list(map(operator.add, a, b)), values)

    if (lanes := min(len(slices), _LANES)) == 1:
        return added(map(work, slices))
    with ThreadPoolExecutor(min(cores(), lanes)) as pool:
        return added(pool.map(lambda i: added(map(work, slices[i::lanes])), range(lanes)))


def _length(size: int) -> int:
    """Of an axis in a program. There are few, so that fits share their programs."""
    step = 1 if size <= 1 else 8 if size <= 32 else 32 if size <= 256 else 64
    return -(-size // step) * step


def _padded(values: np.ndarray | list[np.ndarray], last: int | None = None) -> np.ndarray:
    """With zeros along every axis. A list stands for its arrays, one below another."""
    parts = values if isinstance(values, list) else [np.asarray(values)]
    if not parts[0].ndim:
        return parts[0]
    shape = [_length(size) for size in (sum(map(len, parts)), *parts[0].shape[1:])]
    out, start = aligned_empty((*shape[:-1], last or shape[-1]), parts[0].dtype.type), 0
    if list(parts[0].shape[1:]) != list(out.shape[1:]):
        out[...] = 0
    for part in parts:
        out[(slice(start, start := start + len(part)), *map(slice, part.shape[1:]))] = part
    out[start:] = 0
    return out


def _stacked(values: np.ndarray | list[np.ndarray]) -> np.ndarray:
    return np.concatenate(values) if isinstance(values, list) else values


def _in_jax(kernel: Callable[..., Found], static: tuple, *arrays: Tree) -> Tree:
    return tuple(kernel(*static, jnp, *arrays))


class Pass(NamedTuple):
    """`kernel(*static, xp, *constants, *inputs(rows))`, for each block of n rows.

    A program gets every axis padded with zeros, so those must add nothing to what the kernel finds.
    """

    kernel: Callable[..., Found]
    static: tuple[object, ...]
    constants: tuple[Tree, ...]
    inputs: Callable[[slice], tuple[Tree, ...]]  # each … × rows, or a list of such to be stacked
    n: int

    def _on_host(self, rows: slice) -> Found:
        return self.kernel(*self.static, np, *self.constants, *map(_stacked, self.inputs(rows)))

    def _compiled(self, device: Device) -> Callable[[slice], Found]:
        def padded(rows: slice) -> list[np.ndarray]:
            return [_padded(each, _BLOCK) for each in self.inputs(rows)]

        constants, one = jax.tree.map(_padded, self.constants), slice(0, 1)
        arguments, static = (*constants, *padded(one)), (self.kernel, self.static)
        compiled = program(_in_jax, static, arguments, device, Effort.ONE_CORE)
        if device.platform != "cpu":  # a CPU reads NumPy's arrays in place
            with own_settings():
                constants = jax.device_put(constants, device)
        like = self._on_host(one)  # for the results' own shapes

        def run(rows: slice) -> Found:
            sums, by_row = jax.device_get(compiled(*constants, *padded(rows)))
            sums = [v[*map(slice, np.shape(own))] for v, own in zip(sums, like.sums, strict=True)]
            if by_row is not None:
                by_row = by_row[*map(slice, like.by_row.shape[:-1]), : rows.stop - rows.start]
            return Found(tuple(sums), by_row)

        return run

    def run(self, by_row: np.ndarray | None = None) -> list[np.ndarray]:
        """The sums. It fills `by_row`, which may be one of its inputs."""
        device = _device.get()
        of_block: Callable[[slice], Found] = self._on_host
        if device and self.n >= (_CPU_ROWS if device.platform == "cpu" else _ACCELERATOR_ROWS):
            of_block = self._compiled(device)

        def work(rows: slice) -> _Summands:
            found = of_block(rows)
            if by_row is not None:
                by_row[..., rows] = found.by_row
            return found.sums

        return over_blocks(work, blocks(self.n))


def rows_last(*shape: int) -> np.ndarray:
    """An empty array whose transpose a program can take as its rows, without a copy."""
    return aligned_empty(shape[::-1]).T
