"""Penalized iteratively reweighted least squares (PIRLS), and leave-out residuals.

The penalties are chosen by REML on each step's working model, which is penalized quasi-likelihood
(Breslow and Clayton 1993, JASA 88:9). The number of steps is fixed. A residual without its own row
or cluster is the one-step approximation of Mancl and DeRouen (2001, Biometrics 57:126).
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxgps._nuisance.penalized.algebra import Moments, inverse_root
from jaxgps._nuisance.penalized.design import Design
from jaxgps._nuisance.penalized.reml import FIXED, VarianceComponents, reml
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._numerics.irls import HEADROOM, WorkingModel, irls
from jaxgps._outcomes.glm.families import Family

_LARGEST_STEP = 5.0  # of a linear predictor, under a link
# Under a link, a weak prior keeps a covariate that separates the outcome from running away.
_FIXED_PRECISION = 0.1
_STEADYING = 1e-9  # of a column's sum of squares: well above rounding, and far below any data
_MOST_LEVERAGE = 0.99  # keeps a unit that has a column to itself from dividing zero by zero
# Past this many rows, and units a column, the mean leverage is under 0.5% and not worth a pass.
_MANY_ROWS, _MANY_UNITS = 50_000, 200
_BATCH = 8192  # rows whose clusters are left out at once, which bounds the memory


@dataclass(frozen=True)
class PenalizedFit:
    design: Design  # without the groups that REML dropped
    components: VarianceComponents  # REML's estimates
    penalty: np.ndarray  # Λ, the ridge penalty of each column
    root: np.ndarray  # R, with RᵀR = (DᵀWD + Λ)⁻¹
    coefficients: np.ndarray  # of the columns D
    predictor: np.ndarray  # of each row, with its offset
    weights: np.ndarray  # W, the working weights of the last step

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """These rows times (DᵀWD + Λ)⁻¹."""
        return rows @ self.root.T @ self.root

    @property
    def edf(self) -> np.ndarray:
        """The effective degrees of freedom of each penalized term."""
        each = 1 - self.penalty * np.einsum("ij,ij->j", self.root, self.root)
        return np.bincount(self.design.group - FIXED, each)[1:]

    @property
    def reach(self) -> tuple[float, float]:
        """Bounds on a start for other rows, whose extreme covariates could make it wild."""
        return self.predictor.min() - HEADROOM, self.predictor.max() + HEADROOM

    def leverage(self) -> np.ndarray:
        return self.weights * self.design.squared_lengths(self.root)

    def left_out(self, residual: np.ndarray, cluster: np.ndarray | None = None) -> np.ndarray:
        """What each working residual would be, had its row or cluster been left out."""
        units = len(residual) if cluster is None else len(np.unique(cluster))
        if len(residual) > _MANY_ROWS and units > _MANY_UNITS * len(self.penalty):
            return residual
        if cluster is None:
            return residual / (1 - _MOST_LEVERAGE * np.minimum(self.leverage(), 1))
        order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster)
        found, starts = residual.copy(), np.cumsum(sizes) - sizes
        for size in np.unique(sizes[sizes > 0]):
            members = order[starts[sizes == size, None] + np.arange(size)]
            for some in np.array_split(members, min(-(-members.size // _BATCH), len(members))):
                found[some] += self._deletion_effects(some, residual[some])
        return found

    def _deletion_effects(self, members: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """(I − H)⁻¹H·residual for clusters of one size, where H is a block of the hat matrix."""
        scale = np.sqrt(_MOST_LEVERAGE * self.weights[members])[..., None]
        half = (self.root @ self.design.columns(members.ravel())).T.reshape(*members.shape, -1)
        scaled, target = half * scale, residual[..., None] * scale
        size, width = half.shape[1:]
        if size <= width:  # Woodbury's identity lets us solve the smaller system
            change = scaled.mT @ np.linalg.solve(np.eye(size) - scaled @ scaled.mT, target)
        else:
            change = np.linalg.solve(np.eye(width) - scaled.mT @ scaled, scaled.mT @ target)
        return (half @ change)[..., 0]


def is_yes_or_no(family: Family, y: np.ndarray) -> bool:
    """Such an outcome has the family's own variance. Any other has an unknown dispersion."""
    return bool(np.isin(y, family.bounds).all())


def working_weights(family: Family, mu_eta: np.ndarray) -> np.ndarray:
    """(dμ/dη)² over the family's variance."""
    return np.ones_like(mu_eta) if family.relative else mu_eta


def _ridge(
    design: Design,
    moments: Moments,
    components: VarianceComponents,
    w: np.ndarray,
    offset: np.ndarray,
) -> PenalizedFit:
    """Penalized least squares under the weights w, on the groups that have any variance."""
    if not (kept := components.variances > 0).all():
        design, moments = design.keeping(kept), moments.of(np.append(kept, True)[design.group])
        components = components._replace(variances=components.variances[kept])
    penalty = np.append(components.noise / components.variances, 0)[design.group]
    root = inverse_root(moments.gram + np.diag(penalty))
    coefficients = root @ moments.moment @ root
    predictor = design.times(coefficients) + offset
    return PenalizedFit(design, components, penalty, root, coefficients, predictor, w)


def steadying(gram: np.ndarray, group: np.ndarray) -> np.ndarray:
    """A slight ridge for each column, which keeps the normal equations definite.

    A fixed column's is at least the intercept's. A rare category that these rows lack is a tiny
    constant here, and would otherwise share the intercept and give its own rows wild predictions.
    """
    sizes = np.maximum(np.diagonal(gram), gram[0, 0] * (group == FIXED))
    return _STEADYING * (sizes + _STEADYING)


def known_dispersion(family: Family, data: TrainingRows, weights: np.ndarray) -> float | None:
    if not is_yes_or_no(family, data.y):
        return None
    return weights @ data.of_one(weights) / weights.sum()


def fit_model(
    design: Design,
    family: Family,
    data: TrainingRows,
    weights: np.ndarray,
    schedule: Sequence[int],
    predictor: np.ndarray | None = None,
    design_effect: float = 1.0,
) -> PenalizedFit:
    """From `predictor`, or else a constant. `schedule` has the REML updates before each step."""
    dispersion = known_dispersion(family, data, weights)
    choose = functools.partial(reml, dispersion=dispersion, design_effect=design_effect)
    limit = np.inf if family.linear else _LARGEST_STEP
    fits: list[PenalizedFit] = []  # the latest

    def regress(at: WorkingModel) -> np.ndarray:
        current, components = (fits[0].design, fits[0].components) if fits else (design, None)
        w = weights * working_weights(family, at.mu_eta)
        moments = current.moments(at.predictor - data.offset + at.residual, w)
        moments = moments._replace(rows=data.people)
        ridge = steadying(moments.gram, current.group)
        if not family.linear:
            scale = dispersion or min(w @ at.residual**2 / data.people, 1.0)
            ridge[1:] += _FIXED_PRECISION * scale * (current.group[1:] == FIXED)
        moments.gram.flat[:: len(ridge) + 1] += ridge
        if (updates := schedule[at.step]) or components is None:
            components = choose(
                moments, current.group, updates, components, protected=current.protected
            )
        fit = _ridge(current, moments, components, w, data.offset)
        change = np.clip(fit.predictor - at.predictor, -limit, limit)
        fits[:] = [dataclasses.replace(fit, predictor=at.predictor + change)]
        return fits[0].predictor

    if predictor is None:
        predictor = family.link(data.c @ data.y / (data.c @ np.exp(data.offset)), np) + data.offset
    irls(family, data.y, predictor, len(schedule), regress)
    return fits[0]
