"""The settings of JAX under which the package computes, whatever the user's are."""

import contextlib
from collections.abc import Iterator

import jax

from jaxgps._runtime.devices import Device

# JAX's defaults, for the settings that would refuse sound code or change its numbers. The default
# generator is not among them: the package names its own, and a user's keys may need theirs.
_USUAL = {
    "disable_jit": False,
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "default_matmul_precision": None,
    "debug_nans": False,
    "debug_infs": False,
    "debug_key_reuse": False,
    "check_tracer_leaks": False,
    "transfer_guard": "allow",
    "threefry_partitionable": True,
    "softmax_custom_jvp": False,
}


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """For code that runs at the user's own precision. They hold in this thread alone."""
    with contextlib.ExitStack() as entered:
        for name, value in _USUAL.items():
            if hasattr(jax, name):  # they come and go between releases
                entered.enter_context(getattr(jax, name)(value))
        yield


@contextlib.contextmanager
def own_settings(device: Device | None = None) -> Iterator[None]:
    """The usual settings with 64-bit floats, and any `device` as the default."""
    placed = contextlib.nullcontext() if device is None else jax.default_device(device)
    with usual_settings(), jax.enable_x64(True), placed:
        yield
