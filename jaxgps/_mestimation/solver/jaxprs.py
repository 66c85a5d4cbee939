"""Static analysis of a user's function from its jaxpr, and an interpreter that rewrites it.

Operations are known by JAX's names for them, which can change between its releases.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    jaxpr_as_fun,
    jaxprs_in_params,
)
from jax.typing import ArrayLike

from jaxgps._runtime.blocks import Tree

# Given an operation, its inputs, and the function that runs it as written: its outputs.
Rule = Callable[[JaxprEqn, list[Array], Callable[..., list[Array]]], list[Array]]

PARAMETERS = "parameters"
Sources = frozenset[float | str]  # the constants that a value depends on, and perhaps PARAMETERS

_LARGEST_CONSTANT = 1000  # entries; a larger array is taken for data, not thresholds (a judgement)
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "eq_to"}
_STEPS = {"sign", "floor", "ceil", "round", "rem", "argmax", "argmin", "sort", "top_k"}
_CONTROL = ("jit", "cond", "scan", "while")
_WRAPPERS = ("custom_jvp_call", "custom_vjp_call", "remat", "checkpoint")


def operations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """All of them, inside calls and loops too."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from operations(inner)


def uses(traced: ClosedJaxpr, names: set[str]) -> bool:
    return any(eqn.primitive.name in names for eqn in operations(traced.jaxpr))


def _called(eqn: JaxprEqn) -> list[ClosedJaxpr]:
    items = (i for v in eqn.params.values() for i in (v if isinstance(v, tuple) else (v,)))
    closed = (ClosedJaxpr(i, ()) if isinstance(i, Jaxpr) and not i.constvars else i for i in items)
    return [item for item in closed if isinstance(item, ClosedJaxpr)]


def constants(traced: ClosedJaxpr) -> list[Array]:
    """The arrays that the function closes over."""
    inner = (each for eqn in operations(traced.jaxpr) for each in _called(eqn))
    return [value for each in (traced, *inner) for value in each.consts]


def literals(traced: ClosedJaxpr) -> list[np.ndarray]:
    inputs = (each for eqn in operations(traced.jaxpr) for each in eqn.invars)
    return [np.asarray(each.val) for each in inputs if isinstance(each, Literal)]


def shortest_decimal(number: float) -> float:
    """The shortest decimal that is the same in single precision."""
    return float(str(np.float32(number)))


def shape_of(variable: Var | Literal) -> ShapedArray:
    """The shape and dtype of an operand that is known to be an array."""
    return cast(ShapedArray, variable.aval)


def _is_float(variable: Var | Literal) -> bool:
    return jnp.issubdtype(shape_of(variable).dtype, jnp.floating)


def is_step(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name in _COMPARISONS:
        return eqn.invars[0] is not eqn.invars[1]  # x != x only looks for NaN
    if name == "convert_element_type":
        return _is_float(eqn.invars[0]) and not _is_float(eqn.outvars[0])
    # What JAX keeps in one piece, as 0.12 does searchsorted, may hide a step.
    return name in _STEPS or name == "call_hi_primitive"


def _numbers(value: ArrayLike) -> frozenset[float]:
    if isinstance(value, jax.core.Tracer) or np.size(value) > _LARGEST_CONSTANT:
        return frozenset()
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return frozenset()
    return frozenset(np.asarray(value, np.float64).ravel().tolist())


def step_inputs(traced: ClosedJaxpr) -> set[float | str]:
    """What comparisons and roundings depend on: constants, and PARAMETERS for the first input."""
    found: set[float | str] = set()

    def follow(closed: ClosedJaxpr, given: Sequence[Sources]) -> list[Sources]:
        jaxpr = closed.jaxpr
        known: dict[Var, Sources] = dict(
            zip(jaxpr.constvars, map(_numbers, closed.consts), strict=True)
        )
        known |= zip(jaxpr.invars, given, strict=True)

        def read(variables: Sequence[Var | Literal]) -> list[Sources]:
            return [_numbers(v.val) if isinstance(v, Literal) else known[v] for v in variables]

        for eqn in jaxpr.eqns:
            inputs, name = read(eqn.invars), eqn.primitive.name
            if name == "jit":
                known |= zip(eqn.outvars, follow(eqn.params["jaxpr"], inputs), strict=True)
                continue
            sources = frozenset().union(*inputs)
            if is_step(eqn):
                found.update(sources)
            # Whoever gave a function its own derivative has already allowed for its steps.
            for inner in () if name.startswith("custom_jvp") else _called(eqn):
                sources = sources.union(*follow(inner, [sources] * len(inner.in_avals)))
            known |= dict.fromkeys(eqn.outvars, sources)
        return read(jaxpr.outvars)

    follow(traced, [frozenset([PARAMETERS]), *[frozenset()] * (len(traced.in_avals) - 1)])
    return found


def has_steps(traced: ClosedJaxpr) -> bool:
    """Whether the parameters reach a comparison or a rounding."""
    return PARAMETERS in step_inputs(traced)


def _rewrite(item: object, rule: Rule) -> object:
    if type(item) is tuple:
        return tuple(_rewrite(each, rule) for each in item)
    if not isinstance(item, ClosedJaxpr):
        return item
    return jax.make_jaxpr(lambda *inputs: _run(item, inputs, rule))(*item.in_avals)


def _run(traced: ClosedJaxpr, arguments: Sequence[Array], rule: Rule) -> list[Array]:
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))

    def read(variables: Sequence[Var | Literal]) -> list[Array]:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for eqn in jaxpr.eqns:

        def bind(*inputs: Array, eqn: JaxprEqn = eqn, **changes: object) -> list[Array]:
            name, params = eqn.primitive.name, eqn.params | changes
            if name == "jit":
                return _run(eqn.params["jaxpr"], inputs, rule)
            if name in _CONTROL:
                params = {key: _rewrite(value, rule) for key, value in params.items()}
            elif _called(eqn):  # such as a function with its own derivative, which JAX must bind
                fresh = [Var(v.aval) for v in eqn.invars]
                eqns = [eqn.replace(invars=[*fresh])]
                alone = jaxpr.replace(constvars=[], invars=fresh, outvars=eqn.outvars, eqns=eqns)
                return jaxpr_as_fun(ClosedJaxpr(alone, ()))(*inputs)
            outputs = eqn.primitive.bind(*inputs, **params)
            return outputs if eqn.primitive.multiple_results else [outputs]

        known |= zip(eqn.outvars, rule(eqn, read(eqn.invars), bind), strict=True)
    return read(jaxpr.outvars)


