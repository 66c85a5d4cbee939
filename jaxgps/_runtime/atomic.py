"""Writing a file whole, or not at all."""

import functools
import os
import secrets
from pathlib import Path

from jaxgps._errors import InputError

UNFINISHED = ".unfinished"


def writable(path: object) -> Path:
    """To call before any long work."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the file's path, as text; got {path!r}.")
    found = Path(path).expanduser()
    if found.is_dir() or not found.parent.is_dir():
        raise InputError(f"Cannot write {found}. Name a file in a folder that exists.")
    return found


def replace_whole(path: Path, content: bytes, mode: int = 0o666) -> None:
    """The file appears whole or not at all, whenever the process is killed."""
    unfinished = path.with_name(f".{secrets.token_hex(6)}{UNFINISHED}")
    try:
        with open(unfinished, "xb", opener=functools.partial(os.open, mode=mode)) as file:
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
