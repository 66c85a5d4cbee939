"""What to say about a heap of rows with no dose."""

import numpy as np

from jaxgps._data.study import Study
from jaxgps._errors import InputError
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.options import OPTIONS


def require_both_parts(study: Study) -> None:
    dose, name = study.dose, study.exposure
    if dose.min() != 0:
        raise InputError(
            f"density='two_part' needs {name!r} to be zero in some rows and positive in the rest, "
            f"but its least value is {dose.min():g}. Choose another density."
        )
    if np.ptp(dose[dose > 0]) == 0 or (dose > 0).sum() <= study.rows.z.shape[1] + 1:
        raise InputError(
            f"Too few rows with different positive values of {name!r} to model how much. Use fewer "
            "covariates, or method='balanced'."
        )


def _heap(study: Study) -> str:
    share = np.average(study.dose == 0, weights=study.c)
    return f"{study.exposure!r} is zero in {share:.0%} of the rows"


def _wants_two_parts(analysis: Analysis) -> bool:
    names, study = analysis.method.option_names(), analysis.study
    supplied = any(OPTIONS[name].replaces for name in names if name in study.described)
    modelled = "density" in names and not supplied
    modelled = modelled and len(study.exposures) == 1
    return modelled and not analysis.estimator.density.two_part and study.heap_at_zero


def _suggestion(study: Study) -> str:
    return (
        f"{_heap(study)}, which a single density cannot describe. Use density='two_part', which "
        f"models any dose and then how much, or write '{study.formula_with_smooth}'."
    )


def _is_harmless(analysis: Analysis) -> bool:
    """For a line, strata need only the mean of the dose."""
    return analysis.adjustment.strata is not None and len(analysis.study.curve.names) == 1


def cautions(analysis: Analysis) -> list[str]:
    harmful = _wants_two_parts(analysis) and not _is_harmless(analysis)
    return [_suggestion(analysis.study)] if harmful else []


def remarks(analysis: Analysis) -> list[str]:
    study = analysis.study
    if _wants_two_parts(analysis):
        return [_suggestion(study)] if _is_harmless(analysis) else []
    if study.joint or not study.heap_at_zero or study.jumps_at_zero:
        return []
    smooth = study.basis.smooth
    formula = study.formula_with_smooth if smooth else study.formula_with("I({0} > 0) + {0}")
    return [
        f"{_heap(study)}. To let no dose differ from the smallest doses, add a term as in "
        f"'{formula}'."
    ]
