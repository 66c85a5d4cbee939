"""The outcome surface, fitted again so that it compares doses within levels alone.

A search finds whatever terms predict the outcome, and a product with the dose may do so only
because its level means tell of the levels' effects. So the chosen surface is given the level means
of all its columns, without a penalty. Under the identity link, its other coefficients are then
those of a model with an indicator for each level (Mundlak 1978, Econometrica 46:69). Under other
links it is a model of correlated random effects, which has no parameter for each level to bias it.

Only the combinations of those means that carry any information are kept. That reduction is ours.
"""

import os
from dataclasses import replace

import numpy as np
from scipy import linalg

from jaxgps._nuisance.penalized.design import Design, Term
from jaxgps._nuisance.penalized.features import Feature
from jaxgps._nuisance.penalized.pirls import PenalizedFit, fit_model
from jaxgps._nuisance.penalized.reml import FIXED
from jaxgps._nuisance.surface import Surface
from jaxgps._numerics.level_effects import LevelEffects
from jaxgps._runtime.passes import blocks

_LEAST_SHARE = float(os.environ.get("LS",0.01))  # of a combination's precision, that comes from comparing levels
_CONSTANT = 1e-8  # of a column's sum of squares, under which it does not vary within levels
_LINEAR_SCHEDULE, _GLM_SCHEDULE = (10,), (6, 4, 0)  # of REML updates before each IRLS step


def _level_means(model: PenalizedFit, others: np.ndarray, levels: LevelEffects) -> np.ndarray:
    """Return levels × the standardized combinations of means that the model needs.

    They are of the model's columns and of the `others`, which are columns × rows. They leave out
    what the model's fixed effects hold already, so a level without rows has zero for each.
    """
    design, width = model.design, len(model.penalty) + len(others)
    totals, squares = np.zeros((levels.size, width)), np.zeros(width)
    for rows in blocks(design.n):
        columns = np.vstack([design.columns(rows), others[:, rows]])
        levels.add_to_totals(totals, columns, rows)
        squares += columns**2 @ levels.weights[rows]
    means = levels.solve(totals)
    between = means.T @ totals

    held = np.pad(design.group == FIXED, (0, len(others)))
    held &= np.diagonal(between) > (1 - _CONSTANT) * squares
    unexplained = np.eye(width)
    unexplained[held] -= np.linalg.lstsq(between[np.ix_(held, held)], between[held], 1e-12)[0]
    # In the posterior's scale, a column that its penalty holds near zero needs no mean.
    scale = linalg.block_diag(model.root, np.diag(squares[len(model.penalty) :] ** -0.5))
    combinations = unexplained @ scale.T
    shares, axes = np.linalg.eigh(combinations.T @ between @ combinations)
    kept = shares > _LEAST_SHARE
    return means @ (combinations @ axes[:, kept] * np.sqrt(levels.weights.sum() / shares[kept]))


def _looked_up(tables: list[np.ndarray], first: int) -> Feature:
    """Add up each category's table of levels × columns. The variables from `first` are codes."""

    def values(variables: np.ndarray) -> np.ndarray:
        codes = variables[first:].astype(np.intp)
        return np.sum([table[level] for table, level in zip(tables, codes, strict=True)], 0).T

    return Feature(values, tables[0].shape[1], tuple(range(first, first + len(tables))))


def within_levels(
    surface: Surface,
    variables: np.ndarray,
    codes: np.ndarray,
    followed: np.ndarray | slice,
    instruments: np.ndarray,
) -> Surface:
    """Refit the surface with level means. Its variables gain a row of codes for each category.

    Args:
        variables: The covariates and the scores × the surface's rows.
        codes: Categories × all the study's rows, of which the surface has the `followed`.
        instruments: Columns × the surface's rows, by which a later step multiplies the residuals.
            Their level means are added too, so that this step also compares within levels.
    """
    family, data, model = surface.family, surface.data, surface.model
    weights = model.weights
    if not family.linear:  # A mean under weights that the outcome has touched would give it away.
        people = np.ones(data.n) if data.counts is None else data.counts
        weights = people * (weights.sum() / people.sum())
    levels = LevelEffects(codes[:, followed], weights, codes.max(1) + 1)
    means = _level_means(model, instruments / surface.inverse_variance, levels)

    basis, (first, *rest) = model.design.basis, model.design.terms
    feature = _looked_up(levels.by_category(means), len(variables))
    terms = [first, Term(np.eye(1, len(basis)), feature, "fixed"), *rest]
    design = Design(terms, np.vstack([variables, levels.codes]), basis)
    schedule = _LINEAR_SCHEDULE if family.linear else _GLM_SCHEDULE
    weights = data.weights * surface.inverse_variance
    return replace(
        surface, model=fit_model(design, family, data, weights, schedule, model.predictor)
    )
