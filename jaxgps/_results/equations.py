"""A fit's estimating equations and their matrices, in the user's units."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxgps._data.rows import Rows, named_row
from jaxgps._errors import listing, warn
from jaxgps._inference.current_sample import CURRENT
from jaxgps._inference.linearize import as_arrays, mean_jacobian
from jaxgps._io import pickle_2, pickle_3
from jaxgps._io.state import State, from_state, to_state
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.doubly_robust import OutcomeColumns
from jaxgps._methods.g_computation import Grid
from jaxgps._methods.registry import METHODS
from jaxgps._nuisance import reweighting
from jaxgps._nuisance.densities import Normal, standardize
from jaxgps._numerics.arrays import Arrays, Params, Weights
from jaxgps._results.fitted import NotForThisFit
from jaxgps._results.parameter_labels import layout_of
from jaxgps._results.result import Result
from jaxgps._results.state import WITH_ROWS
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.devices import refuse_if_forked
from jaxgps._runtime.settings import own_settings, usual_settings
from jaxgps._runtime.tracing import is_traced
from jaxgps._stack.estimator import Estimator, Fixed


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
    """A method's two stages, ready for `m_estimate([F, H], [gamma, beta], data)`.

    Every function takes `(theta, row)`, where theta holds the parameters of both stages. Given to
    `m_estimate` or `core.solve` with other rows, F's divisors follow their number.

    Attributes:
        F: The equations for γ, which is all that is estimated before β: the exposure model, the
            multipliers of "balanced", or the outcome model of "adjusted" and "doubly_robust".
        H: The equations for β, under the key "beta". They are `weight` times `score`, but for those
            last two methods, which regress the row's predictions on the basis over a grid of doses.
            For their rates, that regression and the exposure model weight a row by its person-time.
        weight: The row's stabilized or balancing weight; one if the method has none.
        score: The unweighted regression's equations for β, as an array.
        gamma: The fitted first-stage parameters, by name.
        beta: The fitted coefficients, under the key "beta".
        data: The rows used: t (its logarithm for "lognormal"), z, x and y, and where the fit had
            them, offset, weight, cluster and sample_weights. Any v and u span `outcome_covariates`
            and `modifiers`, after an intercept.
    """

    F: Callable[[Params, Any], Tree]
    H: Callable[[Params, Any], Tree]
    weight: Callable[[Params, Any], Tree]
    score: Callable[[Params, Any], Tree]
    gamma: Arrays
    beta: Arrays
    data: Arrays


class _PaperStack:
    """An estimator's equations on rows as users hold them."""

    def __init__(
        self,
        choices: list[State],
        n: float,
        window: np.ndarray | None,
        grid: tuple[np.ndarray | None, ...] | None = None,
        dose_total: float | None = None,
    ) -> None:
        """`choices` is the state of the method and of the outcome's model."""
        choices, grid = pickle_3.lent_stack(choices, grid)
        self._arguments: Tree = choices, n, window, grid, dose_total
        method, model = from_state(choices, WITH_ROWS)
        self._estimator: Estimator = method.estimator(model, 0)

    def __reduce__(self) -> tuple[type, Tree]:
        return _PaperStack, self._arguments

    def _is_own(self, rows: Tree) -> bool:
        _, n, _, _, dose_total = self._arguments
        if len(jax.tree.leaves(rows)[0]) != round(n):
            return False
        t = rows.get("t") if isinstance(rows, dict) else None
        return t is None or dose_total is None or is_traced(t) or math.isclose(t.sum(), dose_total)

    def _fixed(self) -> Fixed:
        _, n, window, grid, _ = self._arguments
        fixed = Fixed(n, None if grid is None else Grid(*grid), window=window)
        if (sample := CURRENT.get()) is None:
            return fixed
        sample.lent.extend(jax.tree.leaves(grid))
        exact = grid is None or (self._estimator.model.linear and self._estimator.parametric)
        if (window is not None or not exact) and not self._is_own(sample.rows):
            kept = "grid of doses" if window is None else "window for the slope at the cap"
            warn(
                f"These equations keep the {kept} of the fit that lent them, so on other rows they "
                "differ a little from those rows' own fit. Take that fit's equations()."
            )
        return fixed._replace(n=sample.n)

    def _row(self, row: Any) -> Rows:
        typed = _typed(row)
        if typed.offset is None or not self._estimator.standardizes_rates:
            return typed
        return typed._replace(person_time=jnp.exp(typed.offset))

    @usual_settings()
    def F(self, theta: Params, row: Any) -> Tree:
        return as_arrays(self._estimator.first_stage(self._fixed(), theta, self._row(row)))

    @usual_settings()
    def weight(self, theta: Params, row: Any) -> Tree:
        return self._estimator.weight(theta, _typed(row))

    @usual_settings()
    def score(self, theta: Params, row: Any) -> Tree:
        return self._estimator.model.equations(theta["beta"], _typed(row))

    @usual_settings()
    def H(self, theta: Params, row: Any) -> Tree:
        return {"beta": self._estimator.last_stage(self._fixed(), theta, self._row(row))}


class PaperStackOfFormat2(_PaperStack):
    def __init__(self, choices: State, n: float, window: np.ndarray | None) -> None:
        super().__init__([pickle_2.method(choices), pickle_2.model(choices["family"])], n, window)


ROW_A_PERSON = (
    "a row a person, without frequency weights. Write them out, as with "
    "data.loc[data.index.repeat(counts)], or give the counts to core.estimate as its weights."
)


