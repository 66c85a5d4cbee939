"""When a fit succeeds but should not be taken at its word. docs/diagnostics.md has the evidence."""

import numpy as np

from jaxgps._api.failures import REASONS
from jaxgps._core.status import Status
from jaxgps._errors import EstimationError
from jaxgps._estimators.strata import cluster_effect
from jaxgps._results.diagnostics import effective_size, weights_tail_shape
from jaxgps._results.record import Record

HEAVY_TAIL = 0.5
FEW_EFFECTIVE_ROWS = 10  # for each coefficient
HIDDEN_VARIANCE = 0.16
_FEW_STRATA = 5
_LARGE_TIES = 0.25  # of a stratum


def bootstrap_failures(status: np.ndarray) -> list[str]:
    codes, counts = np.unique(status[status != 0], return_counts=True)
    if not len(codes):
        return []
    reasons = "; ".join(f"{REASONS[Status(c)]}: {k:,}" for c, k in zip(codes, counts, strict=True))
    failed = (
        f"{counts.sum():,} of {len(status):,} bootstrap resamples could not be fitted ({reasons})"
    )
    if len(status) - counts.sum() < 2:
        raise EstimationError(f"{failed}. Use a simpler model, or fewer strata.")
    return [
        f"{failed} and were left out. If they are many, the standard errors are too small: use a "
        "simpler model, or fewer strata."
    ]


def _weights(record: Record) -> list[str]:
    study, spec = record.study, record.spec
    size = effective_size(study.c[: study.n] * record.per_row["weights"])
    shape = weights_tail_shape(record)
    balanced = spec.method == "balanced"
    # Balancing keeps its coverage under a heavy tail, through the leverage correction.
    heavy = shape > HEAVY_TAIL and not balanced
    if not heavy and size >= min(FEW_EFFECTIVE_ROWS * len(study.curve.labels), study.n / 2):
        return []
    instead = "method='stratified'" + ("" if balanced else " or method='balanced'")
    trimmed = "" if spec.trim is None else " Trimming hides this, at the price of bias."
    return [
        f"The weights are too uneven for these intervals to be trusted (Pareto tail shape "
        f"{shape:.2f}, effective sample size {size:,.0f} of {study.n:,}).{trimmed} Use {instead}."
    ]


def _strata(record: Record, planned: int) -> list[str]:
    found, used, study = [], record.strata_used, record.study
    asked = int(record.problem.shared["strata"])
    if asked < planned:
        found.append(
            f"Some of {planned} strata could not be fitted, so {asked} were tried instead. "
            "Fewer strata leave more confounding."
        )
    if used < asked:
        effect = "A rare group may now share a stratum with a large one: see diagnostics()."
        if used == 1:
            effect = "This is the naive estimate, with no adjustment. Use method='balanced'."
        found.append(f"Tied scores merged the {asked} strata into {used}. {effect}")
    if record.spec.merge_small and asked < _FEW_STRATA:
        found.append(
            f"These data support only {asked} strata for this curve, which leaves confounding "
            "behind. Compare with method='balanced', or simplify the curve."
        )
    hidden = record.details.get("hidden", 0) * cluster_effect(study.rows, study.c, np)
    if hidden > HIDDEN_VARIANCE:
        found.append(
            f"In some strata a few rows decide the curve, because {study.exposure!r} is nearly "
            "constant there or the rows are few, so no closed-form standard error can be trusted. "
            "Use fewer strata, or variance='bootstrap'."
        )
    if record.variance == "linearized" and _lumps_large_ties(record):
        found.append(
            "The score has few distinct values, and whole groups of rows can change stratum by "
            "chance, which makes the closed-form standard error too small. Use strata='auto', or "
            "variance='bootstrap'."
        )
    return found


def _lumps_large_ties(record: Record) -> bool:
    """Whether strata chosen by the user each hold a few large groups of tied rows."""
    shares, used = record.theta["shares"], record.strata_used
    ties = record.details["tie_shares"][: used - 1]
    if record.spec.merge_small or used < 2:
        return False
    typical = np.mean(ties / shares[: used - 1])
    return bool(
        typical > _LARGE_TIES
        and ties.mean() * record.study.n > 5
        and ties.sum() < 0.95 * shares[: used - 1].sum()
    )


def cautions(record: Record, planned_strata: int) -> tuple[str, ...]:
    found = [] if record.bootstrap is None else bootstrap_failures(record.bootstrap.status)
    if "weights" in record.per_row:
        found += _weights(record)
    if "strata" in record.per_row:
        found += _strata(record, planned_strata)
    return tuple(found)
