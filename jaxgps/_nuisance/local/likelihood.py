"""What the rows say of the dose's own effect, once the surface's other terms are allowed for.

The effect is tabulated at nodes, and is straight between them. In the surface's working model, with
every other coefficient integrated out, the log-likelihood of that table f is fᵀb − fᵀQf/2.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxgps._nuisance.penalized.algebra import inverse_root
from jaxgps._nuisance.penalized.design import OWN_ROLES
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.surface import Surface
from jaxgps._runtime.passes import blocks, over_blocks

_NODES, _LEAST_ROWS = 200, 2  # the most nodes, and the fewest rows between two
# Towards each end, nodes are added at so many rows from it, for as long as that is finer than the
# even spacing. So a large sample shows a feature that few of its rows lie beyond.
_TAIL_RANKS = np.round(14 * 1.4 ** np.arange(40)).astype(int)
_ZOOM = 24  # nodes that are added across the likely places of a step
_WINDOW = 10  # nodes to each side, over which the residuals' variance is judged
_LEAST_INFORMATION = 0.2  # of the average row's, in any row under a link
# The sparse product transposes a block, which at a power of two takes three times as long.
_ROWS_AT_ONCE = 5000
_AVERAGED_ROWS = 4096  # on which the covariates' terms are averaged


def most_nodes(n: int) -> int:
    return min(_NODES, n // _LEAST_ROWS)


def node_rows(variable: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return rows at even quantiles, in the tails, and beside any heap. `order` sorts them."""
    ordered = variable[order]
    picks = np.linspace(0, len(order) - 1, most_nodes(len(order))).astype(int)
    values, counts = np.unique(ordered[picks], return_counts=True)
    heaps = values[counts > 1]
    beside = np.searchsorted(ordered, heaps) - 1, np.searchsorted(ordered, heaps, "right")
    tail = _TAIL_RANKS[:-1][np.diff(_TAIL_RANKS) < picks[1]]
    picks = np.concatenate([picks, *beside, tail, len(order) - 1 - tail]).clip(0, len(order) - 1)
    return order[picks[np.unique(ordered[picks], return_index=True)[1]]]


