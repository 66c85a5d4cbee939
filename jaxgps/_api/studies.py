"""From the data and formulas of a call to its studies: one for each subgroup and imputation."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxgps._api.options import STUDY_OPTIONS
from jaxgps._api.sources import frames_of
from jaxgps._data.allowed import LONE_CLUSTERS
from jaxgps._data.formulas import split_offsets
from jaxgps._data.joint_basis import JointBasis
from jaxgps._data.margins import for_overlap
from jaxgps._data.prepare import Abilities, Named, Prepared, prepare
from jaxgps._data.study import Study
from jaxgps._diagnostics.common_support import common_support
from jaxgps._diagnostics.lone_units import refuse_lone_clusters
from jaxgps._errors import InputError, within
from jaxgps._inference.linking import Linking
from jaxgps._methods.options import OPTIONS
from jaxgps._nuisance.level_doses import with_level_doses
from jaxgps._outcomes.registry import outcome_of

Value = TypeVar("Value")
Knots = np.ndarray | JointBasis | None  # doses that place them, or a basis that has them
Imputed = dict[Hashable, Prepared]  # by the imputation's label, which is None if there is one


@dataclass(frozen=True)
class Studies:
    each: dict[Hashable, dict[Hashable, Study]]  # by group, and then as `Imputed`
    source: str  # the column that numbered the imputations
    by: str | None
    linkings: tuple[Linking | None, ...]  # for each imputation

    @property
    def first(self) -> Study:
        return _first(_first(self.each))

    @property
    def dropped(self) -> dict[str, int]:
        """How many rows the first imputation loses, by reason, over all groups."""
        unplaced = self.first.described.get("without a group", "0").replace(",", "")
        counts = [Counter(_first(each).dropped) for each in self.each.values()]
        return dict(sum(counts, Counter()) + Counter({f"lacking {self.by}": int(unplaced)}))


def _first(mapping: Mapping[Hashable, Value]) -> Value:
    return next(iter(mapping.values()))


def _shared_doses(imputed: Imputed, needed: bool) -> Knots:
    """Coefficients can be pooled, or compared, only if all have the same knots and centres."""
    doses = [each.study.dose for each in imputed.values()]
    if (joint := _first(imputed).study.joint) is not None:
        return joint if needed or len(imputed) > 1 else None
    if _first(imputed).study.basis.spec is None:
        return None
    differ = any(not np.array_equal(np.sort(each), np.sort(doses[0])) for each in doses[1:])
    return np.concatenate(doses) if differ else doses[0] if needed else None


def _linking(whole: Prepared, parts: list[Prepared]) -> Linking | None:
    study = whole.study
    if (
        study.sampling.cluster is None
        and not {"design_strata", "replicate_weights"} & study.described.keys()
    ):
        return None
    each = 1 if whole.stand_ins is None else whole.stand_ins
    rows = tuple(np.flatnonzero(np.repeat(part.kept[whole.kept], each)) for part in parts)
    # The flexible method may take one predictor more than the outcome's own model has.
    widest = (study.model.predictors + 1) * max(len(part.study.curve.labels) for part in parts)
    return Linking(study.sampling, study.c, rows, widest)


class _Call(NamedTuple):
    frames: dict[Hashable, Any]  # by imputation
    outcome: Any
    exposure: Any
    given: dict[str, Any]  # the options
    abilities: Abilities  # of the methods to be fitted

    def _prepared(self, frame: Any, doses: Knots, group: Hashable) -> Prepared:
        given = self.given
        extras = {option: given[option] for option in STUDY_OPTIONS if option in given}
        named = {
            name: Named(option.names, given[name])
            for name, option in OPTIONS.items()
            if option.names and name in given
        }
        arguments = frame, self.outcome, self.exposure, outcome_of(given), given.get("missing")
        found = prepare(*arguments, extras, named, None, doses, group, self.abilities)
        choice = given.get("common_support", False)
        if choice is False or ("by" in given and group is None):
            return found
        supported, population = common_support(for_overlap(with_level_doses(found.study)), choice)
        found = prepare(*arguments, extras, named, supported, doses, group, self.abilities)
        described = found.study.described | {"population": population}
        return found._replace(study=replace(found.study, described=described))

    def imputed(self, doses: Knots = None, group: Hashable = None) -> Imputed:
        """`doses` place the curve's knots, if the rows' own should not."""
        found = {label: self._prepared(frame, doses, group) for label, frame in self.frames.items()}
        if doses is None and (doses := _shared_doses(found, False)) is not None:
            return self.imputed(doses, group)
        if len({each.study.curve.names for each in found.values()}) > 1:
            raise InputError(
                "The imputations' doses do not all support the same terms of the curve. Use fewer, "
                f"as in s({_first(found).study.exposure}, k=5)."
            )
        return found

    def subgroups(self, wholes: Imputed, by: str) -> dict[Hashable, Imputed]:
        first, found = _first(wholes), {}
        if any(whole.groups != first.groups for whole in wholes.values()):
            raise InputError(
                f"The imputations do not all have the same groups of {by!r}. Merge rare ones."
            )
        # A smooth curve places its knots among the group's own doses.
        doses = None if first.study.basis.smooth else _shared_doses(wholes, True)
        for label in first.groups:
            with within(by, label):
                found[label] = self.imputed(doses, label)
        return found


def _with_offset(outcome: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The options, with the sum of the outcome formula's offset() terms as one of them."""
    if not (offsets := split_offsets(outcome)[1] if isinstance(outcome, str) else []):
        return given
    if "offset" in given:
        raise InputError(
            "The outcome formula has an offset(), and offset= gives another. Leave offset= out: "
            "several in the formula add up, as in 'count ~ t + offset(log(years)) + offset(base)'."
        )
    total = " + ".join(f"({each})" for each in offsets) if len(offsets) > 1 else offsets[0]
    return given | {"offset": total}


def studies_of(
    data: Any, outcome: Any, exposure: Any, given: dict[str, Any], abilities: Abilities
) -> Studies:
    """Read the studies of a call, for methods that have these abilities."""
    given = _with_offset(outcome, given)
    frames, source, labels, inputs = frames_of(data, outcome, exposure, given)
    if "learners" in given:  # which would multiply the dose by summaries that must stay lines
        abilities = abilities._replace(smooths=False)
    call = _Call(frames, outcome, exposure, given, abilities)
    wholes, by = call.imputed(), given.get("by")
    groups: dict[Hashable, Imputed] = {None: wholes}
    linkings: list[Linking | None] = [None] * len(wholes)
    if by is not None:
        by = by if isinstance(by, str) else str(getattr(by, "name", None) or "group")
        groups = call.subgroups(wholes, by)
        linkings = [_linking(whole, [v[k] for v in groups.values()]) for k, whole in wholes.items()]
    for group, imputed in groups.items() if LONE_CLUSTERS not in given.get("allow", ()) else ():
        with within(by, group):
            for prepared in imputed.values():
                refuse_lone_clusters(prepared.study)
    grid = [[each.study for each in imputed.values()] for imputed in groups.values()]
    common = grid[0][0].outcome.common_to(grid)
    shared: dict[str, Any] = {"outcome": common, "variable_labels": labels, "inputs": inputs}
    each: dict[Hashable, dict[Hashable, Study]] = {}
    for group, imputed in groups.items():
        with within(by, group):
            each[group] = {
                label: with_level_doses(replace(one.study, **shared))
                for label, one in imputed.items()
            }
    return Studies(each, source, by, tuple(linkings))
