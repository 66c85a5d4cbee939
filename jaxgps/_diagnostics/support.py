"""Positivity: which doses the population could have had, and who could have had a range of them."""

from typing import NamedTuple

import numpy as np

from jaxgps._data.margins import alone
from jaxgps._data.study import Study
from jaxgps._diagnostics.empty_doses import Gaps, gaps_within, without_empty_tails
from jaxgps._nuisance.exposure import IMPLAUSIBLE
from jaxgps._nuisance.limits import Limit, doses_tried, find_limits, ruled_out
from jaxgps._nuisance.training import training_rows
from jaxgps._nuisance.working_models import WorkingModels
from jaxgps._numerics.arrays import fingerprints
from jaxgps._numerics.weighted import quantile

# A dose is supported while it is implausible for no more than this share of the population.
_LEFT_OUT = 0.1
# Rows are kept for common support by a stricter rule, so that the range is supported among them.
_PLAUSIBLE = 0.05
_UNTIED = 0.9  # the share of values that are distinct, from which ties count as rare
_STRAY = 4  # times the central 98% of doses, from their middle


class Support(NamedTuple):
    low: float
    high: float
    remarks: dict[int, str]  # on a hard limit that ends it, by side
    gaps: Gaps = ()  # between the two, where no row has a dose


def _without_strays(models: WorkingModels) -> np.ndarray:
    """Normal scores would bring a stray dose in line with the rest."""
    dose, (low, high) = models.study.dose, quantile(models.data.t, [0.01, 0.99], models.data.c)
    return dose[np.abs(dose - (low + high) / 2) <= _STRAY * (high - low)] if high > low else dose


def _remark(models: WorkingModels, limit: Limit, share: float) -> str:
    study, j = models.study, limit.variable
    covariates = study.covariates
    none = "None" if models.data.n == study.n else "Hardly any"  # some rows were not searched
    who = f"the {'highest' if limit.end > 0 else 'lowest'} propensity scores"
    if j < len(covariates.names):
        spread = covariates.spreads[j]
        # Standardized covariates are rounded, so a cut of zero comes back as a tiny number.
        cut = round(covariates.centre[j] + limit.cut * spread, int(3 - np.log10(spread))) + 0.0
        who = f"{covariates.names[j]} {'above' if limit.end > 0 else 'below'} {cut:.6g}"
    return (
        f"{none} of the {share:.0%} of rows with {who} had {study.exposure} {limit.dose:.4g} or "
        f"{'more' if limit.side > 0 else 'less'}. That looks like a hard limit, and ends the "
        "support."
    )


def _around_the_best(models: WorkingModels) -> Support:
    """The run of supported doses around the best supported one."""
    study, dose = models.study, models.study.dose
    if not study.covariates.names or not models.learnable:
        return Support(float(dose.min()), float(dose.max()), {})
    data, exposure, dose = models.data, models.exposure, _without_strays(models)
    doses = np.unique(doses_tried(data).clip(dose.min(), dose.max()))
    limits, rows = list(find_limits(exposure, doses)), data.in_proportion(1000)
    variables = exposure.variables
    implausible = exposure.gps.ratio(doses[:, None], rows) < IMPLAUSIBLE
    left_out = (implausible | ruled_out(limits, variables[:, rows], doses[:, None])).mean(1)
    best = np.argmin(left_out + 1e-6 * np.abs(np.arange(len(doses)) - len(doses) / 2))
    beyond = np.flatnonzero(left_out > _LEFT_OUT)
    ends, remarks = {-1: dose.min(), 1: dose.max()}, {}
    for side in ends:
        if not len(found := beyond[side * beyond > side * best][::side]):
            continue
        ends[side], first = doses[found[0] - side], doses[found[0]]
        bound = {
            limit: np.average(limit.binds(variables), weights=data.c)
            for limit in limits
            if limit.side == side and side * limit.dose <= side * first
        }
        if bound and bound[widest := max(bound, key=bound.__getitem__)] > _LEFT_OUT / 2:
            remarks[side] = _remark(models, widest, bound[widest])
    return Support(float(ends[-1]), float(ends[1]), remarks)


def without_copies(study: Study) -> tuple[Study, np.ndarray | slice]:
    """With copies of a row as one row of their weight, and each row's place among those.

    Copies would vouch for each other in the exposure model. Equal rows are taken for copies if they
    are many, though the doses or the covariates are otherwise hardly ever tied.
    """
    of_covariates = fingerprints(study.rows.z)
    key = of_covariates + study.rows.x[:, 1]
    key += 0 if study.rows.followed is None else study.rows.followed
    if 1 + np.count_nonzero(np.diff(np.sort(key := key.round(12)))) > _UNTIED * study.n:
        return study, slice(None)
    _, first, place = np.unique(key, return_index=True, return_inverse=True)
    kinds = (len(np.unique(each[first])) for each in (study.dose, of_covariates.round(12)))
    if max(kinds) < _UNTIED * len(first):
        return study, slice(None)
    merged = study.reweighted(np.bincount(first[place], study.c, study.n))
    return merged, np.argsort(np.argsort(first))[place]


def _by_overlap(study: Study, known: WorkingModels | None) -> Support:
    if not study.heap_at_zero:
        return _around_the_best(known if known and known.source is study else WorkingModels(study))
    # One model of centre and spread would take every large amount for implausible.
    _, high, remarks, _ = _around_the_best(WorkingModels(study, dosed_only=True))
    return Support(0.0, high, {side: text for side, text in remarks.items() if side > 0})


def find_support(study: Study, needs_rows: bool, known: WorkingModels | None = None) -> Support:
    """The doses that the population could have had, and if it `needs_rows` that some did.

    Working models that are `known` already need not be learned again.
    """
    study = without_copies(alone(study))[0]
    low, high, remarks, _ = found = _by_overlap(study, known)
    if not needs_rows:
        return found
    ordered = np.sort(study.dose[study.with_outcome])
    ends = dict(zip((-1, 1), np.clip([low, high], *without_empty_tails(ordered)), strict=True))
    remarks = {side: text for side, text in remarks.items() if ends[side] in (low, high)}
    low, high = float(ends[-1]), float(ends[1])
    return Support(low, high, remarks, gaps_within(ordered, low, high))


def could_have_had(models: WorkingModels, low: float, high: float) -> np.ndarray:
    """For each row of the study, whether every dose in the range is plausible."""
    exposure, data = models.exposure, training_rows(models.study)
    gps = exposure.gps_of(data.x) if data.n > models.data.n else exposure.gps
    plausible = np.min([gps.ratio(dose) for dose in np.linspace(low, high, 7)], 0) >= _PLAUSIBLE
    ends, variables = np.array([low, high]), np.vstack([data.x, models.score()])
    limits = find_limits(exposure, np.union1d(doses_tried(models.data), ends))
    return plausible & ~ruled_out(limits, variables, ends[:, None]).any(0)
