"""What a check needs to know about a fit, whether built in or the user's own."""

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgps._errors import InputError
from jaxgps._inference.linearize import Linearized, flatten, linearize
from jaxgps._inference.sampling import unit_totals
from jaxgps._mestimation.m_fit import MFit
from jaxgps._mestimation.solved_stack import program_for
from jaxgps._methods.method import StageTerms
from jaxgps._nuisance import reweighting
from jaxgps._numerics.arrays import Params, Weights
from jaxgps._results import equations as stack
from jaxgps._results.fit import Fit
from jaxgps._results.parameter_labels import layout_of
from jaxgps._results.several_fits import PooledFit
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.devices import refuse_if_forked
from jaxgps._runtime.settings import own_settings
from jaxgps._stack import programs
from jaxgps._stack.estimator import Estimator, Sample

_MOST_BLOCKS_COMBINED = 6


@dataclass(frozen=True)
class Audit:
    """Arrays are rows × coefficients, on the scale of `fit.influence`."""

    derivative: np.ndarray  # the influence values before any small-sample correction
    terms: Callable[[], StageTerms]  # what estimating each set of blocks adds to them
    refit: Callable[[np.ndarray], np.ndarray] | None  # the estimates under other case weights
    arguments: Callable[[], tuple[Tree, Tree]]  # theta and the rows, for a candidate function
    c: np.ndarray
    cluster: np.ndarray | None  # of each row, or None
    parameters: int  # of the whole stack; with strata, of the exposure model and one curve
    # What a misused bread would give, by the words that describe it.
    misuses: Callable[[], dict[str, np.ndarray]] = dict


def _stage_terms(
    influence: np.ndarray,
    bread: np.ndarray,
    blocks: dict[str, np.ndarray],
    output: np.ndarray,
    direct: bool = False,
) -> StageTerms:
    """What would be lost from `influence @ output.T` by treating some blocks as known.

    With `direct`, that includes their own part in the output, as in a ratio by the delta method.
    """
    sizes = range(1, len(blocks) + 1) if len(blocks) <= _MOST_BLOCKS_COMBINED else (1, len(blocks))
    terms = {}
    for names in (names for size in sizes for names in itertools.combinations(blocks, size)):
        known = np.concatenate([blocks[name] for name in names])
        free = np.setdiff1d(np.arange(len(bread)), known)
        try:
            passed_on = np.linalg.solve(bread[np.ix_(free, free)], -bread[np.ix_(free, known)])
        except np.linalg.LinAlgError:
            continue  # the other equations cannot do without these
        terms[names] = (
            influence[:, known] @ (output[:, free] @ passed_on + direct * output[:, known]).T
        )
    return terms


def _whole_stack(estimator: Estimator, sample: Sample, c: Weights, theta: Params) -> Linearized:
    return linearize(estimator.stack(sample, c, theta), theta, sample.rows, c)


def _built_in(fit: Fit) -> Audit:
    record = fit._record.analyses[0]
    study, method = record.study, record.method
    to_raw, c, cluster = study.to_raw, study.c, study.sampling.cluster

    def arguments() -> tuple[Tree, Tree]:
        if not study.model.one_number:
            raise InputError(
                "For categories or a time to an event, give the candidate as rows × coefficients, "
                "not as a function."
            )
        if method.lends_equations and not reweighting.applies(record.problem.sample.rows):
            parts = fit.equations()
            return parts.gamma | parts.beta, parts.data
        return stack.raw_gamma(record) | {"beta": fit.params.to_numpy()}, stack.raw_rows(record)

    if not method.whole_stack or study.model.couples_rows:

        def terms() -> StageTerms:
            own = method.stage_terms(record)
            return {names: term @ to_raw.T * c[:, None] for names, term in own.items()}

        plain = fit.influence.to_numpy()
        if record.uncorrected is not None and record.variance != "sandwich":
            plain = record.uncorrected @ to_raw.T * c[:, None]
        return Audit(
            plain, terms, None, arguments, c, cluster, study.rows.z.shape[1] + 1 + len(to_raw)
        )

    influence, bread, _ = record.problem.run(_whole_stack)(record.theta)
    influence, blocks = influence * c[:, None], layout_of(record.theta).blocks
    output = to_raw @ np.eye(len(bread))[blocks.pop("beta")]
    solve = record.problem.run(programs.solve)

    def refit(weights: np.ndarray) -> np.ndarray:
        return to_raw @ solve(c=weights).theta["beta"]

    audit = Audit(
        influence @ output.T,
        lambda: _stage_terms(influence, bread, blocks, output),
        refit if record.estimator.differentiable else None,
        arguments,
        c,
        cluster,
        len(bread),
    )
    if record.variance == "sandwich" and blocks:
        # These influence values leave the first stage out by design, so no refit can match them.
        return dataclasses.replace(
            audit, derivative=fit.influence.to_numpy(), refit=None, terms=dict
        )
    return audit


def _own(fit: MFit) -> Audit:
    view, solved = fit._record, fit._record.stack
    data, order = solved.data, view.layout.order
    estimates = program_for(
        lambda rows, c: flatten(view.of(solved.refit(rows, c).params)),
        solved.stages,
        data,
        solved.device,
    )

    def refit(weights: np.ndarray) -> np.ndarray:
        with own_settings(solved.device):
            return np.asarray(estimates(data.rows, weights))[order]

    influence, bread, layout = solved.influence * data.c[:, None], solved.bread, solved.layout
    output, blocks = view.jacobian[order], layout.blocks
    one_way = ((bread != 0) != (bread.T != 0)).any()  # so a plain vector holds several stages
    if len(blocks) == 1 and one_way and len(bread) <= _MOST_BLOCKS_COMBINED:
        blocks = dict(zip(layout.labels, layout.order[:, None], strict=True))

    def misuses() -> dict[str, np.ndarray]:
        psi = influence @ bread.T
        return {
            "the bread is transposed": np.linalg.solve(bread.T, psi.T).T @ output.T,
            "the bread is not inverted": psi @ bread.T @ output.T,
            "the bread is left out": psi @ output.T,
        }

    return Audit(
        fit.influence.to_numpy(),
        lambda: _stage_terms(influence, bread, blocks, output, view.derived),
        refit if solved.smooth else None,
        lambda: (layout.tree(solved.theta), data.rows),
        data.c,
        data.sampling.cluster,
        len(bread),
        misuses,
    )


def audit(fit: Any) -> Audit:
    refuse_if_forked()
    if not isinstance(fit, Fit | MFit):
        raise InputError(
            f"Expected the result of fit or m_estimate, not {type(fit).__name__}. "
            "The candidate comes first, then the fit."
        )
    if isinstance(fit, PooledFit):
        raise InputError("Pooled imputations have no one influence function. Check one of them.")
    return _built_in(fit) if isinstance(fit, Fit) else _own(fit)


def standard_errors(influence: np.ndarray, cluster: np.ndarray | None) -> np.ndarray:
    totals = unit_totals(influence, cluster)
    return np.std(totals, axis=0, ddof=1) * np.sqrt(len(totals)) / len(influence)
