"""A user's data and formulas, checked and turned into whitened arrays."""

from __future__ import annotations

import dataclasses
import functools
import gc
import itertools
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxgps._data.allowed import CODES, SPLIT_ROWS
from jaxgps._data.counts import people_in, shared_out, stand_ins
from jaxgps._data.covariates import not_in_design
from jaxgps._data.curve_basis import CurveBasis, dose_basis, explain_redundant
from jaxgps._data.description import description
from jaxgps._data.design import Design, evaluate
from jaxgps._data.formulas import Terms, Trials
from jaxgps._data.groups import groups_of, require_apart
from jaxgps._data.joint_basis import JointBasis
from jaxgps._data.joint_terms import joint_basis, points_of, require_distinct
from jaxgps._data.many_levels import set_apart
from jaxgps._data.missing_codes import refuse_codes
from jaxgps._data.outcome import lacking, read_offset, read_outcome
from jaxgps._data.replicates import read_replicates, replicate_columns
from jaxgps._data.roles import read_formulas
from jaxgps._data.rows import Rows
from jaxgps._data.sampling import cluster_columns, non_negative, read_design
from jaxgps._data.source import Source
from jaxgps._data.study import Study
from jaxgps._data.subset import in_subset
from jaxgps._data.table import Table, as_numbers, is_missing
from jaxgps._data.usable_rows import needed_columns, only, usable_rows
from jaxgps._errors import InputError, listing, warn
from jaxgps._inference.sampling import Sampling
from jaxgps._numerics.whitening import Whitening, whiten
from jaxgps._runtime.memory import aligned_copy
from jaxgps._runtime.process import one_blas_thread

if TYPE_CHECKING:
    from jaxgps._outcomes.outcome import Outcome

# The options whose value may not change between a person's rows, and what a message calls it.
_OF_A_PERSON = {
    "sample_weights": "sampling weight",
    "frequency_weights": "count",
    "weights": "weight",
}
_READ_APART = (
    "allow",
    "cluster",
    "design_strata",
    "single_cluster",
    "subset",
    "replicate_weights",
    "replicate_scale",
)


class Named(NamedTuple):
    """What one of a method's options names in the data."""

    kind: Literal["weights", "score", "terms"]
    value: Any


class Abilities(NamedTuple):
    """What the methods to be fitted can do, as far as that decides how the data are read."""

    # Whether all can set apart a category with many levels. With None, the formula chooses them.
    smooths: bool | None = False
    adjusts: bool = True  # whether any adjusts for the covariates


class Prepared(NamedTuple):
    study: Study
    kept: np.ndarray  # marks the data's rows that it holds
    groups: list[Hashable]  # the labels of `by`, in a study of all groups
    stand_ins: np.ndarray | None = None  # how many of its rows each of those has, if not one


