"""The outcome surface, fitted again so that it compares doses within levels alone.

A search finds whatever terms predict the outcome, and a product with the dose may do so only
because its level means tell of the levels' effects. So the chosen surface is given the level means
of all its columns, without a penalty. Under the identity link, its other coefficients are then
those of a model with an indicator for each level (Mundlak 1978, Econometrica 46:69). Under other
links it is a model of correlated random effects, which has no parameter for each level to bias it.

Only the combinations of those means that carry any information are kept. That reduction is ours.
"""

import numpy as np

from jaxgps._nuisance.penalized.design import Design, Term
from jaxgps._nuisance.penalized.features import Feature
from jaxgps._nuisance.penalized.pirls import PenalizedFit
from jaxgps._nuisance.penalized.reml import FIXED
from jaxgps._nuisance.surface import Surface
from jaxgps._numerics.level_effects import LevelEffects
from jaxgps._runtime.passes import blocks

_LEAST_SHARE = 0.01  # of a combination's precision, that comes from comparing levels
_CONSTANT = 1e-8  # of a column's sum of squares, under which it does not vary within levels
# Of a row without an outcome. It leaves a level's means to the other rows, if there are any.
_TOKEN_WEIGHT = 1e-4
_LINEAR_SCHEDULE, _GLM_SCHEDULE = (10,), (6, 4, 0)  # of REML updates before each IRLS step


def weights_of_means(surface: Surface, weights: np.ndarray) -> np.ndarray:
    """Return the weights for level means in an equation that has these weights.

    Under a link they are equal, with the same total. A weight that the outcome has touched, such as
    a case's or a short follow-up's, would otherwise give that outcome away to the model.
    """
    if surface.family.linear:
        return weights
    people = np.ones(len(weights)) if surface.data.counts is None else surface.data.counts
    return people * (weights.sum() / people.sum())


def _level_means(model: PenalizedFit, design: Design, levels: LevelEffects) -> np.ndarray:
    """Return levels × the standardized combinations of its columns' means that the model needs.

    They leave out what its fixed effects hold already. The design is the model's, for all rows.
    """
    width = len(model.penalty)
    totals, squares = np.zeros((levels.size, width)), np.zeros(width)
    for rows in blocks(design.n):
        columns = design.columns(rows)
        levels.add_to_totals(totals, columns, rows)
        squares += columns**2 @ levels.weights[rows]
    means = levels.solve(totals)
    between = means.T @ totals

    held = (design.group == FIXED) & (np.diagonal(between) > (1 - _CONSTANT) * squares)
    unexplained = np.eye(width)
    unexplained[held] -= np.linalg.lstsq(between[np.ix_(held, held)], between[held], 1e-12)[0]
    # On the posterior's scale, a column that its penalty holds near zero needs no mean.
    combinations = unexplained @ model.root.T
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
    surface: Surface, everyone: Design, codes: np.ndarray, followed: np.ndarray | slice
) -> Surface:
    """Refit the surface with the level means of its columns.

    Args:
        everyone: The surface's design for all the study's rows. Its last variables are the codes.
        codes: Categories × those rows.
        followed: The rows that have an outcome, which are the surface's.
    """
    family, model = surface.family, surface.model
    weights = np.full(everyone.n, _TOKEN_WEIGHT * model.weights.mean())
    weights[followed] = weights_of_means(surface, model.weights)
    levels = LevelEffects(codes, weights)
    tables = levels.by_category(_level_means(model, everyone, levels))
    means = _looked_up(tables, len(everyone.variables) - len(codes))

    basis, (first, *rest) = model.design.basis, model.design.terms
    terms = [first, Term(np.eye(1, len(basis)), means, "fixed"), *rest]
    design = Design(terms, everyone.variables[:, followed], basis)
    schedule = _LINEAR_SCHEDULE if family.linear else _GLM_SCHEDULE
    return surface.refitted(design, schedule)
