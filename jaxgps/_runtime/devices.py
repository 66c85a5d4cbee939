"""Choosing devices, and sizing batches to their memory."""

import os
from collections.abc import Sequence
from typing import TypeAlias

import jax

from jaxgps._errors import InputError, JaxgpsError

Device: TypeAlias = jax.Device
DeviceChoice: TypeAlias = str | Device | Sequence[Device] | None

# A CPU is fastest on batches that stay in its cache, but needs a few for matrix products to pay.
# All these sizes are judgements.
_CPU_CACHED_NUMBERS = 2**16  # 512 KiB of float64
_CPU_MOST_NUMBERS = 2**22  # 32 MiB
_CPU_LEAST_BATCH, _CPU_LEAST_DATASETS, _CPU_MOST_BATCH = 32, 8, 128
# An accelerator's batch may fill a quarter of its memory.
_MEMORY_PARTS = 4
_ASSUMED_MEMORY = 2**32  # bytes, if the device does not say
_ARRAYS_IN_FLIGHT = 24  # intermediate copies of a task's numbers
_MOST_BATCH = 8192


_started_in: int | None = None  # the process in which JAX's threads were started


def refuse_if_forked() -> None:
    """A forked process has none of JAX's threads, and would wait for them for ever."""
    global _started_in
    _started_in = _started_in or os.getpid()
    if _started_in != os.getpid():
        raise JaxgpsError(
            "This process was forked from one that had already used JAX, and would hang. Start "
            'workers with multiprocessing.get_context("spawn").Pool(), or use joblib or threads.'
        )


def find_devices(choice: DeviceChoice) -> list[Device]:
    """The devices for a platform's name, a device or a list; by default all that JAX prefers."""
    refuse_if_forked()
    if choice is None:
        choice = jax.default_device.value
    if choice is None or isinstance(choice, str):
        try:
            return list(jax.local_devices(backend=choice))
        except RuntimeError as error:
            raise InputError(
                f"JAX finds no {choice!r} device, only {jax.local_devices()}. Leave `device` out, "
                'or for an NVIDIA GPU run: pip install "jax[cuda13]"'
            ) from error
    chosen = list(choice) if isinstance(choice, Sequence) else [choice]
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise InputError(
            f"device must be 'cpu', 'gpu' or taken from jax.devices(), not {choice!r}."
        )
    return chosen


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def batch_size_for(device: Device, numbers: int, count: int, shared_rows: bool = True) -> int:
    """A power of two of the `count` tasks to run at once, if each works on `numbers` values.

    Without `shared_rows` the tasks are separate data sets, which gain nothing from a large batch.
    """
    if device.platform == "cpu":
        # `count` plays no part here, so that a new number of replicates compiles nothing.
        least = _CPU_LEAST_BATCH if shared_rows else _CPU_LEAST_DATASETS
        size = max(_CPU_CACHED_NUMBERS // numbers, least)
        size = min(size, _CPU_MOST_BATCH, _CPU_MOST_NUMBERS // numbers)
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY) // _MEMORY_PARTS
        size = min(memory // (8 * _ARRAYS_IN_FLIGHT * numbers), _MOST_BATCH, 2 * count - 1)
    return 1 << (max(size, 1).bit_length() - 1)
