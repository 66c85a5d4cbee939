"""Ridge regression with a penalty for each group of columns, chosen by marginal likelihood."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

FREE = -1  # the group of the columns that are not shrunk, which come first


class Moments(NamedTuple):
    """Weighted sums of products of a design D and a response y."""

    gram: np.ndarray  # DᵀD
    moment: np.ndarray  # Dᵀy
    squares: float  # yᵀy
    rows: float

    def of(self, columns: np.ndarray) -> "Moments":
        gram = self.gram.take(columns, 0).take(columns, 1)
        return self._replace(gram=gram, moment=self.moment[columns])


def moments_of(design: np.ndarray, response: np.ndarray, weights: np.ndarray) -> Moments:
    root = np.sqrt(weights)
    scaled, target = design * root, response * root
    return Moments(scaled @ scaled.T, scaled @ target, float(target @ target), len(weights))


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The lower triangular R with RᵀR the inverse of a positive definite matrix."""
    for jitter in (0, 1e-12, 1e-9, 1e-6):
        # Rounding can leave a matrix with tiny penalties just short of definite.
        steadied = matrix + np.diag(jitter * np.diagonal(matrix)) if jitter else matrix
        factor, failed = lapack.dpotrf(steadied.T, lower=False)
        if not failed:
            return lapack.dtrtri(factor, overwrite_c=True)[0].T
    raise np.linalg.LinAlgError("The normal equations are not positive definite.")


class VarianceComponents(NamedTuple):
    variances: np.ndarray  # of each group's coefficients; zero for a group that was dropped
    noise: float


def reml(
    moments: Moments,
    group: np.ndarray,
    steps: int,
    start: VarianceComponents | None = None,
    *,
    noise: float | None = None,
    inflation: float = 1.0,
    lasting: np.ndarray | None = None,
) -> VarianceComponents:
    """Raise the marginal likelihood by damped scoring steps, dropping groups that fade away.

    Args:
        noise: The response's variance at weight one, if it is known.
        inflation: The design effect, by which the noise is worse than it looks.
        lasting: The groups that are never dropped.
    """
    free, count = int((group == FREE).sum()), group.max() + 1
    gram, moment, every = moments.gram, moments.moment, group[free:]
    root = inverse_root(gram[:free, :free] + 1e-9 * np.diag(np.diagonal(gram)[:free] + 1e-9))
    overlap, explained = root @ gram[:free, free:], root @ moment[:free]
    gram = gram[free:, free:] - overlap.T @ overlap
    moment = moment[free:] - explained @ overlap
    floor = 1e-10 * moments.squares + 1e-300
    squares = max(moments.squares - explained @ explained, floor)
    whole = Moments(gram, moment, squares, moments.rows)
    sizes = np.bincount(every, np.diagonal(gram), count)
    usable = sizes > 1e-9 * np.bincount(every, np.diagonal(moments.gram)[free:], count)
    spread = inflation * (noise or squares / max(moments.rows - free, 1))
    if start is None:
        variances = np.where(usable, 4 * spread / np.where(usable, sizes, 1), 0)
    else:
        variances, spread = np.where(usable, start.variances, 0), start.noise
    for step in range(steps):
        if not (kept := variances[every] > 0).any():
            break
        gram, moment, group = whole.gram[kept][:, kept], whole.moment[kept], every[kept]
        scale = np.sqrt(variances[group] / spread)
        system = scale[:, None] * gram * scale
        system.flat[:: len(system) + 1] += 1
        root = inverse_root(system)
        half = root @ (scale * moment)
        standard = half @ root  # the coefficients, times √noise over their prior deviations
        learned = np.maximum(1 - np.einsum("ij,ij->j", root, root), 1e-12)
        freedom = np.bincount(group, learned, count) + 1e-300
        residual = max(squares - half @ half - standard @ standard, floor)
        ratio = np.bincount(group, standard**2, count) / freedom
        spread = inflation * (noise or residual / max(moments.rows - free - freedom.sum(), 1))
        ratio /= spread
        # MacKay's update is this ratio. Scoring goes further for a group that the data barely see.
        pace = np.maximum(np.bincount(group, learned**2, count) / freedom, 0.3)
        variances = variances * np.clip(1 + (ratio - 1) / pace, np.minimum(ratio, 0.25), 3 * ratio)
        fading = (ratio < 1) & (freedom * ratio < 0.1) & (step > 0 or start is not None)
        if lasting is not None:
            least = 0.02 * spread / np.where(usable, sizes, np.inf)
            variances[lasting], fading[lasting] = np.maximum(variances, least)[lasting], False
        variances[fading] = 0
        if 0 < steps - 1 - step <= 5 and step % 2 and not kept.all():
            # A group that was dropped while the others were far off may matter after all.
            overlap = (root * scale) @ whole.gram[kept][:, ~kept]
            score = whole.moment[~kept] - half @ overlap
            own = np.maximum(np.diagonal(whole.gram)[~kept] - (overlap**2).sum(0), 0)
            expected = np.bincount(every[~kept], own, count) + 1e-9 * sizes + 1e-300
            excess = np.bincount(every[~kept], score**2, count) / expected - spread
            back = usable & (excess > 2 * spread / np.bincount(every, minlength=count) ** 0.25)
            variances[back] = (excess / expected)[back]
    return VarianceComponents(variances, spread)
