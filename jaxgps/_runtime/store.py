"""Compiled programs kept on disk between processes. Any trouble here only means compiling again."""

import contextlib
import hashlib
import os
import pickle
import stat
import zlib
from collections.abc import Callable
from pathlib import Path

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxgps._errors import InputError
from jaxgps._runtime.atomic import UNFINISHED, replace_whole
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.devices import Device

MOST_BYTES = 256 * 2**20  # for all programs together; a judgement
_SUFFIX = ".program"
_chosen: Path | None = None


def _usual_folder() -> Path:
    if os.path.isabs(home := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(home) / "jaxgps"
    import platformdirs

    return platformdirs.user_cache_path("jaxgps", appauthor=False)


def _is_private(facts: os.stat_result) -> bool:
    open_to_others = facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return os.name != "posix" or (facts.st_uid == os.getuid() and not open_to_others)


def _folder() -> Path | None:
    """None if the store is switched off, or if others could put code in it."""
    if os.environ.get("JAXGPS_NO_CACHE", "").lower() not in ("", "0", "false"):
        return None
    root = _chosen or _usual_folder()
    for folder in (root, root / "programs"):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            return None
    return folder


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def load(name: str, device: Device) -> tuple[Tree, Callable[[], Compiled]] | None:
    """The shapes of the named program's results, and the slower step that gives the program."""
    with contextlib.suppress(Exception):
        if (folder := _folder()) is None:
            return None
        with open(path := folder / f"{name}{_SUFFIX}", "rb") as file:
            private = _is_private(os.fstat(file.fileno()))
            checksum, content = file.read(hashlib.sha256().digest_size), file.read()
        if private and checksum == _checksum(name, content):
            with contextlib.suppress(OSError):
                path.touch()
            code, given, returned, shapes = pickle.loads(zlib.decompress(content))
            results = returned.unflatten(jax.ShapeDtypeStruct(*each) for each in shapes)
            return results, lambda: serialize_executable.deserialize_and_load(
                code, given, returned, device.client, [device]
            )
    return None


def save(name: str, compiled: Compiled) -> None:
    with contextlib.suppress(Exception):
        if (folder := _folder()) is None:
            return
        shapes = [(each.shape, each.dtype) for each in jax.tree.leaves(compiled.out_info)]
        content = zlib.compress(
            pickle.dumps((*serialize_executable.serialize(compiled), shapes)), 1
        )
        replace_whole(folder / f"{name}{_SUFFIX}", _checksum(name, content) + content, 0o600)
        _prune(folder)


def _prune(folder: Path) -> None:
    """Drop the programs that have gone unused for longest."""
    entries, room = [], MOST_BYTES
    for path in (*folder.glob(f"*{_SUFFIX}"), *folder.glob(f".*{UNFINISHED}")):
        with contextlib.suppress(OSError):  # another process may be pruning too
            entries.append((path.stat(), path))
    for facts, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if (room := room - facts.st_size) < 0:
            path.unlink(missing_ok=True)


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs in a folder of your choice, and turn on JAX's own cache there too.

    jaxgps stores its own programs without this. JAX's cache, which is a setting of the whole
    process, also keeps those made from your own densities and equations. Call it before the first
    fit. Whatever is in the folder gets run, so it must be yours and closed to others.

    Args:
        folder: By default `jaxgps` in your cache directory.

    Returns:
        The folder in use.

    Raises:
        InputError: If the folder cannot be made, or other users can write to it.

    Examples:
        At the top of a script, here one that runs in a process of its own:

        >>> import subprocess, sys
        >>> script = "import jaxgps; print(jaxgps.enable_cache('compiled'))"
        >>> subprocess.check_output([sys.executable, "-c", script], text=True).strip()
        'compiled'
    """
    global _chosen
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = home / "jaxgps" if folder is None else Path(folder).expanduser()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use {path} as a cache ({error}). Name another folder.") from error
    if not _is_private(path.stat()):
        raise InputError(
            f"Other users can write to {path}, and a cache runs whatever it holds. "
            "Name a folder of your own, or close this one with chmod 700."
        )
    from jax.experimental.compilation_cache import compilation_cache

    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _chosen = path.absolute()
    return path
