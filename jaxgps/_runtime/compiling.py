"""Keeping compilation rare and short."""

import functools
import os
import stat
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxgps._errors import InputError
from jaxgps._runtime.devices import Device

# Up to this many numbers, a single fit runs for less time than optimizing its code would take.
_SMALL_PROBLEM = 2**16
_QUICK_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
}
# Fewer rows than this sort faster than the histogram search compiles.
_SORTING_LIMIT = 2**18


def avoids_sorting(rows: int) -> bool:
    return rows > _SORTING_LIMIT


def padded_size(n: int) -> int:
    """The next of a few sizes, so that samples of similar size share a compiled program."""
    if n <= 256:
        return 256
    step = 1 << (n - 1).bit_length() - (2 if n <= 4096 else 5)
    return -(-n // step) * step


@functools.cache
def _jitted(function: Callable[..., Any], static: int, options: tuple) -> Callable[..., Any]:
    return jax.jit(function, static_argnums=range(static), compiler_options=dict(options) or None)


_refused: set[str] = set()


def compiled(
    function: Callable[..., Any], static: int, device: Device, numbers: int | None = None
) -> Callable[..., Any]:
    """`function` under jit, with `static` leading arguments. `numbers` sizes a one-off problem."""
    if device.platform != "cpu" or numbers is None or numbers > _SMALL_PROBLEM:
        return _jitted(function, static, ())

    def call(*arguments: Any) -> Any:
        options = tuple(item for item in _QUICK_OPTIONS.items() if item[0] not in _refused)
        try:
            return _jitted(function, static, options)(*arguments)
        except jax.errors.JaxRuntimeError as error:
            # XLA's options come and go between releases; they change speed, never results.
            unknown = {name for name, _ in options if name in str(error)}
            if not unknown:
                raise
            _refused.update(unknown)
            return call(*arguments)

    return call


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes need not compile them again.

    Call it before the first fit. It turns on JAX's persistent cache for the whole process.
    Whatever is in the folder gets run, so it must be yours and closed to others.

    Args:
        folder: By default `jaxgps` in your cache directory.

    Returns:
        The folder in use.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = home / "jaxgps" if folder is None else Path(folder).expanduser()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use {path} as a cache ({error}). Name another folder.") from error
    facts = path.stat()
    if os.name == "posix" and (
        facts.st_uid != os.getuid() or facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        raise InputError(
            f"Other users can write to {path}, and a cache runs whatever it holds. "
            "Name a folder of your own, or close this one with chmod 700."
        )
    from jax.experimental.compilation_cache import compilation_cache

    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return path
