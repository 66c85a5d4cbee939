"""The few shapes to which samples are padded, so that similar ones share a compiled program."""

import numpy as np

# Fewer rows than this sort faster than the histogram search compiles.
_SORTING_LIMIT = 2**18
_FEWEST_ROWS, _FEWEST_COLUMNS = 2048, 24
# Up to this many rows, a single fit takes far less time to run than to compile.
_SMALL = 2**13
# From this many, it takes longer.
_LARGE = 2**20


def avoids_sorting(rows: int) -> bool:
    return rows > _SORTING_LIMIT


def rounded_up(n: int, step: int) -> int:
    return -(-n // step) * step


def padded_size(n: int) -> int:
    """The rows that a study is held in, and resampled in."""
    if n <= 256:
        return 256
    return rounded_up(n, 1 << (n - 1).bit_length() - (2 if n <= 4096 else 5))


def is_small(rows: int, columns: int) -> bool:
    return rows * max(columns, _FEWEST_COLUMNS) <= _SMALL * _FEWEST_COLUMNS


def shared_shape(rows: int, columns: int) -> tuple[int, int]:
    """For a program that runs once. The smaller the sample, the less padding costs."""
    if rows <= 4 * _SMALL:
        rows = max(1 << (rows - 1).bit_length(), _FEWEST_ROWS) if columns <= 100 else rows
        return rows, rounded_up(columns, _FEWEST_COLUMNS if rows <= _SMALL else 8)
    return rows, rounded_up(columns, 4 if rows <= _LARGE else 1)


def aligned_empty(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """An array on a 64-byte boundary, which XLA on a CPU can use without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def padded(values: np.ndarray, size: int, fill: float | None = None) -> np.ndarray:
    """A copy with `size` rows. Padding repeats the first row, on which every equation is finite."""
    out = aligned_empty((size, *values.shape[1:]), values.dtype.type)
    out[: len(values)], out[len(values) :] = values, values[0] if fill is None else fill
    return out
