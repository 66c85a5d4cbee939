"""Writing a file whole, or not at all."""

import os
import secrets
from pathlib import Path
from typing import Any

from jaxgps._errors import InputError


def writable(path: Any) -> Path:
    """To call before any long work."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the file's path, as text; got {path!r}.")
    found = Path(path).expanduser()
    if found.is_dir() or not found.parent.is_dir():
        raise InputError(f"Cannot write {found}. Name a file in a folder that exists.")
    return found


def write_whole(path: Path, content: bytes) -> Path:
    target = path.resolve()  # through any link
    unfinished = target.with_name(f".{secrets.token_hex(6)}.unfinished")
    try:
        with open(unfinished, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(unfinished, target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror or error}). Any earlier file there is unchanged."
        ) from error
    finally:
        unfinished.unlink(missing_ok=True)
    return path
