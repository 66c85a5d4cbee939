"""A user's function as it is now, whatever later becomes of the values that it reads."""

import contextlib
import pickle
from collections.abc import Callable, Sequence

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxgps._errors import InputError
from jaxgps._runtime.blocks import Tree, in_written_order
from jaxgps._runtime.settings import own_settings
from jaxgps._runtime.traces import Trace

Arguments = tuple[Tree, ...]  # as `jax.ShapeDtypeStruct`s


class Frozen:
    """The function's trace, for the first of some `forms` of its arguments and any others it takes.

    A trace cannot be stored across JAX's releases. So `plain` gives the function as it was pickled
    at the start, and the trace's constants, for those that it reads from a module. That may be
    given in place of the function.
    """

    def __init__(self, given: Callable[..., Tree] | dict[str, Tree], forms: Sequence[Arguments]):
        self._forms, self._state = forms, given if isinstance(given, dict) else {}
        self._function = pickle.loads(given["code"]) if isinstance(given, dict) else given
        self._traces: list[Trace] = []
        self._fault: Exception | None = None
        try:
            self._traces = self._traced() if callable(given) else self._traced_as_stored()
        except Exception as error:  # the numbers of an opened result can still be read
            self._fault = error
        if callable(given):
            with contextlib.suppress(Exception):  # it matters only if the result is pickled
                self._state = self.plain()

    def _traced(self) -> list[Trace]:
        traces: list[Trace] = []
        for form in self._forms:

            def function(*given: Tree, form: Arguments = form) -> Tree:
                return self._function(*map(in_written_order, given, form))

            with contextlib.suppress(*[Exception] * bool(traces)):
                traces.append(Trace.of(function, *form))
        return traces

    def _traced_as_stored(self) -> list[Trace]:
        traces, stored = self._traced(), self._state["traces"]
        if [each.outline for each in traces] == [outline for outline, _ in stored]:
            return [each.holding(old[1]) for each, old in zip(traces, stored, strict=True)]
        if stored and self._state["traced_by"] == jax.__version__:
            raise ValueError("it takes other steps now")
        return traces

    def plain(self) -> dict[str, Tree]:
        return self._state or {
            "code": cloudpickle.dumps(self._function),
            "traces": [(each.outline, each.constants) for each in self._traces],
            "traced_by": jax.__version__,
        }

    def __reduce__(self) -> tuple[type, Tree]:
        """For sending to a worker. Results store `plain`, which names no module of ours."""
        return Frozen, (self.plain(), self._forms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[object, ...]:
        # The function counts too, since a trace does not show what a callback does.
        return self._function, *(each.digest for each in self._traces)

    @own_settings()
    def __call__(self, *arguments: Tree) -> Tree:
        if self._fault is not None:
            raise InputError(
                f"Your function no longer computes what it did for this result ({self._fault}). "
                "Put back the code and values that it reads and open the result again, or refit."
            ) from self._fault
        leaves = jax.tree.leaves(arguments)
        types = [jnp.result_type(leaf) for leaf in leaves]
        exact = (each for each in self._traces if each.types == types)
        trace = next(exact, self._traces[0])
        pairs = zip(types, trace.types, strict=True)
        if not all(np.can_cast(given, wanted, "same_kind") for given, wanted in pairs):
            raise TypeError("The function needs whole numbers.")
        found = jaxpr_as_fun(trace.jaxpr)(*map(jnp.asarray, leaves, trace.types))
        return jax.tree.unflatten(trace.results, found)
