"""JAX's loops and branches, in a form that also runs inside a user's `shard_map`.

There a value's type says over which of the mesh's axes it varies. A loop's state must keep its
type, so one that starts as a constant is first marked as varying wherever a step would make it so.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgps._runtime.layouts import by_layout

State = TypeVar("State")
Tree = Any  # as in `blocks`, which imports this

_SHORT = 16  # steps; a judgement, since each one written out adds to the time to compile


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _axes(kind: Tree) -> frozenset[str]:
    # The attribute's name depends on JAX's version.
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _axes_of(function: Callable[..., Tree], *arguments: Tree) -> list[frozenset[str]]:
    """For each leaf of its result."""
    return [_axes(each) for each in jax.make_jaxpr(function)(*arguments).out_avals]


def _varying(tree: State, axes: list[frozenset[str]]) -> State:
    leaves, structure = jax.tree.flatten(tree)
    marked = [
        lax.pcast(leaf, tuple(own - _axes(jax.typeof(leaf))), to="varying")
        for leaf, own in zip(map(jnp.asarray, leaves), axes, strict=True)
    ]
    return jax.tree.unflatten(structure, marked)


def _steady(step: Callable[[State], State], start: State) -> tuple[State, Callable[[State], State]]:
    """The start with the type that the state keeps, and what gives that type to later states."""
    if not _in_shard_map():
        return start, lambda state: state
    while True:
        axes = [_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(start)]
        wider = list(map(frozenset.union, axes, _axes_of(step, start)))
        if wider == axes:
            return start, functools.partial(_varying, axes=axes)
        start = _varying(start, wider)


def scan(
    step: Callable[[State, Tree], tuple[State, Tree]], start: State, xs: Tree = None, **how: Any
) -> tuple[State, Tree]:
    def first(state: State) -> State:
        return step(state, jax.tree.map(lambda leaf: jnp.sum(leaf, 0).astype(leaf.dtype), xs))[0]

    def steady_step(state: State, x: Tree) -> tuple[State, Tree]:
        state, y = step(state, x)
        return kept(state), y

    start, kept = _steady(first, start)
    return lax.scan(steady_step, start, xs, **how)


def short_scan(
    step: Callable[[State, Tree], tuple[State, Tree]], start: State, length: int
) -> tuple[State, Tree]:
    """`scan` over range(length), of steps so small that on a card the counting costs as much."""

    def run(unroll: bool) -> tuple[State, Tree]:
        return scan(step, start, jnp.arange(length), unroll=unroll)

    return run(False) if length > _SHORT else by_layout(lambda layout: run(layout.on_card))


def fori_loop(low: int, high: int, step: Callable[[Tree, State], State], start: State) -> State:
    start, kept = _steady(lambda state: step(jnp.asarray(low), state), start)
    return lax.fori_loop(low, high, lambda i, state: kept(step(i, state)), start)


def while_loop(
    going: Callable[[State], Array], step: Callable[[State], State], start: State
) -> State:
    def guarded(state: State) -> State:
        """When the loop ends is part of what every value depends on."""
        return jax.tree.map(functools.partial(jnp.where, going(state)), step(state), state)

    start, kept = _steady(guarded, start)
    return lax.while_loop(going, lambda state: kept(step(state)), start)


def cond(which: Array, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    if _in_shard_map():  # where JAX cannot `vmap` a branch that reads what does not vary
        return jax.tree.map(functools.partial(jnp.where, which), if_true(), if_false())
    return lax.cond(which, if_true, if_false)
