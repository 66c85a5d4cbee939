"""Calling a pure function on a user's arrays: traced, sharded over a mesh, or plain."""

import functools
from collections.abc import Callable

import jax
from jax import Array

from jaxgps._runtime import identity
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.compiling import effort_for, run, unshared
from jaxgps._runtime.devices import find_devices
from jaxgps._runtime.tracing import under_transformation


def on_any_mesh(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """`function(*arguments)`, with XLA placing the steps even if a mesh's axes are explicit.

    The results are then whole on every device.
    """
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    meshes.append(jax.sharding.get_abstract_mesh())
    if (mesh := next((each for each in meshes if each.explicit_axes), None)) is None:
        return function(*arguments)
    whole = jax.sharding.PartitionSpec()
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)
        return automatic(*arguments)


def call_pure(function: Callable[..., Tree], static: tuple[object, ...], rows: Tree) -> Tree:
    """`function(*static, rows)`. Outside any transformation or mesh, its program is kept."""
    placed = [leaf for leaf in jax.tree.leaves(rows) if isinstance(leaf, Array)]
    device, effort = find_devices(None)[0], effort_for(rows)
    kept = identity.spelled(static) is not None and not under_transformation(rows)
    if (
        kept
        and jax.sharding.get_abstract_mesh().empty
        and all(leaf.devices() == {device} for leaf in placed)
    ):
        return run(function, static, (rows,), device, effort)
    bound = functools.partial(function, *static)
    return unshared(functools.partial(on_any_mesh, bound), None, effort)(rows)
