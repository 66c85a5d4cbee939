"""Data-generating processes: that of Garès, Chauvet and Hajage (2022), and the user's own.

The paper is at https://doi.org/10.1002/bimj.202000267.
"""

import dataclasses
import hashlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxgps._api.options import MOST_SEED
from jaxgps._errors import InputError, listing, number_between, one_of, whole_number
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.compiling import Effort, run
from jaxgps._runtime.devices import find_devices, refuse_if_forked
from jaxgps._runtime.settings import own_settings
from jaxgps._runtime.traces import Trace

MAIN, REFERENCE = 0, 1  # the data sets that are analysed, and those that give the true spread
_MOST_ROWS = 10**8  # a judgement
_SPARE_ROWS = 3  # beyond the covariates, so that the exposure model has residuals
DRAWS_HASHED = 3
_MATRICES = ("z", "outcome_covariates", "modifiers")
_VECTORS = ("t", "y", "cluster", "sample_weights", "offset")


@dataclass(frozen=True)
class Scenario:
    """The design of Garès, Chauvet and Hajage.

    Z₁..Z_K are independent standard normals, each with the given covariance with a standard normal
    Z_U. Then T = α₀ + αᵀZ + η, and Y = β₀ + β₁T + σ_Y·Z_U.

    Attributes:
        n: Rows in a data set.
        r2: The share of T's variance that Z explains, which sets the variance of η.
        sigma2_y: σ²_Y.
        beta1: The true slope.
        beta0: The true intercept.
        alpha0: The exposure's mean.
        alpha: The covariates' coefficients in the exposure model.
        covariances: Of each covariate with Z_U.
        noise: "uniform" gives the equation as the paper prints it, Y = β₀ + β₁T + σ²_Y·Φ(Z_U),
            whose true intercept is β₀ + σ²_Y/2.

    Raises:
        InputError: If a value is out of range, or no normal distribution has these covariances.

    Examples:
        >>> jaxgps.simulation.Scenario(n=500, beta1=2).truth
        {'Intercept': 0.0, 't': 2.0}
    """

    n: int = 1000
    r2: float = 0.4
    sigma2_y: float = 0.5
    beta1: float = 1.0
    beta0: float = 0.0
    alpha0: float = 0.0
    alpha: tuple[float, ...] = (1, 1.5, 2, 3, -2, -2, 1, 1.5, 2, 3)
    covariances: tuple[float, ...] = (0.2, 0.3, -0.4, -0.3, -0.2, 0.15, 0.2, -0.2, -0.2, 0.2)
    noise: str = "normal"

    def __post_init__(self) -> None:
        checked: dict[str, float | tuple[float, ...]] = {
            name: number_between(name, getattr(self, name)) for name in ("beta1", "beta0", "alpha0")
        }
        checked["r2"] = number_between("r2", self.r2, 0, 1)
        checked["sigma2_y"] = number_between("sigma2_y", self.sigma2_y, 0)
        alpha, covariances = (
            tuple(number_between(name, value) for value in np.ravel(getattr(self, name)))
            for name in ("alpha", "covariances")
        )
        checked |= {"alpha": alpha, "covariances": covariances}
        checked["n"] = whole_number("n", self.n, len(alpha) + _SPARE_ROWS, _MOST_ROWS)
        one_of("noise", self.noise, ("normal", "uniform"))
        if len(alpha) != len(covariances) or not any(alpha):
            raise InputError(
                "alpha and covariances need one value for each covariate, and alpha cannot be all "
                f"zero; got {len(alpha)} and {len(covariances)} values."
            )
        if (explained := sum(value**2 for value in covariances)) >= 1:
            raise InputError(
                "The covariance matrix is not positive definite: the squares of covariances sum to "
                f"{explained:.3g}. Shrink them until that is below 1."
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def truth(self) -> dict[str, float]:
        """The true intercept and slope, by the names of their terms."""
        shift = self.sigma2_y / 2 if self.noise == "uniform" else 0
        return {"Intercept": self.beta0 + shift, "t": self.beta1}


@dataclass(frozen=True)
class Design:
    """Your own data-generating process.

    Attributes:
        generate: A pure JAX function from a random key to a dict with `z` (rows × covariates, no
            intercept), `t` and `y`. It may add `cluster` (whole numbers), `sample_weights`,
            `offset`, and the matrices `outcome_covariates` and `modifiers`; and anything else that
            your own estimators read. All its noise must come from the key.
        truth: The true coefficients by name, intercept first, on the scale of the link.
        name: What the results call it.
        curve: A JAX function from the doses to a list of the curve's columns after the intercept.
            By default the curve is a straight line.

    Examples:
        >>> def generate(key):
        ...     z, noise, error = jax.random.normal(key, (3, 100))
        ...     t = z + noise
        ...     return {"z": z, "t": t, "y": 2 * t + z + error}
        >>> design = jaxgps.simulation.Design(generate, truth={"Intercept": 0, "t": 2})
        >>> list(jaxgps.simulation.draw(design).columns)
        ['z1', 't', 'y']
    """

    generate: Callable[[Array], Mapping[str, Array]]
    truth: Mapping[str, float]
    name: str = "design"
    curve: Callable[[Array], Array | Sequence[Array]] | None = None


class Generator(Protocol):
    def __call__(self, parameters: Tree, key: Array, /) -> dict[str, Array]:
        """One data set as the built-in methods take it, with the curve's columns as x."""

    def raw(self, parameters: Tree, key: Array, /) -> dict[str, Array]:
        """The same one as it was drawn, for a user's own estimator."""


@dataclass(frozen=True)
class Source:
    """What the engine needs of either kind. Sources with equal `generate` share compiled code."""

    generate: Generator
    parameters: dict[str, np.ndarray] | None  # a `Scenario`'s numbers; a `Design` has none
    shapes: dict[str, tuple[int, ...]]  # of the arrays drawn
    truth: dict[str, float]  # the true coefficients
    fields: dict[str, object]  # the columns that describe it in the results


@dataclass(frozen=True)
class _PaperGenerator:
    n: int  # rows
    uniform: bool  # the outcome's noise

    def __call__(self, given: dict[str, Array], key: Array) -> dict[str, Array]:
        drawn = self.raw(given, key)
        return drawn | {"x": drawn["t"][:, None]}

    def raw(self, given: dict[str, Array], key: Array) -> dict[str, Array]:
        alpha, covariances = given["alpha"], given["covariances"]
        normal = jax.random.normal(key, (self.n, len(alpha) + 2))
        z = normal[:, 2:]
        z_u = z @ covariances + jnp.sqrt(1 - covariances @ covariances) * normal[:, 0]
        sigma = jnp.sqrt(alpha @ alpha * (1 - given["r2"]) / given["r2"])
        t = given["alpha0"] + z @ alpha + sigma * normal[:, 1]
        if self.uniform:
            noise = given["sigma2_y"] * jax.scipy.special.ndtr(z_u)
        else:
            noise = jnp.sqrt(given["sigma2_y"]) * z_u
        return {"z": z, "t": t, "y": given["beta0"] + given["beta1"] * t + noise}


@dataclass(frozen=True)
class _UserGenerator:
    generate: Callable[[Array], Mapping[str, Array]]  # this and `curve` are the `Design`'s
    curve: Callable[[Array], Array | Sequence[Array]] | None
    behaviour: str = ""  # so that a changed value that they read makes a new program

    def raw(self, _: None, key: Array) -> dict[str, Array]:
        return jax.tree.map(jnp.asarray, dict(self.generate(key)))

    def __call__(self, _: None, key: Array) -> dict[str, Array]:
        drawn = {k: v for k, v in self.generate(key).items() if k in (*_MATRICES, *_VECTORS)}
        data = {k: jnp.asarray(drawn[k], jnp.int32 if k == "cluster" else float) for k in drawn}
        data |= {k: jnp.column_stack([data[k]]) for k in _MATRICES if k in data}
        columns = [data["t"]] if self.curve is None else self.curve(data["t"])
        listed = columns if isinstance(columns, list | tuple) else [cast(Array, columns)]
        return data | {"x": jnp.column_stack(listed)}


def _shapes(
    generate: Callable[..., dict[str, Array]], parameters: Tree
) -> dict[str, tuple[int, ...]]:
    with own_settings():
        found = jax.eval_shape(lambda: generate(parameters, dataset_key(0, MAIN, 0)))
    return {name: value.shape for name, value in found.items()}


def _keyed_trace(generate: _UserGenerator, name: str) -> Trace:
    """Refuses noise that does not come from the key, which a second trace draws anew."""

    def drawn(key: Array) -> Tree:
        return generate.raw(None, key), generate(None, key)

    def again(key: Array) -> Tree:
        # Under the same settings, a user's `jit` would keep its first trace.
        with jax.default_matmul_precision("highest"):
            return drawn(key)

    with own_settings():
        first, second = (Trace.of(each, dataset_key(0, MAIN, 0)) for each in (drawn, again))
        seen = [each.constants for each in (first, second)]
        if "callback" in str(first.jaxpr):  # whose noise `vmap` would share out among data sets
            seen = [jax.tree.leaves(drawn(dataset_key(0, MAIN, 0))) for _ in seen]
    before, after = ([np.asarray(v).tobytes() for v in each] for each in seen)
    if before != after:
        raise InputError(
            f"The generator of {name!r} draws something that does not come from its key, as with "
            "np.random or random. It is traced once, so every data set would get the same draw. "
            "Use jax.random with that key. Draw what should stay fixed, such as covariates, "
            "outside it."
        )
    return first


def _user_source(design: Design, extras: bool) -> Source:
    generate = _UserGenerator(design.generate, design.curve)
    try:
        shapes = _shapes(generate, None)
        rows = {shapes[name][0] for name in ("z", "t", "y", *shapes)}
    except Exception as error:
        raise InputError(
            f"The generator of {design.name!r} must be a pure JAX function of a key that returns a "
            f"dict with z, t and y. Trying it failed with {type(error).__name__}: "
            f"{str(error).splitlines()[0]}"
        ) from error
    with own_settings():
        names = jax.eval_shape(lambda: generate.raw(None, dataset_key(0, MAIN, 0)))
    if not extras and (unknown := set(names) - {"x", *_MATRICES, *_VECTORS}):
        raise InputError(
            f"The generator returns {listing(unknown)}. Use only {listing(_MATRICES + _VECTORS)}."
        )
    if len(rows) > 1 or any(len(shapes[name]) != 1 for name in _VECTORS if name in shapes):
        raise InputError(f"The generator's arrays must have one entry a row; got shapes {shapes}.")
    if not isinstance(design.truth, Mapping) or len(design.truth) != shapes["x"][1] + 1:
        raise InputError(
            f"truth must name the curve's {shapes['x'][1] + 1} coefficients, as in "
            f"{{'Intercept': 0, 't': 1}}; got {design.truth!r}."
        )
    if "Intercept" in list(design.truth)[1:]:
        raise InputError("truth must list 'Intercept' first, then the curve's terms in order.")
    n = whole_number(
        "The generator's number of rows", rows.pop(), shapes["z"][1] + _SPARE_ROWS, _MOST_ROWS
    )
    truth = {term: number_between(term, float(value)) for term, value in design.truth.items()}
    generate = dataclasses.replace(generate, behaviour=_keyed_trace(generate, design.name).digest)
    return Source(generate, None, shapes, truth, {"name": design.name, "n": n})


def as_source(scenario: object, extras: bool = False) -> Source:
    """With `extras`, a generator may draw more than the built-in methods read."""
    refuse_if_forked()
    if isinstance(scenario, Design):
        return _user_source(scenario, extras)
    if not isinstance(scenario, Scenario):
        raise InputError(f"Expected a Scenario or a Design, not {scenario!r}.")
    fields = dataclasses.asdict(scenario)
    parameters = {k: np.asarray(v) for k, v in fields.items() if k not in ("n", "noise")}
    generate = _PaperGenerator(scenario.n, scenario.noise == "uniform")
    return Source(generate, parameters, _shapes(generate, parameters), scenario.truth, fields)


def dataset_key(seed: ArrayLike, role: ArrayLike, index: ArrayLike) -> Array:
    """Independent of the scenario, so that scenarios share their random draws."""
    key = jax.random.key(seed, impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(key, role), index)


def _draw(
    generate: Callable[..., dict[str, Array]], parameters: Tree, seed: int, index: int, role: int
) -> dict[str, Array]:
    return generate(parameters, dataset_key(seed, role, index))


def draw_one(source: Source, seed: int, index: int, role: int = MAIN) -> dict[str, np.ndarray]:
    arguments = source.parameters, seed, index, role
    device = find_devices(None)[0]
    return jax.device_get(run(_draw, (source.generate,), arguments, device, Effort.ONE_CORE))


def fingerprint(source: Source) -> dict[str, object]:
    """What identifies a source on disk. A function is known by what it draws."""
    found = source.fields | {"truth": source.truth}
    if source.parameters is None:
        # Six digits of a few sums, so that another processor's rounding gives the same print.
        sums = [
            f"{name} {np.sum(np.abs(values)):.5e} {np.sum(np.abs(values[::2]) ** 1.5):.5e}"
            for index in range(DRAWS_HASHED)
            for name, values in draw_one(source, 0, index).items()
        ]
        found["draws"] = hashlib.sha256(repr(sums).encode()).hexdigest()
    return found


def draw(scenario: Scenario | Design, seed: int = 0, *, dataset: int = 0) -> pd.DataFrame:
    """One of the data sets that `run` analyses.

    Args:
        scenario: The paper's design, or your own.
        seed: As in `run`.
        dataset: Its number, from 0.

    Returns:
        A frame with the columns z1, z2, ..., t and y, and any others that a `Design` draws.

    Raises:
        InputError: If a number is out of range, or a `Design` does not draw what it should.

    Examples:
        >>> scenario = jaxgps.simulation.Scenario(n=200)
        >>> data = jaxgps.simulation.draw(scenario, seed=1)
        >>> data.shape, data.equals(jaxgps.simulation.draw(scenario, seed=1))
        ((200, 12), True)
    """
    seed = whole_number("seed", seed, 0, MOST_SEED)
    index = whole_number("dataset", dataset, 0, 2**31)
    data = draw_one(as_source(scenario), seed, index)
    columns = {
        f"{name}{j + 1}": column
        for name in _MATRICES
        if name in data
        for j, column in enumerate(data[name].T)
    }
    return pd.DataFrame(columns | {name: data[name] for name in _VECTORS if name in data})


def paper_scenarios() -> list[Scenario]:
    """The paper's 72 combinations of n, R², σ²_Y and β₁.

    Returns:
        The scenarios, with β₁ varying fastest.

    Examples:
        >>> scenarios = jaxgps.simulation.paper_scenarios()
        >>> len(scenarios), sorted({scenario.n for scenario in scenarios})
        (72, [500, 1000, 2000])
    """
    grid = itertools.product((500, 1000, 2000), (0.2, 0.4, 0.6, 0.8), (0.25, 0.5), (0, 1, 2))
    return [Scenario(*values) for values in grid]
