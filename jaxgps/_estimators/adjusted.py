"""Hirano and Imbens's estimator: regress on the dose and the GPS, then average over the sample."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxgps._core.blocks import Rows
from jaxgps._core.densities import fit_conditional, log_gps
from jaxgps._core.equations import Params
from jaxgps._core.linearize import RowFunction
from jaxgps._estimators import standardized
from jaxgps._estimators.base import (
    Method,
    Sample,
    Solution,
    Spec,
    Spread,
    exposure_status,
    stack_spread,
)


def _design(spec: Spec, theta: Params, row: Rows, dose: Rows) -> Array:
    """The curve's basis, then R, R² and R times the dose, for R = r(dose | z)."""
    gps = jnp.exp(log_gps(spec.density, theta, dose["t"], row["z"]))
    return jnp.concatenate([dose["x"], jnp.stack([gps, gps**2, gps * dose["t"]])])


def solve(spec: Spec, sample: Sample, c: Array) -> Solution:
    gamma, ok = fit_conditional(spec.density, sample.rows, c, spec.batched)
    first_stage = Solution(gamma, exposure_status(ok))
    return standardized.solve_outcome(spec, partial(_design, spec), sample, c, c, first_stage)


def equations(spec: Spec, sample: Sample, c: Array, theta: Params) -> RowFunction:
    n = c.sum()

    def psi(at: Params, row: Rows) -> Params:
        outcome = standardized.outcome_equations(spec, partial(_design, spec), sample, at, row, 1.0)
        return spec.density.conditional_equations(at, row, n) | outcome

    return psi


def curve(spec: Spec, sample: Sample, c: Array, theta: Params, doses: Rows) -> Array:
    return standardized.average(spec, partial(_design, spec), sample, c, theta, doses)


def spread(
    spec: Spec, sample: Sample, c: Array, theta: Params, variance: str, doses: Rows | None
) -> Spread:
    target = None
    if doses is not None:
        target = partial(standardized.predictions, spec, partial(_design, spec), doses=doses)
    return stack_spread(equations(spec, sample, c, theta), sample, c, theta, variance, target)


METHOD = Method(
    ("linearized", "bootstrap"),
    frozenset({"density"}),
    solve,
    equations,
    spread,
    parametric=lambda spec: False,
    curve=curve,
    needs_grid=True,
)