def with_more_nodes(
    variable: np.ndarray, order: np.ndarray, rows: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    """`node_rows`, and more within each of the spans × (low, high)."""
    ends = np.searchsorted(variable[order], spans).clip(0, len(order) - 1)
    more = np.linspace(ends[:, 0], ends[:, 1], _ZOOM).astype(int).ravel()
    rows = np.append(rows, order[more])
    return rows[np.unique(variable[rows], return_index=True)[1]]


class Quadratic(NamedTuple):
    """The log-likelihood of a table."""

    information: np.ndarray  # Q
    score: np.ndarray  # b


class TableLikelihood(NamedTuple):
    plain: Quadratic  # under the surface's own variance
    robust: Quadratic  # under the residuals' variance, wherever that is larger
    fitted: np.ndarray  # the surface's own effect of the dose, in the basis's columns
    # The basis's columns × nodes: how far the other terms' average falls as the table rises.
    absorbed: np.ndarray


def _interpolation(nodes: np.ndarray, values: np.ndarray) -> sparse.csc_array:
    """Nodes × values: the weights of the two that each lies between."""
    left = np.clip(np.searchsorted(nodes, values, "right") - 1, 0, len(nodes) - 2)
    along, starts = (values - nodes[left]) / np.diff(nodes)[left], 2 * np.arange(len(values) + 1)
    weights, places = np.column_stack([1 - along, along]), np.column_stack([left, left + 1])
    return sparse.csc_array((weights.ravel(), places.ravel(), starts), (len(nodes), len(values)))


def rows_at(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Count the values at each node. Each is shared between the two that it lies between."""
    return _interpolation(nodes, values).sum(1)


def _squares_by_unit(data: TrainingRows, scores: np.ndarray, interval: np.ndarray) -> np.ndarray:
    """Share out among the rows the squared totals of each unit's scores in each interval."""
    if data.cluster is None:
        return data.of_one(scores**2)
    cell = pd.factorize(data.cluster.astype(np.int64) * (interval.max() + 1) + interval)[0]
    return (np.bincount(cell, scores) ** 2 / np.bincount(cell))[cell]


def average_design(surface: Surface) -> np.ndarray:
    """The basis's columns × the surface's: what takes its coefficients to its mean predictor."""
    data, design = surface.data, surface.model.design
    rows = data.spread_out(_AVERAGED_ROWS) if data.n > _AVERAGED_ROWS else slice(None)
    shares = data.c[rows] / data.c[rows].sum()
    each = zip(design.terms, design.features(rows), strict=True)
    return np.hstack([np.kron(term.dose.T, values @ shares) for term, values in each])


def _with_more_noise(plain: Quadratic, information: np.ndarray, extra: np.ndarray) -> Quadratic:
    """Had each node, whose rows have this information, `extra` times their variance added."""
    if not (noisy := extra > 0).any():
        return plain
    across = plain.information[noisy]
    system = across[:, noisy] + np.diag(information[noisy] / extra[noisy])
    half = inverse_root(system) @ np.column_stack([across, plain.score[noisy]])
    lost = half[:, :-1].T @ half
    return Quadratic(plain.information - lost[:, :-1], plain.score - lost[:, -1])


def table_likelihood(surface: Surface, variable: np.ndarray, rows: np.ndarray) -> TableLikelihood:
    """With a node at each of these rows' values of the spline's variable."""
    model, design, nodes = surface.model, surface.model.design, variable[rows]
    weights, noise = model.weights, model.curve_noise
    residual = surface.data.y - surface.family.mean(model.predictor, np)
    scores = surface.data.weights * surface.precision * residual

    squares = _squares_by_unit(surface.data, scores, np.searchsorted(nodes, variable))
    of_rows = np.array([scores, squares, surface.data.shares])

    def totals(block: slice) -> list[np.ndarray]:
        hats, columns = _interpolation(nodes, variable[block]), design.columns(block)
        sums, (lower, upper) = hats @ of_rows[:, block].T, hats.data.reshape(-1, 2).T
        beside = np.bincount(hats.indices[::2], lower * upper * weights[block], len(nodes) - 1)
        hats.data *= np.repeat(weights[block], 2)
        return [beside, hats.sum(1), hats @ columns.T, sums.T, columns @ scores[block]]

    found = over_blocks(totals, blocks(design.n, _ROWS_AT_ONCE))
    beside, total, across, (score, squares, shares), unsolved = found
    gram = np.diag(beside, 1) + np.diag(beside, -1)  # tridiagonal, with rows that add to `total`
    gram += np.diag(total - gram.sum(1))
    own = np.repeat([term.role in OWN_ROLES for term in design.terms], np.diff(design.ends))
    average, inverse = average_design(surface), np.linalg.inv(model.root)
    root = inverse_root(inverse[~own] @ inverse[~own].T)
    half, fitted = root @ across[:, ~own].T, average[:, own] @ model.coefficients[own]
    # A few steps of IRLS leave the other terms' equations not quite solved.
    score = score - root @ (unsolved - model.penalty * model.coefficients)[~own] @ half
    # Where a risk is all but zero, the working model would not notice if it rose to one.
    lacking = _LEAST_INFORMATION * gram.sum() * shares - gram.sum(1)
    information = (
        gram - half.T @ half + np.diag(lacking.clip(0) * (not surface.family.linear))
    ) / noise
    plain = Quadratic(information, score / noise + information @ (fitted @ design.basis[:, rows]))

    # A few wild outcomes, or a stretch of noisy ones, would otherwise pass for a feature.
    window = np.bartlett(2 * min(_WINDOW, len(nodes) // 2 - 1) + 1)
    seen, expected = (np.convolve(each, window, "same") for each in (squares, gram.sum(1) * noise))
    robust = _with_more_noise(plain, gram.sum(1) / noise, seen / expected - 1)
    return TableLikelihood(plain, robust, fitted, average[:, ~own] @ root.T @ half)
