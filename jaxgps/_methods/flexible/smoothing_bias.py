"""What an interval adds to the sandwich for the penalties: their bias, and their choice.

The first allowance gives the Bayesian intervals of Nychka (1988, JASA 83:1134), which cover on
average over doses. The second is ours. The third is the first-order term of Wood, Pya and Säfken
(2016, JASA 111:1548), with the expected information in place of the observed.
"""

import numpy as np

from jaxgps._nuisance.penalized.pirls import PenalizedFit

# The least prior variance that is allowed for in a kind of term, as the expected z² that it would
# add in the direction where the data show it best.
_UNDETECTED = {"curve": 1.5, "modifier": 0.5}
# With fewer rows than this, more curves bend too little to be seen. So the curve's own figure grows
# as this power of the shortfall.
_FEW_ROWS, _SHORTFALL_POWER = 1000, 0.25
_LOG_PENALTY_VARIANCE = 4.0  # of a penalty's logarithm, where the data say nothing of it


def _shrinkage(model: PenalizedFit, gradient: np.ndarray) -> np.ndarray:
    """The penalties bias the targets by minus this times the true coefficients."""
    return model.solve(gradient) * model.penalty


def _root(covariance: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(sizes, 0)) @ axes.T


def with_more(root: np.ndarray, covariance: np.ndarray | None) -> np.ndarray:
    return root if covariance is None else _root(root @ root.T + covariance)


def smoothing_bias(model: PenalizedFit, gradient: np.ndarray) -> np.ndarray:
    """A root of the covariance to add, for targets with this gradient in the coefficients."""
    shrinkage = _shrinkage(model, gradient)
    allowances = _nychka, _undetected_curvature, _penalty_uncertainty
    return _root(np.asarray(sum(each(model, shrinkage) for each in allowances)))


def covariates_bias(model: PenalizedFit, gradient: np.ndarray) -> np.ndarray:
    """The part that comes from shrinking the optional terms, which leaves some confounding.

    The rest is right on average along a curve. It is far too large under a true null hypothesis,
    or for the place of a minimum, so those take this alone.
    """
    optional = ~np.append(model.design.protected, True)[model.design.group]
    shrinkage = _shrinkage(model, gradient) * optional
    return _root(_nychka(model, shrinkage) + _penalty_uncertainty(model, shrinkage))


def _nychka(model: PenalizedFit, shrinkage: np.ndarray) -> np.ndarray:
    """The squared bias, averaged over the prior that REML estimated."""
    variances = np.append(model.components.variances, 0)[model.design.group]
    return (shrinkage * variances) @ shrinkage.T


def _undetected_curvature(model: PenalizedFit, shrinkage: np.ndarray) -> np.ndarray:
    """What `_nychka` would add if no protected term's variance were too small to detect.

    REML often takes slight curvature for none at all, and then allows nothing for it.
    """
    design, found = model.design, np.zeros((len(shrinkage),) * 2)
    roles = [term.role for term in design.penalized]
    least = _UNDETECTED | {
        "curve": _UNDETECTED["curve"] * max(_FEW_ROWS / design.n, 1) ** _SHORTFALL_POWER
    }
    for i in np.flatnonzero(np.isin(roles, [*_UNDETECTED])):
        columns = design.group == i
        penalty, root, part = model.penalty[columns], model.root[:, columns], shrinkage[:, columns]
        # What the data say of these coefficients once every other has been allowed for.
        information = np.diag(penalty) - penalty[:, None] * (root.T @ root) * penalty
        best = np.linalg.eigvalsh(information)[-1].clip(1e-12)
        variances, noise = model.components
        missing = least[roles[i]] * noise.by_group[i] / best - variances[i]
        found += max(missing, 0) / roles.count(roles[i]) * part @ part.T
    return found


def _penalty_uncertainty(model: PenalizedFit, shrinkage: np.ndarray) -> np.ndarray:
    """The delta method's variance from estimating the logarithms of the penalties."""
    member = (model.design.group == np.arange(len(model.components.variances))[:, None]) * 1.0
    scaled = model.root * np.sqrt(model.penalty)
    edf = np.eye(len(scaled)) - scaled.T @ scaled  # a matrix, whose diagonal has each column's
    information = member @ edf**2 @ member.T / 2 + np.eye(len(member)) / _LOG_PENALTY_VARIANCE
    change = (shrinkage * model.coefficients) @ member.T
    return change @ np.linalg.solve(information, change.T)
