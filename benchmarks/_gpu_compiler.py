"""Compiling for a GPU that is not there, and reading what the compiler made."""

import re
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
from jax.experimental.topologies import get_topology_desc


class Card(NamedTuple):
    """What the compiler must know of a card, from its maker's data sheet."""

    capability: tuple[int, int]
    multiprocessors: int
    threads: int  # In a multiprocessor, as is the next.
    shared_kib: int
    cache_mib: int
    memory_gb: int
    gb_a_second: int
    gigahertz: float

    def description(self) -> str:
        """As the text of XLA's `GpuTargetConfigProto`."""
        facts = {
            "core_count": self.multiprocessors,
            "clock_rate_ghz": self.gigahertz,
            "fpus_per_core": 64,
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "threads_per_core_limit": self.threads,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 2**16 - 1,
            "block_dim_limit_z": 2**16 - 1,
            "registers_per_block_limit": 2**16,
            "registers_per_core_limit": 2**16,
            "shared_memory_per_block": 48 * 2**10,
            "shared_memory_per_block_optin": self.shared_kib * 2**10,
            "shared_memory_per_core": self.shared_kib * 2**10,
            "l2_cache_size": self.cache_mib * 2**20,
            "device_memory_size": self.memory_gb * 10**9,
            "memory_bandwidth": self.gb_a_second * 10**9,
            "cuda_compute_capability": "{{major: {} minor: {}}}".format(*self.capability),
        }
        fields = " ".join(f"{name}: {value}" for name, value in facts.items())
        return f'platform_name: "CUDA" gpu_device_info {{{fields}}}'


CARDS = {
    "T4": Card((7, 5), 40, 1024, 64, 4, 16, 320, 1.59),
    "A100": Card((8, 0), 108, 2048, 163, 40, 40, 1555, 1.41),
}
# Instructions that only name memory.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}


def compiled_for(card: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Only the shapes and dtypes of the arguments' leaves count."""
    device = get_topology_desc(
        platform="cuda", target_config=CARDS[card].description(), topology="1x1x1"
    ).devices[0]

    def placed(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        there = jax.sharding.SingleDeviceSharding(device)
        return jax.ShapeDtypeStruct(leaf.shape, dtype, sharding=there)

    return jax.jit(function).lower(*jax.tree.map(placed, arguments)).compile()


def count_launches(text: str) -> int:
    """In a compiled program: the dearer way of each branch, and one turn of each open loop."""
    found = re.findall(r"^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    bodies = {"entry" if is_entry else name: body for is_entry, name, body in found}

    @cache
    def in_body(name: str) -> int:
        return sum(map(in_line, bodies[name].splitlines()))

    def in_line(line: str) -> int:
        def called(key: str) -> list[int]:
            names = re.findall(rf"\b{key}=(\{{[^}}]*|\S+)", line)
            return [in_body(name) for name in re.findall(r"%[\w.-]+", " ".join(names))]

        operation = re.findall(r" ([a-z][a-z-]*)\(", line)[0]
        if operation == "while":
            turns = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
            return int(turns[1]) * called("body")[0] if turns else sum(called("(?:body|condition)"))
        if operation == "conditional":
            return max(called(r"\w+_computations?"))
        if operation == "call":
            return called("to_apply")[0]
        return operation not in _FREE and not operation.endswith("-done")

    return in_body("entry")
