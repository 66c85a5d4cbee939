"""Showing that long work is getting on."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_PATIENCE = 2.0  # seconds before a bar appears unasked; a judgement


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a log."""
    if type(sys.stderr).__module__.startswith(("ipykernel", "marimo", "google.colab")):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


@contextlib.contextmanager
def progress_bar(total: int, unit: str, progress: bool | None) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts work done.

    By default the bar appears once the work has proved long. That clock starts when the first
    part is done, since its time is mostly compilation.
    """
    wanted = _is_watched() if progress is None else progress
    bar, done, since = None, 0, None

    def advance(count: int) -> None:
        nonlocal bar, done, since
        count = min(count, total - done)
        done, since = done + count, since or time.monotonic()
        if bar is not None:
            bar.update(count)
        elif wanted and (progress or (done < total and time.monotonic() - since > _PATIENCE)):
            from tqdm import tqdm  # not at the top, since most fits never need it

            bar = tqdm(total=total, initial=done, unit=unit, leave=False)

    if progress:
        advance(0)
    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
