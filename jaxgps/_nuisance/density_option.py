"""The choice of a density for the exposure."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxgps._errors import InputError, listing, number_between, one_of
from jaxgps._nuisance import densities
from jaxgps._nuisance.densities import DENSITIES, Density, ExposureModel, Likelihood
from jaxgps._runtime.devices import refuse_if_forked
from jaxgps._runtime.settings import own_settings
from jaxgps._runtime.tracing import is_traced


def student_t(df: float) -> Density:
    """Student's t with the given degrees of freedom, for `density=`. "t" is `student_t(4)`.

    Returns:
        A `Density` with a fitted centre and scale.

    Raises:
        InputError: `df` is not a positive number.

    Examples:
        >>> jaxgps.student_t(7).name
        't (7 df)'
    """
    return densities.student_t(number_between("df", df, 0))


@own_settings()
def check_density(choice: Any) -> ExposureModel:
    if isinstance(choice, str):
        return DENSITIES[one_of("density", choice, DENSITIES)]
    refuse_if_forked()
    density = choice if isinstance(choice, Density) else Density(choice)
    one_of("invariance", density.invariance, ("none", "scale", "affine"))
    try:
        shape = jnp.asarray(density.shape, float)
        value = jax.eval_shape(density.log_pdf, 1.0, 0.0, shape)
        hash(density)
    except Exception as error:
        raise InputError(
            f"density must be one of {listing(DENSITIES)}, or a function log_pdf(t, eta, shape) of "
            "one row written with jax.numpy; give a Density's shape and support as tuples. "
            f"Trying it failed with: {str(error).splitlines()[0]}"
        ) from error
    if getattr(value, "shape", None) != ():
        raise InputError("The density's log_pdf(t, eta, shape) must return one number.")
    # One that reads a value which the user is tracing stays as it is, to pass derivatives on.
    closed = jax.make_jaxpr(lambda *given: density.log_pdf(*given))(1.0, 0.0, shape).consts
    return Likelihood(density) if is_traced(closed) else densities.frozen(density)
