"""Parametric models of the exposure: its density given the covariates, and its marginal density.

The first is the generalized propensity score (Hirano and Imbens 2004), and their ratio the
stabilized weight (Robins, Hernán and Brumback 2000, Epidemiology 11:550).
"""

import functools
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import TYPE_CHECKING, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgps._data.rows import Rows
from jaxgps._inference.linearize import Blocks, Product
from jaxgps._nuisance import equations
from jaxgps._numerics.arrays import Either, Params, Weights
from jaxgps._numerics.linalg import cross_products, eliminate, pivot_tolerance, unpack
from jaxgps._numerics.newton import minimize
from jaxgps._runtime.blocks import Tree

if TYPE_CHECKING:
    from jaxgps._runtime.frozen import Frozen

Invariance = Literal["none", "scale", "affine"]
Location = tuple[ArrayLike, ArrayLike]  # the shift and scale that standardize an exposure


@dataclass(frozen=True)
class Density:
    """A density for the exposure, fitted by maximum likelihood with a score from autodiff.

    Attributes:
        log_pdf: `log_pdf(t, eta, shape)`, a JAX function of one exposure, its linear predictor
            and unconstrained shape parameters (a log scale, say).
        shape: Starting value of `shape`: a number, or a tuple for a vector (empty for none).
        support: The open interval in which the exposure must lie.
        name: What summaries call it.
        invariance: "scale" if the family is closed under rescaling t, "affine" if under shifting
            too. The exposure is then standardized first, which makes the fit easier.

    Examples:
        >>> logistic = jaxgps.Density(
        ...     lambda t, eta, shape: jax.scipy.stats.logistic.logpdf(t, eta, jnp.exp(shape)),
        ...     name="logistic",
        ...     invariance="affine",
        ... )
        >>> fit = jaxgps.fit(nhefs, "gain ~ change", "change ~ age", density=logistic, check=False)
        >>> "(logistic)" in fit.summary()
        True
    """

    log_pdf: Callable[[Array, Array, Array], Array]
    shape: float | tuple[float, ...] = 0.0
    support: tuple[float, float] = (-math.inf, math.inf)
    name: str = "user-defined"
    invariance: Invariance = "none"


@dataclass(frozen=True)
class Normal:
    """The paper's model, for the exposure or its logarithm, with n − 1 and n − rank divisors."""

    name: str = "normal"
    logged: bool = False
    support: tuple[float, float] = (-math.inf, math.inf)
    two_part: bool = False  # it is then the model of how much, among those with any dose
    invariance = "affine"
    blocks = ("mu_T", "sigma2_T", "alpha", "sigma2")

    def regress(self, rows: Rows, c: Weights, batched: bool) -> tuple[Array, Array, Array]:
        if rows.products is not None:
            sums = unpack(c @ rows.products)
        else:
            sums = cross_products([rows.z, rows.t], c, batched)
        reduced, kept = eliminate(sums, len(sums) - 1)
        freedom = sums[0, 0] - kept.sum(dtype=c.dtype)
        ok = (reduced[-1, -1] > pivot_tolerance(c.dtype) * sums[-1, -1]) & (freedom > 0.5)
        return reduced[:-1, -1], reduced[-1, -1] / freedom, ok

    def log_pdf(self, t: Array, eta: Array, shape: Array) -> Array:
        return equations.normal_log_pdf(t, eta, shape)

    def marginal_equations(self, gamma: Params, row: Rows, n: ArrayLike) -> Params:
        return equations.marginal_normal(gamma, row, n)

    def conditional_equations(
        self, gamma: Params, row: Rows, n: ArrayLike, p: Array | None = None
    ) -> Blocks:
        return equations.conditional_normal(gamma, row, n, p)


