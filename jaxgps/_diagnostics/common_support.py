"""Keeping to the rows that could have had every dose in a range."""

from typing import Any

import numpy as np

from jaxgps._data.margins import alone
from jaxgps._data.study import Study
from jaxgps._diagnostics.support import could_have_had, without_copies
from jaxgps._errors import InputError, number_between
from jaxgps._nuisance.working_models import WorkingModels
from jaxgps._numerics.weighted import quantile
from jaxgps._runtime.process import one_blas_thread

_CENTRAL = (0.05, 0.95)
_COVARIATES_NAMED = 3


def _range(study: Study, choice: Any) -> tuple[float, float]:
    if choice is True:
        low, high = quantile(study.dose, _CENTRAL, study.c)
        return low, high
    if np.shape(choice) != (2,):
        raise InputError(f"common_support must be True, or doses (low, high); got {choice!r}.")
    low, high = (number_between("common_support", dose) for dose in choice)
    if not study.dose.min() <= low < high <= study.dose.max():
        raise InputError(
            f"common_support must run from low to high within the observed {study.exposure!r}, "
            f"{study.dose.min():g} to {study.dose.max():g}; got {low:g} to {high:g}."
        )
    return low, high


def _who(study: Study, kept: np.ndarray) -> str:
    """How the rows kept differ most from all."""
    if kept.all():
        return ""
    c, covariates = study.c, study.covariates
    means = (covariates.undo((w @ study.rows.z)[None] / w.sum())[0, 1:] for w in (c * kept, c))
    theirs, everyone = means
    gaps = np.abs(theirs - everyone) / covariates.spreads
    return ". Their means, against everyone's: " + "; ".join(
        f"{covariates.names[j]} {theirs[j]:.3g} against {everyone[j]:.3g}"
        for j in np.argsort(-gaps)[:_COVARIATES_NAMED]
    )


@one_blas_thread()
def common_support(study: Study, choice: Any) -> tuple[np.ndarray, str]:
    """Marks on the rows to keep, and whom they describe."""
    if len(study.exposures) > 1:
        raise InputError(
            "common_support is for one exposure. Leave it out: doses that nobody is near get a "
            "warning, and subset= can narrow the population."
        )
    (low, high), (distinct, places) = _range(study, choice), without_copies(alone(study))
    models = WorkingModels(distinct)
    if not study.covariates.names or not models.learnable:
        raise InputError("common_support needs covariates, and enough rows to model. Leave it out.")
    kept = could_have_had(models, low, high)[places]
    doses = f"any {study.exposure} from {low:.4g} to {high:.4g}"
    if kept.sum() < max(20, 0.02 * study.n):
        raise InputError(
            f"Only {kept.sum():,} of {study.n:,} rows could plausibly have had {doses}. Name a "
            "narrower range, as in common_support=(low, high)."
        )
    share = study.c @ kept / study.n
    return kept, f"the {share:.0%} who could plausibly have had {doses}{_who(study, kept)}"
