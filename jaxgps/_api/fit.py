"""`fit` and `compare`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxgps._api.common_support import restricted
from jaxgps._api.estimate import Estimation
from jaxgps._api.options import (
    BOOTSTRAP_OPTIONS,
    STUDY_OPTIONS,
    Choices,
    check_family,
    check_options,
    require_known,
    share_out,
    showing_options,
    split_label,
    those_given,
    usable_variances,
)
from jaxgps._api.sources import frame_of
from jaxgps._core.densities import Density
from jaxgps._errors import EstimationError, InputError, noting, warn
from jaxgps._frames.formulas import asks_for_smooth
from jaxgps._frames.study import Named, Study, prepare
from jaxgps._methods.options import OPTIONS
from jaxgps._methods.reference import Reference
from jaxgps._methods.registry import COMPARED, default_method
from jaxgps._results.fit import Fit
from jaxgps._runtime.devices import DeviceChoice, find_devices
from jaxgps._runtime.sizes import is_small


def _given(arguments: dict[str, Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """The options among a function's arguments."""
    names = ("family", *OPTIONS, *STUDY_OPTIONS, *BOOTSTRAP_OPTIONS)
    return those_given(**{name: (arguments | keywords).get(name) for name in names})


def _prepare(
    data: Any, outcome: str, exposure: str, missing: str, common_support: Any, given: dict[str, Any]
) -> Study:
    extras = {option: given[option] for option in STUDY_OPTIONS if option in given}
    named = {
        name: Named(option.names, given[name])
        for name, option in OPTIONS.items()
        if option.names and name in given
    }
    family, data = check_family(given), frame_of(data, outcome, exposure, given)
    study = functools.partial(prepare, data, outcome, exposure, family, missing, extras, named)
    if common_support is None or common_support is False:
        return study()
    return restricted(study(), family, common_support, study)


def _reference(study: Study, choices: Choices, check: Any) -> Reference | None:
    if not isinstance(check, bool | np.bool_):
        raise InputError(f"check must be True or False, not {check!r}.")
    return Reference(study, choices.family) if check else None


def fit(
    data: Any,
    outcome: str,
    exposure: str,
    *,
    method: str | None = None,
    variance: str | None = None,
    family: str = "gaussian",
    density: str | Density | Callable[..., Any] | None = None,
    strata: int | Literal["auto"] | None = None,
    bandwidth: float | None = None,
    trim: float | None = None,
    moments: int | Literal["curve"] | None = None,
    leverage_correction: bool | None = None,
    outcome_covariates: str | None = None,
    modifiers: str | None = None,
    learners: Any = None,
    weights: Any = None,
    score: Any = None,
    offset: Any = None,
    cluster: Any = None,
    sample_weights: Any = None,
    missing: str = "drop",
    common_support: bool | tuple[float, float] = False,
    check: bool = True,
    replicates: int | None = None,
    seed: int | None = None,
    batch_size: int | None = None,
    precision: str | None = None,
    progress: bool | None = None,
    device: DeviceChoice = None,
    **others: Any,
) -> Fit:
    """Estimate the dose-response curve of a continuous exposure.

    With s() in the outcome formula, as in "y ~ s(t)", the data choose the curve's shape and the
    covariates' too: a penalized outcome surface is averaged over the rows, and corrected under
    flexible GPS weights.

    Otherwise the exposure model solves Σ F(γ) = 0. The weighted estimator then solves
    Σ w(γ)·x·(y − μ(xᵀβ)) = 0; the stratified one solves that without weights in each stratum of the
    fitted exposure, and pools by the strata's shares. An option that does not apply to the method
    is an error.

    Args:
        data: A pandas, Polars or Arrow frame, a dict of arrays, or a file's path (or a `File`). It
            is never changed.
        outcome: A formula such as "y ~ s(t)" or "y ~ t + I(t**2)", with only functions of the
            exposure on the right. Formulas run as Python code: use only ones you trust.
        exposure: A formula such as "t ~ age + C(region)", with the confounders on the right.
        method: "flexible" (the default with s()), "stratified" (the default otherwise), "weighted",
            "balanced", "adjusted", "doubly_robust" or "naive".
        variance: By default "linearized", which allows for every estimation step ("model" for
            naive). Also "bootstrap"; "sandwich" (naive, weighted, balanced); "pooled_linearized"
            and "pooled_model" (stratified).
        family: "gaussian", "binomial" or "poisson".
        density: Of the exposure: "normal" (the default), "lognormal", "gamma", "t", a `Density`,
            or a JAX function `log_pdf(t, eta, shape)`.
        strata: "auto" (the default) or a number; the paper uses 10.
        bandwidth: A multiple of the default smoothing in the stratified linearized variance.
        trim: Cap the weights at this quantile, such as 0.99.
        moments: Powers of the exposure to balance against the covariates (default 1), or "curve"
            for the outcome formula's own terms.
        leverage_correction: False gives the balanced method's plain, too small, variance.
        outcome_covariates: Terms of the doubly robust outcome model (default: the exposure's).
        modifiers: Terms with which the curve interacts in that model.
        learners: scikit-learn estimators for the flexible method to cross-fit in place of its own
            models: {"outcome": ..., "exposure": ...}, a pair in that order, or one for both. The
            outcome's is given the dose and then the covariates' columns.
        weights: A column of inverse GPS or balancing weights computed elsewhere, to use in place
            of the method's own. Survey weights go in `sample_weights`.
        score: A column with the dose that a model of your own predicts from the covariates, to
            stratify on. It is not the GPS density.
        offset: A column, or a term such as "log(years)", added to a Poisson linear predictor.
        cluster: A column, or a list of columns whose combinations are the clusters.
        sample_weights: A column of sampling weights. Rows of zero weight are as if absent.
        missing: "drop" leaves incomplete rows out of both models; "raise" refuses them.
        common_support: Keep only the rows that could plausibly have had every dose in a range:
            (low, high), or with True the central 90% of doses. The curve then describes them alone.
        check: False skips the estimate of the bias that the method's own assumptions leave.
        replicates: Bootstrap resamples (default 1,000).
        seed: Of the bootstrap (default 0). Replicate i depends on the seed and i alone.
        batch_size: Resamples fitted at once. The default suits the device's memory.
        precision: "float32" runs the resamples, and nothing else, in single precision.
        progress: Whether to show a bar. By default long work gets one, unless output goes to a log.
        device: "cpu", "gpu", a JAX device or a list of them. By default all that JAX prefers.

    Raises:
        InputError: The data or an option cannot be used.
        EstimationError: The model cannot be fitted to these data.
    """
    given = _given(locals(), others)
    require_known(others, fit)
    method = default_method(asks_for_smooth(outcome)) if method is None else method
    choices, devices = check_options(method, variance, given), find_devices(device)
    with noting() as notes:
        study = _prepare(data, outcome, exposure, missing, common_support, given)
        analysis = Estimation(study, choices, devices).finish(_reference(study, choices, check))
        for note in analysis.notes:
            warn(note)
    return Fit(dataclasses.replace(analysis, notes=tuple(notes)))


