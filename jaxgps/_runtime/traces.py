"""The trace of a user's function, with its own copy of every constant, however deep it lies."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import jax
import numpy as np
from jax import Array
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.tree_util import PyTreeDef

from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.settings import own_settings

# A rule for a derivative may call its own function without end. The package takes no higher one.
_DERIVATIVES = 3
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def _is_key(value: Tree) -> bool:
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _is_plain(option: object) -> bool:
    """Whether it is written the same in every process."""
    if isinstance(option, tuple):
        return all(map(_is_plain, option))
    return isinstance(option, int | float | np.dtype)


class _Copier:
    """Copies a jaxpr, and notes what it meets. Any `given` constants take the place of its own."""

    def __init__(self, given: Sequence[np.ndarray] = ()) -> None:
        self._given = iter(given)
        self.constants: list[np.ndarray] = []
        self.steps: list[object] = []

    def _constant(self, value: Tree) -> Tree:
        own = np.array(jax.random.key_data(value) if _is_key(value) else value)
        self.constants.append(kept := next(self._given, own))
        self.steps.append((own.shape, own.dtype))
        if _is_key(value):  # which cannot be changed in place
            bits = cast(Array, kept)
            return value if kept is own else jax.random.wrap_key_data(bits, impl=value.dtype)
        return value if isinstance(value, int | float) and kept == own else kept

    def _operand(self, atom: Var | Literal) -> Var | Literal:
        return Literal(self._constant(atom.val), atom.aval) if isinstance(atom, Literal) else atom

    def _with_rule(self, eqn: JaxprEqn, depth: int) -> dict[str, Tree]:
        """JAX would trace a `custom_jvp`'s rule only when it is first needed."""
        rule = eqn.params.get("jvp_jaxpr_fun")
        if rule is None or not depth:
            return {}
        if _JAX_FOLDER in eqn.params["call_jaxpr"].jaxpr.debug_info.func_src_info:
            return {}
        with contextlib.suppress(Exception):  # the rule may never be needed
            moving = [False] * (len(eqn.invars) - eqn.params["num_consts"])
            jaxpr, constants, zeros = rule.call_wrapped(*moving)
            found = self.copy(jaxpr, depth - 1), list(map(self._constant, constants)), zeros

            def fixed(*still: bool) -> Tree:
                return rule.call_wrapped(*still) if any(still) else found

            return {"jvp_jaxpr_fun": linear_util.wrap_init(fixed, debug_info=rule.debug_info)}
        return {}

    def _operation(self, eqn: JaxprEqn, depth: int) -> JaxprEqn:
        self.steps.append((eqn.primitive.name, *filter(_is_plain, eqn.params.values())))
        params = {name: self.copy(value, depth) for name, value in eqn.params.items()}
        operands = list(map(self._operand, eqn.invars))
        return eqn.replace(invars=operands, params=params | self._with_rule(eqn, depth))

    def _opened(self, jaxpr: Jaxpr, depth: int) -> Jaxpr:
        eqns = [self._operation(eqn, depth) for eqn in jaxpr.eqns]
        return jaxpr.replace(eqns=eqns, outvars=list(map(self._operand, jaxpr.outvars)))

    def copy(self, item: Tree, depth: int = _DERIVATIVES) -> Tree:
        if type(item) is tuple:
            return tuple(self.copy(each, depth) for each in item)
        if isinstance(item, ClosedJaxpr):  # which from JAX 0.12 on is its own `jaxpr`
            opened = self._opened(item.jaxpr, depth)
            return ClosedJaxpr(opened, list(map(self._constant, item.consts)))
        if isinstance(item, Jaxpr):
            return self._opened(item, depth)
        return item


@dataclass(frozen=True, eq=False)
class Trace:
    """What a function computes now, given the values that it reads from around it."""

    jaxpr: ClosedJaxpr
    results: PyTreeDef
    constants: list[np.ndarray]  # those inside nested calls, loops and derivative rules too
    outline: str  # a digest of its operations, without the constants' values

    @staticmethod
    @own_settings()
    def of(function: Callable[..., Tree], *arguments: Tree) -> "Trace":
        # A function of its own, or JAX would give the trace that it made before.
        found, shapes = jax.make_jaxpr(lambda *v: function(*v), return_shape=True)(*arguments)
        jaxpr = (copier := _Copier()).copy(found)
        outline = hashlib.sha256(repr(copier.steps).encode()).hexdigest()
        return Trace(jaxpr, jax.tree.structure(shapes), copier.constants, outline)

    @own_settings()
    def holding(self, constants: list[np.ndarray]) -> "Trace":
        """With the constants of another trace that has the same outline."""
        return replace(self, jaxpr=_Copier(constants).copy(self.jaxpr), constants=constants)

    @property
    def types(self) -> list[np.dtype]:
        """Of its arguments."""
        return [each.dtype for each in self.jaxpr.in_avals]

    @functools.cached_property
    def digest(self) -> str:
        found = hashlib.sha256(f"{self.outline}{self.jaxpr}".encode())
        for constant in self.constants:
            found.update(constant.tobytes())
        return found.hexdigest()

    @property
    def portable_digest(self) -> str:
        """One that another process, or another processor's rounding, leaves the same."""
        found = hashlib.sha256(self.outline.encode())
        with np.errstate(over="ignore"):
            for each in self.constants:
                found.update(
                    (each.astype(np.float32) if each.dtype.kind == "f" else each).tobytes()
                )
        return found.hexdigest()
