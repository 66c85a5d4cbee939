"""What an interval must allow for the penalties: the bias that they imply, and their choice."""

import numpy as np

from jaxgps._nuisance.penalized.pirls import PenalizedFit

# How much a term may hide from the data, as the squared z value of its clearest part.
_FAINT = {"curve": 1.5, "modifier": 0.5}


def smoothing_bias(model: PenalizedFit, gradient: np.ndarray) -> np.ndarray:
    """A root of the covariance to add, for targets with this gradient in the coefficients."""
    passed_on = gradient @ model.root.T @ model.root
    # Nychka's argument: averaged over the prior, the squared bias is this part of the posterior.
    covariance = (passed_on * model.penalty) @ passed_on.T * model.priors.noise
    covariance += _unseen_bends(model, passed_on) + _chosen_penalties(model, passed_on)
    sizes, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(sizes, 0)) @ axes.T


def _chosen_penalties(model: PenalizedFit, passed_on: np.ndarray) -> np.ndarray:
    """The variance from having chosen the penalties, after Wood, Pya and Säfken (2016)."""
    member = (model.design.group == np.arange(len(model.priors.variances))[:, None]) * 1.0
    scaled = model.root * np.sqrt(model.penalty)
    learned = np.eye(len(scaled)) - scaled.T @ scaled
    # Of the penalties' logarithms. One that the data say nothing about may be off by e².
    information = member @ learned**2 @ member.T / 2 + np.eye(len(member)) / 4
    change = (passed_on * (model.penalty * model.coefficients)) @ member.T
    return change @ np.linalg.solve(information, change.T)


def _unseen_bends(model: PenalizedFit, passed_on: np.ndarray) -> np.ndarray:
    """The bias that bends too faint for the data to show would leave.

    Marginal likelihood often takes a faint bend for none at all, and then allows nothing for it.
    """
    design, found = model.design, np.zeros((len(passed_on),) * 2)
    curved = [i for i, term in enumerate(design.terms) if term.role in _FAINT]
    for i in curved:
        columns = slice(design.ends[i], design.ends[i + 1])
        penalty, root = model.penalty[columns], model.root[:, columns]
        # What the data say of these coefficients once every other has been allowed for.
        information = np.diag(penalty) - penalty[:, None] * (root.T @ root) * penalty
        faint = (
            _FAINT[design.terms[i].role]
            * model.priors.noise
            / np.linalg.eigvalsh(information)[-1].clip(1e-12)
        )
        extra = max(faint - model.priors.noise / penalty[0], 0) / sum(
            design.terms[j].role == design.terms[i].role for j in curved
        )
        shrinkage = passed_on[:, columns] * penalty
        found += extra * shrinkage @ shrinkage.T
    return found
