"""Fitting a penalized model, and what its residuals would be without their own rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxgps._nuisance.penalized.design import Design
from jaxgps._nuisance.penalized.reml import FREE, VarianceComponents, inverse_root, reml
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._numerics.irls import slopes, working_residual
from jaxgps._outcomes.glm.families import Family

_LARGEST_STEP = 5.0  # of a linear predictor
# Under a link, a weak prior keeps a covariate that separates the outcome from running away.
_FREE_PRECISION = 0.1


@dataclass(frozen=True)
class PenalizedFit:
    design: Design
    priors: VarianceComponents
    penalty: np.ndarray  # of each column
    root: np.ndarray  # RᵀR is the inverse of the penalized normal equations
    coefficients: np.ndarray
    predictor: np.ndarray  # of each row, with its offset
    weights: np.ndarray  # of the last least squares step

    def leverage(self) -> np.ndarray:
        found = np.empty(self.design.n)

        def fill(rows: slice, columns: np.ndarray) -> None:
            half = self.root @ columns
            found[rows] = np.einsum("ij,ij->j", half, half)

        self.design.over_blocks(fill)
        return found * self.weights

    def left_out(self, residual: np.ndarray, cluster: np.ndarray | None = None) -> np.ndarray:
        """What each residual on the link's scale would be, had its row or cluster been left out."""
        units = len(residual) if cluster is None else len(np.unique(cluster))
        if len(residual) > 50_000 and units > 200 * len(self.penalty):
            return residual  # leverage is under half a percent, and not worth another pass
        # The 0.99 keeps a unit that a column has to itself from dividing zero by zero.
        if cluster is None:
            return residual / (1 - 0.99 * np.minimum(self.leverage(), 1))
        order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster)
        found, starts = residual.copy(), np.cumsum(sizes) - sizes
        for size in np.unique(sizes[sizes > 0]):
            members = order[starts[sizes == size, None] + np.arange(size)]
            for some in np.array_split(members, min(-(-members.size // 8192), len(members))):
                found[some] += self._pulls(some, residual[some])
        return found

    def _pulls(self, members: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """How far each of several clusters of one size pulled the fit towards its own rows."""
        scale = np.sqrt(0.99 * self.weights[members])[..., None]
        half = (self.root @ self.design.columns(members.ravel())).T.reshape(*members.shape, -1)
        scaled, target = half * scale, residual[..., None] * scale
        size, width = half.shape[1:]
        if size <= width:
            push = scaled.mT @ np.linalg.solve(np.eye(size) - scaled @ scaled.mT, target)
        else:
            push = np.linalg.solve(np.eye(width) - scaled.mT @ scaled, scaled.mT @ target)
        return (half @ push)[..., 0]


def is_yes_or_no(family: Family, y: np.ndarray) -> bool:
    """Such an outcome has the family's own variance. Any other may be more or less spread."""
    return bool(np.isin(y, family.bounds).all())


def start_predictor(family: Family, data: TrainingRows) -> np.ndarray:
    mean = data.c @ data.y / (data.c @ np.exp(data.offset))
    return family.link(mean, np) + data.offset


def information(family: Family, predictor: np.ndarray) -> np.ndarray:
    """What a row tells of its predictor."""
    return np.ones_like(predictor) if family.relative else slopes(family, predictor)


def fit_model(
    design: Design,
    family: Family,
    data: TrainingRows,
    precision: np.ndarray,
    steps: Sequence[int],
    *,
    predictor: np.ndarray | None = None,
    inflation: float = 1.0,
) -> PenalizedFit:
    """Penalized quasi-likelihood. Before each Newton step the priors take so many `steps`."""
    predictor = start_predictor(family, data) if predictor is None else predictor
    noise = float(precision @ precision / precision.sum()) if is_yes_or_no(family, data.y) else None
    priors: VarianceComponents | None = None
    for count in steps:
        weights = precision * information(family, predictor)
        response = predictor - data.offset + working_residual(family, data.y, predictor)
        moments = design.moments(response, weights)
        floor = 1e-9 * (np.diagonal(moments.gram) + 1e-9)
        if not family.linear:
            residual = response - predictor + data.offset
            dispersion = noise or min(np.mean(weights * residual**2), 1.0)
            floor[1:] += _FREE_PRECISION * dispersion * (design.group[1:] == FREE)
        moments.gram.flat[:: len(floor) + 1] += floor
        if count or priors is None:
            lasting = np.array([term.role != "" for term in design.terms[design.free :]], bool)
            priors = reml(
                moments,
                design.group,
                count,
                priors,
                noise=noise,
                inflation=inflation,
                lasting=lasting,
            )
        if not (alive := priors.variances > 0).all():
            columns = np.flatnonzero(np.append(alive, True)[design.group])
            design, moments = design.keeping(alive), moments.of(columns)
            priors = VarianceComponents(priors.variances[alive], priors.noise)
        penalty = np.append(priors.noise / priors.variances, 0)[design.group]
        root = inverse_root(moments.gram + np.diag(penalty))
        coefficients = root @ moments.moment @ root
        change = design.times(coefficients) + data.offset - predictor
        if not family.linear:
            change = np.clip(change, -_LARGEST_STEP, _LARGEST_STEP)
        predictor = predictor + change
    assert priors is not None
    return PenalizedFit(design, priors, penalty, root, coefficients, predictor, weights)
