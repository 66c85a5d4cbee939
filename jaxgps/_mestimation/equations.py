"""Checking the form of a user's estimating equations and starting values."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgps._errors import InputError, JaxgpsError, listing, suggestion
from jaxgps._mestimation.data import OwnData
from jaxgps._mestimation.solver.stage import Stage, merge
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.tracing import traceable

_MOST_PARAMETERS = 2000  # the bread is dense, and inverting it takes their cube; a judgement


def _as_floats(tree: Tree) -> Tree:
    """Like `jax.tree.map`, but dicts keep their order and a list of numbers becomes an array."""
    if type(tree) is dict:
        return {name: _as_floats(value) for name, value in tree.items()}
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree, is_leaf=_is_vector)


def _is_vector(node: object) -> bool:
    return isinstance(node, list) and all(jnp.isscalar(item) for item in node)


def _size(tree: Tree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _shapes(tree: Tree) -> str:
    return (
        str(jax.tree.map(lambda leaf: str(leaf.shape), tree)).replace("'(", "(").replace(")'", ")")
    )


def stage_name(i: int, count: int) -> str:
    return "psi" if count == 1 else f"Stage {i + 1}"


def as_stages(psi: Any, init: Any, whole_sample: Any) -> tuple[tuple[Stage, ...], tuple[Tree, ...]]:
    """The stages and their starting values, from one function or a list of them."""
    functions, starts = ([psi], [init]) if callable(psi) else (psi, init)
    if not isinstance(functions, Sequence) or not functions or not all(map(callable, functions)):
        raise InputError("psi must be a function psi(theta, row), or a list of them, one a stage.")
    count = len(functions)
    if not callable(psi):
        if not isinstance(starts, Sequence) or [type(s) for s in starts] != [dict] * count:
            raise InputError("With a list of stages, init must be a list with one dict for each.")
        names = [name for start in starts for name in start]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(f"{listing(repeated)} is in several stages. Give each its own name.")
    whole = whole_sample if isinstance(whole_sample, list | tuple) else [whole_sample] * count
    if len(whole) != count or not all(isinstance(flag, bool | np.bool_) for flag in whole):
        raise InputError(
            "whole_sample must be True or False, or a list with one of them for each stage."
        )
    try:
        starts = [_as_floats(start) for start in starts]
    except (TypeError, ValueError) as error:
        raise InputError(f"init must hold only numbers and arrays: {error}") from error
    if not 0 < (size := _size(starts)) <= _MOST_PARAMETERS:
        raise InputError(f"init must hold 1 to {_MOST_PARAMETERS:,} numbers, not {size:,}.")
    kept = [i for i, start in enumerate(starts) if _size(start)]
    return tuple(Stage(functions[i], bool(whole[i])) for i in kept), tuple(starts[i] for i in kept)


def _pairs_up(found: Tree, start: Tree) -> bool:
    """Whether it is plain which equation belongs to which parameter."""
    if _shapes(found) == _shapes(start):
        return True
    if type(found) is dict and type(start) is dict:
        return found.keys() == start.keys() and all(_pairs_up(found[k], start[k]) for k in start)
    leaves = jax.tree.leaves((found, start), lambda node: isinstance(node, Mapping))
    in_order = not any(isinstance(leaf, Mapping) for leaf in leaves)
    listed = isinstance(found, list | tuple) or isinstance(start, list | tuple)
    return in_order and listed and _size(found) == _size(start)


def _equation_shapes(stage: Stage, name: str, theta: Tree, data: OwnData) -> Tree:
    given = stage.data_shapes(data.rows)
    try:
        with traceable(name):
            return jax.eval_shape(lambda *every: _as_floats(stage.function(*every)), theta, *given)
    except JaxgpsError:
        raise
    except KeyError as error:
        key = error.args[0]
        known = [k for tree in (theta, data.rows) if isinstance(tree, dict) for k in tree]
        cure = suggestion(key, known)
        if key in data.text_columns:
            cure = "That column holds text: code it as numbers first."
        raise InputError(
            f"{name} asks for {key!r}, which is not among its parameters or the data. {cure}"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        what, how = "one row", "with one row at a time, unless whole_sample=True"
        if stage.whole_sample:
            what, how = "data", "as psi(theta, data, weights), since whole_sample=True"
        raise InputError(
            f"{name} failed on parameters of shapes {_shapes(theta)} and {what} of shapes "
            f"{_shapes(given[0])}: {error}. It is called {how}."
        ) from error


def check_shapes(stages: Sequence[Stage], starts: Sequence[Tree], data: OwnData) -> list[str]:
    """For each stage, how its equations' shapes compare with its parameters'."""
    shapes, n = [], len(data.c)
    for i, (stage, start) in enumerate(zip(stages, starts, strict=True)):
        name = stage_name(i, len(stages))
        found = _equation_shapes(stage, name, merge(starts[: i + 1]), data)
        shapes.append(compared := f"expected {_shapes(start)}, but got {_shapes(found)}")
        count = _size(found)
        if count <= _size(start) and not _pairs_up(found, start):
            raise InputError(
                f"{name} must return one equation for each parameter, shaped like init: {compared}."
            )
        if count > _size(start) and count >= min(n, _MOST_PARAMETERS):
            cure = "Return one row's equations, or see whole_sample=True."
            if stage.whole_sample:
                cure = "Return the sums over rows, each row times its weight."
            raise InputError(
                f"{name} returns {count:,} equations, too many for {n:,} rows: {compared}. {cure}"
            )
    return shapes
