"""`fit` and `compare`."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxgps._api.options import (
    BOOTSTRAP_OPTIONS,
    OUTCOME_OPTIONS,
    STUDY_OPTIONS,
    check_options,
    require_known,
    share_out,
    showing_options,
    split_label,
    those_given,
    usable_variances,
)
from jaxgps._api.studies import Studies, studies_of
from jaxgps._data.allowed import read_allowed
from jaxgps._data.formulas import asks_for_smooth, may_have_several_variables
from jaxgps._data.prepare import Abilities
from jaxgps._errors import EstimationError, InputError, noting, warn, within
from jaxgps._inference.bootstrap import BOOTSTRAPS, REPLICATE
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.estimation import Choices, Estimation
from jaxgps._methods.options import OPTIONS
from jaxgps._methods.registry import COMPARED, METHODS, default_method, taking_several_variables
from jaxgps._nuisance.densities import Density
from jaxgps._nuisance.working_models import WorkingModels
from jaxgps._outcomes.registry import outcome_options
from jaxgps._results.fit import Fit
from jaxgps._results.fitted import Fitted
from jaxgps._results.several_fits import as_fit
from jaxgps._results.subgroups import Subgroups
from jaxgps._runtime.compiling import is_small
from jaxgps._runtime.devices import Device, DeviceChoice, find_devices
from jaxgps._runtime.progress import steps_bar


def _given(arguments: dict[str, Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """The options among a function's arguments."""
    names = (*OUTCOME_OPTIONS, *OPTIONS, *STUDY_OPTIONS, *BOOTSTRAP_OPTIONS)
    names += ("missing", "common_support", "imputations", "progress", "labels")
    given = those_given(**{name: (arguments | keywords).get(name) for name in names})
    if allowed := read_allowed(given.pop("allow", None)):
        given["allow"] = allowed
    return outcome_options(arguments["outcome"], given)


def _abilities(names: Sequence[str] | None) -> Abilities:
    """Return what these methods can do, or with None what a default method can."""
    if names is None:
        return Abilities(smooths=None, adjusts=True)
    methods = [METHODS[name] for name in names]
    return Abilities(all(v.smooths for v in methods), any(v.adjusts for v in methods))


def _working_models(studies: Studies, check: Any) -> dict[Hashable, WorkingModels | None]:
    """By group. Imputations are so alike that the first is checked for them all."""
    if not isinstance(check, bool | np.bool_):
        raise InputError(f"check must be True or False, not {check!r}.")
    firsts = {group: next(iter(each.values())) for group, each in studies.each.items()}
    return {group: WorkingModels(study) if check else None for group, study in firsts.items()}


def _bar(
    studies: Studies, plans: list[Choices], progress: bool | None
) -> contextlib.AbstractContextManager:
    """A bootstrap has a bar of its own."""
    resampled = any(each.variance in (*BOOTSTRAPS, REPLICATE) for each in plans)
    fits = len(plans) * sum(map(len, studies.each.values()))
    return steps_bar(fits, False if resampled else progress)


def _analyses(
    studies: Studies,
    choices: Choices,
    devices: list[Device],
    working_models: dict[Hashable, WorkingModels | None],
    started: Estimation | None = None,
) -> dict[Hashable, list[Analysis]]:
    found: dict[Hashable, list[Analysis]] = {group: [] for group in studies.each}
    for group, imputations in studies.each.items():
        for label, study in imputations.items():
            models = None if found[group] else working_models.get(group)
            with within(studies.by, group):
                try:
                    analysis = (started or Estimation(study, choices, devices, models)).finish()
                except EstimationError as error:
                    if label is None:
                        raise
                    raise EstimationError(f"In imputation {label}: {error}") from None
                for note in analysis.notes:
                    warn(note)
            found[group].append(analysis)
            started = None
    return found


