"""From the data and formulas of a call to its studies: one, or one for each imputation."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgps._api.common_support import restricted
from jaxgps._api.options import STUDY_OPTIONS, check_family
from jaxgps._api.sources import frames_of
from jaxgps._errors import InputError
from jaxgps._frames.prepare import Named, prepare
from jaxgps._frames.study import Study
from jaxgps._methods.options import OPTIONS


@dataclass(frozen=True)
class Studies:
    each: dict[Any, Study]  # by imputation; a single study's label is None
    source: str

    @property
    def first(self) -> Study:
        return next(iter(self.each.values()))


def _study(frame: Any, formulas: tuple[Any, Any], given: dict[str, Any], doses: Any) -> Study:
    extras = {option: given[option] for option in STUDY_OPTIONS if option in given}
    named = {
        name: Named(option.names, given[name])
        for name, option in OPTIONS.items()
        if option.names and name in given
    }
    family, missing = check_family(given), given.get("missing")
    study = functools.partial(
        prepare, frame, *formulas, family, missing, extras, named, basis_doses=doses
    )
    if (common_support := given.get("common_support", False)) is False:
        return study()
    return restricted(study(), family, common_support, study)


def studies_of(data: Any, outcome: Any, exposure: Any, given: dict[str, Any]) -> Studies:
    frames, source = frames_of(data, outcome, exposure, given)

    def prepared(doses: np.ndarray | None) -> Studies:
        each = {
            label: _study(frame, (outcome, exposure), given, doses)
            for label, frame in frames.items()
        }
        return Studies(each, source)

    found = prepared(None)
    doses = [study.dose for study in found.each.values()]
    # Coefficients can be pooled only if every imputation has the same knots and centres.
    if found.first.basis.spec is not None and any(
        not np.array_equal(v, doses[0]) for v in doses[1:]
    ):
        found = prepared(np.concatenate(doses))
    if len({study.curve.names for study in found.each.values()}) > 1:
        raise InputError(
            "The imputations' doses do not all support the same terms of the curve. Use fewer, as "
            f"in s({found.first.exposure}, k=5)."
        )
    return found
