"""The flexible models' basis and GPS, for a curve in several variables.

The joint GPS is a product of models of one dose each, given the covariates and the doses before
it. The weights' numerator is the same product given the modifier alone, or nothing.
"""

import functools
from dataclasses import dataclass

import numpy as np

from jaxgps._data.joint_basis import JointBasis
from jaxgps._data.joint_terms import smooth_version
from jaxgps._data.study import Study
from jaxgps._nuisance.exposure import Exposure, model_exposure
from jaxgps._nuisance.gps import capped_weights
from jaxgps._nuisance.penalized.dose import DoseBasis, DoseFunctions, JointFunctions
from jaxgps._nuisance.penalized.selection import Selection
from jaxgps._nuisance.training import smooth_basis, standardized_covariates, widened_basis
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.passes import side_by_side

_SAME = 1e-5  # the share of a column's variance that must be its own; covariates are rounded
_MOST_CURVED_MODIFIERS = 2  # exposures whose splines may multiply covariates: a judgement


def _own_share(columns: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Of each column's mean square, beyond its regression on the others. Both are … × rows."""
    across = columns @ others.T
    explained = np.vecdot(across @ np.linalg.pinv(others @ others.T, 1e-12, hermitian=True), across)
    return 1 - explained / (np.vecdot(columns, columns) + 1e-300)


def _widening(x: np.ndarray, more: np.ndarray) -> np.ndarray:
    """What takes x and more columns to x and orthonormal columns for what those add."""
    scale = 1 / np.sqrt(np.mean(more**2, 1) + 1e-300)[:, None]
    slopes = np.linalg.lstsq(x @ x.T, x @ (scale * more).T)[0].T
    left = scale * more - slopes @ x
    sizes, axes = np.linalg.eigh(left @ left.T / x.shape[1])
    added = (axes[:, sizes > 1e-8] / np.sqrt(sizes[sizes > 1e-8])).T
    return np.vstack(
        [np.eye(len(x), len(x) + len(more)), added @ np.hstack([-slopes, np.diagflat(scale)])]
    )


def _prior_scales(smooth: JointBasis, points: np.ndarray) -> np.ndarray:
    """Return a factor for each column, so that a product's penalty is the sum of its margins'.

    That is the tensor product smooth of Wood (2006, Biometrics 62:1025). A plain ridge would
    multiply the margins' penalties, which smooths away any feature that runs along a diagonal.
    """
    spreads = [part.at(np.ascontiguousarray(points[part.variable])).std(1) for part in smooth.parts]
    scales = np.ones(len(smooth.columns))
    for place, column in enumerate(smooth.columns):
        curved = np.array([spreads[i][j] for i, j in column if j and smooth.parts[i].spline])
        if len(curved) > 1:
            scales[place] = 1 / (curved.prod() * np.linalg.norm(1 / curved))
    return scales


def _joint_dose_basis(study: Study, joint: JointBasis, rows: slice | np.ndarray) -> DoseBasis:
    """The formula's own with s(). Plain terms are widened, and then have no penalty."""
    points, x = study.doses[rows], study.rows.x[rows].T
    smooth: JointBasis = joint if joint.smooth else smooth_version(joint, points)
    raw, own = smooth.at(points).T, len(x)
    mixing = None if joint.smooth else _widening(x, raw)

    def at(x: np.ndarray, points: np.ndarray) -> np.ndarray:
        return x if mixing is None else mixing @ np.vstack([x, smooth.at(points).T])

    x = x if mixing is None else mixing @ np.vstack([x, raw])
    inverse = np.linalg.pinv(x @ x.T, 1e-12, hermitian=True)
    functions = _prior_scales(smooth, points)[:, None] * (raw @ x.T @ inverse)
    groups = smooth.groups
    one, penalized = np.eye(1, len(x)), [j for group in groups for j in group]
    plain = np.eye(len(x))[1 : 0 if joint.smooth else own]
    free = np.vstack([np.delete(functions, penalized, 0), plain]) * (1 - one)
    _, sizes, axes = np.linalg.svd(free / np.linalg.norm(free, axis=1, keepdims=True), False)
    fixed = np.vstack([one, axes[sizes > 1e-7]])
    reads, curved = (
        [f(smooth.columns[v[0]]) for v in groups] for f in (smooth.reads, smooth.curved_in)
    )
    splines = [functions[group] for group in groups]
    margins = [
        v
        for v, its in zip(splines, reads, strict=True)
        if len(its) == 1 and its != {joint.modifier}
    ]
    doses = np.array(
        [(t - t.mean()) / (t.std() or 1) for t in (points[v] for v in joint.exposures)]
    )
    many = len(doses) > _MOST_CURVED_MODIFIERS
    spanned = _own_share(standardized_covariates(study, rows), fixed @ x) < _SAME
    described = JointFunctions(
        DoseFunctions(one, [doses @ x.T @ inverse], splines, (), [] if many else margins),
        joint.exposures,
        joint.modifier,
        lambda points: at(study.terms_at(points).T, points),
        [joint.modifier in each for each in curved],
        tuple(np.flatnonzero(spanned).tolist()),
    )
    return DoseBasis(x, fixed, doses[0], at, joint=described)


@dataclass(frozen=True, kw_only=True)
class JointExposure(Exposure):
    """Its own fields are those of the first exposure's model."""

    others: tuple[Exposure, ...]  # of each later exposure, given the covariates alone
    modifier: np.ndarray  # its columns × rows

    @functools.cached_property
    def variables(self) -> np.ndarray:
        return np.vstack([self.selection.data.x, self.score, *(v.score for v in self.others)])

    def variables_of(self, x: np.ndarray, predicted: np.ndarray | None = None) -> np.ndarray:
        return np.vstack([x, self.score_of(x), *(each.score_of(x) for each in self.others)])

    def _on_normal_scale(self, doses: list[np.ndarray]) -> np.ndarray:
        return np.array([v.scores(t) for v, t in zip([self, *self.others], doses, strict=True)])

    @property
    def _doses(self) -> list[np.ndarray]:
        return [each.selection.data.t for each in (self, *self.others)]

    @functools.cached_property
    def _curved_scores(self) -> np.ndarray:
        """Marks those that are no line in the covariates."""
        x = self.selection.data.x
        return _own_share(self.variables[len(x) :], np.vstack([np.ones(x.shape[1]), x])) > 1e-3

    def _history(self, j: int, normal: np.ndarray) -> np.ndarray:
        """What dose j is modelled on: the covariates, the scores so far and the earlier doses."""
        x, scores = np.split(self.variables, [len(self.selection.data.x)])
        return np.vstack([x, scores[: j + 1][self._curved_scores[: j + 1]], normal[:j]])

    def _model(self, t: np.ndarray, x: np.ndarray, quick: bool) -> Exposure:
        data, line = self.selection.data._replace(x=x, t=t), self.selection.basis
        return model_exposure(Selection(data, line, quick and not self.selection.subsampled))

    @functools.cached_property
    def _conditionals(self) -> list[Exposure]:
        normal, quick = self._on_normal_scale(self._doses), len(self.others) > 1

        def given_the_rest(j: int) -> Exposure:
            return self._model(self._doses[j], self._history(j, normal), quick)

        return [self, *side_by_side(given_the_rest, range(1, len(normal)))]

    def weights(self, cap: float) -> tuple[np.ndarray, float]:
        normal, conditionals = self._on_normal_scale(self._doses), self._conditionals

        def factor(j: int) -> np.ndarray:
            ratio = conditionals[j].gps.ratio(t := self._doses[j])
            if len(given := np.vstack([self.modifier, normal[:j]])):
                ratio = ratio / np.maximum(self._model(t, given, True).gps.ratio(t), 1 / cap)
            return ratio

        ratio = np.prod(side_by_side(factor, range(len(normal))), 0)
        return capped_weights(ratio, self.selection.data.c, cap)

    def moved(self, sources: list[np.ndarray], stretch: float) -> np.ndarray:
        def densities(doses: list[np.ndarray]) -> np.ndarray:
            normal, later = self._on_normal_scale(doses), enumerate(self._conditionals[1:], 1)
            each = [self.gps, *(model.gps_of(self._history(j, normal)) for j, model in later)]
            return np.array([v.density(*t) for v, *t in zip(each, doses, self._doses, strict=True)])

        ratios = densities(sources) / np.maximum(densities(self._doses), 1e-12)
        return ratios.prod(0) / stretch


def basis_of_surface(
    study: Study, rows: slice | np.ndarray, predictor: int = 0, knots: int | None = None
) -> DoseBasis:
    """For any formula. With `knots`, even s() of one variable is widened by so small a spline."""
    if study.joint:
        return _joint_dose_basis(study, study.joint, rows)
    if study.basis.smooth and knots is None:
        return smooth_basis(study, predictor)
    return widened_basis(study.rows.x[rows].T, study.dose[rows], knots)


def model_exposures(selection: Selection) -> Exposure:
    """`model_exposure`, for any number of them."""
    first, joint, data = model_exposure(selection), selection.basis.joint, selection.data
    if joint is None or data.points is None:
        return first
    doses = (np.ascontiguousarray(data.points[name]) for name in joint.exposures[1:])
    others = tuple(side_by_side(model_exposure, map(selection.for_dose, doses)))
    modifier = np.empty((0, data.n))
    if joint.modifier:
        values = data.points[joint.modifier]
        modifier = (
            data.x[list(joint.spanned)]
            if joint.spanned
            else (values - values.mean())[None] / values.std()
        )
    products = [each for model in (first, *others) for each in model.products]
    fields: Tree = vars(first) | {"products": products}
    return JointExposure(**fields, others=others, modifier=modifier)