@dataclass(frozen=True)
class Likelihood:
    """A `Density`, fitted with the covariates and again without them."""

    density: Density
    logged = two_part = False
    blocks = ("mu_T", "shape_T", "alpha", "shape")

    @property
    def name(self) -> str:
        return self.density.name

    @property
    def support(self) -> tuple[float, float]:
        return self.density.support

    @property
    def invariance(self) -> Invariance:
        return self.density.invariance

    def log_pdf(self, t: Array, eta: Array, shape: Array) -> Array:
        return jnp.vectorize(self.density.log_pdf, excluded={2})(t, eta, shape)

    def start(self, t: Array, c: Weights) -> tuple[Array, Array]:
        """The likeliest of a few guesses, since what eta and shape stand for is not known."""
        mean = c @ t / c.sum()
        log_sd = 0.5 * jnp.log(c @ (t - mean) ** 2 / c.sum())
        given = jnp.asarray(self.density.shape, t.dtype)
        log_mean = jnp.log(jnp.abs(mean) + 1e-8)
        etas = jnp.repeat(jnp.stack([0 * mean, mean, log_mean, -log_mean, 1 / mean]), 2)
        shapes = jnp.stack([given, given + log_sd] * 5)
        fits = jax.lax.map(lambda guess: c @ self.log_pdf(t, *guess), (etas, shapes))
        best = jnp.argmax(jnp.where(jnp.isfinite(fits), fits, -jnp.inf))
        return etas[best], shapes[best]

    def regress(self, rows: Rows, c: Weights, batched: bool) -> tuple[Array, Array, Array]:
        z, t, p = rows.z, rows.t, rows.z.shape[1]
        eta, shape = self.start(*jax.lax.stop_gradient((t, c)))

        def loss(x: Array, row: tuple[Array, Array]) -> Array:
            return -self.log_pdf(row[0], row[1] @ x[:p], x[p:].reshape(shape.shape))

        start = jnp.concatenate([jnp.zeros(p, t.dtype).at[0].set(eta), shape.ravel()])
        x, ok = minimize(loss, start, (t, z), c)
        return x[:p], x[p:].reshape(shape.shape), ok

    def marginal_equations(self, gamma: Params, row: Rows, n: ArrayLike) -> Params:
        score = jax.grad(self.log_pdf, (1, 2))(row.t, gamma["mu_T"], gamma["shape_T"])
        return {"mu_T": score[0], "shape_T": score[1]}

    def conditional_equations(
        self, gamma: Params, row: Rows, n: ArrayLike, p: Array | None = None
    ) -> Blocks:
        eta = row.z @ gamma["alpha"]
        score = jax.grad(self.log_pdf, (1, 2))(row.t, eta, gamma["shape"])
        return {"alpha": Product(score[0], row.z), "shape": score[1]}


ExposureModel = Normal | Likelihood


def fit_conditional(
    model: ExposureModel, rows: Rows, c: Weights, batched: bool
) -> tuple[Params, Array]:
    alpha, shape, ok = model.regress(rows, rows.for_amount(c), batched)
    return dict(zip(model.blocks[2:], (alpha, shape), strict=True)), ok


def fit_marginal(
    model: ExposureModel, rows: Rows, c: Weights, batched: bool
) -> tuple[Params, Array]:
    alone = rows._replace(z=jnp.ones_like(rows.t)[:, None], products=None)
    location, shape, ok = model.regress(alone, rows.for_amount(c), batched)
    return dict(zip(model.blocks[:2], (location[0], shape), strict=True)), ok


def log_gps(model: ExposureModel, gamma: Params, t: Array, z: Array) -> Array:
    """log r(t | z), the generalized propensity score."""
    return model.log_pdf(t, gamma["alpha"] @ z.T, gamma[model.blocks[3]])


def log_weight(model: ExposureModel, gamma: Params, row: Rows) -> Array:
    """The stabilized weight's logarithm, finite even where both densities underflow."""
    marginal = model.log_pdf(row.t, gamma["mu_T"], gamma[model.blocks[1]])
    return row.for_amount(marginal - log_gps(model, gamma, row.t, row.z))


