"""Checking a fit's options against its method. One that does not apply is an error."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxgps._core import densities
from jaxgps._core.densities import DENSITIES, Density, ExposureModel, Likelihood
from jaxgps._core.families import FAMILIES, Family
from jaxgps._errors import InputError, listing, number_between, one_of, whole_number
from jaxgps._estimators import METHODS
from jaxgps._estimators.base import Spec
from jaxgps._estimators.strata import most_strata

MOST_STRATA = 10_000
MOST_REPLICATES = 1_000_000
MOST_SEED = 2**63 - 1
DATA_OPTIONS = (
    "cluster",
    "sample_weights",
    "offset",
    "weights",
    "score",
    "outcome_covariates",
    "modifiers",
)
BOOTSTRAP_OPTIONS = frozenset({"replicates", "seed", "batch_size", "precision", "progress"})
_EVERY_METHOD = frozenset({"family", "cluster", "sample_weights", "offset"})
_LINEARIZED_ONLY = frozenset({"bandwidth", "leverage_correction"})
_INDEPENDENT_ROWS_ONLY = frozenset({"model", "pooled_model", "pooled_linearized"})
# Fewer rows than this sort faster than the histogram search compiles.
_SORTING_LIMIT = 2**18


@dataclass(frozen=True)
class Resamples:
    """How to run a bootstrap."""

    replicates: int
    seed: int
    batch_size: int | None
    precision: str
    progress: bool | None


@dataclass(frozen=True)
class Options:
    """A fit's checked options, apart from those that refer to the data."""

    spec: Spec  # without what depends on the sample's size
    variance: str
    strata: int | None  # None for automatic
    resamples: Resamples

    def spec_for(self, rows: int) -> Spec:
        spec = dataclasses.replace(self.spec, histogram=rows > _SORTING_LIMIT)
        if spec.method != "stratified":
            return spec
        slots = most_strata(rows) if self.strata is None else max(self.strata, 2)
        return dataclasses.replace(spec, slots=slots, merge_small=self.strata is None)


def those_given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def applies(option: str, method: str, variance: str) -> bool:
    if option in BOOTSTRAP_OPTIONS:
        return variance == "bootstrap"
    if option in _LINEARIZED_ONLY and variance != "linearized":
        return False
    return option in METHODS[method].options | _EVERY_METHOD


def usable_variances(method: str, given: Mapping[str, Any]) -> list[str]:
    surveyed = "cluster" in given or "sample_weights" in given
    variances = METHODS[one_of("method", method, METHODS)].variances
    return [name for name in variances if not (surveyed and name in _INDEPENDENT_ROWS_ONLY)]


def choose_variance(method: str, variance: str | None, given: Mapping[str, Any]) -> str:
    usable = usable_variances(method, given)
    if variance is None:
        return usable[0]
    if variance not in METHODS[method].variances:
        raise InputError(
            f"variance={variance!r} does not apply to method={method!r}. "
            f"Choose from {listing(usable)}."
        )
    if variance not in usable:
        raise InputError(
            f"variance={variance!r} assumes independent, equally weighted rows, so it cannot be "
            f"used with cluster or sample_weights. Choose from {listing(usable)}."
        )
    return variance


def split_label(label: Any, given: Mapping[str, Any]) -> tuple[str, str]:
    """Read "method/variance", or "method" for its default variance."""
    if not isinstance(label, str):
        raise InputError(f"Name a method as text, such as 'weighted/linearized'; got {label!r}.")
    method, _, variance = label.partition("/")
    return method, choose_variance(method, variance or None, given)


def share_out(given: Mapping[str, Any], pairs: list[tuple[str, str]]) -> list[dict[str, Any]]:
    """Give each method and variance the options that apply to it. Every option must find one."""
    if not pairs:
        raise InputError("methods is empty. Name at least one, such as 'weighted/linearized'.")
    for option in given:
        if not any(applies(option, *pair) for pair in pairs):
            raise InputError(f"{option} applies to none of the chosen methods. Leave it out.")
    return [{name: given[name] for name in given if applies(name, *pair)} for pair in pairs]


def _refuse(option: str, method: str, variance: str) -> InputError:
    if option in BOOTSTRAP_OPTIONS or option in METHODS[method].options:
        needed = "bootstrap" if option in BOOTSTRAP_OPTIONS else "linearized"
        return InputError(
            f"{option} does not apply to variance={variance!r}. Leave it out, or use "
            f"variance={needed!r}."
        )
    takers = [name for name, candidate in METHODS.items() if option in candidate.options]
    return InputError(
        f"{option} does not apply to method={method!r}. Leave it out, or use a method that takes "
        f"it: {listing(takers)}."
    )


def check_family(given: Mapping[str, Any]) -> Family:
    family = FAMILIES[one_of("family", given.get("family", "gaussian"), FAMILIES)]
    if "offset" in given and family.name != "poisson":
        raise InputError("offset is the log of the time at risk, and needs family='poisson'.")
    return family


def student_t(df: float) -> Density:
    """Student's t with the given degrees of freedom, for `density=`. "t" is `student_t(4)`."""
    return densities.student_t(number_between("df", df, 0))


def _check_density(choice: Any) -> ExposureModel:
    if isinstance(choice, str):
        return DENSITIES[one_of("density", choice, DENSITIES)]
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
    return Likelihood(density)


def require_rows_for_strata(n: int, count: int, terms: int) -> None:
    if count * (terms + 1) > n:
        raise InputError(
            f"Too few rows: {n:,} cannot fill {count:,} strata with the {terms + 1} that each "
            "stratum needs. Use fewer strata, or strata='auto'."
        )


def check_resamples(given: Mapping[str, Any]) -> Resamples:
    size = given.get("batch_size")
    return Resamples(
        whole_number("replicates", given.get("replicates", 1000), 2, MOST_REPLICATES),
        whole_number("seed", given.get("seed", 0), 0, MOST_SEED),
        None if size is None else whole_number("batch_size", size, 1, 2**16),
        one_of("precision", given.get("precision", "float64"), ("float64", "float32")),
        given.get("progress"),
    )


def check_options(method: str, variance: str | None, given: Mapping[str, Any]) -> Options:
    variance = choose_variance(method, variance, given)
    for option in given:
        if not applies(option, method, variance):
            raise _refuse(option, method, variance)
    if "density" in given and (known := {"weights", "score"} & set(given)):
        raise InputError(f"density does not apply when {known.pop()} is given. Leave one out.")
    strata, trim = given.get("strata", "auto"), given.get("trim")
    if isinstance(strata, str) and strata != "auto":
        raise InputError(f"strata must be 'auto' or a whole number, not {strata!r}.")
    spec = Spec(
        method,
        check_family(given),
        _check_density(given.get("density", "normal")),
        trim=None
        if trim is None
        else number_between("trim (a quantile, such as 0.99)", trim, 0.5, 1),
        bandwidth=number_between("bandwidth", given.get("bandwidth", 1.0), 0, 20),
        moments=whole_number("moments", given.get("moments", 1), 1, 4),
        leverage_correction=bool(given.get("leverage_correction", True)),
        sampling_weights="sample_weights" in given,
    )
    return Options(
        spec,
        variance,
        None if isinstance(strata, str) else whole_number("strata", strata, 1, MOST_STRATA),
        check_resamples(given),
    )
