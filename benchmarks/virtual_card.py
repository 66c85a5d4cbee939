"""Compiling for an NVIDIA H100 on a machine without one, and counting what the card would do.

It needs JAX's CUDA plugin and NVIDIA's ptxas, but no driver: docs/recipes/gpu-and-cluster.md has
the command. Nothing can be run, so there are counts and no times.
"""

import collections
import contextlib
import functools
import importlib.util
import math
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from jaxgps._runtime import compiling, layouts, sizing

MISSING = (
    "JAX's CUDA plugin is not installed, so nothing can be compiled for a card. "
    "docs/recipes/gpu-and-cluster.md says how to add it; no GPU is needed."
)
JAX_SHARE = 0.75  # of a card's memory, which JAX takes by default
# XLA's description of an H100 SXM.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 << 20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_KERNELS = ("fusion", "custom-call", "sort", "copy")
_NAME = r"%([\w.-]+)"
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\(")


def is_available() -> bool:
    return any(importlib.util.find_spec(f"jax_cuda{n}_plugin") for n in (12, 13))


@functools.cache
def card() -> jax.Device:
    """Call `without_a_driver` before JAX starts."""
    facts = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    target = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {facts} }}"
    )
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return found.devices[0]


def without_a_driver() -> None:
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")


class Census(NamedTuple):
    launches: int  # kernels and copies; a loop that runs until it converges counts as one step
    scatters: int  # places in the program that add floats in no fixed order
    working: int  # bytes
    whole: int  # bytes, with the arguments and results
    traffic: int  # bytes, if each kernel reads all its operands once and writes its results

    @classmethod
    def in_turn(cls, each: "list[Census]") -> "Census":
        """Of programs that run one after another."""
        launches, scatters, working, whole, traffic = zip(*each, strict=True)
        return cls(sum(launches), sum(scatters), max(working), max(whole), sum(traffic))


def _computations(module: str) -> tuple[dict[str, list[str]], str]:
    """The lines of each by its name, and the name of the outermost."""
    found: dict[str, list[str]] = {}
    entry, lines = "", []
    for line in module.splitlines():
        if opened := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            lines = found[opened[2]] = []
            entry = opened[2] if opened[1] else entry
        elif _INSTRUCTION.match(line):
            lines.append(line)
    return found, entry


def _bytes(shapes: str) -> int:
    return sum(
        math.prod(map(int, re.findall(r"\d+", axes))) * int(bits or 8) // 8
        for bits, axes in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shapes)
    )


def _work(module: str) -> np.ndarray:
    """The launches and bytes moved in one run. Of several branches the largest counts."""
    computations, entry = _computations(module)

    def of_computation(name: str) -> np.ndarray:
        total, sizes = np.zeros(2), {}
        for line in computations[name]:
            own, shape, kind = _INSTRUCTION.match(line).groups()
            operands, _, settings = line.partition(f" {kind}(")[2].partition(")")
            sizes[own] = _bytes(shape)
            if kind in _KERNELS:
                total += 1, sizes[own] + sum(sizes[v] for v in re.findall(_NAME, operands))
            elif kind in ("while", "call", "conditional"):
                inner = re.findall(_NAME, re.sub(r"condition=\S+", "", settings))
                each = [of_computation(v) for v in inner if v in computations]
                steps = re.search(r'"known_trip_count":\{"n":"(\d+)"', settings)
                total += np.max(each, 0) * (int(steps[1]) if steps else 1)
        return total

    return of_computation(entry)


def _adding_scatters(module: str) -> int:
    computations, count = _computations(module)[0], 0
    for line in module.splitlines():
        found = _INSTRUCTION.match(line)
        if found and found[3] == "scatter" and found[2].startswith("f"):
            combining = computations[re.search(r"to_apply=%([\w.-]+)", line)[1]]
            count += "unique_indices=true" not in line and any(" add(" in v for v in combining)
    return count


def census_of(compiled: jax.stages.Compiled) -> Census:
    launches, traffic = map(int, _work(module := compiled.as_text()))
    return Census(launches, _adding_scatters(module), *sizing.bytes_needed(compiled), traffic)


def _on_card(arrays: Any) -> Any:
    sharding = jax.sharding.SingleDeviceSharding(card())
    return jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=sharding), arrays)


def census(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Census:
    """Under a user's own `jit`, for arrays of floats."""
    with jax.enable_x64(True):
        arguments = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
        return census_of(jax.jit(function).lower(*_on_card(arguments)).compile())


@contextlib.contextmanager
def as_the_device(gigabytes: float) -> Iterator[list[Census]]:
    """Have the package size and compile its programs for a card with so much memory.

    They return zeros. Each that is called is counted once, in the list that this gives.
    """
    called: list[Census] = []
    seen, create = set(), compiling.Program.__init__

    def for_the_card(own: Any, flat: Any, leaves: list, _: Any, effort: Any, name: Any) -> None:
        create(own, flat, _on_card(leaves), card(), effort, None)

    def count(own: compiling.Program, *arguments: Any) -> Any:
        if own not in seen:
            seen.add(own)
            called.append(census_of(own.compiled()))
        return jax.tree.map(lambda v: np.broadcast_to(np.zeros((), v.dtype), v.shape), own.shapes)

    with (
        mock.patch.object(layouts, "CACHE", layouts.CARD),
        mock.patch.object(sizing, "_ASSUMED_MEMORY", int(gigabytes * 1e9 * JAX_SHARE)),
        mock.patch.object(compiling, "_kept", collections.OrderedDict()),
        mock.patch.multiple(compiling.Program, __init__=for_the_card, __call__=count),
    ):
        yield called
