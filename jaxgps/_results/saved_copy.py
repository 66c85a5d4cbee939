"""`Fit.save` and `load`: from a result to its `Saved` copy, and that to a file and back."""

import dataclasses
import itertools
from collections.abc import Hashable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, noting
from jaxgps._inference.curve import Curve
from jaxgps._io import archive, saved_1
from jaxgps._io.outputs import replaceable
from jaxgps._io.state import State, from_state, to_state
from jaxgps._outcomes.outcome import Target
from jaxgps._results.hypotheses import HYPOTHESES
from jaxgps._results.result import Result, all_curves, group_curves
from jaxgps._results.saved import Group, Saved, SavedCurves, SavedTests
from jaxgps._results.state import ROWLESS
from jaxgps._results.subgroups import SavedSubgroups, Subgroups
from jaxgps._results.tabulated import (
    Rowless,
    TableCurve,
    compressed,
    rowless_basis,
    without_rows,
)
from jaxgps._runtime.atomic import write_whole
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.process import one_blas_thread

Copy = TypeVar("Copy", Saved, SavedSubgroups)
_MOST_ROWS = 100_000  # for which round times are kept unasked, since each may take a refit
_OF_A_MARGIN = ("about", "sketch", "support", "gaps", "breakpoints", "region")


def _targets(result: Result, times: Any) -> list[Target]:
    parts = result.parts.values()
    usual = min((part.sketch.times for part in parts), key=lambda each: max(each, default=0))
    quick = result.nobs <= _MOST_ROWS and not result.about.variables
    asked = set.intersection(*(part.analyses[0].asked for part in parts))
    return result.about.outcome.to_save(times, usual if quick else (), asked)


def _tests(result: Result, targets: list[Target]) -> SavedTests:
    found: SavedTests = {}
    hypotheses = HYPOTHESES[: 2 + (result.by is not None or bool(result.about.variables))]
    for key in itertools.product(hypotheses, result.about.outcome.testable(targets)):
        try:
            found[key] = result.test(*key)
        except InputError as error:
            found[key] = str(error)
    return found


def _copied(result: Result, kind: type[Copy], **own: Tree) -> Copy:
    """The `own` fields, and the result's members of the other fields' names."""
    names = (each.name for each in dataclasses.fields(kind) if each.name not in own)
    return kind(**{name: getattr(result, name) for name in names}, **own)


def _saved_curves(
    result: Result, targets: list[Target]
) -> dict[Hashable, dict[Target, SavedCurves]]:
    """For each group."""

    def narrow(curve: Rowless) -> Curve:
        wide = isinstance(curve, TableCurve) and curve.mixing is None
        return compressed([curve])[0] if wide else curve

    bases = {k: rowless_basis([v.study for v in part.analyses]) for k, part in result.parts.items()}
    found: dict[Hashable, dict[Target, SavedCurves]] = {group: {} for group in bases}
    for target in targets:
        by_unit: dict[Hashable, list[Curve]] = {}
        if isinstance(result, Subgroups):
            each = [(result.by_unit(group, [target]) or [[]])[0] for group in bases]
            for imputation in zip(*each, strict=True):
                together = compressed(list(map(without_rows, imputation, bases.values())))
                for group, curve in zip(bases, together, strict=True):
                    by_unit.setdefault(group, []).append(curve)
        for group, part in result.parts.items():
            with noting(silent=True) as notes:
                own = [narrow(without_rows(v, bases[group])) for v in part.curves([target])[0]]
            found[group][target] = SavedCurves(own, list(notes), by_unit.get(group))
    return found


def _saved_group(part: Group, curves: dict[Target, SavedCurves]) -> Saved:
    numbers = None if part.draws is None else cast(pd.DataFrame, part.replicates).index.to_numpy()
    tests = _tests(part, list(curves))
    return _copied(
        part, Saved, saved_curves=curves, tests=tests, replicate_numbers=numbers, margins={}
    )


def _saved_margin(whole: Saved, part: Group, curves: dict[Target, SavedCurves]) -> Saved:
    """Only its curves are read, so the rest is the whole's."""
    own = {name: getattr(part, name) for name in _OF_A_MARGIN}
    empty: Tree = {"tests": {}, "margins": {}, "draws": None, "covariance": np.empty(0)}
    return dataclasses.replace(whole, saved_curves=curves, **own, **empty)


def _saved(result: Result, targets: list[Target]) -> Result:
    curves = _saved_curves(result, targets)
    parts = {group: _saved_group(part, curves[group]) for group, part in result.parts.items()}
    for name in result.about.exposures if result.about.variables else ():
        curves = _saved_curves(margin := result.margin((name,)), targets)
        for group, whole in parts.items():
            whole.margins[name] = _saved_margin(whole, margin.parts[group], curves[group])
    if not isinstance(result, Subgroups):
        return parts[None]
    return _copied(result, SavedSubgroups, parts=parts, linkings=(), tests=_tests(result, targets))


@one_blas_thread()
def save(result: Result, path: Any, times: Any, overwrite: Any) -> Path:
    path = replaceable(path, result.about.inputs, overwrite)
    with noting(silent=True):
        if not isinstance(result, Saved | SavedSubgroups):
            result = _saved(result, _targets(result, times))
        elif times is not None:
            # This refuses any that it lacks.
            all_curves(result, result.about.outcome.targets(times))
    return write_whole(path, archive.packed(to_state(result, ROWLESS)))


def from_saved_state(state: State) -> Result:
    return from_state(
        saved_1.upgraded(state) if state.get("format", 1) == 1 else state["result"], ROWLESS
    )


def read(path: Any) -> Result:
    state = archive.unpacked(path)
    try:
        result = from_saved_state(state)
        for part in result.parts.values():
            curves = group_curves(part, part.about.outcome.main)
            curves.first.means(np.array([[part.sketch.median]]))
        pd.DataFrame(result.covariance, result.terms, result.params), result.facts, result.remarks
    except Exception as error:
        raise archive.damaged(path) from error
    return result
