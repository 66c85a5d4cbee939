"""`Fit.save`: all that can be read off a result, without its rows."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxgps._errors import InputError, noting
from jaxgps._io.archive import packed
from jaxgps._results.panel import When, when_of
from jaxgps._results.saving.curves import State, compress, plain_basis, plain_curve
from jaxgps._results.shape import HYPOTHESES
from jaxgps._runtime.atomic import writable, write_whole
from jaxgps._runtime.blas import one_blas_thread

_MOST_ROWS = 100_000  # for which round times are kept unasked


def _occasions(fit: Any, times: Any) -> list[When | None]:
    """Each time and measure to keep. None stands for the curve that needs no time."""
    about, parts = fit._about, fit._parts.values()
    given = () if times is None else when_of(about, times, None).times  # type: ignore[union-attr]
    if about.horizon is None:
        return [None]
    usual = min((part._sketch.times for part in parts), key=max) if fit.nobs <= _MOST_ROWS else ()
    asked = set.intersection(*(set(part._shown.at_other_times) for part in parts))
    wanted = (
        asked
        | {(time, False) for time in (about.horizon, *usual, *given)}
        | {(time, True) for time in given}
    )
    return [
        None,
        *(When((time,), "restricted_mean" if area else "risk") for time, area in sorted(wanted)),
    ]


def _tests(fit: Any, occasions: list[When | None]) -> list[State]:
    times = [None] + [
        when.times[0]
        for when in occasions
        if when and not when.area and not fit._about.hazard_ratios
    ]
    found = []
    for hypothesis in HYPOTHESES[: 2 + (fit._about.by is not None)]:
        for time in times:
            try:
                result = {"test": vars(fit._test(hypothesis, time))}
            except InputError as error:
                result = {"error": str(error)}
            found.append({"hypothesis": hypothesis, "time": time, **result})
    return found


def _curves(panel: Any, basis: State) -> list[list[State]]:
    """Categories × imputations."""
    return [[plain_curve(part, basis) for part in curve.parts] for curve in panel.values()]


def _one(fit: Any, occasions: list[When | None]) -> State:
    basis = plain_basis([each.study for each in fit._analyses])
    curves: list[State] = []
    for when in occasions:
        with noting(silent=True) as notes:
            curves.append(
                {"when": when, "curves": _curves(fit._curves(when), basis), "notes": list(notes)}
            )
    for state in (state for each in curves for parts in each["curves"] for state in parts):
        if "value" in state and state["mixing"] is None:
            compress([state])
    replicates = fit.replicates if len(fit._analyses) == 1 else None
    return {
        "about": fit._about._asdict(),
        "sketch": fit._sketch._asdict(),
        "terms": fit.params.index.tolist(),
        "params": fit.params.to_numpy(),
        "freedom": np.asarray(fit._degrees_of_freedom(), float),
        "complete_df": fit._complete_df,
        "replicates": None
        if replicates is None
        else [replicates.index.to_numpy(), replicates.to_numpy()],
        **{name: getattr(fit, name) for name in ("nobs", "support", "failed_replicates")},
        "remarks": fit._remarks(),
        "intervals": fit._kind("normal"),
        "basis": basis,
        "curves": curves,
    }


def _shared(fit: Any, occasions: list[When | None], groups: list[State]) -> list[Any] | None:
    """Occasions × groups × categories × imputations, with the groups' covariance in the roots."""
    if fit._linkings[0] is None:
        return None
    found = []
    for when in occasions:
        pairs = zip(fit.groups, groups, strict=True)
        found.append([_curves(fit._by_unit(label, when), state["basis"]) for label, state in pairs])
        for category in zip(*found[-1], strict=True):
            for imputation in zip(*category, strict=True):
                compress(list(imputation))
    return found


def _state(fit: Any, occasions: list[When | None]) -> State:
    state = {
        "covariance": fit.cov_params().to_numpy(),
        "facts": list(fit._facts().items()),
        "notes": fit._record.notes,
        "tests": _tests(fit, occasions),
    }
    if fit._about.by is None:
        return state | _one(fit, occasions)
    groups = [_state(part, occasions) for part in fit.groups.values()]
    return state | {
        "by": fit._about.by,
        "labels": list(fit.groups),
        "groups": groups,
        "shared": _shared(fit, occasions, groups),
    }


@one_blas_thread()
def save(fit: Any, path: Any, times: Any) -> Path:
    from jaxgps import __version__

    path, occasions = writable(path), _occasions(fit, times)
    with noting(silent=True):
        state = _state(fit, occasions)
    return write_whole(path, packed({"jaxgps": __version__, **state}))
