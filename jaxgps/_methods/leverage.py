"""When a variance is corrected for leverage, and when clusters are too few even so."""

from dataclasses import replace

from jaxgps._data.sampling import FEW_CLUSTERS, few_clusters
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.method import Method
from jaxgps._nuisance.densities import NORMAL

_MANY = 500  # clusters, from which their leverage hardly matters
_FEW_IF_CORRECTED = 15  # clusters; docs/evidence/studies.md has the coverage with so many


def corrected_if_needed(
    method: Method, variance: str, clusters: float, rows: int, dropout: bool = False
) -> Method:
    """Corrected for leverage where few clusters, or a stage that reweights, call for it."""
    reweighted = dropout or getattr(method, "density", NORMAL).two_part
    needed = (reweighted or clusters < min(rows, _MANY)) and variance == "linearized"
    undecided = needed and method.leverage_correction is None
    return replace(method, **{"leverage_correction": True}) if undecided else method


def cautions(analysis: Analysis) -> list[str]:
    study = analysis.study
    if study.sampling.cluster is None:
        return []
    corrected = analysis.variance == "linearized" and analysis.method.leverage_correction
    count = study.sampling.units(study.n)
    if count >= (_FEW_IF_CORRECTED if corrected else FEW_CLUSTERS):
        return []
    cure = " The default method and variance allow for as few as 15." * (count >= _FEW_IF_CORRECTED)
    return [few_clusters(count) + cure]