def _result(
    studies: Studies, analyses: dict[Hashable, list[Analysis]], notes: tuple[str, ...]
) -> Fit:
    def one(group: Hashable, notes: tuple[str, ...]) -> Fitted:
        return Fitted(tuple(analyses[group]), notes, tuple(studies.each[group]), studies.source)

    if studies.by is None:
        return as_fit(one(None, notes))
    parts = {group: one(group, each[0].notes) for group, each in analyses.items()}
    unplaced = studies.first.described.get("without a group", "")
    return as_fit(Subgroups(studies.by, parts, notes, studies.linkings, unplaced))


def fit(
    data: Any,
    outcome: str,
    exposure: str,
    *,
    method: str | None = None,
    variance: str | None = None,
    family: str | None = None,
    link: str | None = None,
    ties: str | None = None,
    censored: Any = None,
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
    frequency_weights: Any = None,
    design_strata: Any = None,
    single_cluster: str | None = None,
    replicate_weights: Any = None,
    replicate_scale: Any = None,
    subset: Any = None,
    dropout: str | None = None,
    by: Any = None,
    id: Any = None,
    imputations: str | Literal[False] | None = None,
    missing: str | None = None,
    allow: str | Sequence[str] | None = None,
    common_support: bool | tuple[float, float] = False,
    check: bool = True,
    labels: Mapping[str, str] | None = None,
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
            is never changed. A list of them is taken for imputations, and pooled by Rubin's rules.
        outcome: A formula such as "y ~ s(t)" or "y ~ t + I(t**2)", with only functions of the
            exposure on the right. A time to an event is "Surv(time, event) ~ t", or with delayed
            entry "Surv(entry, time, event) ~ t"; a difference of dates is in days. Counts of a
            yes or no are "cbind(ill, well) ~ t". Formulas run as Python code: use only ones you
            trust. "y ~ s(t, age)" or "y ~ t * age" gives the curve among people of each age, and
            "y ~ s(a, b)" or "y ~ s(a) + s(b) + c" that of several exposures set together.
        exposure: A formula such as "t ~ age + C(region)", with the confounders on the right.
            Several exposures stand on its left, as in "a + b ~ age".
        method: "flexible" (the default with s() or several variables), "stratified" (the default
            otherwise), "weighted", "balanced", "adjusted", "doubly_robust" or "naive".
        variance: By default "linearized", which allows for every estimating equation ("model" for
            naive). Also "bootstrap"; "sandwich" (naive, weighted, balanced); "pooled_linearized"
            and "pooled_model" (stratified). For the flexible method the first two take the terms
            and weights that it chose as given, and "full_bootstrap" chooses them again.
        family: "gaussian" (the default), "binomial", "poisson", "gamma" (a log link; zeros are
            allowed), "ordinal" (proportional odds) or "multinomial".
        link: For "binomial": "logit" (the default), "log" for risk ratios, or "identity" for risk
            differences.
        ties: For Cox's model: "efron" (the default) or "breslow".
        censored: For competing risks: the value of the status in Surv(time, status) that means no
            event. Its other values, numbers or text, are the causes.
        density: Of the exposure: "normal" (the default), "lognormal", "gamma", "t", "two_part" (any
            dose, then a lognormal amount), a `Density`, or a JAX function `log_pdf(t, eta, shape)`.
        strata: "auto" (the default) or a number; the paper uses 10.
        bandwidth: A multiple of the default smoothing in the stratified linearized variance.
        trim: Cap the weights at this quantile, such as 0.99.
        moments: Powers of the exposure to balance against the covariates (default 1), or "curve"
            for the outcome formula's own terms.
        leverage_correction: Whether the linearized variance allows for the leverage of each
            cluster, or row. By default it does for the balanced method, with `dropout` or a
            two-part density, with fewer than 500 clusters, and for a gamma or ordinal outcome
            under GPS weights. For the weighted method, False is the paper's formula.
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
            The curve is then a rate, standardized to the person-time that was observed. "weighted"
            and "balanced" give mean events over mean person-time, both had everyone had the dose,
            which differs where the dose goes with person-time given the covariates.
        cluster: A column, or a list of columns whose combinations are the clusters.
        sample_weights: A column of sampling weights. Rows of zero weight are left out.
        frequency_weights: A column that counts how many people each row is. The results are those
            of a row for each person, standard errors included.
        design_strata: A survey's strata: a column, or a list of them. Clusters may be numbered
            within strata or across them. Rows that are left out then still count in the design.
        single_cluster: For a stratum with one cluster: "raise" (the default), "adjust" to measure
            it from the overall mean, or "certainty" to give it no variance.
        replicate_weights: A survey's columns of replicate weights, in place of its strata and
            clusters. The default variance is then "replicate", which refits under each.
        replicate_scale: What multiplies each replicate's squared deviation from the estimate: a
            number, or one for each column.
        subset: The domain to describe, such as "age >= 40", or a True or False for each row.
            Unlike dropping the other rows, it keeps the whole design in the variance.
        dropout: Terms, such as "t + age", of a logistic model for having an outcome. Rows without
            one then stay in the population, and the others are weighted to stand for them.
        by: A column of subgroups. Each gets a curve, adjusted within it.
        id: The column of people, where Surv(start, stop, event) has several rows for each. Their
            rows must join end to end and keep one dose, and are merged with the first's covariates.
        imputations: The column of a long frame that numbers its imputations. Those of mice, Stata,
            SAS and SPSS are found by their names. Rows that repeat under a column such as "imp" are
            refused until it is named here. False says that the rows are not imputations.
        missing: "drop" leaves incomplete rows out of both models; "raise" refuses them. By default
            they are dropped, but times to an event that are blank mostly for the censored, or
            mostly for the others, are refused.
        allow: Refusals to go on past: one name, or a list. "codes" takes a value such as 999, far
            from the rest of its column, for a measurement. "split_rows" takes rows that seem to
            split a person's follow-up for separate people. "lone_clusters" fits a curve that one or
            two clusters alone set at some dose, where its intervals are too narrow.
        common_support: Keep only the rows that could plausibly have had every dose in a range:
            (low, high), or with True the central 90% of doses. The curve then describes them alone.
        check: False skips the estimate of the bias that the method's own assumptions leave.
        labels: What plots, summaries, `table`, `baseline` and reports call the columns, as in
            {"bmi": "Body mass index, kg/m²"}. By default a Stata, SPSS or SAS file's own.
        replicates: Bootstrap resamples (default 1,000; 200 for "full_bootstrap").
        seed: Of the bootstrap (default 0). Replicate i depends on the seed and i alone.
        batch_size: Resamples fitted at once. The default suits the device's memory.
        precision: "float32" runs the resamples, and nothing else, in single precision.
        progress: Whether to show a bar. By default long work gets one, unless output goes to a log.
        device: "cpu", "gpu", a JAX device or a list of them. By default all that JAX prefers.

    Returns:
        A `Fit`; with `by` a `GroupedFit`, and otherwise for imputations a `PooledFit`.

    Raises:
        InputError: The data or an option cannot be used.
        EstimationError: The model cannot be fitted to these data.

    Examples:
        >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
        >>> fit.predict([-10, 0]).estimate.round(1).tolist()
        [2.6, 1.9]
    """
    given = _given(locals(), others)
    require_known(others, fit)
    with noting() as notes:
        named = None if method is None else [method]
        read = functools.cache(
            lambda: studies_of(data, outcome, exposure, given, _abilities(named))
        )
        if method is None:
            joint = may_have_several_variables(outcome, exposure) and read().first.joint
            method = default_method(asks_for_smooth(outcome) or bool(joint))
        choices, devices = check_options(method, variance, given), find_devices(device)
        studies = read()
        with _bar(studies, [choices], progress):
            analyses = _analyses(studies, choices, devices, _working_models(studies, check))
    return _result(studies, analyses, tuple(notes))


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
    family: str | None = None,
    link: str | None = None,
    ties: str | None = None,
    censored: Any = None,
    offset: Any = None,
    cluster: Any = None,
    sample_weights: Any = None,
    frequency_weights: Any = None,
    design_strata: Any = None,
    single_cluster: str | None = None,
    replicate_weights: Any = None,
    replicate_scale: Any = None,
    subset: Any = None,
    dropout: str | None = None,
    by: Any = None,
    id: Any = None,
    imputations: str | Literal[False] | None = None,
    missing: str | None = None,
    allow: str | Sequence[str] | None = None,
    common_support: bool | tuple[float, float] = False,
    check: bool = True,
    labels: Mapping[str, str] | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    device: DeviceChoice = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit several methods to the same rows.

    Args:
        methods: Labels such as "weighted/sandwich" or "balanced". By default the paper's seven and
            "stratified/linearized"; with a sampling design, those that allow them.
        alpha: One minus the confidence level.

    The other arguments are those of `fit`. Each goes to the methods to which it applies.

    Returns:
        A row for each method, variance and term, with estimate, se, lower, upper, pvalue and nobs.

    Raises:
        InputError: As for `fit`, or an option applies to none of the methods.
        EstimationError: One of the methods cannot be fitted. The message names it.

    Examples:
        >>> methods = ["naive", "weighted/sandwich"]
        >>> model = "gain ~ change", "change ~ sex + age"
        >>> table = jaxgps.compare(nhefs, *model, methods=methods, check=False)
        >>> table.variance.unique().tolist()
        ['model', 'sandwich']
    """
    given = _given(locals(), options)
    require_known(options, compare)
    if methods is None and asks_for_smooth(outcome):
        methods = [default_method(smooth=True)]
    read = functools.cache(functools.partial(studies_of, data, outcome, exposure, given))
    if methods is None and may_have_several_variables(outcome, exposure):
        with noting():
            first = read(Abilities()).first
        methods = taking_several_variables(first.model) if first.joint else None
    if methods is None:
        unadjusted, *every = (split_label(label, {}) for label in COMPARED)
        usable = [pair for pair in every if pair[1] in usable_variances(pair[0], given)]
        usable += [(name, REPLICATE) for name in dict(every) if "replicate_weights" in given]
        pairs = [split_label(unadjusted[0], given), *usable]
    else:
        chosen = [methods] if isinstance(methods, str) else methods
        pairs = [split_label(label, given) for label in chosen]
    shares = share_out(given, pairs)
    plans = [check_options(*pair, share) for pair, share in zip(pairs, shares, strict=True)]
    devices = find_devices(device)
    with noting():
        studies = read(_abilities([method for method, _ in pairs]))
    study, working_models = studies.first, _working_models(studies, check)

    # A method's other variances have the same estimate, so only its first is checked.
    names = [method for method, _ in pairs]
    checks = [working_models if names.index(name) == j else {} for j, name in enumerate(names)]
    tables, started = {}, {}
    notes: dict[str, None] = {}
    if is_small(*study.rows.z.shape):  # or the copies of the rows would add up
        # Bootstraps take longest to compile, so they start first.
        for j in sorted(range(len(pairs)), key=lambda j: pairs[j][1] != "bootstrap"):
            with _naming(*pairs[j]):
                models = next(iter(checks[j].values()), None)  # the first group's
                started[j] = Estimation(study, plans[j], devices, models)
    with _bar(studies, plans, progress):
        for j, (method, variance) in enumerate(pairs):
            with _naming(method, variance), noting(silent=True) as said:
                analyses = _analyses(studies, plans[j], devices, checks[j], started.pop(j, None))
            result = _result(studies, analyses, ())
            tables[method, variance] = result.to_frame(alpha).assign(nobs=result.nobs)
            notes |= dict.fromkeys(f"{method}: {note}" for note in said)
    with noting():
        for note in notes:
            warn(note)
    table = pd.concat(tables, names=["method", "variance"]).reset_index()
    table.attrs = {"outcome": study.outcome.name, "exposure": study.exposure, "alpha": alpha}
    table.attrs |= {} if studies.by is None else {"by": studies.by}
    table.attrs |= {"labels": dict(study.variable_labels)} if study.variable_labels else {}
    table.attrs["dropped"] = studies.dropped
    return table