@one_blas_thread()
def prepare(
    data: Any,
    outcome: Any,
    exposure: Any,
    kind: Outcome,
    missing: Any,
    extras: dict[str, Any],
    named: dict[str, Named],
    supported: np.ndarray | None,
    basis_doses: np.ndarray | JointBasis | None,
    group: Hashable,
    abilities: Abilities,
) -> Prepared:
    """`extras` holds the options about the data, such as cluster, that were given.

    `supported` says which of the usable rows to keep for common support. `basis_doses` place the
    curve's knots and centres, if the rows' own should not; a curve in several variables is given
    whole. `group` is the label of one subgroup.
    """
    # JAX lets go of arrays that it borrowed only at the next collection. Without one, a discarded
    # fit's rows would stay in memory while these are built.
    gc.collect(0)
    table = Table(data)
    extras = extras | {option: value for option, (_, value) in named.items()}
    terms = {option: value for option, (names, value) in named.items() if names == "terms"}
    terms |= {"dropout": extras["dropout"]} if "dropout" in extras else {}
    clusters = cluster_columns(table, extras.get("cluster"))
    strata = cluster_columns(table, extras.get("design_strata"), "design_strata")
    replicates = replicate_columns(table, extras.get("replicate_weights"))
    taken = [getattr(v, "name", v) for k, v in extras.items() if k not in terms]
    taken = [name for name in taken if isinstance(name, str)] + [
        each.name for each in clusters + strata + replicates
    ]
    sides = read_formulas(table, outcome, exposure, extras.get("offset"), terms, taken)
    name = sides["exposure"].variables[0]
    require_apart(extras.get("by"), sides, len(table.index))
    used = dict.fromkeys(variable for side in sides.values() for variable in side.variables)
    columns = {variable: table.column(variable) for variable in used}
    kind, converted = kind.converted(sides["outcome"], columns)
    columns |= converted
    given: dict[str, pd.Series] = {
        option: table.column_or_values(option, extras[option])
        for option in extras
        if option not in (*sides, *_READ_APART)
    }

    inside = np.ones(len(table.index), bool)
    if "subset" in extras:
        inside = in_subset(table, extras["subset"])
    source = Source(table.index, inside, columns, given, clusters, strata, replicates)
    if "id" in given:
        sides["outcome"], source = _one_row_each(kind, sides, source)
    if isinstance(sides["outcome"], Trials):
        sides["outcome"], source = source.by_result(sides["outcome"])
    if group is None:
        eligible = {v: only(source.columns[v], source.inside) for v in sides["outcome"].variables}
        kind.check_gaps(sides["outcome"], eligible, missing == "drop")

    used_rows = _rows_in_use(sides, source, missing, supported, group)
    chosen = source if used_rows.places is None else source.take(used_rows.places)
    index, _, columns, given, *_ = chosen
    dropped = used_rows.dropped
    n = len(index)
    _require_rows(n, 3, dropped)

    # The study of all groups has been checked before any one group's.
    allowed = extras.get("allow", ()) if group is None else (CODES, SPLIT_ROWS)
    if CODES not in allowed:
        refuse_codes(sides, columns)
    dose = as_numbers(columns[name])
    if np.ptp(dose) <= 1e-14 * abs(dose[0]):
        raise InputError(f"The exposure {name!r} is constant, so it has no dose-response curve.")
    kind, y, followed = read_outcome(sides["outcome"], columns, kind, "dropout" in sides)
    y = y if used_rows.counts is None else kind.counted(y, used_rows.counts)
    shift = float(y.mean()) if kind.model.linear else 0.0

    curve_design, basis, points = _curve(sides, columns, dose, basis_doses)
    confounders, many_levels = sides["covariates"], None
    if abilities.smooths or (abilities.smooths is None and (basis.smooth or points is not None)):
        confounders, many_levels = set_apart(confounders, columns, basis.modifier)
    covariate_design = evaluate(confounders, columns)
    _require_rows(n, max(len(curve_design.columns), len(covariate_design.columns)) + 2, dropped)
    x, curve, redundant = whiten(curve_design.columns, n)
    basis = _without_redundant(basis, redundant, dose)
    whitened = functools.partial(_whiten_covariates, n=n, quiet=group is not None)
    z, covariates = whitened(covariate_design)
    own = {
        option: whitened(evaluate(sides[option], columns))[0]
        if names == "terms"
        else aligned_copy(
            non_negative(given[option]) if names == "weights" else _score(given[option])
        )
        for option, (names, _) in named.items()
    }
    # Copies, since a column may be a view of the user's frame.
    rows = Rows(aligned_copy(dose), z, x, jax.tree.map(aligned_copy, y - shift if shift else y))
    if followed is not None:
        f = whitened(evaluate(sides["dropout"], columns))[0]
        rows = rows._replace(followed=followed, f=f)
    everyones_offset = False
    if "offset" in extras:
        offset, everyones_offset = read_offset(
            sides.get("offset"), columns, given.get("offset"), followed
        )
        rows = rows._replace(offset=offset)
    sampling, c, df = _design(source, chosen, used_rows, extras)
    study = Study(
        rows,
        c,
        sampling,
        kind,
        index,
        covariates,
        curve,
        basis,
        given=own,
        baselines=covariate_design.baselines,
        outcome_shift=shift,
        described=description(outcome, exposure, sides, extras, used_rows.unplaced),
        dropped=dropped,
        df=df,
        variables=tuple(sides["covariates"].variables),
        points=points,
        first_stand_ins=used_rows.first,
        missing=used_rows.gaps,
        everyones_offset=everyones_offset,
        untransformed=not_in_design(confounders.variables, covariate_design.columns, columns),
        many_levels=many_levels,
    )
    kind = kind.screened(sides["outcome"], columns, study, SPLIT_ROWS in allowed, abilities.adjusts)
    study = dataclasses.replace(study, outcome=kind)
    by = given.get("by") if group is None else None
    groups = [] if by is None else groups_of(by).categories.tolist()
    return Prepared(study, used_rows.kept, groups, used_rows.parts)


