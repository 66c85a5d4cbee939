"""The sample on which equations are being traced, for those that a fit has lent.

They are functions of one row, and users wrap them in their own, so it cannot be an argument.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

import numpy as np
from jax import Array

from jaxgps._runtime.blocks import Tree


@dataclass(frozen=True)
class CurrentSample:
    n: Array | float  # the total weight
    rows: Tree  # as the user gave them
    lent: list[np.ndarray] = field(default_factory=list)  # constants that such equations hold

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        token = CURRENT.set(self)
        try:
            yield
        finally:
            CURRENT.reset(token)


CURRENT: ContextVar[CurrentSample | None] = ContextVar("sample", default=None)
