"""The paper's stratified estimator: a regression in each stratum of the score, then pooled."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgps._core.blocks import Rows, group_sums, map_rows, take
from jaxgps._core.densities import fit_conditional
from jaxgps._core.equations import H, Params
from jaxgps._core.linearize import RowFunction
from jaxgps._core.regression import regress_groups
from jaxgps._core.status import Status, first_failure, unless
from jaxgps._estimators import strata
from jaxgps._estimators.base import Method, Sample, Solution, Spec, Spread, exposure_status
from jaxgps._estimators.moving_strata import spread_with_moving_strata
from jaxgps._estimators.within import hidden_share, linearize_within, model_covariances


def solve(spec: Spec, sample: Sample, c: Array) -> Solution:
    theta: Params = {}
    rows, status = sample.rows, jnp.zeros((), jnp.int32)
    if "score" not in rows:
        theta, ok = fit_conditional(spec.density, rows, c, spec.batched)
        status = exposure_status(ok)
    scores = strata.score(theta, rows)
    cuts = strata.find_cuts(spec, scores, c, sample.shared["strata"], rows["x"].shape[1])
    stratum = strata.assign(scores, cuts, spec.batched)
    betas, sizes, fitted = regress_groups(spec.family, rows, c, stratum, spec.slots)
    shares = sizes / sizes.sum()
    theta |= {"cuts": cuts, "betas": betas, "shares": shares, "beta": shares @ betas}
    return Solution(theta | {"failures": fitted}, first_failure(status, fitted.max()))


def equations(spec: Spec, sample: Sample, c: Array, theta: Params) -> RowFunction:
    """The stack at the fitted cuts. `moving_strata` differentiates it a few cuts at a time."""

    def psi(at: Params, row: Rows) -> Params:
        values = {} if "score" in row else spec.density.conditional_equations(at, row, c.sum())
        stratum = strata.assign(strata.score(at, row), theta["cuts"])
        member = jax.nn.one_hot(stratum, spec.slots)
        return values | {
            "betas": jnp.outer(member, H(at["betas"][stratum], row, spec.family)),
            "shares": member - at["shares"],
            "beta": at["betas"][stratum] - at["beta"],
        }

    return psi


def per_row(spec: Spec, sample: Sample, theta: Params) -> Rows:
    return {"strata": strata.assign(strata.score(theta, sample.rows), theta["cuts"])}


def curve(spec: Spec, sample: Sample, c: Array, theta: Params, doses: Rows) -> Array:
    return theta["shares"] @ spec.family.mean(theta["betas"] @ doses["x"].T)


def spread(
    spec: Spec, sample: Sample, c: Array, theta: Params, variance: str, doses: Rows | None
) -> Spread:
    rows = sample.rows | {"stratum": per_row(spec, sample, theta)["strata"]}
    betas = theta["betas"]
    within = linearize_within(spec.family, rows, c, betas, variance == "pooled_linearized")

    def pooled_value(beta: Array) -> Array:
        return beta if doses is None else spec.family.mean(doses["x"] @ beta)

    slopes = jax.vmap(jax.jacfwd(pooled_value))(betas)
    gains = slopes @ within.inverse_bread
    counts = group_sums((c > 0).astype(c.dtype), rows["stratum"], spec.slots)
    saturated = (counts > 0) & (counts <= betas.shape[1])
    status = unless(~saturated.any(), Status.NO_RESIDUAL_FREEDOM)
    details = {"hidden": hidden_share(within, rows, c)}
    if variance == "linearized":
        values = jax.vmap(pooled_value)(betas)
        found = spread_with_moving_strata(
            spec, sample._replace(rows=rows), c, theta, within, values, gains
        )
        return found._replace(
            status=first_failure(status, found.status), details=found.details | details
        )

    influence = map_rows(
        lambda row: take(gains, row["stratum"]) @ within.equations(row["stratum"], row),
        rows,
        gains[0].size,
    )
    if variance == "pooled_model":
        each = slopes @ model_covariances(within, rows, c) @ slopes.mT
        pooled = jnp.tensordot(theta["shares"] ** 2, each, 1)
    else:
        inflation = take(counts / jnp.maximum(counts - 1, 1), rows["stratum"])
        pooled = (influence.T * c * inflation) @ influence / c.sum() ** 2
    return Spread(pooled, influence, status, details)


METHOD = Method(
    ("linearized", "pooled_linearized", "pooled_model", "bootstrap"),
    frozenset({"density", "strata", "bandwidth", "score"}),
    solve,
    equations,
    spread,
    per_row,
    parametric=lambda spec: spec.family.linear,
    curve=curve,
)
