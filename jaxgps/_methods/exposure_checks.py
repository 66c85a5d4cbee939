"""Refusing an exposure that a method cannot use, before anything is compiled."""

from jaxgps._data.margins import alone
from jaxgps._data.study import Study
from jaxgps._errors import EstimationError, InputError, listing
from jaxgps._methods import zeros
from jaxgps._methods.failures import dominant_covariates
from jaxgps._methods.method import Method
from jaxgps._methods.options import OPTIONS
from jaxgps._nuisance.densities import ExposureModel
from jaxgps._nuisance.sequential import is_sequential


def check_exposure(study: Study, method: Method, density: ExposureModel) -> None:
    if study.joint and not method.takes_joint_curves:
        raise InputError(
            f"method={method.name!r} rests on the score of one dose, so it has no curve in several "
            "variables. Use method='flexible', 'balanced', 'weighted' or 'doubly_robust'."
        )
    if study.basis.smooth and not method.smooths:
        raise InputError(
            f"s() is a penalized curve, which method={method.name!r} cannot fit. Leave method out, "
            f"or write a spline, such as cr({study.exposure}, df=3), of fixed size: "
            f"'{study.formula_with('cr({0}, df=3)')}'."
        )
    if len(study.exposures) > 1 and not is_sequential(density):
        raise InputError(
            f"The {density.name} density is for one exposure. Use density='normal' or "
            "'lognormal', or method='flexible', which needs none."
        )
    for name in study.exposures:
        _check_one(alone(study, name, adjusted=True), method, density, bool(study.covariates.names))


def _check_one(study: Study, method: Method, density: ExposureModel, adjusted: bool) -> None:
    if density.two_part:
        zeros.require_both_parts(study)
    low, high = density.support
    if outside := int(((study.dose <= low) | (study.dose >= high)).sum()):
        raise InputError(
            f"The {density.name} density needs {study.exposure!r} strictly between {low:g} "
            f"and {high:g}, but {outside:,} rows are outside its support. Drop those rows, or "
            "choose another density."
            + " For doses of zero, use density='two_part'."
            * bool(study.dose.min() == 0)
        )
    known = any(OPTIONS[name].replaces for name in method.option_names() if name in study.given)
    if method.adjusts and not known and not (adjusted and study.covariates.names):
        raise InputError(
            f"The exposure formula has no covariate that varies, so {method.name!r} has nothing "
            f"to adjust for. Add confounders, as in '{study.exposure} ~ age', or use "
            "method='naive'."
        )
    # The white columns are orthonormal, so these are the regression's coefficients.
    centred = study.dose - study.dose.mean()
    slopes = centred @ study.rows.z / study.n
    variance = centred @ centred / study.n
    if variance - slopes @ slopes < 1e-9 * variance:
        raise EstimationError(
            f"The covariates determine the exposure {study.exposure!r} exactly, above all "
            f"{listing(dominant_covariates(study, slopes[1:, None]))}. Its effect cannot be told "
            "from theirs: remove what it was computed from."
        )