@contextlib.contextmanager
def _naming(method: str, variance: str) -> Iterator[None]:
    try:
        yield
    except EstimationError as error:
        raise EstimationError(
            f"{method}/{variance}: {error} To compare without it, name the others in methods=."
        ) from None


@showing_options()
def compare(
    data: Any,
    outcome: str,
    exposure: str,
    *,
    methods: Sequence[str] | None = None,
    alpha: float = 0.05,
    family: str = "gaussian",
    offset: Any = None,
    cluster: Any = None,
    sample_weights: Any = None,
    missing: str = "drop",
    common_support: bool | tuple[float, float] = False,
    check: bool = True,
    replicates: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    device: DeviceChoice = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit several methods to the same rows.

    Args:
        methods: Labels such as "weighted/sandwich" or "balanced". By default the paper's seven and
            "stratified/linearized"; with clusters or sampling weights, those that allow them.
        alpha: One minus the confidence level.

    The other arguments are those of `fit`. Each goes to the methods to which it applies.

    Returns:
        A row for each method, variance and term, with estimate, se, lower, upper, pvalue and nobs.
    """
    given = _given(locals(), options)
    require_known(options, compare)
    if methods is None and asks_for_smooth(outcome):
        methods = [default_method(smooth=True)]
    if methods is None:
        unadjusted, *every = (split_label(label, {}) for label in COMPARED)
        usable = [pair for pair in every if pair[1] in usable_variances(pair[0], given)]
        pairs = [split_label(unadjusted[0], given), *usable]
    else:
        labels = [methods] if isinstance(methods, str) else methods
        pairs = [split_label(label, given) for label in labels]
    shares = share_out(given, pairs)
    plans = [check_options(*pair, share) for pair, share in zip(pairs, shares, strict=True)]
    devices = find_devices(device)
    with noting():
        study = _prepare(data, outcome, exposure, missing, common_support, given)
    reference = _reference(study, plans[0], check)

    tables, checked, started = {}, set(), {}
    notes: dict[str, None] = {}
    if is_small(*study.rows.z.shape):  # or the copies of the rows would add up
        # Bootstraps take longest to compile, so they start first.
        for j in sorted(range(len(pairs)), key=lambda j: pairs[j][1] != "bootstrap"):
            with _naming(*pairs[j]):
                started[j] = Estimation(study, plans[j], devices)
    for j, (method, variance) in enumerate(pairs):
        with _naming(method, variance):
            estimation = started.pop(j, None) or Estimation(study, plans[j], devices)
            analysis = estimation.finish(reference if method not in checked else None)
        checked.add(method)  # its other variances have the same estimate
        tables[method, variance] = Fit(analysis).to_frame(alpha).assign(nobs=study.n)
        notes |= dict.fromkeys(f"{method}: {note}" for note in analysis.notes)
    for note in notes:
        warn(note)
    table = pd.concat(tables, names=["method", "variance"]).reset_index()
    table.attrs = {"outcome": study.outcome, "exposure": study.exposure, "alpha": alpha}
    return table
