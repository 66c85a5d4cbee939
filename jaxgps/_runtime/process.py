"""Settings of the whole process, which hold until the last of any concurrent fits is done."""

import contextlib
import functools
import gc
import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from types import ModuleType

from threadpoolctl import ThreadpoolController

_Setting = Callable[[], contextlib.AbstractContextManager]
_controller = functools.cache(ThreadpoolController)


def _shared(setting: _Setting) -> Callable[[], contextlib._GeneratorContextManager[None]]:
    lock, entered, users = threading.Lock(), contextlib.ExitStack(), 0

    @contextlib.contextmanager
    def held() -> Iterator[None]:
        nonlocal users
        with lock:
            if users == 0:
                entered.enter_context(setting())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if users == 0:
                    entered.close()

    return held


@_shared
def one_blas_thread() -> contextlib.AbstractContextManager:
    """Idle BLAS threads spin for a while after each call, which can halve XLA's speed."""
    return _controller().limit(limits=1, user_api="blas")


@_shared
@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Tracing makes so many objects that Python would spend a fifth of it looking for garbage."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def imported(name: str) -> ModuleType:
    """The module. Loading JAX and pandas makes many lasting objects, and little garbage."""
    if name in sys.modules or gc.get_freeze_count():
        return importlib.import_module(name)
    with without_collecting():
        module = importlib.import_module(name)
        # This moves them to the oldest generation, without looking at each on the way.
        gc.freeze()
        gc.unfreeze()
    return module
