"""Arrays on a 64-byte boundary, which XLA on a CPU can read without a copy."""

import numpy as np


def aligned_empty(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def aligned_copy(values: np.ndarray) -> np.ndarray:
    out = aligned_empty(values.shape, values.dtype.type)
    out[...] = values
    return out


def aligned(values: np.ndarray) -> np.ndarray:
    """A copy only if it needs one."""
    fit = values.flags.c_contiguous and values.ctypes.data % 64 == 0
    return values if fit else aligned_copy(values)
