"""How a program is cut for its platform: for a processor's cache, or for a card's memory.

A CPU is fastest on blocks of rows that stay in its cache. A card waits some microseconds for each
kernel that it launches, so there a pass takes all the rows that a budget of memory allows.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

import jax
from jax import lax

from jaxgps._runtime.devices import find_devices
from jaxgps._runtime.tracing import under_transformation

Result = TypeVar("Result")


class Layout(NamedTuple):
    on_card: bool
    numbers: int  # the most that a block holds on the way through a pass
    rows: int  # the most in a block


# The sizes are judgements: 4 MiB of float64, and 2 GiB, which is an eighth of a small card.
CACHE = Layout(on_card=False, numbers=2**19, rows=4096)
CARD = Layout(on_card=True, numbers=2**28, rows=sys.maxsize)

_known = ContextVar[Layout | None]("layout", default=None)


def layout_of(platform: str) -> Layout:
    return CACHE if platform == "cpu" else CARD


@contextlib.contextmanager
def laid_out(layout: Layout | None) -> Iterator[None]:
    """For tracing a program whose device is known; None changes nothing."""
    token = _known.set(layout or _known.get())
    try:
        yield
    finally:
        _known.reset(token)


def known_layout() -> Layout | None:
    """None under a user's own transformation, which may be lowered for any platform."""
    if (layout := _known.get()) is not None:
        return layout
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes and mesh.abstract_device:  # where JAX cannot `vmap` a branch
        return layout_of("cpu" if mesh.abstract_device.device_kind == "cpu" else "gpu")
    return None if under_transformation(()) else layout_of(find_devices(None)[0].platform)


def by_layout(function: Callable[[Layout], Result]) -> Result:
    """`function(layout)`. If that is not known yet, both are traced, and lowering keeps one."""

    def under(layout: Layout) -> Result:
        with laid_out(layout):
            return function(layout)

    if (layout := known_layout()) is not None:
        return under(layout)
    return lax.platform_dependent(
        cpu=lambda: under(layout_of("cpu")), default=lambda: under(layout_of("gpu"))
    )
