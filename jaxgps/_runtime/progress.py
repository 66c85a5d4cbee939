"""Showing that long work is getting on."""

import contextlib
import contextvars
import enum
import sys
import time
from collections.abc import Callable, Iterator

_PATIENCE = 2.0  # seconds before a bar appears unasked; a judgement


_compiling = contextvars.ContextVar("compiling", default=0.0)  # seconds that this thread has waited


def _now() -> float:
    return time.monotonic() - _compiling.get()


@contextlib.contextmanager
def not_counted() -> Iterator[None]:
    """For compiling, which would otherwise make a bar flash up in every first fit."""
    start = time.monotonic()
    try:
        yield
    finally:
        _compiling.set(_compiling.get() + time.monotonic() - start)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a log."""
    if type(sys.stderr).__module__.startswith(("ipykernel", "marimo", "google.colab")):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


@contextlib.contextmanager
def progress_bar(
    total: int, unit: str, progress: bool | None, since: float | None = None
) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts work done.

    By default the bar appears once the work has proved long. That clock runs `since` a given
    time, or else from when the first part is done, whose time is mostly compilation.
    """
    wanted = _is_watched() if progress is None else progress
    bar, done = None, 0

    def advance(count: int) -> None:
        nonlocal bar, done, since
        count = min(count, total - done)
        done, since = done + count, since or _now()
        if bar is not None:
            bar.update(count)
        elif wanted and (progress or (done < total and _now() - since > _PATIENCE)):
            from tqdm import tqdm  # not at the top, since most fits never need it

            bar = tqdm(total=total, initial=done, unit=unit, leave=False)

    if progress:
        advance(0)
    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


class Step(enum.IntEnum):
    """Of one fit, in order. Most methods skip some."""

    EXPOSURE = 0
    SURFACE = 1
    FEATURES = 2
    AVERAGE = 3
    CORRECTION = 4
    SOLVE = 5
    VARIANCE = 6
    CHECKS = 7


_on_step = contextvars.ContextVar[Callable[[Step], None] | None]("on_step", default=None)


def done_with(step: Step) -> None:
    if (count := _on_step.get()) is not None:
        count(step)


@contextlib.contextmanager
def steps_bar(fits: int, progress: bool | None) -> Iterator[None]:
    """One bar for the steps that this thread is `done_with`, over several fits in turn."""
    with progress_bar(fits * len(Step), "step", progress, _now()) as advance:
        reached = 0

        def count(step: Step) -> None:
            nonlocal reached
            if step >= reached:  # an outcome with several predictors repeats some
                advance(step + 1 - reached)
                reached = (step + 1) % len(Step)

        token = _on_step.set(count)
        try:
            yield
        finally:
            _on_step.reset(token)