def _one_row_each(kind: Outcome, sides: dict[str, Terms], source: Source) -> tuple[Terms, Source]:
    (name, *others), columns, given = sides["exposure"].variables, source.columns, source.given
    fixed = {"dose": columns[name]} | {f"dose of {v}": columns[v] for v in others}
    fixed |= {role: given[option] for option, role in _OF_A_PERSON.items() if option in given}
    first, side, columns = kind.one_row_each(sides["outcome"], columns, given["id"], fixed)
    return side, source._replace(columns=columns).take(first)


class _InUse(NamedTuple):
    kept: np.ndarray  # marks the source's rows
    dropped: dict[str, int]  # how many people are left out, by reason
    gaps: dict[str, int]  # and how many lack each column
    unplaced: int  # or a subgroup
    # With frequency weights: how many stand-ins each row that is kept has; and for each of those
    # its count, unless all are one, and whether it is the row's first.
    parts: np.ndarray | None = None
    counts: np.ndarray | None = None
    first: np.ndarray | None = None

    @property
    def places(self) -> np.ndarray | None:
        """Takes the source's rows to the study's. None if they are the same."""
        if self.parts is not None:
            return np.repeat(np.flatnonzero(self.kept), self.parts)
        return None if self.kept.all() else self.kept


def _rows_in_use(
    sides: dict[str, Terms],
    source: Source,
    missing: Any,
    supported: np.ndarray | None,
    group: Hashable,
) -> _InUse:
    _, inside, columns, given, *design = source
    needed = [*_required(sides, columns, given), *itertools.chain(*design)]
    member = np.ones_like(inside) if group is None else given["by"].isin([group]).to_numpy()
    counts, by = source.counts, given.get("by")
    kept, dropped, gaps = usable_rows(needed, given, missing, inside, member, counts)
    unplaced = 0 if by is None else people_in(is_missing(by) & inside, counts)
    parts = None
    if counts is not None:
        parts = stand_ins(counts[kept], None if by is None else only(by, kept))
    if supported is not None and not supported.all():
        if parts is not None:
            supported = supported[np.cumsum(parts) - parts]
            parts = parts[supported]
        lost = people_in(~supported, None if counts is None else counts[kept])
        kept[kept], dropped["lack of common support"] = supported, lost
    if counts is None or parts is None:
        return _InUse(kept, dropped, gaps, unplaced)
    each, first = shared_out(counts[kept], parts)
    return _InUse(kept, dropped, gaps, unplaced, parts, each if (each > 1).any() else None, first)


def _design(
    source: Source, chosen: Source, used: _InUse, extras: dict[str, Any]
) -> tuple[Sampling[np.ndarray], np.ndarray, float]:
    """The chosen rows' sampling design, case weights and degrees of freedom."""
    weights = chosen.given.get("sample_weights")
    c = np.ones(len(chosen.index)) if weights is None else non_negative(weights)
    if chosen.replicates:
        sampling, df = read_replicates(chosen.replicates, c, extras.get("replicate_scale"))
    else:
        how = weights is not None, "subset" in extras, extras.get("single_cluster", "raise")
        sampling, df = read_design(source.clusters, source.strata, used.kept, *how, source.counts)
        if (parts := used.parts) is not None:
            sampling = jax.tree.map(lambda values: np.repeat(values, parts), sampling)
    if used.counts is not None:
        sampling, c = dataclasses.replace(sampling, counts=used.counts), c * used.counts
    return sampling, c / c.mean(), df


