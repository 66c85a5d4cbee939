"""The forward pass of multivariate adaptive regression splines (MARS).

It adds, one at a time, the product of a term already in the model and a new factor that most
lowers the residual sum of squares (Friedman 1991, Annals of Statistics 19:1). Ours differs so:

- A factor is a line, a square, a step or a kink, and a product brings its lower-order parts along.
- Lines and pairs of lines are parents from the start, so that a pure interaction can be found.
- It stops when a z² under the sampling design falls below the risk inflation criterion,
  2·log(candidates), of Foster and George (1994).
- There is no backward pass, since REML gives each product a penalty of its own and may drop it.
"""

import itertools
from typing import Literal, NamedTuple

import numpy as np

from jaxgps._nuisance.penalized.rows import TrainingRows

_MOST_FACTORS = 3
_PAIRED_PARENTS = 10  # the first variables, whose pairs are parents
_SHORTLIST = 12  # candidates, the best by an approximate gain, whose exact gain is computed
_LEAST_OWN = 0.03  # of a single factor's sum of squares, taken to lie outside the model
_MORE_CANDIDATES = 50  # added to their count, so that a small search has a high threshold too
_PROMISING = 0.8  # of the threshold, from which a candidate's cuts are refined
_CUT_PRICE = 3.0  # in z²: a cut is one more thing fitted, which a line or a square need not pay for
# Quantiles at which cuts are tried, first by all candidates and then by the best.
_COARSE, _FINE = np.array([0.07, 0.2, 0.35, 0.5, 0.65, 0.8, 0.93]), np.linspace(0.04, 0.96, 16)
# A step's cut is then tried at so many places between its neighbours, until they span few rows.
_ZOOM, _FEW_ROWS = np.linspace(-1, 1, 13), 40
_TAIL = 0.01  # the least share of the rows on either side of a cut

Shape = Literal["line", "square", "step", "kink"]


class Factor(NamedTuple):
    """A centred function of one variable."""

    variable: int  # its place among the search's variables
    shape: Shape  # of v − cut: itself, its square, whether it is positive, or its absolute value
    cut: float = 0.0  # zero for a line or a square
    centre: float = 0.0  # the mean that is taken off

    def __call__(self, variables: np.ndarray) -> np.ndarray:
        return _shaped(self.shape, variables[self.variable] - self.cut) - self.centre

    @property
    def price(self) -> float:
        return _CUT_PRICE * (self.shape in ("step", "kink"))


Product = tuple[Factor, ...]


def _shaped(shape: Shape, distance: np.ndarray) -> np.ndarray:
    if shape == "step":
        return (distance > 0).astype(distance.dtype)
    if shape == "kink":
        return np.abs(distance)
    return distance if shape == "line" else distance**2


def evaluate(product: Product, variables: np.ndarray) -> np.ndarray:
    values = np.ones(variables.shape[1], variables.dtype)
    for factor in product:
        values *= factor(variables)
    return values


class _Parents(NamedTuple):
    """The products that a new factor may multiply. The first is the constant."""

    products: list[Product]
    values: np.ndarray  # parents × rows, times the roots of the weights
    sizes: np.ndarray  # parents × factors: the sum of squares of each candidate


