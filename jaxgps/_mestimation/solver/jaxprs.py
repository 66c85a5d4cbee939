"""Reading the traced form of a user's function, and running it with some operations changed."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    jaxpr_as_fun,
    jaxprs_in_params,
)

# Given an operation, its inputs, and the function that runs it as written: its outputs.
Rule = Callable[[JaxprEqn, list[Any], Callable[..., list[Any]]], list[Any]]

PARAMETERS = "parameters"
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "eq_to"}
_STEPS = {"sign", "floor", "ceil", "round", "rem", "argmax", "argmin", "sort", "top_k"}
_CONTROL = ("jit", "cond", "scan", "while")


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


def constants(traced: ClosedJaxpr) -> list[Any]:
    """The arrays that the function closes over."""
    inner = (each for eqn in operations(traced.jaxpr) for each in _called(eqn))
    return [value for each in (traced, *inner) for value in each.consts]


def literals(traced: ClosedJaxpr) -> list[np.ndarray]:
    inputs = (each for eqn in operations(traced.jaxpr) for each in eqn.invars)
    return [np.asarray(each.val) for each in inputs if isinstance(each, Literal)]


def as_written(number: float) -> float:
    """The shortest decimal that is the same in single precision."""
    return float(str(np.float32(number)))


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _is_step(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name in _COMPARISONS:
        return eqn.invars[0] is not eqn.invars[1]  # x != x only looks for NaN
    if name == "convert_element_type":
        return _is_float(eqn.invars[0]) and not _is_float(eqn.outvars[0])
    # What JAX keeps in one piece, as 0.12 does searchsorted, may hide a step.
    return name in _STEPS or name == "call_hi_primitive"


def _numbers(value: Any) -> frozenset[Any]:
    if isinstance(value, jax.core.Tracer) or np.size(value) > 1000:
        return frozenset()
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return frozenset()
    return frozenset(np.asarray(value, np.float64).ravel().tolist())


def reaching_steps(traced: ClosedJaxpr) -> set[Any]:
    """What comparisons and roundings depend on: constants, and PARAMETERS for the first input."""
    found: set[Any] = set()

    def follow(closed: ClosedJaxpr, given: Sequence[frozenset[Any]]) -> list[frozenset[Any]]:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.constvars, map(_numbers, closed.consts), strict=True))
        known |= zip(jaxpr.invars, given, strict=True)

        def read(variables: Sequence[Any]) -> list[frozenset[Any]]:
            return [_numbers(v.val) if isinstance(v, Literal) else known[v] for v in variables]

        for eqn in jaxpr.eqns:
            inputs, name = read(eqn.invars), eqn.primitive.name
            if name == "jit":
                known |= zip(eqn.outvars, follow(eqn.params["jaxpr"], inputs), strict=True)
                continue
            sources = frozenset().union(*inputs)
            if _is_step(eqn):
                found.update(sources)
            # Whoever gave a function its own derivative has already allowed for its steps.
            for inner in () if name.startswith("custom_jvp") else _called(eqn):
                sources = sources.union(*follow(inner, [sources] * len(inner.in_avals)))
            known |= dict.fromkeys(eqn.outvars, sources)
        return read(jaxpr.outvars)

    follow(traced, [frozenset([PARAMETERS]), *[frozenset()] * (len(traced.in_avals) - 1)])
    return found


def _rewrite(item: Any, rule: Rule) -> Any:
    if type(item) is tuple:
        return tuple(_rewrite(each, rule) for each in item)
    if not isinstance(item, ClosedJaxpr):
        return item
    return jax.make_jaxpr(lambda *inputs: _run(item, inputs, rule))(*item.in_avals)


def _run(traced: ClosedJaxpr, arguments: Sequence[Any], rule: Rule) -> list[Any]:
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for eqn in jaxpr.eqns:

        def plainly(*inputs: Any, eqn: JaxprEqn = eqn, **changes: Any) -> list[Any]:
            name, params = eqn.primitive.name, eqn.params | changes
            if name == "jit":
                return _run(params["jaxpr"], inputs, rule)
            if name in _CONTROL:
                params = {key: _rewrite(value, rule) for key, value in params.items()}
            elif _called(eqn):  # such as a function with its own derivative, which JAX must bind
                fresh: list[Any] = [Var(v.aval) for v in eqn.invars]
                eqns = [eqn.replace(invars=fresh)]
                alone = jaxpr.replace(constvars=[], invars=fresh, outvars=eqn.outvars, eqns=eqns)
                return jaxpr_as_fun(ClosedJaxpr(alone, ()))(*inputs)
            outputs = eqn.primitive.bind(*inputs, **params)
            return outputs if eqn.primitive.multiple_results else [outputs]

        known |= zip(eqn.outvars, rule(eqn, read(eqn.invars), plainly), strict=True)
    return read(jaxpr.outvars)


def changed(function: Callable[..., Any], rule: Rule) -> Callable[..., Any]:
    """A function that returns one array, with each of its operations passed through `rule`."""

    def run(*arguments: Any) -> Any:
        traced = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
        return _run(traced, jax.tree.leaves(arguments), rule)[0]

    return run


def replacing(pairs: Sequence[tuple[float, float]]) -> Rule:
    """Read the first number of each pair as the second, in constants and in widened floats."""

    def swap(value: Any) -> Any:
        if jnp.result_type(value) != jnp.float64:
            return value
        for old, new in pairs:
            value = jnp.where(value == old, new, value)
        return value

    def rule(eqn: JaxprEqn, inputs: list[Any], plainly: Callable[..., Any]) -> list[Any]:
        if eqn.primitive.name == "convert_element_type":
            return [swap(output) for output in plainly(*inputs)]
        olds = {old for old, _ in pairs}
        return plainly(*(swap(value) if _numbers(value) & olds else value for value in inputs))

    return rule


def absorbing(eqn: JaxprEqn, inputs: list[Any], plainly: Callable[..., Any]) -> list[Any]:
    """Read 0 × ∞ as 0, its limit in x·log(x) and in the gradient of a power."""
    if eqn.primitive.name != "mul" or not _is_float(eqn.outvars[0]):
        return plainly(*inputs)
    (product,), (a, b) = plainly(*inputs), inputs
    return [jnp.where(((a == 0) & jnp.isinf(b)) | ((b == 0) & jnp.isinf(a)), 0, product)]


def clamps(eqn: JaxprEqn) -> bool:
    """Whether it silently moves an index that is out of range."""
    if eqn.primitive.name == "gather":
        return eqn.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return eqn.primitive.name == "dynamic_slice"


def spoiling_strays(eqn: JaxprEqn, inputs: list[Any], plainly: Callable[..., Any]) -> list[Any]:
    """Change whatever is read through an index that is out of range."""
    if not clamps(eqn):
        return plainly(*inputs)
    (value,), (array, *indices) = plainly(*inputs), inputs
    if eqn.primitive.name == "gather":
        strict = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": False}
        (inside,) = plainly(jnp.ones(np.shape(array), bool), *indices, **strict)
    else:
        last = np.subtract(np.shape(array), value.shape)
        inside = ((jnp.array(indices) >= 0) & (jnp.array(indices) <= last)).all()
    return [jnp.where(inside, value, jnp.nan if _is_float(eqn.outvars[0]) else value == 0)]
