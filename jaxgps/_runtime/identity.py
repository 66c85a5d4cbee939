"""Everything that a compiled program depends on, written out so that it can be recognised."""

import dataclasses
import functools
import hashlib
import os
import platform
import sys
from pathlib import Path
from types import FunctionType

import jax
import jaxlib
import numpy as np

import jaxgps
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.devices import Device, cores

_PROCESSOR_FACTS = (
    "vendor",
    "cpu family",
    "model",
    "flags",
    "features",
    "cpu impl",
    "cpu part",
    "isa",
)
_IRRELEVANT_SETTINGS = ("cache", "jax_default_device", "jax_enable_x64", "log")


class _Foreign(Exception):
    """Code from outside the package, which can change while its name stays."""


def _is_ours(thing: object) -> bool:
    return (thing.__module__ or "").startswith("jaxgps.")


def _spelled(value: Tree) -> object:
    if value is None or value is ... or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return [_spelled(each) for each in value]
    if isinstance(value, FunctionType) and _is_ours(value) and not value.__closure__:
        return value.__module__, value.__qualname__, value.__code__.co_firstlineno
    if isinstance(value, functools.partial) and not value.keywords:
        return _spelled((value.func, *value.args))
    if dataclasses.is_dataclass(value) and _is_ours(kind := type(value)):
        fields = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
        return kind.__module__, kind.__qualname__, _spelled(fields)
    raise _Foreign


def spelled(static: tuple[object, ...]) -> str | None:
    """A function and its static arguments as text; None if they include a user's own code."""
    try:
        return repr(_spelled(static))
    except _Foreign:
        return None


def settings() -> str:
    """Those of JAX's that may shape a program, as they stand in this thread."""
    return repr([getattr(jax.config, name, None) for name in _setting_names()])


@functools.cache
def _setting_names() -> list[str]:
    names = sorted(jax.config.values)
    return [name for name in names if not any(part in name for part in _IRRELEVANT_SETTINGS)]


def _processor() -> object:
    if sys.platform == "linux":
        lines = Path("/proc/cpuinfo").read_text().lower().splitlines()
        return sorted({line for line in lines if line.startswith(_PROCESSOR_FACTS)})
    # Elsewhere the features cannot be read cheaply, so programs stay with their machine.
    return platform.node(), platform.processor()


def _source() -> str | None:
    """None if it has been edited since this process began to import it."""
    digest = hashlib.sha256()
    paths = sorted(Path(jaxgps.__file__).parent.rglob("*.py"))
    for path in paths:
        digest.update(path.read_bytes())
        if path.stat().st_mtime > jaxgps._IMPORTED:
            return None
    return digest.hexdigest() if paths else None


@functools.cache
def installation() -> str | None:
    """The source, the libraries and the processor; None if they cannot be told."""
    try:
        source, processor = _source(), _processor()
    except OSError:
        return None
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    flags = os.environ.get("XLA_FLAGS")
    return source and repr((source, versions, flags, platform.machine(), processor))


def place(device: Device) -> str:
    client = device.client
    return repr((device.platform, device.device_kind, device.id, client.platform_version, cores()))
