"""From the data and formulas of a call to its studies: one for each subgroup and imputation."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxgps._api.common_support import restricted
from jaxgps._api.options import STUDY_OPTIONS, check_family
from jaxgps._api.sources import frames_of
from jaxgps._data.prepare import Named, prepare
from jaxgps._data.study import Study
from jaxgps._errors import InputError, within
from jaxgps._inference.linking import Linking
from jaxgps._methods.options import OPTIONS
from jaxgps._outcomes.survival.follow_up import usual_horizon


@dataclass(frozen=True)
class Studies:
    each: dict[Any, dict[Any, Study]]  # by group, then imputation; a label is None if there is one
    source: str  # the column that numbered the imputations
    by: str | None
    linkings: tuple[Linking | None, ...]  # for each imputation

    @property
    def first(self) -> Study:
        return _first(_first(self.each))


def _first(mapping: dict[Any, Any]) -> Any:
    return next(iter(mapping.values()))


def _study(
    frame: Any, formulas: tuple[Any, Any], given: dict[str, Any], doses: Any, group: Any = None
) -> Study:
    extras = {option: given[option] for option in STUDY_OPTIONS if option in given}
    named = {
        name: Named(option.names, given[name])
        for name, option in OPTIONS.items()
        if option.names and name in given
    }
    family, missing = check_family(given), given.get("missing")
    study = functools.partial(
        prepare, frame, *formulas, family, missing, extras, named, basis_doses=doses, group=group
    )
    common_support = given.get("common_support", False)
    if common_support is False or ("by" in given and group is None):
        return study()
    return restricted(study(), common_support, study)


def _shared_doses(studies: list[Study], needed: bool) -> np.ndarray | None:
    """Coefficients can be pooled, or compared, only if all have the same knots and centres."""
    doses = [study.dose for study in studies]
    if studies[0].basis.spec is None:
        return None
    differ = any(not np.array_equal(each, doses[0]) for each in doses[1:])
    return np.concatenate(doses) if differ else doses[0] if needed else None


def _imputations(
    frames: dict[Any, Any], formulas: Any, given: dict[str, Any], doses: Any, group: Any
) -> dict[Any, Study]:
    def prepared(doses: Any) -> dict[Any, Study]:
        return {k: _study(v, formulas, given, doses, group) for k, v in frames.items()}

    found = prepared(doses)
    if doses is None and (doses := _shared_doses(list(found.values()), False)) is not None:
        found = prepared(doses)
    if len({study.curve.names for study in found.values()}) > 1:
        raise InputError(
            "The imputations' doses do not all support the same terms of the curve. Use fewer, as "
            f"in s({_first(found).exposure}, k=5)."
        )
    return found


def _linking(whole: Study, parts: list[Study]) -> Linking | None:
    if whole.sampling.cluster is None and "design_strata" not in whole.described:
        return None
    rows = tuple(np.flatnonzero(part.kept[whole.kept]) for part in parts)
    widest = max(len(whole.levels), 1) * max(len(part.curve.labels) for part in parts)
    return Linking(whole.sampling, whole.c, rows, widest)


def _subgroups(
    frames: dict[Any, Any], formulas: Any, given: dict[str, Any], wholes: dict[Any, Study]
) -> Any:
    first = _first(wholes)
    by = (
        given["by"]
        if isinstance(given["by"], str)
        else str(getattr(given["by"], "name", None) or "group")
    )
    labels = first.groups.categories.tolist()
    if any(whole.groups.categories.tolist() != labels for whole in wholes.values()):
        raise InputError(
            f"The imputations do not all have the same groups of {by!r}. Merge rare ones."
        )
    # A smooth curve places its knots among the group's own doses.
    doses = None if first.basis.linear_term else _shared_doses(list(wholes.values()), True)
    each = {}
    for label in labels:
        with within(by, label):
            each[label] = _imputations(frames, formulas, given, doses, label)
    linkings = [_linking(whole, [part[k] for part in each.values()]) for k, whole in wholes.items()]
    return each, by, tuple(linkings)


def studies_of(data: Any, outcome: Any, exposure: Any, given: dict[str, Any]) -> Studies:
    frames, source = frames_of(data, outcome, exposure, given)
    wholes = _imputations(frames, (outcome, exposure), given, None, None)
    each, by, linkings, first = {None: wholes}, None, (None,) * len(wholes), _first(wholes)
    if "by" in given:
        each, by, linkings = _subgroups(frames, (outcome, exposure), given, wholes)
    if len({study.levels for studies in each.values() for study in studies.values()}) > 1:
        raise InputError(
            f"Not every subgroup or imputation has every category of {first.outcome!r}. Merge a "
            "rare one with another."
        )
    horizon = None
    if first.follow_up is not None:
        firsts = [_first(studies).follow_up for studies in each.values()]
        horizon = min(usual_horizon(one.time, one.event) for one in firsts)
    each = {
        group: {k: replace(v, horizon=horizon, kept=None) for k, v in studies.items()}
        for group, studies in each.items()
    }
    return Studies(each, source, by, linkings)
