"""Coefficients of all groups and imputations together, and tests of the curve's shape on them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from jaxgps._data.curve_basis import CurveBasis
from jaxgps._data.joint_basis import JointBasis
from jaxgps._data.study import Study
from jaxgps._errors import InputError, listing
from jaxgps._inference.estimate import CurveEstimate, over_imputations
from jaxgps._inference.linking import Linking, Units, joined
from jaxgps._inference.wald import Test, wald_test
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.estimation import for_target
from jaxgps._methods.flexible.low_rank import low_rank_basis, refitted
from jaxgps._outcomes.outcome import Target
from jaxgps._results import joint_hypotheses

HYPOTHESES = ("flat", "linear", "parallel")
AnalysisGrid = Sequence[Sequence[Analysis]]  # imputations × groups
Linkings = Sequence[Linking | None]  # for each imputation
Linearized = tuple[np.ndarray, np.ndarray]  # a function's value, and its Jacobian in beta
Root = Callable[[Analysis, Units | None], np.ndarray]
# The share of the allowance for smoothing the dose's own terms that a test keeps. With all of it,
# tests reject too seldom; with none, too often under curved confounding.
_ALLOWED = 1 / 3
_EVENTS_FOR_EACH_TERM = 2.5  # a judgement: with one a term, true hypotheses got p under 1e-4
_MOST_HIDDEN = 0.5  # so that allowing for leverage at most doubles a variance


def _joined(
    row: Sequence[Analysis],
    linking: Linking | None,
    functions: list[Linearized],
    df: float,
    root: Root = Analysis.root,
) -> CurveEstimate:
    """Functions of each group's beta, one after another."""
    triples = [(each, *function) for each, function in zip(row, functions, strict=True)]
    own = [
        CurveEstimate.at(range(len(v)), v, df, root=m @ root(each, None)) for each, v, m in triples
    ]
    if linking is None:
        return joined(own, None)
    return joined(own, [m @ root(each, linking.units(g)) for g, (each, _, m) in enumerate(triples)])


def coefficients(grid: AnalysisGrid, linkings: Linkings, df: float) -> CurveEstimate:
    """In the user's units, by imputation and then by group and term."""

    def of(row: Sequence[Analysis], linking: Linking | None) -> CurveEstimate:
        betas = [each.theta["beta"] for each in row]
        white = _joined(row, linking, [(beta, np.eye(len(beta))) for beta in betas], df)
        raw = np.concatenate([each.study.coefficients(each.theta["beta"]) for each in row])
        return replace(white.combined(block_diag(*(each.study.to_raw for each in row))), value=raw)

    return over_imputations(map(of, grid, linkings))


def _features(study: Study, hypothesis: str) -> np.ndarray:
    """Orthonormal rows in the study's basis, which are zero under the hypothesis."""
    if study.joint:
        return joint_hypotheses.features(study, hypothesis)
    x = study.rows.x
    if hypothesis != "linear":
        return np.eye(x.shape[1])[1:]
    line = (study.dose - study.dose.mean()) / study.dose.std() @ x / study.n
    jumps = study.curve.inverse_rotation.T[np.isin(study.curve.names, study.jump_terms)]
    allowed = np.vstack([np.eye(len(line))[0], line, np.pad(jumps, [(0, 0), (1, 0)])])
    if x.shape[1] <= len(allowed) or line @ line < 1 - 1e-9:
        beside = "".join(f"{term} + " for term in study.jump_terms if term.startswith("I("))
        raise InputError(
            "A test of linearity needs an outcome formula that holds a line and bends beside it. "
            f"Write '{study.formula_with_smooth}', or "
            f"'{study.formula_with(beside + 'cr({0}, df=3)')}'."
        )
    return np.linalg.svd(allowed)[2][len(allowed) :]


def _free_predictors(study: Study) -> np.ndarray:
    return study.model.constraints(len(study.curve.labels))[: study.model.free_predictors]


def _of_coefficients(first: Study, hypothesis: str) -> np.ndarray:
    """The combinations of raw coefficients that are zero under the hypothesis."""
    table = _features(first, hypothesis) @ _free_predictors(first)
    _, sizes, axes = np.linalg.svd(table.reshape(-1, table.shape[-1]))
    return np.linalg.solve(first.to_raw.T, axes[: (sizes > 1e-9).sum()].T).T


