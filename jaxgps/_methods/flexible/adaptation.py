"""From the posterior of a curve's sharp features to the terms and scenarios of its estimate.

Where a feature is likely, its posterior mean becomes a term of the curve, and the surface is fitted
again. The term is then standardized and corrected as any other is. What it cannot hold, such as
where a jump lies or whether there is one, goes into the scenarios. This division is ours.
"""

import numpy as np

from jaxgps._data.study import Study
from jaxgps._inference.scenarios import Places, Scenarios
from jaxgps._methods.flexible.steps import Models
from jaxgps._nuisance.local.posterior import LocalModel, Posterior
from jaxgps._nuisance.surface import Surface
from jaxgps._nuisance.training import spline_direction
from jaxgps._numerics.local_terms import LocalTerms
from jaxgps._numerics.shapes import Kind
from jaxgps._numerics.weighted import quantile

_SEARCH_STEPS, _STEPS = 100, 400  # of the sampler: to find the terms, and for the scenarios
_LIKELY = 0.5  # the chance of any shape, from which the surface is fitted again
_OWN_TERM = 0.3  # the chance from which a further place gets a term of its own
# The widths, as shares of the rows, below which a ramp is reported as a jump and a bend as a kink.
_STEEP, _TIGHT = 0.02, 0.04
_OUTERMOST = 0.015  # the share of the nodes at either end that holds the last places for a shape
_SPREAD_ROWS = 200  # on which the attenuation is found


def search(models: Models, spans: np.ndarray | None = None) -> LocalModel | None:
    assert models.surface is not None
    return LocalModel.of(models.surface, models.inputs.basis.variable, spans)


def local_terms(study: Study, found: list[LocalModel | None]) -> LocalTerms | None:
    """Of all the outcome's predictors, which have their nodes in common."""
    values, owners = list[np.ndarray](), list[int]()
    for j, model in enumerate(found):
        if model and (posterior := model.posterior(_SEARCH_STEPS)).chance_of_any >= _LIKELY:
            nodes, feature = posterior.candidates.nodes, posterior.features(_OWN_TERM)
            # Beyond the doses a kink goes on and a step does not, which two far nodes record.
            nodes = np.r_[nodes[0] - np.ptp(nodes), nodes, nodes[-1] + np.ptp(nodes)]
            tables = posterior.candidates.shapes(posterior.cells).at(nodes)
            weights = posterior.sizes * posterior.chances[posterior.draw]
            values += [(weights * (feature == each)) @ tables for each in np.unique(feature)]
            owners += [j] * (len(values) - len(owners))
    if not values:
        return None
    tables = np.array(values)
    inside = tables[:, 1:-1]
    # Centring keeps a term's products with the covariates apart from their own effects.
    tables = (tables - inside.mean(1, keepdims=True)) / inside.std(1, keepdims=True)
    x = study.rows.x[study.with_outcome]
    return LocalTerms.of(x, spline_direction(study), nodes, tables, np.array(owners))


def _step_spans(posterior: Posterior) -> np.ndarray:
    """Spans × (low, high) of the spline's variable, in which a step is likely."""
    cells, chances, spans = posterior.cells, posterior.chances[posterior.draw], []
    feature = posterior.features(_OWN_TERM)
    for each in np.unique(feature):
        steps = (feature == each) & (cells.kind == Kind.STEP)
        if chances[steps].sum() >= _OWN_TERM:
            ends = quantile(cells.level[steps], [0.05, 0.95], chances[steps], "nearest")
            spans.append(ends + 1.5 * cells.level_span[steps].max() * np.array([-1, 1]))
    return posterior.candidates.value_at(np.reshape(spans, (-1, 2)))


def _settled(study: Study, models: Models, found: LocalModel | None) -> Posterior | None:
    if found and study.local is not None:
        own = models.inputs.basis.local
        found = search(models, _step_spans(found.posterior(_SEARCH_STEPS)) if own else None)
    return found.posterior(_STEPS, True) if found else None


def _attenuation(surface: Surface) -> float:
    """How far the curve's predictor moves when every row's does by one: less, for a logit."""
    family, data, model = surface.family, surface.data, surface.model
    if not np.isfinite(family.bounds[1]):
        return 1.0
    rows = data.spread_out(_SPREAD_ROWS)
    curves = model.design.in_basis(model.coefficients) @ np.vstack(model.design.features(rows))
    means, shares = family.mean(model.design.basis[:, rows].T @ curves, np), data.c[rows]
    shares = shares / shares.sum()
    return float((family.mu_eta(means) @ shares).sum() / family.mu_eta(means @ shares).sum())


def _places(posterior: Posterior) -> Places:
    """If the spline's variable does not follow the dose's order, no shape has one dose."""
    candidates, doses, cells = posterior.candidates, posterior.doses, posterior.cells
    ordered, share = np.ptp(np.sign(np.diff(doses))) == 0, np.exp(cells.log_width)
    jumps = (cells.kind == Kind.STEP) | (cells.kind == Kind.RAMP) & (share < _STEEP)
    kinks = (cells.kind == Kind.KINK) | (cells.kind == Kind.BEND) & (share < _TIGHT)
    levels = cells.level + np.outer([-0.5, 0.5], cells.level_span)
    # A shape at the outermost place that is allowed may stand for one that lies beyond it.
    levels[0, levels[0] < _OUTERMOST], levels[1, levels[1] > 1 - _OUTERMOST] = 0, 1
    ends = candidates.value_at(levels)
    low, high = np.sort(np.interp(ends, candidates.nodes, doses), 0)
    return Places(jumps & ordered, kinks & ordered, cells.level, low, high)


def scenarios(study: Study, models: Models, found: LocalModel | None) -> Scenarios | None:
    """Under the final `models`, given what the `search` found. None if no draw has a shape."""
    posterior = _settled(study, models, found)
    if found is None or posterior is None or not (models.inputs.basis.local or len(posterior.draw)):
        return None
    assert models.surface is not None
    candidates, _, chances, changes, draw, cells, sizes = posterior
    if not models.inputs.basis.local:  # without any shape, the curve is the one that was fitted
        shaped, draw = np.unique(draw, return_inverse=True)
        chances = np.append(chances[shaped], 1 - posterior.chance_of_any).clip(0)
        changes = np.vstack([changes[shaped], 0 * changes[0]])
    # The rows cannot tell where between two nodes a step lies.
    within = (np.random.default_rng(0).random(len(draw)) - 0.5) * (cells.kind == Kind.STEP)
    shapes = candidates.shapes(cells._replace(level=cells.level + within * cells.level_span))
    factor, direction = _attenuation(models.surface), spline_direction(study)
    direction = np.pad(direction, (0, changes.shape[1] - len(direction)))
    own = shapes, draw, factor * sizes, _places(posterior)
    return Scenarios(direction, chances, factor * changes, *own, found.decisive)
