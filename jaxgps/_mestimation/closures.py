"""What a user's equations close over: other rows' data, and thresholds rounded to float32.

Either would give a wrong number in silence. The checks are our own heuristics.
"""

import dataclasses
from collections.abc import Iterable, Iterator

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxgps._errors import warn
from jaxgps._inference.current_sample import CURRENT
from jaxgps._mestimation.data import OwnData
from jaxgps._mestimation.solver import jaxprs
from jaxgps._mestimation.solver.stage import Stage
from jaxgps._runtime.tracing import is_traced

# Fewer values of a column than this may be knots, or a grid.
_PART_OF_A_COLUMN = 20
_TYPED_DECIMALS = 2  # so may values with no more decimals than this; both are judgements


def _columns(data: OwnData) -> list[np.ndarray]:
    leaves = (leaf for leaf in jax.tree.leaves(data.rows) if not is_traced(leaf))
    return [leaf for leaf in leaves if leaf.dtype.kind == "f"]


def _holds_rows(array: Array, data: OwnData, parameters: int) -> bool:
    """Whether it has an axis as long as the data, or many values of one column."""
    if any(length > parameters and length in data.lengths for length in np.shape(array)):
        return True
    if is_traced(array) or np.size(array) < _PART_OF_A_COLUMN or array.dtype.kind != "f":
        return False
    values = np.unique(np.asarray(array, np.float32))
    values = values[np.isfinite(values) & (values != values.round(_TYPED_DECIMALS))]
    if len(values) < _PART_OF_A_COLUMN:
        return False
    return any(np.isin(values, column.astype(np.float32)).all() for column in _columns(data))


def _rounded_thresholds(
    numbers: Iterable[float], data: OwnData
) -> Iterator[tuple[float, float, int]]:
    """Each constant that stands for another number, that number, and how many values equal it."""
    columns = _columns(data)
    for number in numbers:
        single, decimal = float(np.float32(number)), jaxprs.shortest_decimal(number)
        if not np.isfinite(single) or single == decimal or number not in (single, decimal):
            continue
        near = [column[column.astype(np.float32) == np.float32(number)] for column in columns]
        values = np.concatenate([np.zeros(0), *near])
        if (values == number).any():
            continue
        if number == decimal:  # the data may have been stored in single precision
            if count := int((values == single).sum()):
                yield number, single, count
        elif len(np.unique(values)) == 1:
            yield number, float(values[0]), len(values)
        elif float(f"{decimal:.6g}") == decimal:  # short enough to have been typed
            yield number, decimal, int((values == decimal).sum())


@np.errstate(over="ignore")
def inspect_stage(stage: Stage, name: str, traced: ClosedJaxpr, data: OwnData) -> Stage:
    """The stage, with what its traced form shows. It warns of what the user should change."""
    parameters = traced.in_avals[0].size
    arrays = [] if stage.whole_sample else jaxprs.constants(traced)
    lent = sample.lent if (sample := CURRENT.get()) else []
    arrays = [v for v in arrays if is_traced(v) or not any(np.isin(v, w).all() for w in lent)]
    if shapes := [np.shape(each) for each in arrays if _holds_rows(each, data, parameters)]:
        warn(
            f"{name} closes over an array of shape {shapes[0]}, which seems to hold the data's "
            "rows. The standard errors treat it as fixed, so they are wrong if a row's equations "
            "read other rows, as a Cox score does. Write those as psi(theta, data, weights), with "
            "whole_sample=True. If each row reads only its own entry, move the array into data."
        )
    cuts = []
    if all(leaf.dtype != np.float32 for leaf in jax.tree.leaves(data.rows)):
        thresholds = (each for each in jaxprs.step_inputs(traced) if isinstance(each, float))
        cuts = list(_rounded_thresholds(sorted(thresholds), data))
    for number, meant, count in cuts:
        if count:
            warn(
                f"{name} compares with {number!r}, but {count:,} values in the data are {meant!r}: "
                "one of the two was rounded to single precision (float32), so they were taken as "
                "equal. Write constants as Python floats or NumPy arrays, not with jnp.array, and "
                "keep the data in float64."
            )
    return dataclasses.replace(stage.with_traits(traced), cuts=tuple(cut[:2] for cut in cuts))
