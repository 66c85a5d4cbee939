"""A fit's estimating equations and their matrices, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxgps._core.densities import Normal, standardize
from jaxgps._core.equations import H
from jaxgps._core.linearize import mean_jacobian
from jaxgps._estimators import programs, weighted
from jaxgps._estimators.base import Sample
from jaxgps._results.layout import layout_of
from jaxgps._results.record import Arrays, Record


@dataclass(frozen=True)
class Linearization:
    """The paper's matrices for a stack of a first stage F(γ) and a last stage H(γ, β).

    Attributes:
        A: The mean of −∂H/∂β.
        B: The mean of ∂H/∂γ.
        C: The mean of −∂F/∂γ.
    """

    A: pd.DataFrame
    B: pd.DataFrame
    C: pd.DataFrame


def split_bread(bread: pd.DataFrame, first: int) -> Linearization:
    """The matrices of a bread whose `first` leading parameters are γ."""
    gamma, beta = slice(first), slice(first, None)
    return Linearization(
        bread.iloc[beta, beta], 0 - bread.iloc[beta, gamma], bread.iloc[gamma, gamma]
    )


@dataclass(frozen=True)
class Equations:
    """The weighted estimator's two stages, ready for `m_estimate([F, H], [gamma, beta], data)`.

    Every function takes `(theta, row)`, where theta holds the parameters of both stages.

    Attributes:
        F: The equations for γ.
        H: The weighted equations for β, under the key "beta".
        weight: The row's stabilized weight.
        score: The unweighted equations for β, as an array.
        gamma: The fitted first-stage parameters, by name.
        beta: The fitted coefficients, under the key "beta".
        data: The rows used: t (its logarithm for "lognormal"), z, x and y, and where the fit had
            them, offset, weight, cluster and sample_weights.
    """

    F: Callable[..., Any]
    H: Callable[..., Any]
    weight: Callable[..., Any]
    score: Callable[..., Any]
    gamma: Arrays
    beta: Arrays
    data: Arrays


def raw_rows(record: Record) -> Arrays:
    study = record.study
    rows = {key: values[: study.n].copy() for key, values in study.rows.items()}
    rows["t"] = standardize(record.spec.density, rows.pop("dose"), (0, 1), np)
    rows["z"], rows["y"] = study.covariates.undo(rows["z"]), rows["y"] + study.outcome_shift
    rows["x"] = np.column_stack([np.ones(study.n), study.basis.at(study.dose)])
    if record.spec.sampling_weights:
        rows["sample_weights"] = study.c[: study.n].copy()
    return rows


def raw_gamma(record: Record) -> Arrays:
    """The exposure model's parameters, in the paper's order."""
    problem, model, theta = record.problem, record.spec.density, dict(record.theta)
    shift, scale = problem.units
    if isinstance(model, Normal):
        powers = {"mu_T": 1, "sigma2_T": 2, "alpha": 1, "sigma2": 2}
        theta |= {
            name: theta[name] * scale**power for name, power in powers.items() if name in theta
        }
        if "mu_T" in theta:
            theta["mu_T"] = theta["mu_T"] + shift
        if "alpha" in theta:
            theta["alpha"][0] += shift
    elif model.invariance != "none":
        # How a density's parameters change with the units is its own affair, so fit again.
        sample = problem.sample()
        sample.rows["t"] = record.study.rows["dose"]
        with jax.enable_x64(True):
            solve = jax.jit(programs.solve, static_argnums=0)
            theta = jax.device_get(solve(record.spec, sample, record.study.c).theta)
    if "alpha" in theta:
        theta["alpha"] = record.study.covariates.to_raw @ theta["alpha"]
    return {name: np.array(theta[name]) for name in (*model.blocks, "log_cap") if name in theta}


def _case_weights(data: Arrays) -> Any:
    return data.get("sample_weights", np.ones(len(data["y"])))


def equations(record: Record) -> Equations:
    spec, data, gamma = record.spec, raw_rows(record), raw_gamma(record)
    with jax.enable_x64(True):
        rows, c, theta = jax.device_put((data, _case_weights(data), gamma))
        first_stage = weighted.weight_equations(spec, Sample(rows, {}), c, theta)

    def weight(theta: Any, row: Any) -> Any:
        return weighted.weight(spec, theta, row)

    def score(theta: Any, row: Any) -> Any:
        return H(theta["beta"], row, spec.family)

    def last_stage(theta: Any, row: Any) -> Any:
        return {"beta": weight(theta, row) * score(theta, row)}

    beta = {"beta": record.study.coefficients(record.theta["beta"])}
    return Equations(first_stage, last_stage, weight, score, gamma, beta, data)


def linearization(record: Record) -> Linearization:
    stack = equations(record)
    theta = stack.gamma | stack.beta

    def bread(theta: Any, rows: Any, c: Any) -> Any:
        return -mean_jacobian(lambda at, row: stack.F(at, row) | stack.H(at, row), theta, rows, c)

    with jax.enable_x64(True):
        matrix = np.asarray(jax.jit(bread)(theta, stack.data, _case_weights(stack.data)))
    labels = []
    for name, value in stack.gamma.items():
        parts = record.study.covariates.labels if name == "alpha" else range(value.size)
        labels += [f"{name}[{part}]" for part in parts] if value.ndim else [name]
    first, order = len(labels), layout_of(theta).order
    labels += record.study.curve.labels
    return split_bread(pd.DataFrame(matrix[np.ix_(order, order)], labels, labels), first)
