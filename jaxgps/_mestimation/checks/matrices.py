"""Comparing hand-derived blocks of the bread, the paper's A, B and C, with autodiff's."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, listing, number_between
from jaxgps._mestimation.checks import mistakes
from jaxgps._mestimation.checks.report import Check
from jaxgps._mestimation.m_fit import MFit
from jaxgps._results.fit import Fit

# A block that is zero in theory holds rounding error, so no entry counts as smaller than this
# share of its diagonal entries. It is a judgement.
_LEAST_SIZE = 1e-4


def _blocks(labels: pd.Index, fit: Fit | MFit) -> dict[str, list[int]]:
    coefficients = set(fit.params.index) if isinstance(fit, Fit) else set()
    blocks: dict[str, list[int]] = {}
    for position, label in enumerate(labels):
        name = "beta" if label in coefficients else label.split("[")[0]
        blocks.setdefault(name, []).append(position)
    return blocks


def _mistake(mine: np.ndarray, right: np.ndarray, n: int, parameters: int, tolerance: float) -> str:
    if not mine.any():
        return "it is missing"
    if (factor := mistakes.factor_between(mine, right, tolerance)) is not None:
        words = mistakes.describe_factor(factor, n, tolerance)
        words += mistakes.divisor(factor, n, parameters, tolerance)
        return ", and ".join(words) or "it is slightly off"
    if mine.shape == right.T.shape and mistakes.agrees(mine.T, right, tolerance):
        return "it is transposed"
    return "the error is none of the usual slips"


def check_matrices(
    fit: Fit | MFit, *, A: Any = None, B: Any = None, C: Any = None, tolerance: float = 1e-6
) -> Check:
    """Compare hand-derived A, B or C with `fit.linearization`, block by block.

    Args:
        fit: The result of `fit` or `m_estimate`.
        A: The mean of −∂H/∂β, for the last stage H(γ, β), as an array or a labelled frame.
        B: The mean of ∂H/∂γ.
        C: The mean of −∂F/∂γ, for the earlier stages F(γ).
        tolerance: The largest relative error allowed in an entry.

    Returns:
        A `Check`, whose table has a row for each block.

    Raises:
        InputError: If no matrix is given, one has the wrong shape, or the fit has no such matrices.

    Examples:
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> fit = jaxgps.m_estimate(lambda p, y: {"mean": y - p["mean"]}, {"mean": 0.0}, y)
        >>> jaxgps.check_matrices(fit, A=[[1.0]]).ok
        True
        >>> jaxgps.check_matrices(fit, A=[[-1.0]]).findings
        ('A, block (mean, mean): the sign is flipped.',)
    """
    tolerance = number_between("tolerance", tolerance, 0, 1)
    given = {name: m for name, m in {"A": A, "B": B, "C": C}.items() if m is not None}
    if not given or not isinstance(fit, Fit | MFit):
        raise InputError("Give a fit and at least one matrix, as in check_matrices(fit, B=...).")
    truths, records, findings = fit.linearization, [], []
    diagonal = pd.concat([pd.Series(np.diagonal(m), m.index) for m in (truths.C, truths.A)])
    for name, candidate in given.items():
        truth = getattr(truths, name)
        if isinstance(candidate, pd.DataFrame) and set(candidate.columns) == set(truth.columns):
            same_rows = set(candidate.index) == set(truth.index)
            candidate = candidate.loc[truth.index if same_rows else slice(None), truth.columns]
        values = np.atleast_2d(np.asarray(candidate, np.float64))
        if values.shape != truth.shape:
            raise InputError(
                f"{name} has shape {values.shape}, but should be {truth.shape}, with columns for "
                f"{listing(truth.columns)}."
            )
        floors = np.sqrt(np.abs(np.outer(diagonal[truth.index], diagonal[truth.columns])))
        floors *= _LEAST_SIZE
        turned = values.shape == values.T.shape and mistakes.agrees(
            values.T, truth.to_numpy(), tolerance
        )
        pairs = itertools.product(
            _blocks(truth.index, fit).items(), _blocks(truth.columns, fit).items()
        )
        for (equations, down), (parameters, across) in pairs:
            at = np.ix_(down, across)
            mine, right = values[at], truth.to_numpy()[at]
            scale = np.maximum(np.abs(right), floors[at]).clip(np.finfo(float).tiny)
            error = np.nan_to_num(np.abs(mine - right) / scale, nan=np.inf).max()
            records.append((name, equations, parameters, error, error <= tolerance))
            if error > tolerance:
                mistake = _mistake(mine, right, fit.nobs, len(diagonal), tolerance)
                if turned and down != across:
                    mistake = f"all of {name} is transposed"
                findings.append(f"{name}, block ({equations}, {parameters}): {mistake}.")
    table = pd.DataFrame(records, columns=["matrix", "equations", "parameters", "error", "ok"])
    return Check(
        not findings, tuple(findings), table.set_index(["matrix", "equations", "parameters"])
    )
