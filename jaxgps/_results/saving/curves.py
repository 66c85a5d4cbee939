"""Curves as plain numbers, and back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgps._data.study import Study
from jaxgps._errors import EstimationError, InputError
from jaxgps._inference.curve import (
    DOSES_AT_ONCE,
    CoefficientCurve,
    Curve,
    Means,
    Observed,
    from_draws,
)
from jaxgps._numerics.chebyshev import Pieces, edges_for, nodes
from jaxgps._numerics.whitening import Whitening
from jaxgps._outcomes.families import family_named
from jaxgps._outcomes.registry import outcome_named

State = dict[str, Any]
_CHECKS = 2000


def _looked_up(pieces: Pieces, doses: np.ndarray) -> np.ndarray:
    low, high = pieces.edges[[0, -1]]
    if doses.min() < low or doses.max() > high:
        raise InputError(
            f"A saved result holds its curve from {low:.4g} to {high:.4g}. For doses further out, "
            "use the fit itself."
        )
    return pieces(doses)


@dataclass(frozen=True)
class _TableBasis:
    exposure: str
    pieces: Pieces

    def at(self, doses: np.ndarray) -> np.ndarray:
        return _looked_up(self.pieces, doses)


@dataclass(frozen=True)
class _TableCurve(Curve):
    """Columns are the mean, then a root of its covariance, or what `mixing` makes replicates of."""

    pieces: Pieces
    mixing: np.ndarray | None

    resolution = 1e-6

    @property
    def doses_at_once(self) -> int:
        return 16 * DOSES_AT_ONCE

    def _means(self, x: np.ndarray, doses: np.ndarray) -> Means:
        found = _looked_up(self.pieces, doses.ravel()).reshape(*doses.shape, -1)
        if self.mixing is None:
            return Means(found[..., 0], found[..., 1:], None)
        return from_draws(found[..., 0], np.moveaxis(found[..., 1:] @ self.mixing, -1, 0))


def _checks(study: Study) -> np.ndarray:
    """Doses at which a table must be right: a spread of them, and the commonest."""
    values, counts = np.unique(study.dose, return_counts=True)
    return np.union1d(values[:: 1 + len(values) // _CHECKS], values[np.argsort(-counts)[:100]])


def plain_basis(studies: list[Study]) -> State:
    """It reaches as far again beyond the doses as they span."""
    low, high = min(each.dose.min() for each in studies), max(each.dose.max() for each in studies)
    start, at = np.array([2 * low - high, low, high, 2 * high - low]), studies[0].basis.at
    edges = edges_for(at, start, _checks(studies[0]))
    return Pieces(edges, at(nodes(edges)))._asdict()


def _factored(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As few columns as its rank allows, and the orthonormal rows that mix them back into it."""
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    rank = max((sizes > 1e-13 * sizes[0]).sum(), 1)
    return (left * sizes)[:, :rank], right[:rank]


def _tabulated(curve: Any, edges: np.ndarray, margin: float) -> State:
    def defined(doses: np.ndarray) -> np.ndarray:
        inside = (doses > curve.limits[0]) & (doses < curve.limits[1])
        return inside & np.isfinite(curve.basis.at(doses)).all(1)

    def values(doses: np.ndarray) -> np.ndarray:
        found = np.full((len(doses), 1), np.nan)
        if (known := defined(doses)).any():
            found[known, 0] = curve.values(doses[known])
        return found

    low, high, _ = curve.observed
    ends = np.array([low, high]) + margin * (high - low) * np.array([-1, 1])
    start = np.union1d([*ends[defined(ends)], low, high], edges[(edges > low) & (edges < high)])
    edges = edges_for(values, start, _checks(curve.analysis.study)[::20])
    # Where the curve is nearly flat its standard error may not be.
    edges = np.union1d(edges, low + (high - low) * np.arange(1, 7) / 7)
    known = defined(at := nodes(edges))
    (value,), (root,), draws = curve.means(at[None, known])
    state = {"edges": edges, "known": known, "value": value, "root": root, "mixing": None}
    if draws is not None:
        state["root"], state["mixing"] = _factored(draws[:, 0].T)
    return state


def plain_curve(curve: Curve, basis: State) -> State:
    state = {
        name: getattr(curve, name) for name in ("shift", "observed", "limits", "resampled", "df")
    }
    state |= {"family": curve.family.name, "whitening": vars(curve.whitening)}
    if isinstance(curve, CoefficientCurve):
        model = curve.model.name, getattr(curve.model, "count", 0)
        return (
            state
            | {"model": model}
            | {name: getattr(curve, name) for name in ("level", "beta", "root", "draws")}
        )
    try:
        return state | _tabulated(curve, basis["edges"], 0.25)
    except EstimationError:  # it overflows beyond the data
        return state | _tabulated(curve, basis["edges"], 0)


def compress(states: list[State]) -> None:
    """Give the roots few columns, with the same products among them all. No unit's own is left."""
    roots = [state["root"] for state in states]
    ends = np.cumsum([len(each) for each in roots])[:-1]
    for state, root in zip(states, np.split(_factored(np.vstack(roots))[0], ends), strict=True):
        state["root"] = root


def restore_curve(state: State, exposure: str, basis: State, support: Callable[[], Any]) -> Curve:
    common = (
        family_named(state["family"]),
        _TableBasis(exposure, Pieces(**basis)),
        Whitening(**state["whitening"]),
        state["shift"],
        Observed(*state["observed"]),
        tuple(state["limits"]),
        state["resampled"],
        support,
        state["df"],
    )
    if "model" in state:
        own = (state[name] for name in ("level", "beta", "root", "draws"))
        return CoefficientCurve(*common, outcome_named(*state["model"]), *own)
    values = np.full((len(state["known"]), 1 + state["root"].shape[1]), np.nan)
    values[state["known"]] = np.column_stack([state["value"], state["root"]])
    return _TableCurve(*common, Pieces(state["edges"], values), state["mixing"])
