"""Allowing for a candidate that was computed in single precision, as `jax.numpy` does unasked."""

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgps._inference.linearize import RowFunction
from jaxgps._mestimation.solver import jaxprs
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.settings import own_settings

# These are judgements.
_LOOSEST = 1e-2  # any wider tolerance would pass real mistakes
_ROUNDINGS = 25  # machine epsilons that a short, well-conditioned derivation may gather
_NULL_EIGENVALUE = 1e-10  # of the influence values' correlations, as for a repeated column
_VALUES_READ = 100  # enough to meet one that was rounded


@np.errstate(over="ignore")
def is_single(values: ArrayLike) -> bool:
    """Whether all fit in single precision, and some were rounded to get there."""
    numbers = np.asarray(values, np.float64).ravel()
    numbers = numbers[np.isfinite(numbers)]
    if (numbers.astype(np.float32) != numbers).any():
        return False
    return any(
        jaxprs.shortest_decimal(number) != number for number in np.unique(numbers)[:_VALUES_READ]
    )


def reads_single(function: RowFunction, theta: Tree, rows: Tree) -> bool:
    """Whether a function of one row closes over a number in single precision."""
    with own_settings():
        try:
            traced = jax.make_jaxpr(function)(theta, jax.tree.map(lambda leaf: leaf[0], rows))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            return False
    held: list[Array | np.ndarray] = [*jaxprs.constants(traced), *jaxprs.literals(traced)]
    return any(is_single(value) for value in held if value.dtype.kind == "f")


def single_tolerance(truth: np.ndarray, estimates: np.ndarray) -> float:
    """How far single precision can take a right derivation from the truth.

    Rounding is magnified where large numbers are subtracted, and where a matrix is inverted.
    """
    sizes = np.sqrt((truth**2).mean(0))
    scaled, offsets = (
        truth[:, sizes > 0] / sizes[sizes > 0],
        estimates[sizes > 0] / sizes[sizes > 0],
    )
    spectrum = np.linalg.eigvalsh(scaled.T @ scaled)
    smallest = spectrum[spectrum > _NULL_EIGENVALUE * len(truth)].min(initial=np.inf)
    condition = spectrum.max(initial=0) / smallest
    magnified = _ROUNDINGS + 2 * np.abs(offsets).max(initial=0) + condition
    peak = np.abs(scaled).max(initial=1)
    return min(float(np.finfo(np.float32).eps) * magnified * peak, _LOOSEST)
