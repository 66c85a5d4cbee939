"""A greedy search for the steps, kinks and products that an additive model misses."""

from typing import Literal, NamedTuple

import numpy as np

_SHORTLIST = 12
_PAIRED_PARENTS = 10
_MOST_FACTORS = 3
# A cut is one more thing fitted, which a line or a square need not pay for. In units of z².
_CUT, _CUT_PRICE = ("step", "kink"), 3.0


class Factor(NamedTuple):
    """A centred function of one variable."""

    variable: int
    shape: Literal["line", "square", "step", "kink"]
    cut: float = 0.0
    centre: float = 0.0

    def __call__(self, variables: np.ndarray) -> np.ndarray:
        return _shaped(self.shape, variables[self.variable] - self.cut) - self.centre


Product = tuple[Factor, ...]


def _shaped(shape: str, distance: np.ndarray) -> np.ndarray:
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


def _factors(
    j: int, values: np.ndarray, cuts: np.ndarray, kinks: np.ndarray
) -> tuple[list[Factor], np.ndarray]:
    shapes: list = [("line", [0.0])]
    if len(cuts):
        shapes += [("square", [0.0]), ("step", cuts), ("kink", kinks)]
    columns = np.vstack(
        [_shaped(shape, values - np.asarray(at, values.dtype)[:, None]) for shape, at in shapes]
    )
    centres = columns.mean(1)
    places = [(shape, cut) for shape, at in shapes for cut in at]
    listed = [
        Factor(j, *place, centre) for place, centre in zip(places, centres.tolist(), strict=True)
    ]
    return listed, columns - centres[:, None]


