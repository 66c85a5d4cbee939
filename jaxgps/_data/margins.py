"""From a study of several variables to one of fewer, while the others keep their own values."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from jaxgps._data.curve_basis import CurveBasis, dose_basis
from jaxgps._data.dialect import as_term
from jaxgps._data.formulas import parse_terms
from jaxgps._data.joint_basis import JointBasis
from jaxgps._data.study import Study
from jaxgps._errors import InputError, listing
from jaxgps._numerics.points import as_points
from jaxgps._numerics.whitening import whiten
from jaxgps._runtime.memory import aligned_copy


def with_basis(study: Study, basis: CurveBasis | JointBasis, doses: np.ndarray) -> Study:
    """With these terms of these doses or points. Redundant columns are left out."""
    x, curve, redundant = whiten(dict(zip(basis.names, basis.at(doses).T, strict=True)), study.n)
    if isinstance(basis, JointBasis):
        basis, points = basis.keeping(name not in redundant for name in basis.names), doses
    else:
        basis, points = replace(basis, names=curve.names), None
    rows = study.rows._replace(
        x=x, t=aligned_copy(doses if points is None else doses[basis.exposure])
    )
    return replace(study, rows=rows, curve=curve, basis=basis, points=points, local=None)


def with_covariates(
    study: Study, added: dict[str, np.ndarray], removed: Collection[str] = ()
) -> Study:
    """Return the study with other covariates. Any that are redundant are left out."""
    raw = study.covariates.undo(study.rows.z)[:, 1:].T
    named = zip(study.covariates.names, raw, strict=True)
    kept = {name: values for name, values in named if name not in removed}
    z, covariates, _ = whiten(kept | added, study.n)
    return replace(study, rows=study.rows._replace(z=z), covariates=covariates)


def for_overlap(study: Study) -> Study:
    """Return the study as it should be read to judge which doses a row could have had.

    A level's effect on the dose includes the row's own, and in a small level nearly gives it away.
    What the level's other rows say of the dose takes its place.
    """
    if (categories := study.many_levels) is None:
        return study
    usual_doses = {
        f"{categories.label}[usual {exposure}, as a normal score]": values
        for exposure, values in categories.usual_doses.items()
    }
    return replace(with_covariates(study, usual_doses, categories.effects), many_levels=None)


def _adjusted_for_the_rest(study: Study, kept: Collection[str]) -> Study:
    """The exposures that are not kept become covariates."""
    if not (others := [name for name in study.exposures if name not in kept]):
        return study
    adjusted = with_covariates(study, {name: study.doses[name] for name in others})
    return replace(adjusted, variables=(*study.variables, *others))


def alone(study: Study, name: str | None = None, adjusted: bool = False) -> Study:
    """A line in one exposure, by default the first; if `adjusted`, given the other exposures."""
    if study.joint is None:
        return study
    name = name or study.exposure
    given = _adjusted_for_the_rest(study, [name]) if adjusted else study
    return with_basis(given, CurveBasis(name, (name,), None), study.values_of(name))


def margin(study: Study, kept: Collection[str]) -> Study:
    """With the formula's terms in these exposures, adjusted for the others."""
    joint = study.joint
    assert joint is not None
    texts = dict.fromkeys(part.text for part in joint.parts if part.variable in kept)
    described = study.described | {"outcome": study.formula_with_terms(" + ".join(texts))}
    given = replace(_adjusted_for_the_rest(study, kept), described=described)
    if len(kept) == 1:
        (name,) = kept
        dose = study.values_of(name)
        basis = dose_basis(parse_terms(" + ".join(texts), "outcome"), name, dose)[1]
        return with_basis(given, basis, dose)
    fewer = joint.within(kept)
    if absent := [v for v in kept if not any(v in fewer.reads(each) for each in fewer.columns)]:
        raise InputError(
            f"The outcome formula has {listing(absent)} only beside an exposure that is left out. "
            f"Give a value for every exposure, or add the term {as_term(absent[0])}."
        )
    return with_basis(given, fewer, as_points({v: study.doses[v] for v in fewer.exposures}))


def modifier_design(study: Study) -> np.ndarray:
    """Rows × white columns that span the formula's functions of any modifier, with an intercept."""
    joint = study.joint
    parts = [part for part in joint.parts if part.variable == joint.modifier] if joint else []
    columns = [v for part in parts for v in part.at(study.values_of(part.variable))]
    return white_span(columns, study.n)


def white_span(columns: Iterable[np.ndarray], n: int) -> np.ndarray:
    """Rows × (an intercept, and what each column adds to those before it)."""
    return whiten({str(j): each for j, each in enumerate(columns)}, n)[0]
