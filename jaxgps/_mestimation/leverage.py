"""Noticing that one sampled unit, or a very few, alone determine some parameters.

A unit's leverage is bread⁻¹ · its own part of the bread (Mancl and DeRouen 2001, Biometrics
57:126). Along an eigenvector whose value is near one, the fit follows the unit, so its equations
are near zero and the sandwich sees none of its noise. The thresholds are our own judgements.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgps._data.allowed import LONE_CLUSTERS
from jaxgps._errors import InputError, listing, warn
from jaxgps._inference.sampling import unit_totals
from jaxgps._mestimation.solved_stack import Stack, program_for
from jaxgps._mestimation.solver.stage import positions
from jaxgps._runtime.blocks import Tree, group_sums

# The effective number of units behind a direction. With three, 95% intervals cover about 75%.
_FEWEST_UNITS = 3.5
_SMALL_SHARE = 0.25  # of all units; if they are a larger one, it is the sample that is small
_ALONE = 0.9  # a leverage at which that is no excuse
_MOST_EXAMINED, _MOST_NUMBERS = 256, 2**20  # units, and entries in all their matrices
_PROMINENT = 0.25  # a parameter's part in a direction, beside the largest
# One or two clusters are refused if they hold this share of a direction. Where half the clusters,
# or this many, have parameters of their own, those are fixed effects and seldom of interest.
_NEARLY_ALL, _FIXED_EFFECTS = 0.99, 10

# Given a direction, weights on the equations and each row's slot: the rows' weighted slopes along
# it, and the slopes' totals by slot.
Slopes = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class _Determined(NamedTuple):
    positions: np.ndarray  # of the parameters that a unit determines
    by_two: bool  # whether it does so wholly, alone or with one other


def _slopes(stack: Stack, i: int, slots: int) -> Slopes:
    own, data = positions(stack.parts)[i], stack.data

    def slopes(rows: Tree, c: Array, theta: Array, *given: Array) -> tuple[Array, Array]:
        along, weights, slot = given
        local = stack.stages[i].on(stack.parts, i, rows, c).restricted(theta, own)
        found = -jax.jvp(local.values, (theta[own],), (along,))[1] * local.shares[:, None]
        return found @ weights, group_sums(found, slot, slots + 1)[:slots]

    program = program_for(slopes, stack.stages, data, stack.device)
    fixed = jax.device_put((data.rows, data.c, stack.theta), stack.device)
    return lambda *given: jax.device_get(program(*fixed, *given))


def _determined(stack: Stack, i: int, inverse: np.ndarray) -> dict[int, _Determined]:
    """For each unit that does so, which of the stage's parameters it determines."""
    own, cluster, n = positions(stack.parts)[i], stack.data.sampling.cluster, len(stack.data.c)
    count, axes = stack.data.sampling.units(n), np.eye(len(own))
    slots = max(min(count, _MOST_EXAMINED, _MOST_NUMBERS // inverse.size), 1)
    slopes, slot = _slopes(stack, i, slots), np.full(n, slots, np.int32)
    # The trace, which is cheap, bounds the largest eigenvalue.
    each = (slopes(axis, weights, slot)[0] for axis, weights in zip(axes, inverse, strict=True))
    traces = unit_totals(sum(each, np.zeros(n)), cluster)
    suspects = np.argsort(-traces)[:slots]
    if not len(suspects := suspects[traces[suspects] > 1 / _FEWEST_UNITS]):
        return {}
    places = np.full(count, slots, np.int32)
    places[suspects] = np.arange(len(suspects))
    slot = places if cluster is None else places[cluster]
    blocks = inverse @ np.stack([slopes(axis, inverse[0], slot)[1] for axis in axes], -1)

    def held_by(pair: np.ndarray) -> bool:
        """Whether these two clusters together have nearly all the leverage on some direction."""
        if cluster is None:
            return False
        shared = np.where(np.isin(cluster, pair), 0, slots).astype(np.int32)
        block = inverse @ np.stack([slopes(axis, inverse[0], shared)[1][0] for axis in axes], -1)
        return np.linalg.eigvals(np.nan_to_num(block)).real.max() > _NEARLY_ALL

    found, scales = {}, np.abs(np.diagonal(np.linalg.pinv(stack.bread[np.ix_(own, own)]))) ** -0.5
    for unit, block in zip(suspects, np.nan_to_num(blocks), strict=False):
        values, vectors = np.linalg.eig(block)
        if (leverage := values.real.max()) < 1 / _FEWEST_UNITS:
            continue
        right = vectors[:, values.real.argmax()].real
        values, vectors = np.linalg.eig(block.T)
        left = vectors[:, values.real.argmax()].real
        parts = np.abs(unit_totals(slopes(right, left @ inverse, slot)[0], cluster))
        units = parts.sum() ** 2 / (parts @ parts)
        if leverage > _ALONE or units < min(_FEWEST_UNITS, _SMALL_SHARE * count):
            sizes = np.abs(right) * np.nan_to_num(scales, posinf=0)
            by_two = count > 2 and (leverage > _NEARLY_ALL or held_by(np.argsort(parts)[-2:]))
            found[int(unit)] = _Determined(own[sizes >= _PROMINENT * sizes.max()], by_two)
    return found


@np.errstate(all="ignore")
def check_leverage(stack: Stack, inverse_breads: list[np.ndarray], allowed: bool) -> None:
    """Refuse parameters that one or two clusters determine, unless `allowed`. Warn of the rest."""
    cluster, index = stack.data.sampling.cluster, stack.data.index
    for i, inverse in enumerate(inverse_breads):
        if not (found := _determined(stack, i, inverse)):
            continue
        units, where, kind = sorted(found), "row", "rows"
        if cluster is not None:
            units = list(np.unique(cluster, return_index=True)[1][units])
            where, kind = "the cluster of row", "clusters"
        names = stack.layout.named(np.concatenate([unit.positions for unit in found.values()]))
        message = (
            f"One or a very few {kind} alone determine {listing(names)} (see {where} "
            f"{listing(index[units].tolist(), 3)}). The standard errors of those parameters, and "
            "of what is computed from them, are far too small, by a bootstrap too. Merge the level "
            f"that only those {kind} have with another, or leave out them and their parameter."
        )
        lone = sum(unit.by_two for unit in found.values())
        fixed_effects = lone >= min(
            _FIXED_EFFECTS, max(stack.data.sampling.units(len(index)) / 2, 3)
        )
        if cluster is not None and lone and not (fixed_effects or allowed):
            raise InputError(f"{message} To solve it as it is, pass allow={LONE_CLUSTERS!r}.")
        warn(message)
