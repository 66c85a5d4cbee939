"""Sizing batches and blocks to a device's memory.

On a card, work starts at the largest size that might fit. It shrinks if the compiler's own figure
for a program is too large, or if the card runs out of memory all the same.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
from jax.stages import Compiled

from jaxgps._errors import JaxgpsError
from jaxgps._runtime.devices import Device
from jaxgps._runtime.layouts import CACHE, Layout, layout_of
from jaxgps._runtime.settings import own_settings

Result = TypeVar("Result")

# A CPU is fastest on batches that stay in its cache, but needs a few for matrix products to pay.
# All these sizes are judgements.
_CPU_CACHED_NUMBERS = 2**16  # 512 KiB of float64
_CPU_MOST_NUMBERS = 2**22  # 32 MiB
_CPU_LEAST_BATCH, _CPU_LEAST_DATASETS, _CPU_MOST_BATCH = 32, 8, 128
_BATCH_SHARE = 1 / 4  # of a card's memory, since a second batch is sent while the first runs
_ASSUMED_MEMORY = 2**32  # bytes, if the device does not say
_LEAST_BYTES = 16  # for each of a task's numbers: an array of them, and one made from it
_MOST_BATCH = 8192
_BLOCKS_SPLIT = 4  # the parts that a block is cut into, if one task alone does not fit


class OutOfMemory(JaxgpsError):
    """A program needs `excess` times the memory that it may have."""

    def __init__(self, excess: float = 2.0) -> None:
        super().__init__(excess)
        self.excess = excess

    def __str__(self) -> str:
        return (
            "The device has too little memory for these data, even for one fit at a time in small "
            "blocks. Close whatever else is using it, or pass device='cpu'."
        )


def memory_of(device: Device) -> int:
    """The bytes that JAX may use on a card."""
    return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)


def bytes_needed(compiled: Compiled) -> tuple[int, int]:
    """By the compiler: while it works, and with its arguments and results too."""
    found = compiled.memory_analysis()
    if found is None:
        return 0, 0
    held = found.argument_size_in_bytes + found.output_size_in_bytes - found.alias_size_in_bytes
    return found.temp_size_in_bytes, found.temp_size_in_bytes + held


class Size(NamedTuple):
    """How much a program takes on at once."""

    layout: Layout
    batch: int = 1  # tasks
    memory: float = math.inf  # the device's bytes
    share: float = 1.0  # of them, which a batch of several may work in

    @classmethod
    def for_one(cls, device: Device) -> "Size":
        layout = layout_of(device.platform)
        return cls(layout, memory=memory_of(device)) if layout.on_card else cls(layout)

    @classmethod
    def for_tasks(
        cls, device: Device, asked: int | None, numbers: int, count: int, shared_rows: bool = True
    ) -> "Size":
        """For `count` tasks, each on `numbers` values. Unless `asked`, a batch is a power of two.

        Without `shared_rows` the tasks are separate data sets, of which a CPU wants few at once.
        """
        one = cls.for_one(device)
        if asked:
            return one._replace(batch=asked)
        if one.layout.on_card:
            room = int(one.memory * _BATCH_SHARE) // (_LEAST_BYTES * numbers)
            batch = min(room, _MOST_BATCH, 2 * count - 1)
        else:  # `count` plays no part, so that a new number of replicates compiles nothing
            least = _CPU_LEAST_BATCH if shared_rows else _CPU_LEAST_DATASETS
            batch = max(_CPU_CACHED_NUMBERS // numbers, least)
            batch = min(batch, _CPU_MOST_BATCH, _CPU_MOST_NUMBERS // numbers)
        return one._replace(batch=_power_of_two(batch), share=_BATCH_SHARE)

    def require_room(self, compiled: Callable[[], Compiled]) -> None:
        """A CPU does not wait for the compiler."""
        if self.layout.on_card:
            working, whole = bytes_needed(compiled())
            excess = max(whole, working / self.share if self.batch > 1 else 0) / self.memory
            if excess > 1:
                raise OutOfMemory(excess)

    def smaller(self, excess: float) -> "Size | None":
        if self.batch > 1:
            return self._replace(batch=_power_of_two(min(self.batch / excess, self.batch - 1)))
        numbers = self.layout.numbers // _BLOCKS_SPLIT
        if numbers < CACHE.numbers:
            return None
        return self._replace(layout=self.layout._replace(numbers=numbers))


def _power_of_two(most: float) -> int:
    return 1 << (max(int(most), 1).bit_length() - 1)


def within_memory(work: Callable[[Size], Result], size: Size) -> Result:
    """`work` at this size, or the largest below it that fits. It must wait for its results."""
    if not size.layout.on_card:
        return work(size)
    while True:
        try:
            return work(size)
        except OutOfMemory as error:
            excess = error.excess
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            excess = 2
        if (smaller := size.smaller(excess)) is None:
            raise OutOfMemory(excess)
        size = smaller


def placed(arrays: Result, device: Device) -> Result:
    """On the device, to be used more than once. A CPU reads NumPy's arrays in place."""
    if not (size := Size.for_one(device)).layout.on_card:
        return arrays
    with own_settings():
        return within_memory(lambda _: jax.block_until_ready(jax.device_put(arrays, device)), size)