def _curve(
    sides: dict[str, Terms],
    columns: dict[str, pd.Series],
    dose: np.ndarray,
    given: np.ndarray | JointBasis | None,
) -> tuple[Design, CurveBasis | JointBasis, np.ndarray | None]:
    """The rows' terms, their basis, and if that has several variables the rows' points."""
    terms, exposures = sides["curve"], sides["exposure"].variables
    basis: CurveBasis | JointBasis
    if len({*terms.variables, *exposures}) > 1:
        basis = given if isinstance(given, JointBasis) else joint_basis(terms, exposures, columns)
        require_distinct(points := points_of(basis.variables, columns), exposures)
        return Design(dict(zip(basis.names, basis.at(points).T, strict=True))), basis, points
    assert not isinstance(given, JointBasis)
    design, basis = dose_basis(terms, exposures[0], dose if given is None else given)
    if given is not None:
        design = Design(dict(zip(basis.names, basis.at(dose).T, strict=True)))
    return design, basis, None


def _without_redundant(
    basis: CurveBasis | JointBasis, redundant: list[str], dose: np.ndarray
) -> CurveBasis | JointBasis:
    """A penalized spline may lose columns, as with few distinct doses. No other term may."""
    kept, needed = (
        [v not in redundant for v in basis.names],
        set(redundant) - {*basis.penalized_terms},
    )
    if isinstance(basis, CurveBasis):
        if needed:
            raise InputError(explain_redundant(basis, redundant, dose))
        return dataclasses.replace(basis, names=tuple(itertools.compress(basis.names, kept)))
    if needed:
        raise InputError(
            f"In the outcome formula, {listing(sorted(needed))} adds nothing to the other terms in "
            "the rows used. Drop it, or merge a category whose rows all have one dose."
        )
    return basis.keeping(kept)


def _require_rows(n: int, least: int, dropped: dict[str, int]) -> None:
    if n < least:
        lost = "".join(f" ({count:,} dropped for {reason})" for reason, count in dropped.items())
        raise InputError(
            f"Too few rows: {n:,}{lost}, where these formulas need at least {least:,}. "
            "Use more rows or fewer terms."
        )


def _whiten_covariates(design: Design, n: int, quiet: bool) -> tuple[np.ndarray, Whitening]:
    white, whitening, redundant = whiten(design.columns, n)
    if (redundant or design.single_level) and not quiet:
        warn(
            f"Dropped {listing([*design.single_level, *redundant])}: constant, or a combination of "
            "the other covariates. The estimates are not affected."
        )
    return white, whitening


def _required(
    sides: dict[str, Terms], columns: dict[str, pd.Series], given: dict[str, pd.Series]
) -> list[pd.Series]:
    """What a row must have. Under dropout it can do without an outcome, and then an offset."""
    if "dropout" not in sides:
        return [*needed_columns(sides, columns), *given.values()]
    rest = {role: side for role, side in sides.items() if role not in ("outcome", "offset")}
    needed = [*needed_columns(rest, columns), *(v for k, v in given.items() if k != "offset")]
    if "offset" in sides or "offset" in given:
        gaps = (
            lacking(sides["offset"], columns) if "offset" in sides else is_missing(given["offset"])
        )
        gaps = gaps & ~lacking(sides["outcome"], columns)
        needed.append(pd.Series(np.where(gaps, np.nan, 0), name="offset"))
    return needed


def _score(values: pd.Series) -> np.ndarray:
    score = as_numbers(values)
    if np.ptp(score) == 0:
        raise InputError(f"The score {values.name!r} is constant, so it makes no strata.")
    return (score - score.mean()) / score.std()
