"""Columns that extend a smooth curve's basis where the data have shown a sharp feature."""

from typing import NamedTuple

import numpy as np

from jaxgps._runtime.memory import aligned_empty
from jaxgps._runtime.passes import blocks, over_blocks

_REDUNDANT = 1e-4  # a function with less than this share of its size its own adds no column


def interpolated(nodes: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Functions × points, from functions × nodes: straight between the nodes, and beyond them."""
    left = np.clip(np.searchsorted(nodes, at, "right") - 1, 0, len(nodes) - 2)
    along = (at - nodes[left]) / np.diff(nodes)[left]
    return values[:, left] * (1 - along) + values[:, left + 1] * along


class LocalTerms(NamedTuple):
    """Tables of a spline's variable, whitened against the basis x and one another."""

    direction: np.ndarray  # takes x to that variable
    nodes: np.ndarray  # some of its values, increasing
    values: np.ndarray  # functions × nodes
    owners: np.ndarray  # for each function, which of the outcome's predictors showed it
    overlap: np.ndarray  # x's columns × functions: their regression on x
    rotation: np.ndarray  # whitens what that leaves; upper triangular

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        direction: np.ndarray,
        nodes: np.ndarray,
        values: np.ndarray,
        owners: np.ndarray,
    ) -> "LocalTerms | None":
        """For these rows × white columns. None if x spans the functions already."""
        raw = interpolated(nodes, values, x @ direction)
        overlap = np.linalg.solve(x.T @ x, (raw @ x).T)
        left = raw - overlap.T @ x.T
        gram, floors, kept = left @ left.T / len(x), _REDUNDANT**2 * raw.var(1), list[int]()
        for j, floor in enumerate(floors):
            across = gram[kept, j]
            if gram[j, j] - across @ np.linalg.solve(gram[np.ix_(kept, kept)], across) > floor:
                kept.append(j)
        if not kept:
            return None
        rotation = np.linalg.inv(np.linalg.cholesky(gram[np.ix_(kept, kept)]).T)
        return cls(direction, nodes, values[kept], owners[kept], overlap[:, kept], rotation)

    def extended(self, x: np.ndarray) -> np.ndarray:
        """Rows × (x, then these terms)."""
        found = aligned_empty((len(x), x.shape[1] + len(self.rotation)))

        def fill(rows: slice) -> None:
            raw = interpolated(self.nodes, self.values, (own := x[rows]) @ self.direction).T
            np.concatenate([own, (raw - own @ self.overlap) @ self.rotation], 1, out=found[rows])

        over_blocks(fill, blocks(len(x)) or [slice(0)])
        return found

    @property
    def functions(self) -> np.ndarray:
        """Functions × the extended columns."""
        return np.hstack([self.overlap.T, np.linalg.inv(self.rotation).T])

    @property
    def to_smooth(self) -> np.ndarray:
        """Takes coefficients of the extended columns to those that x has beside the functions."""
        return np.hstack([np.eye(len(self.overlap)), -self.overlap @ self.rotation])