def exposure_units(model: ExposureModel, t: Either, c: Either, xp: ModuleType = jnp) -> Location:
    """The shift and scale that standardize the exposure without changing the model."""
    if model.two_part:
        t, c = xp.where(t > 0, t, 1), c * (t > 0)
    values = xp.log(t) if model.logged else t
    if model.invariance == "none":
        return 0.0, 1.0
    shift = (c * values).sum() / c.sum() if model.invariance == "affine" else 0.0
    return shift, xp.sqrt((c * (values - shift) ** 2).sum() / c.sum())


def standardize(model: ExposureModel, t: Either, units: Location, xp: ModuleType = jnp) -> Either:
    if model.two_part:  # no dose stands at the mean, where it does least harm
        t = xp.where(t > 0, t, xp.exp(units[0]))
    return ((xp.log(t) if model.logged else t) - units[0]) / units[1]


def any_dose(model: ExposureModel, t: Either) -> Either | None:
    """`Rows.dosed`, from the raw doses."""
    return (t > 0).astype(t.dtype) if model.two_part else None


def _gamma_log_pdf(t: Array, log_mean: Array, log_shape: Array) -> Array:
    shape = jnp.exp(log_shape)
    log_ratio = jnp.log(t) - log_mean
    return shape * (log_shape + log_ratio - jnp.exp(log_ratio)) - jnp.log(t) - jax.lax.lgamma(shape)


def _t_log_pdf(df: float, t: Array, centre: Array, log_scale: Array) -> Array:
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    squared = ((t - centre) * jnp.exp(-log_scale)) ** 2
    return constant - log_scale - (df + 1) / 2 * jnp.log1p(squared / df)


@functools.cache
def student_t(df: float) -> Density:
    return Density(functools.partial(_t_log_pdf, df), name=f"t ({df:g} df)", invariance="affine")


def student_df(density: Density) -> float | None:
    """The argument of `student_t`, if that made the density."""
    log_pdf = density.log_pdf
    is_t = isinstance(log_pdf, functools.partial) and log_pdf.func is _t_log_pdf
    return log_pdf.args[0] if is_t else None  # type: ignore[attr-defined]


NORMAL = Normal()
DENSITIES: dict[str, ExposureModel] = {
    "normal": NORMAL,
    "lognormal": Normal("lognormal", logged=True, support=(0, math.inf)),
    "two_part": Normal("two-part", True, (math.nextafter(0, -1), math.inf), two_part=True),
    "gamma": Likelihood(Density(_gamma_log_pdf, 0.0, (0, math.inf), "gamma", "scale")),
    "t": Likelihood(student_t(4)),
}


def frozen(density: Density, stored: dict[str, Tree] | None = None) -> Likelihood:
    """With its function as it is now, or as it was `stored`."""
    from jaxgps._runtime.frozen import Frozen  # slow to import, and only for a user's own density

    if student_df(density) is not None or isinstance(density.log_pdf, Frozen):
        return Likelihood(density)
    forms = [
        tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (), np.shape(density.shape)))
        for dtype in (np.float64, np.float32)  # a bootstrap may run in single precision
    ]
    return Likelihood(replace(density, log_pdf=Frozen(stored or density.log_pdf, forms)))


def plain_density(model: ExposureModel) -> str | float | dict[str, Tree]:
    """A name, a t distribution's degrees of freedom, or a user's own density with its code."""
    for name, known in DENSITIES.items():
        if model == known:
            return name
    assert isinstance(model, Likelihood)
    if (df := student_df(model.density)) is not None:
        return df
    log_pdf = cast("Frozen", frozen(model.density).density.log_pdf)
    return vars(model.density) | {"log_pdf": log_pdf.plain()}


def restore_density(state: str | float | dict[str, Tree]) -> ExposureModel:
    if isinstance(state, str):
        return DENSITIES[state]
    if not isinstance(state, dict):
        return Likelihood(student_t(state))
    if isinstance(code := state["log_pdf"], bytes):  # as earlier releases stored it
        return frozen(Density(**state | {"log_pdf": pickle.loads(code)}))
    return frozen(Density(**state), code)
