"""Centring and whitening a design once, so that normal equations are safe from then on."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxgps._runtime.padded.shapes import aligned_empty

_CHUNK = 4096
# R's `lm` drops a column of which less than this fraction is its own.
_REDUNDANT = 1e-7


@dataclass(frozen=True)
class Whitening:
    """The map from raw columns to orthonormal ones: white = (1, (raw − centre)·rotation)."""

    names: tuple[str, ...]  # of the raw columns kept, without the intercept
    centre: np.ndarray
    rotation: np.ndarray

    @property
    def labels(self) -> list[str]:
        return ["Intercept", *self.names]

    @property
    def to_raw(self) -> np.ndarray:
        """The matrix that turns coefficients of the white columns into those of the raw ones."""
        matrix = np.eye(len(self.names) + 1)
        matrix[1:, 1:], matrix[0, 1:] = self.rotation, -self.centre @ self.rotation
        return matrix

    def apply(self, raw: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(raw)), (raw - self.centre) @ self.rotation])

    @property
    def inverse_rotation(self) -> np.ndarray:
        return np.linalg.inv(self.rotation)

    @property
    def spreads(self) -> np.ndarray:
        """Each raw column's standard deviation."""
        return np.linalg.norm(self.inverse_rotation, axis=0)

    def undo(self, white: np.ndarray) -> np.ndarray:
        """The raw design, with its intercept."""
        return np.column_stack([white[:, 0], white[:, 1:] @ self.inverse_rotation + self.centre])


def _centred_chunks(
    columns: list[np.ndarray], centre: np.ndarray, n: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Columns × rows pieces in one reused buffer. All have one shape, zero-filled at the end, so
    that BLAS rounds equal rows equally wherever they stand."""
    chunk = np.zeros((len(columns), min(_CHUNK, -(-n // 64) * 64)))
    for start in range(0, n, _CHUNK):
        count = min(_CHUNK, n - start)
        for row, column, mean in zip(chunk, columns, centre, strict=True):
            np.subtract(column[start : start + count], mean, out=row[:count])
        chunk[:, count:] = 0
        yield start, chunk


def _triangular_factor(
    columns: list[np.ndarray], centre: np.ndarray, n: int
) -> tuple[np.ndarray, list[int]]:
    """R with RᵀR = the covariance of the columns that are not redundant, and which those are."""
    gram = sum(chunk @ chunk.T for _, chunk in _centred_chunks(columns, centre, n)) / n
    spread = np.sqrt(np.diagonal(gram))
    # What a column has of its own must also rise above the rounding of its raw values.
    floor = np.maximum(_REDUNDANT * spread, 1e-14 * np.abs(centre))
    try:
        factor = np.linalg.cholesky(gram).T
        if (np.diagonal(factor) > 1e3 * floor).all():
            return factor, list(range(len(columns)))
    except np.linalg.LinAlgError:
        pass
    # Near collinearity the Gram matrix has lost the digits that decide, so use QR instead.
    factor = np.zeros((len(columns), len(columns)))
    for _, chunk in _centred_chunks(columns, centre, n):
        factor = np.asarray(np.linalg.qr(np.vstack([factor, chunk.T / np.sqrt(n)]), mode="r"))
    kept: list[int] = []
    basis = np.empty((len(columns), 0))
    for j, column in enumerate(factor.T):
        own = column - basis @ (basis.T @ column)
        own -= basis @ (basis.T @ own)
        if (norm := np.linalg.norm(own)) > floor[j]:
            kept.append(j)
            basis = np.column_stack([basis, own / norm])
    return np.triu(basis.T @ factor[:, kept]), kept


def whiten(
    named: dict[str, np.ndarray], n: int, size: int
) -> tuple[np.ndarray, Whitening, list[str]]:
    """The white design with its intercept, padded to `size` rows; its map; the names dropped."""
    names, columns = list(named), list(named.values())
    centre = np.array([column.mean() for column in columns])
    factor, kept = _triangular_factor(columns, centre, n) if names else (np.empty((0, 0)), [])
    whitening = Whitening(tuple(names[j] for j in kept), centre[kept], np.linalg.inv(factor))
    white = aligned_empty((size, len(kept) + 1))
    rotation = np.column_stack([np.zeros(len(kept)), whitening.rotation])
    for start, chunk in _centred_chunks([columns[j] for j in kept], whitening.centre, n):
        part = white[start : min(start + _CHUNK, n)]
        part[:] = (chunk.T @ rotation)[: len(part)]
        part[:, 0] = 1
    white[n:] = white[0]
    return white, whitening, [name for name in names if name not in whitening.names]
