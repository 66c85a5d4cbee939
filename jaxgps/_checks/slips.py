"""Recognising the usual mistakes from how a candidate differs from the truth."""

import numpy as np

from jaxgps._methods.method import StageTerms

_SYMBOLS = {"mu_T": "μ_T", "sigma2_T": "σ²_T", "alpha": "α", "sigma2": "σ²"}


def size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def agrees(candidate: np.ndarray, truth: np.ndarray, tolerance: float) -> bool:
    return bool(np.abs(candidate - truth).max() <= tolerance * size(truth))


def factor_between(candidate: np.ndarray, truth: np.ndarray, tolerance: float) -> float | None:
    """The constant that turns the truth into the candidate, if there is one."""
    if not truth.any():
        return None
    factor = float(np.vdot(candidate, truth) / np.vdot(truth, truth))
    return factor if factor and agrees(candidate, factor * truth, tolerance) else None


def describe_factor(factor: float, n: int, tolerance: float) -> list[str]:
    """The sign and the constant, each only if it is off."""
    found = ["the sign is flipped"] if factor < 0 else []
    known = {"n/(n − 1)": n / (n - 1), "(n − 1)/n": (n - 1) / n, "1/n": 1 / n, "n": n}
    known |= {"1/(n − 1)": 1 / (n - 1), "√n": n**0.5, "1/√n": n**-0.5}
    if abs(abs(factor) - 1) > tolerance:
        name = min(known, key=lambda name: abs(known[name] / abs(factor) - 1))
        close = abs(known[name] / abs(factor) - 1) <= tolerance
        named = f"{name} = " if close else ""
        found.append(f"it is off by the constant factor {named}{abs(factor):.6g}")
    return found


def _blocks(names: tuple[str, ...]) -> str:
    return ", ".join(f"{_SYMBOLS[name]} ({name})" if name in _SYMBOLS else name for name in names)


def _describe_term(names: tuple[str, ...], multiple: float, tolerance: float) -> str:
    fault = f"is multiplied by {multiple:.6g}"
    if abs(multiple) < tolerance:
        fault = "is missing"
    elif abs(multiple + 1) < tolerance:
        fault = "has the wrong sign"
    return f"the first-stage term for {_blocks(names)} {fault}"


def _first_stage(
    candidate: np.ndarray, truth: np.ndarray, terms: StageTerms, n: int, tolerance: float
) -> list[str]:
    terms = {names: term for names, term in terms.items() if size(term) > tolerance * size(truth)}
    # Terms come smallest set first, so the simplest explanation wins.
    for names, term in terms.items():
        for multiple in (0, -1):
            factor = factor_between(candidate, truth + (multiple - 1) * term, tolerance)
            if factor is not None:
                return [
                    _describe_term(names, multiple, tolerance),
                    *describe_factor(factor, n, tolerance),
                ]
    singles = {names: term for names, term in terms.items() if len(names) == 1}
    basis = np.column_stack([truth, *singles.values()])
    weights = np.linalg.lstsq(basis, candidate)[0]
    if len(basis) < 2 * len(weights) or not agrees(basis @ weights, candidate, tolerance):
        return []
    if abs(weights[0]) * size(truth) <= tolerance * size(candidate):
        return []
    multiples = 1 + weights[1:] / weights[0]
    return [
        _describe_term(names, multiple, 100 * tolerance)
        for names, multiple in zip(singles, multiples, strict=True)
        if abs(multiple - 1) > 100 * tolerance
    ] + describe_factor(weights[0], n, tolerance)


def diagnose(
    candidate: np.ndarray,
    truth: np.ndarray,
    j: int,
    labels: list[str],
    terms: StageTerms,
    tolerance: float,
) -> str:
    """What is wrong with column j."""
    mine, right, n = candidate[:, j], truth[:, j], len(truth)
    for other in (j, *range(len(labels))):
        if (factor := factor_between(mine, truth[:, other], tolerance)) is not None:
            swapped = [f"the columns are swapped (this one belongs to {labels[other]!r})"]
            found = (swapped if other != j else []) + describe_factor(factor, n, tolerance)
            if found:
                return ", and ".join(found)
    if agrees(mine - np.mean(mine - right), right, tolerance):
        return f"it is shifted by the constant {np.mean(mine - right):.6g}, so is not centred"
    column_terms = {names: term[:, j] for names, term in terms.items()}
    return ", and ".join(_first_stage(mine, right, column_terms, n, tolerance)) or (
        "the error is none of the usual slips, so compare the rows listed with your derivation"
    )
