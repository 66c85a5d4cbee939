"""Penalized iteratively reweighted least squares (PIRLS), and leave-out residuals.

The penalties are chosen by REML on each step's working model, which is penalized quasi-likelihood
(Breslow and Clayton 1993, JASA 88:9). Steps follow a schedule, and go on beyond it until the fit
has settled. A residual without its own row or cluster is the one-step approximation of Mancl and
DeRouen (2001, Biometrics 57:126).
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxgps._nuisance.penalized.algebra import inverse_root
from jaxgps._nuisance.penalized.case_sampling import CaseSampling
from jaxgps._nuisance.penalized.design import Design
from jaxgps._nuisance.penalized.noise import NoiseGauge, WorkingRegression
from jaxgps._nuisance.penalized.reml import FIXED, Noise, VarianceComponents, reml, starting_penalty
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._numerics.irls import HEADROOM, WorkingModel, irls
from jaxgps._outcomes.glm.families import Family

_LARGEST_STEP = 5.0  # of a linear predictor, under a link
# A fit has settled once the curvature that its last step ignored is worth under this many standard
# errors of the mean. Until then it takes up to so many more steps, with so many REML updates each.
_SETTLED, _FURTHER_STEPS, _FURTHER_UPDATES = 0.25, 30, 1
# Under a link, a weak prior keeps a covariate that separates the outcome from running away.
_FIXED_PRECISION = 0.1
_STEADYING = 1e-9  # of a column's sum of squares: well above rounding, and far below any data
_MOST_LEVERAGE = 0.99  # keeps a unit that has a column to itself from dividing zero by zero
# Past this many rows, and units a column, the mean leverage is under 0.5% and not worth a pass.
_MANY_ROWS, _MANY_UNITS = 50_000, 200
_TRIAL_UPDATES = 3  # of REML, between the first two measurements of the noise
_BATCH = 8192  # rows whose clusters are left out at once, which bounds the memory


@dataclass(frozen=True)
class PenalizedFit:
    design: Design  # without the groups that REML dropped
    components: VarianceComponents  # REML's estimates
    penalty: np.ndarray  # Λ, the ridge penalty of each column
    root: np.ndarray  # R, with RᵀR = (DᵀWD + Λ)⁻¹
    coefficients: np.ndarray  # of the columns D
    predictor: np.ndarray  # of each row
    weights: np.ndarray  # W, the working weights of the last step
    information_factor: np.ndarray | float = 1.0  # which W includes under a `CaseSampling`

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """These rows times (DᵀWD + Λ)⁻¹."""
        return rows @ self.root.T @ self.root

    @property
    def edf(self) -> np.ndarray:
        """The effective degrees of freedom of each penalized term."""
        each = 1 - self.penalty * np.einsum("ij,ij->j", self.root, self.root)
        return np.bincount(self.design.group - FIXED, each)[1:]

    @property
    def curve_noise(self) -> float:
        """The noise in the dose's own spline, or if there is none that of an average row."""
        noise = self.components.noise
        of_curve = noise.by_group[[term.role == "curve" for term in self.design.penalized]]
        return float(of_curve.mean()) if len(of_curve) else noise.dispersion

    @property
    def reach(self) -> tuple[float, float]:
        """Bounds on a start for other rows, whose extreme covariates could make it wild."""
        return self.predictor.min() - HEADROOM, self.predictor.max() + HEADROOM

    def predict(self, variables: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return the predictor for other rows, kept within `reach`."""
        design = Design(self.design.terms, variables, basis)
        return np.clip(design.predict(self.coefficients), *self.reach)

    def leverage(self) -> np.ndarray:
        return self.weights * self.design.squared_lengths(self.root)

    def left_out(self, residual: np.ndarray, cluster: np.ndarray | None = None) -> np.ndarray:
        """What each working residual would be, had its row or cluster been left out."""
        units = len(residual) if cluster is None else len(np.unique(cluster))
        if len(residual) > _MANY_ROWS and units > _MANY_UNITS * len(self.penalty):
            return residual
        if cluster is None:
            return residual / (1 - _MOST_LEVERAGE * np.minimum(self.leverage(), 1))
        order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster)
        residual = residual / self.information_factor
        found, starts = residual.copy(), np.cumsum(sizes) - sizes
        for size in np.unique(sizes[sizes > 0]):
            members = order[starts[sizes == size, None] + np.arange(size)]
            for some in np.array_split(members, min(-(-members.size // _BATCH), len(members))):
                found[some] += self._deletion_effects(some, residual[some])
        return found * self.information_factor

    def _deletion_effects(self, members: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """(I − H)⁻¹H·residual for clusters of one size, where H is a block of the hat matrix."""
        scale = np.sqrt(_MOST_LEVERAGE * self.weights[members])[..., None]
        half = (self.root @ self.design.columns(members.ravel())).T.reshape(*members.shape, -1)
        scaled, target = half * scale, residual[..., None] * scale
        size, width = half.shape[1:]
        if size <= width:  # Woodbury's identity lets us solve the smaller system
            change = scaled.mT @ np.linalg.solve(np.eye(size) - scaled @ scaled.mT, target)
        else:
            change = np.linalg.solve(np.eye(width) - scaled.mT @ scaled, scaled.mT @ target)
        return (half @ change)[..., 0]


def is_yes_or_no(family: Family, y: np.ndarray) -> bool:
    """Such an outcome has the family's own variance. Any other has an unknown dispersion."""
    return bool(np.isin(y, family.bounds).all())


def working_weights(family: Family, mu_eta: np.ndarray) -> np.ndarray:
    """(dμ/dη)² over the family's variance."""
    return np.ones_like(mu_eta) if family.relative else mu_eta


def working_model(
    family: Family, at: WorkingModel, weights: np.ndarray, cases: CaseSampling | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
    """Return the working weights and residuals, and the factor that the first has from `cases`."""
    weights = weights * working_weights(family, at.mu_eta)
    if cases is None:
        return weights, at.residual, 1.0
    factor = cases.information(family, at.predictor)
    return weights * cases.precision(family, at.predictor) * factor, at.residual / factor, factor


def _ridge(regression: WorkingRegression, components: VarianceComponents) -> PenalizedFit:
    """Solve the penalized least squares, on the groups that have any variance."""
    design, moments = regression.design, regression.moments
    if not (kept := components.variances > 0).all():
        design, moments = design.keeping(kept), moments.of(np.append(kept, True)[design.group])
        components = components.of(kept)
    penalty = components.penalty(design.group)
    root = inverse_root(moments.gram + np.diag(penalty))
    coefficients = root @ moments.moment @ root
    predictor = design.times(coefficients)
    return PenalizedFit(
        design, components, penalty, root, coefficients, predictor, regression.weights
    )


def steadying(gram: np.ndarray, group: np.ndarray) -> np.ndarray:
    """A slight ridge for each column, which keeps the normal equations definite.

    A fixed column's is at least the intercept's. A rare category that these rows lack is a tiny
    constant here, and would otherwise share the intercept and give its own rows wild predictions.
    """
    sizes = np.maximum(np.diagonal(gram), gram[0, 0] * (group == FIXED))
    return _STEADYING * (sizes + _STEADYING)


def dispersion_of_scores(data: TrainingRows, weights: np.ndarray, residual: np.ndarray) -> float:
    """Return the scores' variance over their information, were the rows independent.

    Unlike Pearson's, this ratio of sums is not swamped by an event in a row that expected none.
    """
    return float(data.of_one((weights * residual) ** 2).sum() / weights.sum()) + 1e-300


def _components_by_design(
    regression: WorkingRegression, updates: int, start: VarianceComponents | None
) -> VarianceComponents:
    """Run REML under the noise that the sampling design gives each group."""
    design, moments, gauge = regression.design, regression.moments, NoiseGauge(regression)
    penalty = starting_penalty(moments.gram, design.group)
    if start is None:
        # The first residuals come from a smooth fit, since a close one would hide clusters' noise.
        first = gauge.measure(penalty)
        start = reml(moments, design.group, _TRIAL_UPDATES, noise=first, protected=True)
    # A group that the fixed effects span has no variance, and keeps its starting penalty.
    with np.errstate(divide="ignore"):
        chosen = start.penalty(design.group)
    penalty = np.where(np.isfinite(chosen), chosen, penalty)
    noise = gauge.measure(penalty)
    return reml(moments, design.group, updates, start, noise=noise, protected=design.protected)


def _has_settled(family: Family, at: WorkingModel, fit: PenalizedFit) -> bool:
    """Whether the means that a step reached are about those that its linear model foretold."""
    change = fit.predictor - at.predictor
    reached = family.mean(at.predictor + np.minimum(change, 4 * _LARGEST_STEP), np)
    remainder = np.abs((reached - family.mean(at.predictor, np)) / at.mu_eta - change)
    variance = fit.components.noise.dispersion * fit.weights.sum()
    return bool(fit.weights @ remainder < _SETTLED * np.sqrt(variance))


def fit_model(
    design: Design,
    family: Family,
    data: TrainingRows,
    weights: np.ndarray,
    schedule: Sequence[int],
    predictor: np.ndarray | None = None,
    *,
    settle: bool = True,
    cases: CaseSampling | None = None,
) -> PenalizedFit:
    """Fit from `predictor`, or else a constant. `schedule` has the REML updates before each step.

    Under a link more steps follow until the fit has settled, unless it need not `settle`.
    In a simple random sample, every group has the noise of a yes or no outcome's own variance, or
    of a linear model's residuals. Otherwise each group's noise is measured.
    """
    binary = data.is_simple_sample and is_yes_or_no(family, data.y)
    measured = not (binary or (data.is_simple_sample and family.linear))
    limit = np.inf if family.linear else _LARGEST_STEP
    further = _FURTHER_STEPS if settle and not family.linear else 0
    fits: list[PenalizedFit] = []  # the latest
    settled = False

    def regress(at: WorkingModel) -> np.ndarray | None:
        nonlocal settled
        if settled and at.step >= len(schedule):
            return None
        updates = schedule[at.step] if at.step < len(schedule) else _FURTHER_UPDATES
        current, components = (fits[0].design, fits[0].components) if fits else (design, None)
        w, residual, factor = working_model(family, at, weights, cases)
        response = at.predictor + residual
        moments = current.moments(response, w)._replace(rows=data.people)
        ridge = steadying(moments.gram, current.group)
        if not family.linear:
            scale = 1.0 if binary else dispersion_of_scores(data, w, residual)
            ridge[1:] += _FIXED_PRECISION * scale * (current.group[1:] == FIXED)
        moments.gram.flat[:: len(ridge) + 1] += ridge
        regression = WorkingRegression(
            current, moments, data, w, response, residual, cases is not None
        )
        if updates or components is None:
            if measured:
                components = _components_by_design(regression, updates, components)
            else:
                noise = Noise.uniform(1.0, len(current.penalized)) if binary else None
                components = reml(
                    moments,
                    current.group,
                    updates,
                    components,
                    noise=noise,
                    protected=current.protected,
                )
        fit = _ridge(regression, components)
        if further and at.step >= len(schedule) - 1:
            settled = _has_settled(family, at, fit)
        change = np.clip(fit.predictor - at.predictor, -limit, limit)
        fits[:] = [
            dataclasses.replace(fit, predictor=at.predictor + change, information_factor=factor)
        ]
        return fits[0].predictor

    if predictor is None:
        predictor = np.full(data.n, family.link(data.shares @ data.y, np))
    irls(family, data.y, predictor, len(schedule) + further, regress)
    return fits[0]
