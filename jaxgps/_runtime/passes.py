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
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgps._runtime.blocks import Tree, block_size
from jaxgps._runtime.compiling import Effort, program
from jaxgps._runtime.devices import Device, cores
from jaxgps._runtime.layouts import layout_of
from jaxgps._runtime.memory import aligned_empty
from jaxgps._runtime.sizing import Size, within_memory

_BLOCK = 4096  # rows
_LANES = 8  # partial sums, and so the most threads
# From this many rows a pass is a program on the fit's device. A card's is a judgement. On a
# CPU the programs were slower at every size tried (docs/evidence/speed.md).
_CPU_ROWS, _CARD_ROWS = math.inf, 50_000
_MODELS_AT_ONCE = 4  # which bounds their memory: a judgement
_THREADED_ROWS = 16_000  # at 10,000, two models at once only took turns at Python's lock
_Summands = Iterable[np.ndarray | float] | None
Result = TypeVar("Result")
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


def blocks(n: int, size: int | None = None) -> list[slice]:
    """By default of about equal sizes, and even in number, so that two cores end together."""
    if size is None:
        size = _BLOCK if n <= _BLOCK else math.ceil(n / (2 * math.ceil(n / (2 * _BLOCK))))
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def _added(parts: Iterable[_Summands]) -> list[np.ndarray]:
    values = ([*map(np.asarray, part or ())] for part in parts)
    return functools.reduce(lambda a, b: list(map(operator.add, a, b)), values)


def over_blocks(work: Callable[[slice], _Summands], slices: list[slice]) -> list[np.ndarray]:
    """Run `work` on each block, and add up each of the values that it returns, if any.

    Blocks are dealt to a fixed number of lanes, so the sums do not depend on the cores.
    """
    if (lanes := min(len(slices), _LANES)) == 1:
        return _added(map(work, slices))
    with ThreadPoolExecutor(min(cores(), lanes)) as pool:
        return _added(pool.map(lambda i: _added(map(work, slices[i::lanes])), range(lanes)))


def side_by_side(work: Callable[[Tree], Tree], items: Iterable[Tree]) -> list[Tree]:
    """For independent models, whose NumPy code leaves a core idle. The results keep their order."""
    with ThreadPoolExecutor(min(cores(), _MODELS_AT_ONCE)) as pool:
        started = [pool.submit(contextvars.copy_context().run, work, each) for each in items]
        return [each.result() for each in started]


@contextlib.contextmanager
def meanwhile(work: Callable[[], Result], rows: int) -> Iterator[Callable[[], Result]]:
    """Yields what waits for the work, which runs beside the block if it has enough rows."""
    if rows < _THREADED_ROWS or cores() == 1:
        yield work
        return
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(contextvars.copy_context().run, work).result


def _length(size: int) -> int:
    """Of an axis in a program. There are few, so that fits share their programs."""
    step = 1 if size <= 1 else 8 if size <= 32 else 32 if size <= 256 else 64
    return -(-size // step) * step


def _padded(values: np.ndarray) -> np.ndarray:
    """With zeros along every axis."""
    values = np.asarray(values)
    return np.pad(values, [(0, _length(n) - n) for n in values.shape]) if values.ndim else values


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

    def _gathered(self, rows: slice, shapes: list[jax.ShapeDtypeStruct]) -> list[np.ndarray]:
        """The padded inputs of many rows. The host makes them in blocks that suit its cache."""
        whole = [aligned_empty(each.shape, each.dtype.type) for each in shapes]

        def fill(own: slice) -> None:
            given = self.inputs(slice(rows.start + own.start, rows.start + own.stop))
            for out, values in zip(whole, map(_stacked, given), strict=True):
                if out.shape[:-1] != values.shape[:-1]:
                    out[..., own] = 0
                out[*map(slice, values.shape[:-1]), own] = values

        over_blocks(fill, blocks(count := rows.stop - rows.start))
        for out in whole:
            out[..., count:] = 0
        return whole

    def _compiled(self, device: Device, size: Size) -> tuple[Callable[[slice], Found], int]:
        """The kernel as a program, and how many rows that takes."""
        one = [_padded(_stacked(each)) for each in self.inputs(slice(0, 1))]
        rows = block_size(size.layout, self.n, sum(each.size for each in one))
        rows = _BLOCK * _length(-(-rows // _BLOCK)) if size.layout.on_card else _BLOCK
        shapes = [jax.ShapeDtypeStruct((*each.shape[:-1], rows), each.dtype) for each in one]
        constants, static = jax.tree.map(_padded, self.constants), (self.kernel, self.static)
        compiled = program(_in_jax, static, (*constants, *shapes), device, Effort.ONE_CORE, size)
        like = self._on_host(slice(0, 1))  # for the results' own shapes

        def run(rows: slice) -> Found:
            sums, by_row = jax.device_get(compiled(*constants, *self._gathered(rows, shapes)))
            pairs = zip(sums, like.sums, strict=True)
            sums = [np.array(v[*map(slice, np.shape(own))]) for v, own in pairs]
            if by_row is not None:
                by_row = by_row[*map(slice, like.by_row.shape[:-1]), : rows.stop - rows.start]
            return Found(tuple(sums), by_row)

        return run, rows

    def run(self, by_row: np.ndarray | None = None) -> list[np.ndarray]:
        """The sums. It fills `by_row`, which may be one of its inputs."""
        device, done = _device.get(), 0
        parts: list[_Summands] = []

        def work(of_block: Callable[[slice], Found], rows: slice) -> _Summands:
            found = of_block(rows)
            if by_row is not None:
                by_row[..., rows] = found.by_row
            return found.sums

        def the_rest(device: Device, size: Size) -> list[np.ndarray]:
            nonlocal done
            of_block, step = self._compiled(device, size)
            if not size.layout.on_card:
                return over_blocks(functools.partial(work, of_block), blocks(self.n, step))
            while done < self.n:  # a row that is done is not done again, if memory runs out
                parts.append(work(of_block, slice(done, min(done + step, self.n))))
                done += step
            return _added(parts)

        if device and self.n >= (_CARD_ROWS if layout_of(device.platform).on_card else _CPU_ROWS):
            return within_memory(functools.partial(the_rest, device), Size.for_one(device))
        return over_blocks(functools.partial(work, self._on_host), blocks(self.n))


def rows_last(*shape: int) -> np.ndarray:
    """An empty array whose transpose a program can take as its rows, without a copy."""
    return aligned_empty(shape[::-1]).T