class Mars:
    """The search over some variables × rows, in single precision, which is enough to rank terms.

    The first `of_dose` variables are functions of the dose. A product has one of them at most, as
    a line, and never alone.
    """

    def __init__(self, variables: np.ndarray, of_dose: int, weights: np.ndarray) -> None:
        self.variables, self.of_dose = variables.astype(np.float32), of_dose
        self.root = np.sqrt(weights / weights.mean()).astype(np.float32)
        self.ordered = np.sort(self.variables, 1)
        cuts = (self._cuts(j, _COARSE) for j in range(len(variables)))
        found = [self._factors(j, each, each[1::2]) for j, each in enumerate(cuts)]
        self.factors = [factor for listed, _ in found for factor in listed]
        self.columns = np.vstack([columns for _, columns in found])
        self.squares = self.columns**2
        self.owner = np.array([factor.variable for factor in self.factors])

    def _cuts(self, j: int, levels: np.ndarray) -> np.ndarray:
        """Places between distinct values. There are none for a variable that has just two."""
        ordered, n = self.ordered[j], len(self.root)
        second = ordered[np.searchsorted(ordered, ordered[0], "right") % n]
        if j < self.of_dose or second == ordered[-1]:
            return np.empty(0)
        below = np.unique(ordered[(np.clip(levels, _TAIL, 1 - _TAIL) * n).astype(int)])
        above = np.searchsorted(ordered, below, "right")
        return ((below + ordered[above % n]) / 2)[above < n].astype(float)

    def _factors(
        self, j: int, steps: np.ndarray, kinks: np.ndarray
    ) -> tuple[list[Factor], np.ndarray]:
        """A variable's factors with these cuts, and their columns."""
        values, zero = self.variables[j], np.zeros(1)
        cuts: dict[Shape, np.ndarray] = {"line": zero}
        if len(steps):
            cuts |= {"square": zero, "step": steps, "kink": kinks}
        columns = np.vstack(
            [_shaped(shape, values - at.astype(np.float32)[:, None]) for shape, at in cuts.items()]
        )
        centres = columns.mean(1)
        places = [(shape, cut) for shape, at in cuts.items() for cut in at.tolist()]
        listed = [Factor(j, *at, mean) for at, mean in zip(places, centres.tolist(), strict=True)]
        return listed, columns - centres[:, None]

    def _weighted(self, products: list[Product]) -> np.ndarray:
        return np.array([evaluate(each, self.variables) for each in products]) * self.root

    def _first_parents(self, first: int, basis: np.ndarray) -> _Parents:
        lines = [f for f in self.factors if f.shape == "line" and f.variable >= first]
        pairs = itertools.combinations(lines[:_PAIRED_PARENTS], 2)
        products: list[Product] = [(), *((line,) for line in lines)]
        products += [pair for pair in pairs if pair[1].variable >= self.of_dose]
        values = self._weighted(products)
        sizes = values**2 @ self.squares.T
        # Single factors overlap the additive model, so they are judged by what is their own.
        own = sizes[0] - (((basis * self.root) @ self.columns.T) ** 2).sum(0)
        sizes[0] = np.maximum(own, _LEAST_OWN * sizes[0])
        return _Parents(products, values, sizes)

    def _more_parents(self, parents: _Parents, new: list[Product], values: np.ndarray) -> _Parents:
        short = [i for i, product in enumerate(new) if len(product) < _MOST_FACTORS]
        return _Parents(
            parents.products + [new[i] for i in short],
            np.vstack([parents.values, values[short]]),
            np.vstack([parents.sizes, values[short] ** 2 @ self.squares.T]),
        )

    def _best(
        self, parents: _Parents, first: int, basis: np.ndarray, residual: np.ndarray
    ) -> tuple[Product, float]:
        """The candidate that gains most, and its gain."""
        rough = ((parents.values * residual) @ self.columns.T) ** 2 / (parents.sizes + 1e-9)
        rough[:, self.owner < first] = rough[0, self.owner < self.of_dose] = 0
        for row, parent in zip(rough, parents.products, strict=True):
            for factor in parent:
                row[self.owner == factor.variable] = 0
                if factor.variable < self.of_dose:
                    row[self.owner < self.of_dose] = 0
        best = np.argpartition(-rough.ravel(), min(_SHORTLIST, rough.size - 1))[:_SHORTLIST]
        by, factors = np.unravel_index(best[rough.flat[best] > 0], rough.shape)
        if not len(by):
            return (), 0.0
        gains = _gains(parents.values[by] * self.columns[factors], basis, residual)
        i = gains.argmax()
        return (*parents.products[by[i]], self.factors[factors[i]]), gains[i]

    def _refined(self, product: Product, basis: np.ndarray, residual: np.ndarray) -> Product:
        """Each factor in turn takes the shape and the cut that fit best."""
        for place, factor in enumerate(product):
            j, others, levels = factor.variable, product[:place] + product[place + 1 :], _FINE
            while len(cuts := self._cuts(j, levels)):
                listed, columns = self._factors(j, cuts, cuts[::2] if levels is _FINE else cuts)
                columns *= self._weighted([others])
                prices = [each.price for each in listed]
                factor = listed[np.argmax(_gains(columns, basis, residual) - prices)]
                if factor.shape != "step" or np.ptp(levels) * len(residual) < _FEW_ROWS:
                    break
                level = np.searchsorted(self.ordered[j], factor.cut) / len(residual)
                levels = level + _ZOOM * (levels[1] - levels[0])
            product = (*others[:place], factor, *others[place:])
        return product

    def _passes(
        self,
        product: Product,
        basis: np.ndarray,
        residual: np.ndarray,
        data: TrainingRows,
        threshold: float,
    ) -> bool:
        """Whether the z² of a score test under the sampling design reaches the threshold."""
        (column,) = self._weighted([product])
        scores = ((column - (basis @ column) @ basis) * residual).astype(float)
        return bool(scores.sum() ** 2 >= threshold * data.variance_of_total(scores))

    def _standardized(
        self, residual: np.ndarray, basis: np.ndarray, cluster: np.ndarray | None
    ) -> np.ndarray:
        """Scale the weighted residuals so that a useless candidate gains about one.

        Clusters' means are shrunk, as in Fuller and Battese's (1973) transformation. Otherwise
        candidates that fit the clusters' own noise would crowd out the others.
        """
        if cluster is not None:
            scores, weights = self.root * residual, self.root**2
            totals, sizes = np.bincount(cluster, scores), np.bincount(cluster, weights)
            excess = max(totals @ totals / (scores @ scores) - 1, 0)
            kept = 1 / np.sqrt(1 + excess * sizes * sizes.sum() / (sizes @ sizes))
            taken = (1 - kept) * totals / np.maximum(sizes, 1e-300)
            residual = (residual - self.root * taken[cluster]).astype(np.float32)
            residual -= (basis @ residual) @ basis
        return residual / np.sqrt(np.mean((self.root * residual) ** 2) + 1e-30)

    def run(
        self, model: np.ndarray, data: TrainingRows, steps: int, first: int = 0
    ) -> list[Product]:
        """Find products of the variables from `first` on that explain what `model` leaves of y."""
        basis, response = _orthonormal(model * self.root, 1e-9), data.y * self.root
        response = response / (response.std() + 1e-300)
        residual = (response - (basis @ response) @ basis).astype(np.float32)
        parents, found = self._first_parents(first, basis), list[Product]()
        for _ in range(steps):
            if residual.std() < 1e-5:
                break
            scaled = self._standardized(residual, basis, data.cluster)
            threshold = 2 * np.log(parents.sizes.size + _MORE_CANDIDATES)
            product, gain = self._best(parents, first, basis, scaled)
            if gain < _PROMISING * threshold:
                break
            product = self._refined(product, basis, scaled)
            threshold += sum(factor.price for factor in product)
            new = [part for part in _parts(product) if part not in found]
            if not new or not self._passes(product, basis, residual, data, threshold):
                break
            added = self._weighted(new)
            more = _orthonormal(added - (added @ basis.T) @ basis, 1e-4, (added**2).sum(1).max())
            basis, residual = np.vstack([basis, more]), residual - (more @ residual) @ more
            parents, found = self._more_parents(parents, new, added), found + new
        return found


def _parts(product: Product) -> list[Product]:
    """The product and those of some of its factors, but for lines, which any model has already."""
    product = tuple(sorted(product))
    subsets = (
        tuple(f for i, f in enumerate(product) if mask >> i & 1)
        for mask in range(1, 2 ** len(product))
    )
    return [part for part in subsets if len(part) > 1 or part[0].shape != "line"]


def _gains(columns: np.ndarray, basis: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The fall in the residual sum of squares from adding each column to an orthonormal basis."""
    sizes = np.einsum("ij,ij->i", columns, columns)
    own = sizes - ((columns @ basis.T) ** 2).sum(1)
    return (columns @ residual) ** 2 / np.maximum(own, 1e-3 * sizes + 1e-9)


def _orthonormal(columns: np.ndarray, tolerance: float, size: float | None = None) -> np.ndarray:
    """A basis of their span, without eigenvalues below `tolerance` times `size` or the largest."""
    values, axes = np.linalg.eigh((columns @ columns.T).astype(float))
    kept = values > tolerance * (values[-1] if size is None else size)
    mixing = (axes[:, kept] / np.sqrt(values[kept])).T.astype(columns.dtype)
    return (mixing @ columns).astype(np.float32)
