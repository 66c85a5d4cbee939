"""The joint GPS of normal doses: each given the covariates and the doses before it.

The stabilized weight's numerator is the same model given the effect modifier alone, or nothing
(Robins, Hernán and Brumback 2000, Epidemiology 11:550; Williams and Crespi 2020, arXiv:2008.13767).
Parameters of the numerator end in _T, as the paper's do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxgps._inference.linearize import Blocks, Product
from jaxgps._nuisance.densities import ExposureModel, Normal
from jaxgps._nuisance.equations import normal_log_pdf
from jaxgps._numerics.arrays import Params, Weights
from jaxgps._numerics.linalg import cross_products, eliminate, pivot_tolerance, solve_definite

_BLOCKS = ("alpha", "sequence", "sigma2")  # of the covariates, of earlier doses, and the variances


class JointDoses(NamedTuple):
    doses: Float[Array, "*n d"]  # standardized
    given: Float[Array, "*n q"]  # the numerator's design


def is_sequential(density: ExposureModel) -> bool:
    return isinstance(density, Normal) and not density.two_part


def _models(z: Array, own: JointDoses) -> dict[str, Array]:
    return {"": z, "_T": own.given}


def _errors(gamma: Params, end: str, design: Array, doses: Array) -> Float[Array, "*n d"]:
    d = doses.shape[-1]
    errors = doses - design @ gamma["alpha" + end].reshape(d, -1).T
    if d == 1:
        return errors
    places = np.zeros((d, d), int)  # a gather, since a scatter is slow to differentiate
    places[np.tril_indices(d, -1)] = 1 + np.arange(d * (d - 1) // 2)
    return errors - doses @ jnp.pad(gamma["sequence" + end], (1, 0))[places].T


def log_weight(gamma: Params, z: Array, own: JointDoses) -> Float[Array, "*n"]:
    below, above = (
        normal_log_pdf(
            _errors(gamma, end, design, own.doses), jnp.zeros((), z.dtype), gamma["sigma2" + end]
        )
        for end, design in _models(z, own).items()
    )
    return (above - below).sum(-1)


def equations(gamma: Params, z: Array, own: JointDoses, n: ArrayLike, p: Array | None) -> Blocks:
    """One row's F. `p` counts the columns of z, if some are all zero."""
    found: Blocks = {}
    for end, design in _models(z, own).items():
        errors, variances = _errors(gamma, end, design, own.doses), gamma["sigma2" + end]
        used = (len(design) if end or p is None else p) + jnp.arange(len(errors))
        found["alpha" + end] = Product(errors, design)
        found["sigma2" + end] = errors**2 - variances + used / n * variances
        if len(errors) > 1:
            later, earlier = np.tril_indices(len(errors), -1)
            found["sequence" + end] = errors[later] * own.doses[earlier]
    return found


def solve(z: Array, own: JointDoses, c: Weights, batched: bool) -> tuple[Params, Array]:
    """The parameters, and whether every dose has a variance of its own."""
    gamma: Params = {}
    fitted, d = [], own.doses.shape[1]
    before = np.tri(d, k=-1, dtype=c.dtype)
    for end, design in _models(z, own).items():
        sums, p = cross_products([design, own.doses], c, batched), design.shape[1]
        reduced, kept = eliminate(sums, p)
        slopes, left = reduced[:p, p:].T, reduced[p:, p:]
        normal = before[:, :, None] * left * before[:, None]
        sequence = jax.vmap(solve_definite)(normal, before * left)[0]
        squares = jnp.diagonal(left) - (sequence * left).sum(1)
        freedom = sums[0, 0] - kept.sum(dtype=c.dtype) - before.sum(1)
        values = (slopes - sequence @ slopes).ravel(), sequence[before > 0], squares / freedom
        gamma |= {name + end: v for name, v in zip(_BLOCKS, values, strict=True) if v.size}
        fitted += [squares > pivot_tolerance(c.dtype) * jnp.diagonal(sums)[p:], freedom > 0.5]
    return gamma, jnp.concatenate(fitted).all()
