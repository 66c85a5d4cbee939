"""The stratified estimator's influence values, allowing for estimated α, cuts and shares.

To first order the estimate is the mean of u(stratum of row, row), where u is the stratum's value
plus the row's pull on it. Moving a row across cut l changes that mean by u(l) − u(l + 1), and
`at_most` tells how fast rows cross as α and the cuts change. docs/stratified-variance.md has the
derivation.
"""

import os

import jax
import jax.numpy as jnp
from jax import Array

from jaxgps._core.blocks import Rows, group_sums, map_rows, row_mean, sum_blocks, take
from jaxgps._core.equations import Params
from jaxgps._core.linalg import invert
from jaxgps._core.linearize import at_most, flatten, mean_jacobian
from jaxgps._core.status import Status, unless
from jaxgps._estimators import strata
from jaxgps._estimators.base import Sample, Spec, Spread, spread_of
from jaxgps._estimators.within import Within, row_bread

# A row is smoothed over at most this many cuts on each side, which keeps the work linear in n.
_BAND = 6
MODE = os.environ.get("MODE", "se")
LEV = float(os.environ.get("LEV", "0"))


def _half_widths(cuts: Array, wanted: Array) -> Array:
    """Each cut's kernel half-width, narrowed until it covers only rows within the band."""
    padded = jnp.pad(cuts, _BAND, constant_values=(-jnp.inf, jnp.inf))
    room = jnp.minimum(padded[2 * _BAND :] - cuts, cuts - padded[: -2 * _BAND])
    return jnp.where(jnp.isfinite(cuts), jnp.minimum(wanted, room), 1)


def spread_with_moving_strata(
    spec: Spec, sample: Sample, c: Array, theta: Params, within: Within, values: Array, gains: Array
) -> Spread:
    """`values` is what each stratum adds to the pool, `gains` its response to the equations H."""
    n, cuts, outputs = c.sum(), theta["cuts"], values.shape[1]
    scores = strata.score(theta, sample.rows)
    rows = sample.rows | {"fitted": scores}
    estimated = "score" not in rows
    width = 2 * _BAND * gains[0].size

    def u(stratum: Array, row: Rows) -> Array:
        return take(values, stratum) + (take(gains, stratum) * within.equations(stratum, row)).sum(
            -1
        )

    ok = jnp.array(True)
    sd = jnp.sqrt(c @ (scores - c @ scores / n) ** 2 / n)
    scale = sd * n ** (-1 / 3)
    if estimated:
        gamma = {name: theta[name] for name in spec.density.blocks[2:]}

        def psi(at: Params, row: Rows) -> Params:
            return spec.density.conditional_equations(at, row, n)

        inverse, ok = invert(-mean_jacobian(psi, gamma, rows, c))
        # "alpha" sorts first among the blocks.
        to_alpha = inverse[: len(theta["alpha"])]
        if MODE == "se":
            squares = row_mean(
                lambda row: ((to_alpha @ flatten(psi(gamma, row))) ** 2).sum(), rows, c
            )
            scale = jnp.sqrt(squares / n)
    half_widths = _half_widths(cuts, 4 * sample.shared["bandwidth"] * jax.lax.stop_gradient(scale))

    def crossings(row: Rows) -> tuple[Array, Array, Array]:
        """For the cuts near a row: which, how fast it falls below them, and to what effect."""
        near = row["stratum"] + jnp.arange(-_BAND, _BAND + 1)
        pulls = jax.vmap(u, (0, None))(jnp.clip(near, 0, len(cuts)), row)
        cut = jnp.clip(near[:-1], 0, len(cuts) - 1)
        rate = jax.vmap(jax.grad(at_most, 1), (None, 0, 0))(
            row["fitted"], take(cuts, cut), take(half_widths, cut)
        )
        return cut, jnp.where(cut == near[:-1], rate, 0), pulls[:-1] - pulls[1:]

    def at_cuts(block: Rows, weights: Array) -> tuple[Array, Array]:
        cut, rate, effect = jax.vmap(crossings)(block)
        both = jnp.concatenate([jnp.ones_like(rate)[..., None], effect], -1)
        both *= (rate * weights[:, None])[..., None]
        top = take(jnp.append(cuts, jnp.inf), block["stratum"])
        tied = block["fitted"] >= top - 2 * strata.tie_tolerance(top) * (1 + jnp.abs(top))
        return (
            group_sums(both.reshape(-1, 1 + outputs), cut.ravel(), len(cuts)),
            group_sums(weights * tied, block["stratum"], spec.slots)[:-1],
        )

    sums, atoms = sum_blocks(at_cuts, rows, c, width)
    typical_effect = sums[:, 1:] / jnp.maximum(sums[:, :1], 1e-30)

    # A cut on a tie that outweighs the sampling error of the share below it does not move.
    below = jnp.cumsum(theta["shares"])[:-1]
    mobility = jnp.exp(-(atoms**2) / (2 * jnp.pi * n * jnp.maximum(below * (1 - below), 1 / n)))
    is_below = jnp.arange(spec.slots)[:, None] <= jnp.arange(len(cuts)) if spec.slots < 0 else None
    shifts = mobility[:, None] * typical_effect
    from_cuts = below @ shifts - jnp.pad(jnp.cumsum(shifts[::-1], 0)[::-1], ((0, 1), (0, 0)))
    offsets = from_cuts - theta["shares"] @ values

    if estimated:

        def through_alpha(block: Rows, weights: Array) -> Array:
            cut, rate, effect = jax.vmap(crossings)(block)
            net = (rate[..., None] * (effect - take(typical_effect, cut))).sum(1)
            return -(net * weights[:, None]).T @ block["z"]

        from_alpha = sum_blocks(through_alpha, rows, c, width) / n @ to_alpha

    def influence(row: Rows) -> tuple[Array, Array]:
        stratum = row["stratum"]
        bread = row_bread(spec.family, within.beta, row)
        leverage = (take(within.inverse_bread, stratum) * bread).sum() / take(within.sizes, stratum)
        own = u(stratum, row) - take(values, stratum)
        total = own * (1 - leverage) ** -LEV + take(values + offsets, stratum)
        if estimated:
            total += from_alpha @ flatten(psi(gamma, row))
        return total, leverage

    found, leverage = map_rows(influence, rows, width)
    spread = spread_of(found, sample, c, unless(ok, Status.SINGULAR_BREAD))
    return spread._replace(details={"from_cuts": from_cuts})
