"""Knowing the files that a fit read, so that no output replaces one.

A result holds a fingerprint of each file's content, which travels into pickles and saved files and
names no path. Paths stay in this process, where they also identify a file that was edited since.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from jaxgps._errors import InputError

FINGERPRINTS = "jaxgps_inputs"  # their key in a frame's `attrs`
_paths_by_fingerprint: defaultdict[str, set[Path]] = defaultdict(set)


def remember(content: bytes, path: Path | None) -> str:
    """Note where this content was read, and return its fingerprint: its size and SHA-256."""
    fingerprint = f"{len(content)}:{hashlib.sha256(content).hexdigest()}"
    if path is not None:
        _paths_by_fingerprint[fingerprint].add(path.resolve())
    return fingerprint


def same_file(first: Path, second: Path) -> bool:
    """Whether two paths lead to one file, through any links. It need not exist yet."""
    if first.exists() and second.exists():
        return first.samefile(second)
    return first.resolve() == second.resolve()


def _is_input(path: Path, fingerprint: str) -> bool:
    if any(same_file(path, source) for source in _paths_by_fingerprint.get(fingerprint, ())):
        return True
    size, _, digest = fingerprint.partition(":")
    if path.stat().st_size != int(size):
        return False
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == digest


def require_not_input(path: Path, fingerprints: Iterable[str]) -> None:
    """Refuse to write to a file that the fit read, or to an exact copy of one."""
    if path.is_file() and any(_is_input(path, fingerprint) for fingerprint in fingerprints):
        raise InputError(
            f"{path} holds data that this fit read, so no output may replace it. Name another file."
        )
