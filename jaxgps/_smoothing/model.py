"""A penalized model whose terms are functions of the dose times functions of the covariates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxgps._core.families import Family
from jaxgps._smoothing.data import Data, blocks, over_blocks
from jaxgps._smoothing.features import Feature
from jaxgps._smoothing.ridge import FREE, Moments, Priors, choose_priors, inverse_root, moments_of

_MOST_KEPT = 2**24  # numbers of a design that stay in memory between passes
_LARGEST_STEP = 5.0  # of a linear predictor
# Under a link, a weak prior keeps a covariate that separates the outcome from running away.
_FREE_PRECISION = 0.1


class Term(NamedTuple):
    dose: np.ndarray  # functions × the dose basis's columns
    feature: Feature
    # "free" has no penalty. The dose's own "curve" and its "modifier"s by the score are never
    # dropped, since they decide what the data can hardly see.
    role: Literal["", "free", "curve", "modifier"] = ""


class Design:
    """The terms' columns for given rows, a block at a time. Free terms come first."""

    def __init__(
        self,
        terms: Sequence[Term],
        variables: np.ndarray,
        basis: np.ndarray,
        known: dict[Feature, np.ndarray] | None = None,
    ) -> None:
        """`known` has features' values on these rows, and gains those that are computed here."""
        self.terms = [term for term in terms if len(term.dose) and term.feature.width]
        self.variables, self.basis, self.n = variables, basis, basis.shape[1]
        widths = [len(term.dose) * term.feature.width for term in self.terms]
        self.ends = np.cumsum([0, *widths])
        self.free = sum(term.role == "free" for term in self.terms)
        self.term_of = np.repeat(np.arange(len(widths)), widths)
        self.group = np.maximum(self.term_of - self.free, FREE)
        self._whole = self.n * self.ends[-1] <= _MOST_KEPT
        self.known = {} if known is None else known
        self._columns = self._build(slice(None)) if self._whole else None

    def keeping(self, groups: np.ndarray) -> "Design":
        """With only the free terms and the groups that are marked."""
        kept = np.append(np.ones(self.free, bool), groups)
        terms = [term for term, keep in zip(self.terms, kept, strict=True) if keep]
        return Design(terms, self.variables, self.basis, self.known)

    def features(self, rows: slice | np.ndarray) -> list[np.ndarray]:
        """Each term's function of the covariates."""
        whole = self._whole and isinstance(rows, slice) and rows == slice(None)
        found, variables = self.known if whole else {}, self.variables[:, rows]
        for term in self.terms:
            if term.feature not in found:
                found[term.feature] = term.feature.of(variables)
        return [found[term.feature] for term in self.terms]

    def _build(self, rows: slice | np.ndarray) -> np.ndarray:
        basis = self.basis[:, rows]
        columns = np.empty((self.ends[-1], basis.shape[1]))
        for term, values, start, end in zip(
            self.terms, self.features(rows), self.ends, self.ends[1:], strict=False
        ):
            out = columns[start:end].reshape(len(term.dose), len(values), -1)
            np.multiply((term.dose @ basis)[:, None], values, out=out)
        return columns

    def columns(self, rows: slice | np.ndarray) -> np.ndarray:
        return self._build(rows) if self._columns is None else self._columns[:, rows]

    @property
    def slices(self) -> list[slice]:
        return [slice(None)] if self._whole else blocks(self.n)

    def over_blocks(self, work: Callable[[slice, np.ndarray], Any]) -> list[Any]:
        return over_blocks(lambda rows: work(rows, self.columns(rows)), self.slices)

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """For one vector of coefficients, or a row of the result for each."""
        found = np.empty((*coefficients.shape[:-1], self.n))

        def fill(rows: slice, columns: np.ndarray) -> None:
            found[..., rows] = coefficients @ columns

        self.over_blocks(fill)
        return found

    def moments(self, y: np.ndarray, weights: np.ndarray) -> Moments:
        return Moments(*self.over_blocks(lambda rows, d: moments_of(d, y[rows], weights[rows])))

    def by_term(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Each term's coefficients, as dose functions × features."""
        parts = np.split(coefficients, self.ends[1:-1])
        return [
            part.reshape(len(term.dose), -1) for term, part in zip(self.terms, parts, strict=True)
        ]


@dataclass(frozen=True)
class Model:
    design: Design
    priors: Priors
    penalty: np.ndarray  # of each column
    root: np.ndarray  # RᵀR is the inverse of the penalized normal equations
    coefficients: np.ndarray
    predictor: np.ndarray  # of each row, with its offset
    weights: np.ndarray  # of the last least squares step

    def leverage(self) -> np.ndarray:
        found = np.empty(self.design.n)

        def fill(rows: slice, columns: np.ndarray) -> None:
            half = self.root @ columns
            found[rows] = np.einsum("ij,ij->j", half, half)

        self.design.over_blocks(fill)
        return found * self.weights

    def left_out(self, residual: np.ndarray, cluster: np.ndarray | None = None) -> np.ndarray:
        """What each residual on the link's scale would be, had its row or cluster been left out."""
        units = len(residual) if cluster is None else len(np.unique(cluster))
        if len(residual) > 50_000 and units > 200 * len(self.penalty):
            return residual  # leverage is under half a percent, and not worth another pass
        # The 0.99 keeps a unit that a column has to itself from dividing zero by zero.
        if cluster is None:
            return residual / (1 - 0.99 * np.minimum(self.leverage(), 1))
        order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster)
        found, starts = residual.copy(), np.cumsum(sizes) - sizes
        for size in np.unique(sizes[sizes > 0]):
            members = order[starts[sizes == size, None] + np.arange(size)]
            for some in np.array_split(members, min(-(-members.size // 8192), len(members))):
                found[some] += self._pulls(some, residual[some])
        return found

    def _pulls(self, members: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """How far each of several clusters of one size pulled the fit towards its own rows."""
        scale = np.sqrt(0.99 * self.weights[members])[..., None]
        half = (self.root @ self.design.columns(members.ravel())).T.reshape(*members.shape, -1)
        scaled, target = half * scale, residual[..., None] * scale
        size, width = half.shape[1:]
        if size <= width:
            push = scaled.mT @ np.linalg.solve(np.eye(size) - scaled @ scaled.mT, target)
        else:
            push = np.linalg.solve(np.eye(width) - scaled.mT @ scaled, scaled.mT @ target)
        return (half @ push)[..., 0]


def is_yes_or_no(family: Family, y: np.ndarray) -> bool:
    """Such an outcome has the family's own variance. Any other may be more or less spread."""
    return bool(np.isin(y, family.bounds).all())


def start_predictor(family: Family, data: Data) -> np.ndarray:
    mean = data.c @ data.y / (data.c @ np.exp(data.offset))
    return family.link(mean, np) + data.offset


def slopes(family: Family, predictor: np.ndarray) -> np.ndarray:
    found = family.variance(family.mean(predictor, np))
    return np.maximum(found, family.least_slope * found.mean() + 1e-300)


def information(family: Family, predictor: np.ndarray) -> np.ndarray:
    """What a row tells of its predictor."""
    return np.ones_like(predictor) if family.relative else slopes(family, predictor)


def working_residual(family: Family, y: np.ndarray, predictor: np.ndarray) -> np.ndarray:
    return (y - family.mean(predictor, np)) / slopes(family, predictor)


def fit_model(
    design: Design,
    family: Family,
    data: Data,
    precision: np.ndarray,
    steps: Sequence[int],
    *,
    predictor: np.ndarray | None = None,
    inflation: float = 1.0,
) -> Model:
    """Penalized quasi-likelihood. Before each Newton step the priors take so many `steps`."""
    predictor = start_predictor(family, data) if predictor is None else predictor
    noise = float(precision @ precision / precision.sum()) if is_yes_or_no(family, data.y) else None
    priors: Priors | None = None
    for count in steps:
        weights = precision * information(family, predictor)
        response = predictor - data.offset + working_residual(family, data.y, predictor)
        moments = design.moments(response, weights)
        floor = 1e-9 * (np.diagonal(moments.gram) + 1e-9)
        if not family.linear:
            residual = response - predictor + data.offset
            dispersion = noise or min(np.mean(weights * residual**2), 1.0)
            floor[1:] += _FREE_PRECISION * dispersion * (design.group[1:] == FREE)
        moments.gram.flat[:: len(floor) + 1] += floor
        if count or priors is None:
            lasting = np.array([term.role != "" for term in design.terms[design.free :]], bool)
            priors = choose_priors(
                moments,
                design.group,
                count,
                priors,
                noise=noise,
                inflation=inflation,
                lasting=lasting,
            )
        if not (alive := priors.variances > 0).all():
            columns = np.flatnonzero(np.append(alive, True)[design.group])
            design, moments = design.keeping(alive), moments.of(columns)
            priors = Priors(priors.variances[alive], priors.noise)
        penalty = np.append(priors.noise / priors.variances, 0)[design.group]
        root = inverse_root(moments.gram + np.diag(penalty))
        coefficients = root @ moments.moment @ root
        change = design.times(coefficients) + data.offset - predictor
        if not family.linear:
            change = np.clip(change, -_LARGEST_STEP, _LARGEST_STEP)
        predictor = predictor + change
    assert priors is not None
    return Model(design, priors, penalty, root, coefficients, predictor, weights)