def rewritten(function: Callable[..., Array], rule: Rule) -> Callable[..., Array]:
    """A function that returns one array, with each of its operations passed through `rule`."""

    def run(*arguments: Tree) -> Array:
        traced = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
        return _run(traced, jax.tree.leaves(arguments), rule)[0]

    return run


def through_wrappers(
    rule: Rule, eqn: JaxprEqn, inputs: list[Array], bind: Callable[..., list[Array]]
) -> list[Array]:
    """Run the operation, with `rule` reaching into a checkpoint or a function with its own
    derivative. That derivative is then lost."""
    if eqn.primitive.name.startswith(_WRAPPERS):
        return _run(_called(eqn)[0], inputs, rule)
    return bind(*inputs)


def replace_constants(pairs: Sequence[tuple[float, float]]) -> Rule:
    """Read the first number of each pair as the second, in constants and in widened floats."""

    def swap(value: Array) -> Array:
        if jnp.result_type(value) != jnp.float64:
            return value
        for old, new in pairs:
            value = jnp.where(value == old, new, value)
        return value

    def rule(eqn: JaxprEqn, inputs: list[Array], bind: Callable[..., list[Array]]) -> list[Array]:
        if eqn.primitive.name == "convert_element_type":
            return [swap(output) for output in bind(*inputs)]
        olds = {old for old, _ in pairs}
        return bind(*(swap(value) if _numbers(value) & olds else value for value in inputs))

    return rule


def zero_times_infinity(
    eqn: JaxprEqn, inputs: list[Array], bind: Callable[..., list[Array]]
) -> list[Array]:
    """Read 0 × ∞ as 0, its limit in x·log(x) and in the gradient of a power."""
    if eqn.primitive.name != "mul" or not _is_float(eqn.outvars[0]):
        return bind(*inputs)
    (product,), (a, b) = bind(*inputs), inputs
    return [jnp.where(((a == 0) & jnp.isinf(b)) | ((b == 0) & jnp.isinf(a)), 0, product)]


def clamps_index(eqn: JaxprEqn) -> bool:
    """Whether it silently moves an index that is out of range."""
    if eqn.primitive.name == "gather":
        return eqn.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return eqn.primitive.name == "dynamic_slice"


def poison_out_of_range(
    eqn: JaxprEqn, inputs: list[Array], bind: Callable[..., list[Array]]
) -> list[Array]:
    """Change whatever is read through an index that is out of range."""
    if not clamps_index(eqn):
        return bind(*inputs)
    (value,), (array, *indices) = bind(*inputs), inputs
    if eqn.primitive.name == "gather":
        strict = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": False}
        (inside,) = bind(jnp.ones(np.shape(array), bool), *indices, **strict)
    else:
        last = np.subtract(np.shape(array), value.shape)
        inside = ((jnp.array(indices) >= 0) & (jnp.array(indices) <= last)).all()
    return [jnp.where(inside, value, jnp.nan if _is_float(eqn.outvars[0]) else value == 0)]
