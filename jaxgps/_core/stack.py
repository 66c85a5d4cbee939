"""What `core.solve` returns. Pickles name this module."""

from typing import NamedTuple

from jax import Array

from jaxgps._core.blocks import Tree


class Solved(NamedTuple):
    """The result of `solve`. `params` means nothing unless `status` is zero."""

    params: Tree
    status: Array