class Mars:
    """Candidates are products of up to three factors, of which the first variables may be plain.

    Single precision is enough to rank them.
    """

    def __init__(self, variables: np.ndarray, plain: int, weights: np.ndarray) -> None:
        self.variables, self.plain = variables.astype(np.float32), plain
        self.root = np.sqrt(weights).astype(np.float32)
        self.ordered = np.sort(self.variables, 1)
        self.atoms: list[Factor] = []
        columns = []
        for j, values in enumerate(self.variables):
            cuts = self._cuts(j, np.array([0.07, 0.2, 0.35, 0.5, 0.65, 0.8, 0.93]))
            listed, block = _factors(j, values, cuts, cuts[1::2])
            self.atoms += listed
            columns.append(block)
        self.columns = np.vstack(columns)
        self.squares = self.columns**2
        self.owner = np.array([atom.variable for atom in self.atoms])

    def _cuts(self, j: int, levels: np.ndarray) -> np.ndarray:
        """Places between distinct values. There are none for a variable that has just two."""
        ordered = self.ordered[j]
        if (
            j < self.plain
            or ordered[np.searchsorted(ordered, ordered[0], "right") % len(ordered)] == ordered[-1]
        ):
            return np.empty(0)
        below = np.unique(ordered[(np.clip(levels, 0.01, 0.99) * len(ordered)).astype(int)])
        above = np.searchsorted(ordered, below, "right")
        return ((below + ordered[above % len(ordered)]) / 2)[above < len(ordered)].astype(float)

    def _parents(self, first: int) -> list[Product]:
        lines = [a for a in self.atoms if a.shape == "line" and a.variable >= first]
        leading = lines[:_PAIRED_PARENTS]
        pairs = [
            (a, b)
            for i, a in enumerate(leading)
            for b in leading[i + 1 :]
            if b.variable >= self.plain
        ]
        return [(), *((line,) for line in lines), *pairs]

    def _refined(self, product: Product, basis: np.ndarray, residual: np.ndarray) -> Product:
        """Each factor in turn takes the shape and the cut that fit best."""
        for place, factor in enumerate(product):
            j, others = factor.variable, product[:place] + product[place + 1 :]
            levels, shapes = np.linspace(0.04, 0.96, 16), None
            while len(cuts := self._cuts(j, levels)):
                listed, columns = _factors(j, self.variables[j], cuts, cuts[:: 1 if shapes else 2])
                columns *= evaluate(others, self.variables) * self.root
                price = [_CUT_PRICE * (each.shape in _CUT) for each in listed]
                factor = listed[np.argmax(_gains(columns, basis, residual) - price)]
                if factor.shape != "step" or np.ptp(levels) * len(residual) < 40:
                    break
                level = np.searchsorted(self.ordered[j], factor.cut) / len(residual)
                levels, shapes = level + np.linspace(-1, 1, 13) * (levels[1] - levels[0]), True
            product = (*others[:place], factor, *others[place:])
        return product

    def run(
        self,
        known: np.ndarray,
        response: np.ndarray,
        most: int,
        first: int = 0,
        inflation: float = 1.0,
    ) -> list[Product]:
        """The products of variables from `first` on that explain what the `known` columns leave."""
        basis = orthonormal(known * self.root).astype(np.float32)
        residual = response * self.root
        residual = (residual - (basis @ residual) @ basis).astype(np.float32)
        parents, found = self._parents(first), []
        values = np.array([evaluate(parent, self.variables) for parent in parents]) * self.root
        sizes = values**2 @ self.squares.T
        # Single factors overlap the additive model, so they are judged by what is their own.
        own = sizes[0] - (((basis * self.root) @ self.columns.T) ** 2).sum(0)
        sizes[0] = np.maximum(own, 0.03 * sizes[0])
        for _ in range(most):
            if (spread := residual.std()) < 1e-5 * response.std():
                break
            scaled = residual / spread
            merit = ((values * scaled) @ self.columns.T) ** 2 / (sizes + 1e-9)
            merit[:, self.owner < first] = merit[0, self.owner < self.plain] = 0
            for row, parent in zip(merit, parents, strict=True):
                for factor in parent:
                    row[self.owner == factor.variable] = 0
                    if factor.variable < self.plain:
                        row[self.owner < self.plain] = 0
            best = np.argpartition(-merit.ravel(), min(_SHORTLIST, merit.size - 1))[:_SHORTLIST]
            by, atom = np.unravel_index(best[merit.flat[best] > 0], merit.shape)
            if not len(by):
                break
            gains = _gains(values[by] * self.columns[atom], basis, scaled)
            enough = inflation * 2 * np.log(merit.size + 50)
            if gains.max() < 0.8 * enough:
                break
            product = (*parents[by[gains.argmax()]], self.atoms[atom[gains.argmax()]])
            product = self._refined(product, basis, scaled)
            column = evaluate(product, self.variables) * self.root
            pull = (column - (basis @ column) @ basis) * scaled
            enough += inflation * _CUT_PRICE * sum(each.shape in _CUT for each in product)
            new = [part for part in _parts(product) if part not in found]
            if not new or pull.sum() ** 2 < enough * len(pull) * pull.var():
                break
            added = np.array([evaluate(part, self.variables) for part in new]) * self.root
            fresh = orthonormal(added - (added @ basis.T) @ basis, (added**2).sum(1).max())
            basis, residual = np.vstack([basis, fresh]), residual - (fresh @ residual) @ fresh
            found += new
            growing = [i for i, part in enumerate(new) if len(part) < _MOST_FACTORS]
            parents += [new[i] for i in growing]
            values = np.vstack([values, added[growing]])
            sizes = np.vstack([sizes, added[growing] ** 2 @ self.squares.T])
        return found


def _parts(product: Product) -> list[Product]:
    """The product and those of some of its factors, but for what any model has already."""
    product = tuple(sorted(product))
    subsets = (
        tuple(f for i, f in enumerate(product) if mask >> i & 1)
        for mask in range(1, 2 ** len(product))
    )
    return [part for part in subsets if len(part) > 1 or part[0].shape != "line"]


def _gains(columns: np.ndarray, basis: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The fall in the residual sum of squares from adding each column."""
    sizes = np.einsum("ij,ij->i", columns, columns)
    own = sizes - ((columns @ basis.T) ** 2).sum(1)
    return (columns @ residual) ** 2 / np.maximum(own, 1e-3 * sizes + 1e-9)


def orthonormal(columns: np.ndarray, size: float | None = None) -> np.ndarray:
    """A basis of the columns' span, without directions that are tiny beside `size`."""
    if not len(columns):
        return columns
    sizes, axes = np.linalg.eigh((columns @ columns.T).astype(float))
    kept = sizes > (1e-9 * sizes[-1] if size is None else 1e-4 * size)
    return (axes[:, kept] / np.sqrt(sizes[kept])).T.astype(columns.dtype) @ columns