def _of_low_rank_terms(first: Study, allowed: int) -> np.ndarray:
    """The same for `low_rank_basis`, whose first terms the hypothesis allows."""
    tested = _free_predictors(first)[:, 1 + allowed :]
    if not tested.size:
        raise InputError("The exposure has too few distinct values for a test of linearity.")
    return tested.reshape(-1, tested.shape[-1])


def _for_a_test(analysis: Analysis, units: Units | None) -> np.ndarray:
    if not analysis.method.smooths or (lean := analysis.root_for_shape(units)) is None:
        return analysis.root(units)
    return np.hstack([_ALLOWED**0.5 * analysis.root(units), (1 - _ALLOWED) ** 0.5 * lean])


def _require_events(studies: list[Study], count: int) -> None:
    """With too few, a term can fit them exactly, and its sandwich variance all but vanishes."""
    for study in (each for each in studies if each.model.one_number):
        y = study.rows.y[study.with_outcome]
        copies = study.copies[study.with_outcome]
        events = copies.sum() * study.model.information(y, copies / copies.sum(), np)
        if events < _EVENTS_FOR_EACH_TERM * count:
            raise InputError(
                f"The outcome is worth only about {events:.0f} events, which is too few to test a "
                f"smooth curve. Test a line: write '{study.formula_with('{0}')}'."
            )


def _hidden(analysis: Analysis) -> float:
    """The share of the variance that its linearized estimate misses, where the method knows it."""
    plain = analysis.variance == "linearized" and not analysis.method.leverage_correction
    return min(float(analysis.details.get("hidden", 0)), _MOST_HIDDEN) * plain


def shape_test(
    hypothesis: str, target: Target, grid: AnalysisGrid, linkings: Linkings, complete_df: float
) -> Test:
    def at_target(analysis: Analysis) -> Analysis:
        analysis.study.outcome.require(analysis.study, [target], varying=True)
        return for_target(analysis, target)

    grid = [[at_target(each) for each in row] for row in grid]
    basis, said = grid[0][0].study.basis, hypothesis
    jumps, smooth = grid[0][0].study.jump_terms, basis.smooth
    across_groups = hypothesis == "parallel" and len(grid[0]) > 1
    hypothesis = "flat" if across_groups else hypothesis  # whose features the groups then share
    if hypothesis == "linear" and isinstance(basis, CurveBasis):
        said += f" in {basis.smoothed}" * (smooth and basis.smoothed != basis.exposure)
        said += f" apart from {listing(jumps)}" if jumps else ""
    if smooth and isinstance(basis, JointBasis):
        few = joint_hypotheses.low_rank(basis, hypothesis)
        grid = [[joint_hypotheses.refitted(each, few) for each in row] for row in grid]
        tested = _of_coefficients(grid[0][0].study, hypothesis)
        _require_events([each.study for row in grid for each in row], len(tested))
    elif smooth:
        functions = low_rank_basis([each for row in grid for each in row])
        grid = [[refitted(each, functions) for each in row] for row in grid]
        tested = _of_low_rank_terms(grid[0][0].study, (1 + len(jumps)) * (hypothesis == "linear"))
        _require_events([each.study for row in grid for each in row], len(tested))
    else:
        tested = _of_coefficients(grid[0][0].study, hypothesis)

    def features(analysis: Analysis) -> Linearized:
        study, matrix = analysis.study, tested @ analysis.study.to_raw
        value, jacobian = study.outcome.comparable(study, analysis.theta["beta"])
        return matrix @ value, matrix @ jacobian

    parts = [
        _joined(row, linking, [features(each) for each in row], complete_df, _for_a_test)
        for row, linking in zip(grid, linkings, strict=True)
    ]
    if across_groups:
        steps = np.kron(np.diff(np.eye(len(grid[0])), axis=0), np.eye(len(tested)))
        parts = [each.combined(steps) for each in parts]
    every = [each for row in grid for each in row]
    # Several features at once lean on the tails, where leverage hides most of the variance.
    shown = 1 - float(np.mean([_hidden(each) for each in every])) * (len(parts[0].value) > 1)
    return wald_test(said, over_imputations(parts), min(v.study.df for v in every), shown)
