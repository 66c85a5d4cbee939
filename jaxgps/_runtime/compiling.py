"""Getting a compiled program: from memory, from the store, or by compiling it meanwhile."""

import collections
import contextlib
import enum
import functools
import hashlib
import math
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.stages import Compiled

from jaxgps._runtime import identity, store
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.devices import Device, cores, find_devices
from jaxgps._runtime.layouts import Layout, laid_out, layout_of
from jaxgps._runtime.process import without_collecting
from jaxgps._runtime.progress import not_counted
from jaxgps._runtime.settings import own_settings
from jaxgps._runtime.sizing import Size, within_memory
from jaxgps._runtime.tracing import is_traced, under_transformation, without_derivatives

Result = TypeVar("Result")

# Each holds hundreds of memory maps, and Linux allows a process 65,530.
MOST_PROGRAMS = 48


# Up to this size, a single fit takes far less time to run than to compile.
SMALL_ROWS, SMALL_COLUMNS = 2**13, 24
# Programs compile side by side, so splitting one into modules only costs: a fifth of the time.
_QUICKLY = ("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1)


class Effort(enum.Enum):
    """How hard XLA works on a CPU's code. It changes speed, and results only by rounding."""

    LEAST = (("xla_backend_optimization_level", 0), *_QUICKLY)
    SOME = (("xla_backend_optimization_level", 1), *_QUICKLY)
    FULL = (("xla_cpu_prefer_vector_width", 512),)
    # For a program that runs on every core at once, so that splitting its loops only costs.
    ONE_CORE = (*FULL, ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"))


_kept: collections.OrderedDict[Hashable, "Program"] = collections.OrderedDict()  # oldest use first
_lock = threading.Lock()
_compilers = threading.Semaphore(cores())
_refused: set[str] = set()  # options that this XLA does not know


def _arrays(leaves: list[Array]) -> list[Array | np.ndarray]:
    return [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]


def _with_options(
    compile: Callable[[dict[str, str | bool] | None], Result], effort: Effort, device: Device
) -> Result:
    if jax.config.values.get("jax_disable_most_optimizations"):
        effort = Effort.LEAST
    wanted = effort.value if device.platform == "cpu" else ()
    options = {name: value for name, value in wanted if name not in _refused}
    try:
        return compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        # XLA's options come and go between releases.
        if not (unknown := {name for name in options if name in str(error)}):
            raise
        _refused.update(unknown)
        return _with_options(compile, effort, device)


def is_small(rows: int, columns: int) -> bool:
    return rows * max(columns, SMALL_COLUMNS) <= SMALL_ROWS * SMALL_COLUMNS


def effort_for(rows: Tree) -> Effort:
    """For a program that runs once on a pytree of arrays."""
    leaves = jax.tree.leaves(rows)
    small = is_small(len(leaves[0]), sum(math.prod(leaf.shape[1:]) for leaf in leaves))
    return Effort.LEAST if small else Effort.FULL


def unshared(
    function: Callable[..., Result], device: Device | None, effort: Effort, size: Size | None = None
) -> Callable[..., Result]:
    """`jax.jit` for a user's own equations, which may read values that have changed since the
    last call. Its program goes when it does.

    Without a `device` it runs wherever its arguments are. Without a `size` it finds one that fits.
    """

    @functools.cache
    def jitted(layout: Layout | None, **options: str | bool) -> jax.stages.Wrapped:
        def own(*given: Tree) -> Result:
            with laid_out(layout):
                return function(*given)

        return jax.jit(own, compiler_options=options or None)

    def at_size(given: tuple[Tree, ...], size: Size | None) -> Result:
        def attempt(options: dict[str, str | bool] | None) -> Result:
            chosen = jitted(size and size.layout, **options or {})
            if size is None or not size.layout.on_card:
                return chosen(*given)
            if is_traced((traced := chosen.trace(*given)).jaxpr.consts):
                return chosen(*given)
            size.require_room(traced.lower().compile)
            return jax.block_until_ready(chosen(*given))

        return _with_options(attempt, effort, device or find_devices(None)[0])

    def call(*given: Tree) -> Result:
        # Only an outermost jit takes options, so not one under the user's own transformations.
        if not under_transformation(given):
            try:
                if size or device is None:
                    return at_size(given, size)
                return within_memory(functools.partial(at_size, given), Size.for_one(device))
            except ValueError as error:  # the function closes over a traced value
                if "compiler_options" not in str(error):
                    raise
        return jitted(None)(*given)

    return call


def _in_background(work: Callable[[], Compiled]) -> Future[Compiled]:
    future: Future[Compiled] = Future()

    def run() -> None:
        try:
            with _compilers, own_settings():
                future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="jaxgps-compile").start()
    return future


class Program:
    """A function for arguments of fixed shapes. Calling it waits until XLA has finished.

    Tracing holds Python's lock and compiling does not, so the next program can be traced meanwhile.
    """

    shapes: Tree  # of its results

    def __init__(
        self,
        flat: Callable[..., Tree],
        leaves: list[jax.ShapeDtypeStruct],
        device: Device,
        effort: Effort,
        name: str | None,
    ) -> None:
        self._flat, self._leaves, self._device, self._effort = flat, leaves, device, effort
        self._name, self._starting = name, threading.Lock()
        self._compiled: Future[Compiled] | None = None
        self._untried: Future[Compiled] | None = None  # a stored program that has not run yet

    def start(self) -> "Program":
        with self._starting:
            if self._compiled is None or (self._compiled.done() and self._compiled.exception()):
                if (
                    self._compiled is None
                    and self._name
                    and (stored := store.load(self._name, self._device))
                ):
                    self.shapes = stored[0]
                    self._compiled = self._untried = _in_background(stored[1])
                else:
                    self._compile()
        return self

    def _compile(self) -> None:
        with own_settings(), without_derivatives(), without_collecting(), not_counted():
            # A function of its own, so that JAX's caches let go of it with this program.
            lowered = jax.jit(lambda *leaves: self._flat(*leaves)).lower(*self._leaves)

        def work() -> Compiled:
            compiled = _with_options(lowered.compile, self._effort, self._device)
            if self._name:
                store.save(self._name, compiled)
            return compiled

        self.shapes, self._compiled, self._untried = lowered.out_info, _in_background(work), None

    def compiled(self) -> Compiled:
        assert self._compiled is not None
        with not_counted():
            if self._compiled is self._untried and self._compiled.exception():
                self.start()
            return self._compiled.result()

    def __call__(self, *arguments: Tree) -> Tree:
        with self._starting:
            compiled, untried = self._compiled, self._untried
        assert compiled is not None
        with not_counted():
            compiled.exception()  # which waits for it
        leaves = _arrays(jax.tree.leaves(arguments))
        with own_settings():
            if compiled is not untried:
                return compiled.result()(*leaves)
            with contextlib.suppress(Exception):
                found, self._untried = jax.block_until_ready(compiled.result()(*leaves)), None
                return found
        with self._starting:
            if compiled is self._untried:
                self._compile()
        return self(*arguments)


@own_settings()
def program(
    function: Callable[..., Tree],
    static: tuple[object, ...],
    arguments: tuple[Tree, ...],
    device: Device,
    effort: Effort,
    size: Size | None = None,
) -> Program:
    """`function(*static, *arguments)`, as a function of arguments with those shapes.

    With a `size`, it raises `OutOfMemory` unless the program fits.
    """

    def flat(*given: Array) -> Tree:
        with laid_out(layout):
            return function(*static, *jax.tree.unflatten(structure, given))

    layout = size.layout if size else layout_of(device.platform)
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in _arrays(leaves))
    code, settings = identity.spelled((function, *static)), identity.settings()
    source = code or (function, static)
    key = (source, structure, shapes, effort, layout, settings, device)
    with _lock:
        if key not in _kept:
            name = None
            if code and (installation := identity.installation()):
                whole = (*key[:-1], installation, identity.place(device))
                name = hashlib.sha256(repr(whole).encode()).hexdigest()
            sharding = jax.sharding.make_single_device_sharding(device)
            _kept[key] = Program(
                flat,
                [jax.ShapeDtypeStruct(*each, sharding=sharding) for each in shapes],
                device,
                effort,
                name,
            )
        _kept.move_to_end(key)
        found = _kept[key]
        while len(_kept) > MOST_PROGRAMS:
            _kept.popitem(last=False)
    found.start()
    if size:
        size.require_room(found.compiled)
    return found


def run(
    function: Callable[..., Tree],
    static: tuple[object, ...],
    arguments: tuple[Tree, ...],
    device: Device,
    effort: Effort,
) -> Tree:
    """`function(*static, *arguments)`, in as many blocks as the device's memory needs."""

    def at_size(size: Size) -> Tree:
        found = program(function, static, arguments, device, effort, size)(*arguments)
        return jax.block_until_ready(found) if size.layout.on_card else found

    return within_memory(at_size, Size.for_one(device))
