"""When a variance is corrected for leverage, and when clusters are too few even so."""

from jaxgps._data.sampling import FEW_CLUSTERS, few_clusters
from jaxgps._methods.method import Analysis, Method
from jaxgps._nuisance.densities import NORMAL

_MANY = 500  # from here on their leverage hardly matters
_FEW_IF_CORRECTED = 15


def corrected_if_needed(
    method: Method, variance: str, clusters: float, rows: int, dropout: bool = False
) -> Method:
    """Corrected for leverage where few clusters, or a stage that reweights, call for it."""
    reweighted = dropout or getattr(method, "density", NORMAL).two_part
    needed = (reweighted or clusters < min(rows, _MANY)) and variance == "linearized"
    return method.corrected() if needed else method


def cautions(analysis: Analysis) -> list[str]:
    study = analysis.study
    if study.sampling.cluster is None:
        return []
    corrected = analysis.variance == "linearized" and analysis.method.allows_for_leverage
    count = study.sampling.units(study.n)
    if count >= (_FEW_IF_CORRECTED if corrected else FEW_CLUSTERS):
        return []
    cure = " The default method and variance allow for as few as 15." * (count >= _FEW_IF_CORRECTED)
    return [few_clusters(count) + cure]
