"""Tests of the shape of a curve in several variables, as the terms that each hypothesis allows."""

from dataclasses import replace

import numpy as np

from jaxgps._data.joint_basis import Column, JointBasis
from jaxgps._data.margins import with_basis
from jaxgps._data.study import Study
from jaxgps._errors import InputError
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.estimation import again

# Of a spline's smoothest columns, how many a test looks at: by itself, among many exposures, and in
# a product. One that the hypothesis leaves free keeps more. All are judgements.
_TESTED, _TESTED_AMONG_MANY, _TESTED_IN_A_PRODUCT, _FREE = 3, 1, 1, 6


def low_rank(basis: JointBasis, hypothesis: str) -> JointBasis:
    """The line and a few smooth columns, without penalties, so that Wald's test applies."""

    def most(column: Column) -> int:
        if len(reads := basis.reads(column)) > 1:
            return _TESTED_IN_A_PRODUCT
        if hypothesis == "parallel" or reads == {basis.modifier}:
            return _FREE
        return _TESTED if len(basis.variables) == 2 else _TESTED_AMONG_MANY

    kept = (max(basis.curved_in(v).values(), default=0) <= most(v) for v in basis.columns)
    return replace(basis.keeping(kept), smooth=False)


def refitted(analysis: Analysis, basis: JointBasis) -> Analysis:
    study, known = analysis.study, analysis.refits
    if (key := basis.at(study.doses[:20]).tobytes()) not in known:
        if (plain := with_basis(study, basis, study.doses)).basis.names != basis.names:
            raise InputError(
                "A subgroup has too few distinct values for a test of a smooth curve. Write "
                f"'{study.formula_with('{0}')}'."
            )
        known[key] = again(replace(analysis, variance="linearized", bootstrap=None), plain)
    return known[key]


def _straightened(basis: JointBasis, column: Column, points: np.ndarray) -> np.ndarray:
    """The column, with each exposure's line in place of any function of it."""
    found, seen = np.ones(len(points)), set()
    for number, j in column:
        part = basis.parts[number]
        values = np.ascontiguousarray(points[part.variable])
        if part.variable == basis.modifier:
            found *= part.at(values)[j]
        elif part.variable not in seen:
            found *= part.at(values)[0] if part.spline else values - values.mean()
        seen.add(part.variable)
    return found


def features(study: Study, hypothesis: str) -> np.ndarray:
    """Orthonormal rows in the study's basis, which are zero under the hypothesis."""
    basis, x = study.joint, study.rows.x
    assert basis is not None
    reads, raw = list(map(basis.reads, basis.columns)), basis.at(study.doses).T
    if hypothesis == "linear":
        free = np.array([_straightened(basis, column, study.doses) for column in basis.columns])
    else:
        free = raw[
            [len(v) == 1 if hypothesis == "parallel" else v == {basis.modifier} for v in reads]
        ]
    free = free - free.mean(1, keepdims=True)
    allowed = np.vstack([np.eye(x.shape[1])[0], free @ x / study.n / free.std(1)[:, None]])
    _, sizes, axes = np.linalg.svd(allowed)
    tested = axes[(sizes > 1e-7).sum() :]
    if not len(tested) or np.vecdot(allowed, allowed).min() < 1 - 1e-8:
        names = [each.name for each in basis.variables]
        needs = "a product of two variables" if hypothesis == "parallel" else "lines that may bend"
        cure = f"s({names[0]}, {names[1]})" + "".join(f" + s({name})" for name in names[2:])
        raise InputError(
            f"A test of {hypothesis} curves needs an outcome formula with {needs}. Write "
            f"'{study.formula_with_terms(cure)}'."
        )
    return tested