def lender(result: Result, wanted: str) -> Analysis:
    """The result's analysis, if its stack is smooth and has two stages."""
    analysis = result.single(wanted)
    if not analysis.method.lends_equations:
        lenders = listing(name for name, method in METHODS.items() if method.lends_equations)
        raise NotForThisFit(
            f"{wanted} belongs to method={lenders}; this fit is {analysis.method.name!r}."
        )
    if analysis.study.joint:
        raise NotForThisFit(f"{wanted} is for one variable, as in the paper. Use m_estimate.")
    if analysis.study.first_stand_ins is not None:
        raise NotForThisFit(f"{wanted} is for {ROW_A_PERSON}")
    if not analysis.model.one_number:
        raise NotForThisFit(f"{wanted} is for an outcome of one number, as in the paper.")
    if reweighting.applies(analysis.problem.sample.rows):
        raise NotForThisFit(
            f"{wanted} is for the paper's two stages, without dropout or a two-part density."
        )
    return analysis


def _typed(row: Any) -> Rows:
    return named_row(row, OutcomeColumns(*map(row.get, OutcomeColumns._fields)))


def raw_rows(analysis: Analysis) -> Arrays:
    study, own = analysis.study, analysis.own
    extras: dict[str, np.ndarray | None] = {
        "offset": study.rows.offset,
        "cluster": study.sampling.cluster,
    }
    extras |= {"sample_weights": study.c if study.sampling.weighted else None}
    extras |= {} if own is None else own._asdict()
    return {
        "t": standardize(analysis.estimator.density, study.dose, (0, 1), np),
        "z": study.covariates.undo(study.rows.z),
        "x": np.column_stack([np.ones(study.n), study.basis.at(study.dose)]),
        "y": study.rows.y + study.outcome_shift,
    } | {name: np.array(values) for name, values in extras.items() if values is not None}


def raw_gamma(analysis: Analysis) -> Arrays:
    """The exposure model's parameters, in the paper's order."""
    problem, model, theta = (
        analysis.problem,
        analysis.estimator.density,
        dict(analysis.theta),
    )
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
        raw = problem.with_rows(t=analysis.study.dose)
        theta = raw.on().solve().theta
    if "alpha" in theta:
        theta["alpha"] = analysis.study.covariates.to_raw @ theta["alpha"]
    return {name: np.array(theta[name]) for name in (*model.blocks, "log_cap") if name in theta}


def _case_weights(data: Arrays) -> np.ndarray:
    return data.get("sample_weights", np.ones(len(data["y"])))


def _first_stage(analysis: Analysis, data: Arrays) -> Arrays:
    """All of γ. Coefficients in the user's units are those that give the same predictors."""
    estimator, gamma = analysis.estimator, raw_gamma(analysis)
    white, raw = analysis.problem.sample.rows, _typed(data)
    with own_settings(analysis.device):
        means = jax.device_get(jax.vmap(estimator.mean_blocks)(raw))
        old, new = (
            jax.device_get(jax.vmap(estimator.linear_blocks, (None, 0))(*given))
            for given in ((analysis.theta, white), (gamma, raw))
        )
    gamma |= {name: np.average(each, 0, _case_weights(data)) for name, each in means.items()}
    for name, columns in new.items():
        shift = analysis.study.outcome_shift * (name == "outcome")
        predictor, sizes = old[name] @ analysis.theta[name] + shift, np.abs(columns).max(0)
        gamma[name] = np.linalg.lstsq(columns / sizes, predictor)[0] / sizes
    return gamma


def _raw_grid(analysis: Analysis) -> tuple[np.ndarray | None, ...] | None:
    if (grid := analysis.shared) is None:
        return None
    shift, scale = analysis.problem.units
    return tuple(grid._replace(t=grid.t * scale + shift, x=analysis.study.curve.undo(grid.x)))


def equations(analysis: Analysis) -> Equations:
    refuse_if_forked()
    data = raw_rows(analysis)
    gamma, weights = _first_stage(analysis, data), _case_weights(data)
    with own_settings(analysis.device):
        rows, c, theta = jax.device_put((data, weights, gamma))
        window = jax.device_get(analysis.estimator.window(_typed(rows), c, theta))
    choices = to_state([analysis.method, analysis.model], WITH_ROWS)
    fixed = float(weights.sum()), window, _raw_grid(analysis), float(data["t"].sum())
    stack = _PaperStack(choices, *fixed)
    beta = {"beta": analysis.study.coefficients(analysis.theta["beta"])}
    return Equations(stack.F, stack.H, stack.weight, stack.score, gamma, beta, data)


def linearization(analysis: Analysis) -> Linearization:
    stack = equations(analysis)
    theta = stack.gamma | stack.beta

    def bread(theta: Params, rows: Params, c: Weights) -> Array:
        return -mean_jacobian(lambda at, row: stack.F(at, row) | stack.H(at, row), theta, rows, c)

    with own_settings(analysis.device):
        matrix = np.asarray(jax.jit(bread)(theta, stack.data, _case_weights(stack.data)))
    labels = []
    for name, value in stack.gamma.items():
        parts = analysis.study.covariates.labels if name == "alpha" else range(value.size)
        labels += [f"{name}[{part}]" for part in parts] if value.ndim else [name]
    first, order = len(labels), layout_of(theta).order
    labels += analysis.study.curve.labels
    return split_bread(pd.DataFrame(matrix[np.ix_(order, order)], labels, labels), first)
