"""When a variance is corrected for leverage, and when clusters are too few even so."""

from dataclasses import replace

from jaxgps._data.sampling import FEW_CLUSTERS, few_clusters
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.method import Method
from jaxgps._nuisance.densities import NORMAL
from jaxgps._outcomes.model import OutcomeModel
from jaxgps._runtime.blocks import Tree

_MANY = 500  # clusters, from which their leverage hardly matters
_FEW_IF_CORRECTED = 15  # clusters; docs/evidence/studies.md has the coverage with so many


def is_undecided(method: Method, variance: str) -> bool:
    return variance == "linearized" and method.leverage_correction is None


def has_few_clusters(clusters: Tree, rows: Tree) -> Tree:
    """For numbers, which may be traced."""
    return (clusters < rows) & (clusters < _MANY)


def corrected(method: Method) -> Method:
    return replace(method, **{"leverage_correction": True})


def corrected_if_needed(
    method: Method,
    variance: str,
    model: OutcomeModel,
    clusters: float,
    rows: int,
    dropout: bool = False,
) -> Method:
    """Corrected for leverage where few clusters, reweighting or the outcome call for it."""
    reweighted = dropout or getattr(method, "density", NORMAL).two_part
    needed = (
        reweighted
        or (model.short_under_weights and method.estimates_weights)
        or has_few_clusters(clusters, rows)
    )
    return corrected(method) if needed and is_undecided(method, variance) else method


def cautions(analysis: Analysis) -> list[str]:
    study = analysis.study
    if study.sampling.cluster is None:
        return []
    allowed_for = analysis.variance == "linearized" and analysis.method.leverage_correction
    count = study.sampling.units(study.n)
    if count >= (_FEW_IF_CORRECTED if allowed_for else FEW_CLUSTERS):
        return []
    cure = " The default method and variance allow for as few as 15." * (count >= _FEW_IF_CORRECTED)
    return [few_clusters(count) + cure]
