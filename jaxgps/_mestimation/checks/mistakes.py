"""Recognising the usual mistakes in a derivation, from how a candidate differs from the truth.

Each mistake predicts the candidate up to a constant factor, which least squares gives. The
catalogue is our own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxgps._methods.method import StageTerms

UNKNOWN = "the error is none of the usual slips, so compare the rows listed with your derivation"
_SYMBOLS = {"mu_T": "μ_T", "sigma2_T": "σ²_T", "alpha": "α", "sigma2": "σ²"}
_REGRESSION_SLACK = 100  # times the tolerance: terms are correlated, so their multiples are noisier
# Divisors such as n − p move influence values by about parameters/n. These multiples of that bound
# the root mean square of a gap that is put down to them, and its largest relative size in a row.
_FINITE_SAMPLE, _FINITE_SAMPLE_ROW = (0.002, 2.0), 10.0
_MOST_OF_A_TERM = 0.5  # by which a term's multiple may then differ from one


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def agrees(candidate: np.ndarray, truth: np.ndarray, tolerance: float) -> bool:
    return bool(np.abs(candidate - truth).max() <= tolerance * rms(truth))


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


def divisor(factor: float, n: int, parameters: int, tolerance: float) -> list[str]:
    """Words for a constant that is (n − p)/n or its inverse, for some p up to the parameters."""
    below = min(abs(factor), 1 / abs(factor))
    lost = round(n * (1 - below))
    if factor < 0 or not 0 < lost <= parameters or abs(below - 1 + lost / n) > tolerance:
        return []
    name = f"(n − {lost})/n" if factor < 1 else f"n/(n − {lost})"
    return [f"that is only the finite-sample factor {name}"]


def _blocks(names: tuple[str, ...]) -> str:
    return ", ".join(f"{_SYMBOLS[name]} ({name})" if name in _SYMBOLS else name for name in names)


def describe_term(names: tuple[str, ...], multiple: float, tolerance: float) -> str:
    fault = f"is multiplied by {multiple:.6g}"
    if abs(multiple) < tolerance:
        fault = "is missing"
    elif abs(multiple + 1) < tolerance:
        fault = "has the wrong sign"
    return f"the first-stage term for {_blocks(names)} {fault}"


def _first_stage(
    candidate: np.ndarray, truth: np.ndarray, terms: StageTerms, tolerance: float
) -> list[str]:
    """The first-stage terms that are missing, of the wrong sign or scaled, in words."""
    n, least = len(truth), tolerance * rms(truth)
    terms = {k: term for k, term in terms.items() if min(rms(term), rms(truth - term)) > least}
    found = []
    for names, term in terms.items():
        for multiple in (0, -1):
            factor = factor_between(candidate, truth + (multiple - 1) * term, tolerance)
            if factor is not None:
                others = describe_factor(factor, n, tolerance)
                found.append([describe_term(names, multiple, tolerance), *others])
    if found:  # terms come smallest set first, so the simplest explanation wins
        return min(found, key=len)
    singles = {names: term for names, term in terms.items() if len(names) == 1}
    basis = np.column_stack([truth, *singles.values()])
    weights = np.linalg.lstsq(basis, candidate)[0]
    if n < 2 * len(weights) or not agrees(basis @ weights, candidate, tolerance):
        return []
    if singles and agrees(basis[:, 1:].sum(1), truth, tolerance):
        # The terms are all there is, as for a ratio, so no common factor can be told from them.
        weights = np.append(1, weights[0] + weights[1:] - 1)
    if abs(weights[0]) * rms(truth) <= tolerance * rms(candidate):
        return []
    multiples = 1 + weights[1:] / weights[0]
    return [
        describe_term(names, multiple, _REGRESSION_SLACK * tolerance)
        for names, multiple in zip(singles, multiples, strict=True)
        if abs(multiple - 1) > _REGRESSION_SLACK * tolerance
    ] + describe_factor(weights[0], n, tolerance)


@dataclass(frozen=True)
class Comparison:
    """Arrays are rows × coefficients. Columns that were not given hold the truth."""

    candidate: np.ndarray  # the user's influence values
    truth: np.ndarray  # autodiff's
    labels: list[str]  # of the columns
    terms: StageTerms  # what estimating each set of first-stage blocks adds to the truth
    c: np.ndarray  # the case weights
    tolerance: float  # relative to a column's root mean square
    parameters: int  # how many the stack has

    def columns(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        return self.candidate[:, j], self.truth[:, j]

    def _as_multiple(self, j: int, of: np.ndarray, *words: str) -> list[str] | None:
        if (factor := factor_between(self.candidate[:, j], of, self.tolerance)) is None:
            return None
        return [*words, *describe_factor(factor, len(of), self.tolerance)]

    def _swapped(self, j: int, others: Sequence[int]) -> list[str] | None:
        words = "the columns are swapped (this one belongs to {!r})"
        found = (
            self._as_multiple(j, self.truth[:, k], words.format(self.labels[k])) for k in others
        )
        return min(filter(None, found), key=len, default=None)

    def first_stage(self, j: int) -> list[str]:
        terms = {names: term[:, j] for names, term in self.terms.items()}
        return _first_stage(*self.columns(j), terms, self.tolerance)

    def lacks_a_term(self, j: int) -> bool:
        return any(words.endswith("is missing") for words in self.first_stage(j))

    def misuse(self, misuses: dict[str, np.ndarray], given: Sequence[int]) -> str | None:
        """A misused bread must account for every column that was given."""
        for words, values in misuses.items():
            sizes = np.array([rms(self.truth[:, j]) or 1 for j in given])
            mine, theirs = self.candidate[:, given] / sizes, values[:, given] / sizes
            if np.abs(mine - theirs).max() <= self.tolerance:
                return words
            if (factor := factor_between(mine, theirs, self.tolerance)) is not None:
                return ", and ".join([words, *describe_factor(factor, len(mine), self.tolerance)])
        return None

    def _finite_sample(self, j: int) -> str | None:
        """If every row is off by no more than divisors would make it, and no term is lacking."""
        (mine, right), size = self.columns(j), self.parameters / len(self.truth)
        gap, (least, most) = mine - right, _FINITE_SAMPLE
        in_rows = np.abs(gap) / (np.abs(right) + rms(right))
        everywhere = np.median(in_rows) > least * size / _FINITE_SAMPLE_ROW
        small = (
            least < rms(gap) / rms(right) / size < most
            and in_rows.max() < _FINITE_SAMPLE_ROW * size
        )
        if not (small and everywhere):
            return None
        terms = [term[:, j] for names, term in self.terms.items() if len(names) == 1]
        basis = np.column_stack([self.c, right, *(v for v in terms if rms(v) > rms(gap) / 3)])
        multiples = np.linalg.lstsq(basis, gap)[0]
        if np.abs(multiples[1:]).max() > _MOST_OF_A_TERM:
            return None
        exact = rms(basis @ multiples - gap) <= self.tolerance * rms(right)
        return (
            f"it {'differs' if exact else 'seems to differ'} only by finite-sample factors such as "
            "(n − p)/n, which the variances' divisors bring in. The gap is "
            f"{rms(gap) / rms(right):.2%} of the values' size, and should shrink as 1/n"
        )

    def diagnose(self, j: int) -> str:
        """What is wrong with column j."""
        mine, right = self.columns(j)
        if found := self._as_multiple(j, right):
            factor = float(mine @ right / (right @ right))
            return ", and ".join(
                found + divisor(factor, len(right), self.parameters, self.tolerance)
            )
        # A column can be a multiple of another by losing a term, so a swap takes two wrong ones.
        others = [k for k in range(len(self.labels)) if k != j]
        wrong = [k for k in others if not agrees(*self.columns(k), self.tolerance)]
        found = self._swapped(j, [k for k in wrong if self._swapped(k, [j, *wrong])])
        slipped = any(each.endswith(("is missing", "wrong sign")) for each in self.first_stage(j))
        unweighted = "it lacks the sampling weights: multiply each row by w/mean(w)"
        found = found or self._as_multiple(j, right / self.c, unweighted)
        if not found and not slipped and (words := self._finite_sample(j)):
            return words
        shift = np.mean(mine - right)
        if any(agrees(mine - shift * by, right, self.tolerance) for by in (1, self.c)):
            return f"it is shifted by the constant {shift:.6g}, so is not centred"
        return ", and ".join(found or self.first_stage(j) or self._swapped(j, others) or [UNKNOWN])
