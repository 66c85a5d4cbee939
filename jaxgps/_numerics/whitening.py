"""Whitening a design once, so that normal equations are safe from then on.

The centred columns are multiplied by the inverse of their covariance's Cholesky factor. Users'
frames go through `whiten`, which also drops redundant columns; traced arrays through
`whiten_traced` or `whiten_counted`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxgps._numerics.arrays import Either
from jaxgps._runtime import loops
from jaxgps._runtime.memory import aligned_empty

_CHUNK = 4096  # rows, so that no centred copy of the whole design is made
# R's `lm` drops a column of which less than this fraction is its own.
_REDUNDANT = 1e-7
_ROUNDING = 1e-14  # of a raw value
_RIDGE = 100.0  # times a redundant column's variance, which is above a cross-product's rounding


@dataclass(frozen=True)
class Whitening:
    """The map from raw columns to orthonormal ones: white = (1, (raw − centre)·rotation)."""

    names: tuple[str, ...]  # of the raw columns kept, without the intercept
    centre: np.ndarray  # their means
    rotation: np.ndarray  # upper triangular

    @property
    def labels(self) -> list[str]:
        return ["Intercept", *self.names]

    @property
    def to_raw(self) -> np.ndarray:
        return _to_raw(self.centre, self.rotation, np)

    def apply(self, raw: np.ndarray) -> np.ndarray:
        return _apply(raw, self.centre, self.rotation, np)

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


def _apply(raw: Either, centre: Either, rotation: Either, xp: ModuleType) -> Either:
    return xp.column_stack([xp.ones(len(raw), raw.dtype), (raw - centre) @ rotation])


def _to_raw(centre: Either, rotation: Either, xp: ModuleType) -> Either:
    """The matrix that turns coefficients of the white columns into those of the raw ones."""
    intercept = xp.eye(len(centre) + 1, 1, dtype=centre.dtype)
    return xp.hstack([intercept, xp.vstack([-centre @ rotation, rotation])])


def _gram_schmidt(gram: Array, floor: float = 0.0) -> tuple[Array, Array]:
    """The triangular rotation that whitens this covariance, without LAPACK; and the columns kept.

    One that has no more variance of its own than `floor` becomes zero.
    """
    size = len(gram)

    def orthogonalize(basis: Array, j: Array) -> tuple[Array, Array]:
        own = basis[:, j] @ gram @ basis[:, j]
        unit = basis[:, j] * (own > floor) * lax.rsqrt(jnp.where(own > floor, own, 1))
        overlap = jnp.where(jnp.arange(size) > j, unit @ gram @ basis, 0)
        return (basis - jnp.outer(unit, overlap)).at[:, j].set(unit), own > floor

    start = jnp.eye(size, dtype=gram.dtype)
    return loops.short_scan(orthogonalize, start, size) if size else (start, jnp.ones(0, bool))


def whiten_traced(columns: Array) -> tuple[Float[Array, "n k"], Float[Array, "k k"]]:
    """The white design with its intercept, and `to_raw`."""
    raw = jnp.column_stack([columns])
    centre = raw.mean(0)
    rotation = _gram_schmidt((raw - centre).T @ (raw - centre) / len(raw))[0]
    return _apply(raw, centre, rotation, jnp), _to_raw(centre, rotation, jnp)


def whiten_counted(columns: Array, c: Array) -> tuple[Array, Array, Array]:
    """`whiten_traced` for rows repeated c times, and how many columns `whiten` would keep.

    The others are zero, and come last. A first pass under a slight ridge lets the second see as
    little of a column's own as QR would (Fukaya and others' shifted Cholesky QR, 2020).
    """
    raw, shares = jnp.column_stack([columns]), c / c.sum()
    centre = shares @ raw
    centre += shares @ (raw - centre)  # which leaves nothing of a constant column
    gram = lax.stop_gradient(((raw - centre).T * shares) @ (raw - centre))
    floor = jnp.maximum(_REDUNDANT**2 * jnp.diagonal(gram), (_ROUNDING * centre) ** 2)
    first = _gram_schmidt(gram + jnp.diag(_RIDGE * lax.stop_gradient(floor)))[0]
    rough = (raw - centre) @ first
    second, kept = _gram_schmidt((rough.T * shares) @ rough, 1 / _RIDGE)
    rotation = (first @ second)[:, jnp.argsort(~kept, stable=True)]
    return _apply(raw, centre, rotation, jnp), _to_raw(centre, rotation, jnp), 1 + kept.sum()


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
    floor = np.maximum(_REDUNDANT * spread, _ROUNDING * np.abs(centre))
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


def whiten(named: dict[str, np.ndarray], n: int) -> tuple[np.ndarray, Whitening, list[str]]:
    """The white design with its intercept; its map; the names dropped."""
    names, columns = list(named), list(named.values())
    centre = np.array([column.mean() for column in columns])
    factor, kept = _triangular_factor(columns, centre, n) if names else (np.empty((0, 0)), [])
    whitening = Whitening(tuple(names[j] for j in kept), centre[kept], np.linalg.inv(factor))
    white = aligned_empty((n, len(kept) + 1))
    rotation = np.column_stack([np.zeros(len(kept)), whitening.rotation])
    for start, chunk in _centred_chunks([columns[j] for j in kept], whitening.centre, n):
        part = white[start : min(start + _CHUNK, n)]
        part[:] = (chunk.T @ rotation)[: len(part)]
        part[:, 0] = 1
    return white, whitening, [name for name in names if name not in whitening.names]
