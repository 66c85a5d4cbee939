"""What JAX is tracing, and advice for when it cannot trace a user's function."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import jax
import numpy as np

from jaxgps._errors import InputError
from jaxgps._runtime.devices import refuse_if_forked


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def under_transformation(tree: object) -> bool:
    """Like `is_traced`, but also true inside a `jit` that traces none of the tree."""
    return is_traced((tree, jax.lax.iota(np.int8, 1)))


def require_x64(was_on: bool = True) -> None:
    """`was_on` is the user's own setting, where the package has entered its own since."""
    refuse_if_forked()
    if not (was_on and jax.enable_x64.value):
        raise InputError(
            "Under your own jit, vmap or grad, jaxgps needs 64-bit floats, which are off. Call "
            'jax.config.update("jax_enable_x64", True) first, or work inside jax.enable_x64(True).'
        )


@contextlib.contextmanager
def traceable(name: str) -> Iterator[None]:
    """Turn JAX's errors about the function `name` into advice."""
    refuse_if_forked()
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            f"{name} branches on a value in Python (if, while, and, or, min, max), which JAX "
            "cannot trace. Use jnp.where(condition, a, b), & and |, jnp.minimum or jnp.maximum."
        ) from error
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        raise InputError(
            f"{name} hands a JAX value to NumPy, SciPy, math or float(), which JAX cannot trace. "
            "Use jax.numpy and jax.scipy instead: jnp.exp for np.exp, jnp.array for np.array."
        ) from error


_differentiable = ContextVar("differentiable", default=True)


@contextlib.contextmanager
def without_derivatives() -> Iterator[None]:
    """For tracing a whole program, which nothing differentiates. It saves a third of the time."""
    token = _differentiable.set(False)
    try:
        yield
    finally:
        _differentiable.reset(token)


def wants_derivatives() -> bool:
    return _differentiable.get()
