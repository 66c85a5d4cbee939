"""Choosing devices."""

import os
from collections.abc import Sequence
from typing import TypeAlias

import jax

from jaxgps._errors import InputError, JaxgpsError

Device: TypeAlias = jax.Device
DeviceChoice: TypeAlias = str | Device | Sequence[Device] | None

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
