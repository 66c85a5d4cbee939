"""The covariance between subgroups that share clusters, or a survey's strata."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxgps._inference.curve import Units, covariance_root
from jaxgps._inference.design_root import design_root


class Linking(NamedTuple):
    """The design of all groups together."""

    sampling: Any
    c: np.ndarray
    rows: tuple[np.ndarray, ...]  # of each group
    widest: int  # the most coefficients that any group has

    def units(self, group: int) -> Units:
        def root(influence: np.ndarray, allowance: np.ndarray | None = None) -> np.ndarray:
            shared = design_root(self.sampling, self.c, influence, self.rows[group])
            own = np.zeros((len(shared), len(self.rows), self.widest))
            if allowance is not None:
                own[:, group, : allowance.shape[1]] = allowance
            return np.hstack([shared, own.reshape(len(shared), -1)])

        return root


def joint_covariance(own: list[np.ndarray], roots: list[np.ndarray] | None) -> np.ndarray:
    """Each group keeps its `own` covariance, of whatever kind. `roots` give their correlation."""
    whole = block_diag(*own)
    if roots is None:
        return whole
    aligned = []
    for covariance, root in zip(own, roots, strict=True):
        left, sizes, right = np.linalg.svd(root, full_matrices=False)
        kept = sizes > 1e-12 * sizes[0]
        aligned.append(covariance_root(covariance) @ left[:, kept] @ right[kept])
    stacked = np.vstack(aligned)
    return np.where(block_diag(*map(np.ones_like, own)) > 0, whole, stacked @ stacked.T)
