"""Checking a user's estimating equations, and explaining why they could not be solved."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgps._core.linalg import equilibrate
from jaxgps._core.linearize import RowFunction, flatten
from jaxgps._core.stages import merge, stacked
from jaxgps._core.status import Status
from jaxgps._errors import EstimationError, InputError, JaxgpsError, listing, suggestion
from jaxgps._frames.own_data import OwnData
from jaxgps._results.parameter_labels import Layout
from jaxgps._runtime.tracing import traceable

_MOST_PARAMETERS = 2000


def _as_floats(tree: Any) -> Any:
    """Like `jax.tree.map`, but dicts keep their order and a list of numbers becomes an array."""
    if type(tree) is dict:
        return {name: _as_floats(value) for name, value in tree.items()}
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree, is_leaf=_is_vector)


def _is_vector(node: Any) -> bool:
    return isinstance(node, list) and all(jnp.isscalar(item) for item in node)


def as_stages(psi: Any, init: Any) -> tuple[tuple[RowFunction, ...], tuple[Any, ...]]:
    """The stages and their starting values, from one function or a list of them."""
    stages, starts = ([psi], [init]) if callable(psi) else (psi, init)
    if not isinstance(stages, Sequence) or not stages or not all(map(callable, stages)):
        raise InputError("psi must be a function psi(theta, row), or a list of them, one a stage.")
    if not callable(psi):
        if not isinstance(starts, Sequence) or [type(s) for s in starts] != [dict] * len(stages):
            raise InputError("With a list of stages, init must be a list with one dict for each.")
        names = [name for start in starts for name in start]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(f"{listing(repeated)} is in several stages. Give each its own name.")
    try:
        pairs = [(stage, _as_floats(start)) for stage, start in zip(stages, starts, strict=True)]
    except (TypeError, ValueError) as error:
        raise InputError(f"init must hold only numbers and arrays: {error}") from error
    sizes = [sum(leaf.size for leaf in jax.tree.leaves(start)) for _, start in pairs]
    if not 0 < sum(sizes) <= _MOST_PARAMETERS:
        raise InputError(f"init must hold 1 to {_MOST_PARAMETERS:,} numbers, not {sum(sizes):,}.")
    pairs = [pair for pair, size in zip(pairs, sizes, strict=True) if size]
    return tuple(stage for stage, _ in pairs), tuple(start for _, start in pairs)


def check_shapes(stages: Sequence[RowFunction], starts: Sequence[Any], data: OwnData) -> None:
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data.rows)
    for i, (stage, start) in enumerate(zip(stages, starts, strict=True)):
        name = "psi" if len(stages) == 1 else f"Stage {i + 1}"
        theta = merge(starts[: i + 1])
        try:
            with traceable(name):
                found = jax.eval_shape(lambda *both, f=stage: _as_floats(f(*both)), theta, row)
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
            raise InputError(
                f"{name} failed on parameters of shapes {_shapes(theta)} and one row of shapes "
                f"{_shapes(row)}: {error}. It is called with one row at a time."
            ) from error
        if _shapes(found) != _shapes(start):
            raise InputError(
                f"{name} must return one equation for each parameter, shaped like init: expected "
                f"{_shapes(start)}, but got {_shapes(found)}."
            )


def _shapes(tree: Any) -> str:
    return (
        str(jax.tree.map(lambda leaf: str(leaf.shape), tree)).replace("'(", "(").replace(")'", ")")
    )


def _not_finite(psi: RowFunction, theta: Any, data: OwnData, layout: Layout) -> str | None:
    """Where the equations or their derivatives fail, if they do."""

    def values(row: Any) -> Any:
        ones = jax.tree.map(jnp.ones_like, theta)
        return jax.jvp(lambda at: flatten(psi(at, row)), (theta,), (ones,))

    found = jax.device_get(jax.vmap(values)(data.rows))
    for what, array in zip(("equations", "derivatives of the equations"), found, strict=True):
        bad = ~np.isfinite(array)[:, layout.order]
        if not bad.any():
            continue
        rows, names = bad.any(1), np.array(layout.labels)[bad.any(0)].tolist()
        gaps = [
            jax.tree_util.keystr(path, simple=True) or "data"
            for path, leaf in jax.tree.leaves_with_path(data.rows)
            if (~np.isfinite(leaf[rows])).reshape(rows.sum(), -1).any(1).mean() > 0.5
        ]
        cure = "Start from other values, or guard the logarithm, root or division."
        if gaps:
            cure = f"Those rows have missing or infinite {listing(gaps)}: drop or fill them."
        return (
            f"The {what} for {listing(names)} are NaN or infinite in {rows.sum():,} rows (the "
            f"first: {listing(data.index[rows].tolist(), 3)}). {cure}"
        )
    return None


def _unidentified(bread: np.ndarray, layout: Layout) -> list[str]:
    """The parameters that can move without changing the equations."""
    by_row, by_column = jax.device_get(equilibrate(jnp.asarray(bread)))
    _, sizes, directions = np.linalg.svd(by_row[:, None] * bread * by_column)
    flat = directions[sizes <= 1e-11 * sizes[0]]
    involved = np.linalg.norm(flat, axis=0)[layout.order] > 1e-4
    return np.array(layout.labels)[involved].tolist()


def explain_stack(
    stages: Sequence[RowFunction], starts: Sequence[Any], data: OwnData, layout: Layout, found: Any
) -> EstimationError:
    psi = stacked(stages, starts)
    if message := _not_finite(psi, jax.tree.map(jnp.asarray, found["theta"]), data, layout):
        return EstimationError(message)
    names = _unidentified(found["bread"], layout) if np.isfinite(found["bread"]).all() else []
    singular = (
        f"The bread is singular: the equations do not identify {listing(names)}. Remove a "
        "redundant parameter, centre covariates that lie far from zero, and smooth any equation "
        "that is a step function of its parameter."
    )
    if found["status"] == Status.SINGULAR_BREAD:
        return EstimationError(singular)
    last = np.asarray(flatten(found["theta"]))[layout.order]
    stopped = ", ".join(
        f"{k} = {v:.4g}" for k, v in list(zip(layout.labels, last, strict=True))[:8]
    )
    return EstimationError(
        f"The solver did not converge, and stopped at {stopped}. The equations may have no "
        "solution (as under separation); otherwise give better starting values, or solve in stages."
        + (f" {singular}" if names else "")
    )
