"""Writing a file whole, or not at all."""

import contextlib
import functools
import os
import secrets
import shutil
from pathlib import Path

from jaxgps._errors import InputError

UNFINISHED = ".unfinished"


def writable(path: object) -> Path:
    """To call before any long work."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the file's path, as text; got {path!r}.")
    target = Path(path).expanduser()
    real = Path(os.path.realpath(target))
    if real.is_dir() or not real.parent.is_dir() or real.is_symlink():  # a link may be a loop
        raise InputError(f"Cannot write {target}. Name a file in a folder that exists.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {target}: it is a device or a pipe. Name an ordinary file.")
    if not os.access(real.parent, os.W_OK):
        raise InputError(f"Cannot write {target}: its folder is read-only. Name another folder.")
    return target


def _copy_permissions(source: Path, destination: Path) -> None:
    """Copy the mode and any access list, and the group and owner as far as this user may."""
    if hasattr(os, "chown"):
        status = source.stat()
        with contextlib.suppress(OSError):
            os.chown(destination, -1, status.st_gid)
            os.chown(destination, status.st_uid, -1)
    with contextlib.suppress(PermissionError):  # some file systems have no modes to set
        shutil.copystat(source, destination)


def replace_whole(path: Path, content: bytes, mode: int | None = None) -> None:
    """The file appears whole or not at all, whenever the process is killed.

    Unless `mode` is given, a file that is replaced keeps its permissions.
    """
    inherits = mode is None and path.exists()
    if mode is None:
        mode = 0o600 if inherits else 0o666  # private until it has the old file's permissions
    unfinished = path.with_name(f".{secrets.token_hex(6)}{UNFINISHED}")
    try:
        with open(unfinished, "xb", opener=functools.partial(os.open, mode=mode)) as file:
            if inherits:
                _copy_permissions(path, unfinished)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)


def write_whole(path: Path, content: bytes) -> Path:
    """For a path that the user named, which may be a link."""
    try:
        replace_whole(path.resolve(), content)
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror or error}). Any earlier file there is unchanged."
        ) from error
    return path
