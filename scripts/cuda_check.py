"""Compile the library's loops for an A100 without having one, and count what they launch.

    pip install '.[cuda12]'     # about 6 GB, so give it an environment of its own
    python scripts/cuda_check.py

XLA's CUDA compiler does the work, for a described device. Nothing is run, so nothing is timed.
Traffic supposes that each launch reads its operands and writes its results once. The exit code is
1 if a method needs more than `LIMITS` allows.
"""

import argparse
import functools
import math
import os
import re
import sys
from typing import Any, NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxpso
from jaxpso.core.pytree import evolve
from jaxpso.methods.pareto.method import Pareto
from jaxpso.methods.presets import PRESETS
from jaxpso.methods.protocol import TILE
from jaxpso.methods.stages import evaluations
from jaxpso.problems.objectives import Objectives
from jaxpso.runtime import block
from jaxpso.runtime.budget import budgeted, stopping_rules
from jaxpso.runtime.hardware import POLICIES, Hardware
from jaxpso.runtime.job import Job
from jaxpso.sweeps.plan import buckets
from jaxpso.tracing import compat

RUNS, DIMS = 1024, 30
# Launches, and KB a run, in an iteration of a `vmap` of `run` in float32, on JAX 0.10.2 or newer.
LIMITS = {"r-pso-clus": (8, 29), "adaptive": (23, 100)}
A100_80GB = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 8}",
}


def cross_compile(function: Any, *examples: Any) -> Any:
    jax.devices()  # The CUDA plugin registers itself when the backends start.
    facts = " ".join(f"{name}: {value}" for name, value in A100_80GB.items())
    target = f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{{facts}}}'
    gpus = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1")
    there = jax.NamedSharding(compat.mesh(gpus.devices[:1], "gpus"), jax.P())
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), examples
    )
    return jax.jit(function).lower(*shapes).compile()


class Cost(NamedTuple):
    """One pass of a loop. The passes of its inner loops are not counted."""

    launches: int
    kilobytes: float
    loops: int

    def __str__(self) -> str:
        inner = f", and {self.loops} inner loops" if self.loops else ""
        return f"{self.launches}{inner} | {self.kilobytes:.0f}"


def size_of(types: str) -> int:
    arrays = re.findall(r"([a-z]+)(\d*)\[([\d,]*)\]", types)
    shapes = ((int(bits or 8), re.findall(r"\d+", shape)) for _, bits, shape in arrays)
    return sum(bits // 8 * math.prod(map(int, shape)) for bits, shape in shapes)


def cost_of(computation: str) -> Cost:
    sizes, launches, moved = {}, 0, 0
    for line in computation.splitlines():
        if found := re.match(r"\s*(?:ROOT )?(%\S+) = (.+?) ([a-z-]+)\(([^)]*)\)", line):
            name, types, operation, operands = found.groups()
            sizes[name] = size_of(types)
            if operation in ("fusion", "custom-call", "sort", "copy"):
                launches += 1
                moved += sum(sizes[used] for used in {name, *re.findall(r"%[\w.-]+", operands)})
    return Cost(launches, moved / RUNS / 1000, computation.count(" while("))


def loop_costs(compiled: Any) -> list[Cost]:
    text = compiled.as_text()
    bodies = set(re.findall(r"body=(%[\w.-]+)", text))
    parts = map(str.strip, text.split("\n\n"))
    return [cost_of(part) for part in parts if part.partition(" ")[0] in bodies]


def iteration_cost(compiled: Any) -> Cost:
    """Of the loop that launches the most."""
    return max(loop_costs(compiled))


def compile_block(problem: jaxpso.Problem, method: Any) -> tuple[Any, Any]:
    """The block that `minimize` or a sweep would execute, and the method that it chooses."""
    hardware = Hardware.find()
    rules = stopping_rules(None, None, hardware.dtype)
    plan = functools.partial(Job, problem, runs=np.arange(RUNS), seed=0, iterations=1000, x0=None)
    job = functools.partial(plan, rules=rules, hardware=hardware, traced=problem)
    method = job(method).bound(method._choose(job(method).situation(None)))
    method = budgeted(method, 1000, None)[0]
    shared, rows = job(method).shared, job(method).rows(np.arange(RUNS))
    advance = functools.partial(block.advance, stride=POLICIES["gpu"].stride)
    states = jax.eval_shape(block.start, shared, rows)[0]
    return cross_compile(advance, shared, rows, states, np.int32(0)), method


def megabytes(compiled: Any) -> int:
    memory = compiled.memory_analysis()
    used = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return round(used / 1e6)


def check(label: str, problem: jaxpso.Problem, method: Any) -> bool:
    """Compile a `vmap` of `run`, and the block that `minimize` would execute. Print their row."""
    runs = jax.vmap(lambda key: jaxpso.run(key, problem, method, 1000))
    pure = iteration_cost(cross_compile(runs, np.zeros((RUNS, 2), np.uint32)))
    compiled, method = compile_block(problem, method)

    cells = label, evaluations(method), pure, iteration_cost(compiled), megabytes(compiled)
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    launches, kilobytes = LIMITS.get(label, (math.inf, math.inf))
    wide = Hardware.find().dtype == np.float64
    return wide or (pure.launches <= launches and pure.kilobytes <= kilobytes and not pure.loops)


def print_tiles() -> None:
    """The program of a sweep whose values of `max_t` are far apart."""
    ((_, methods),) = buckets([jaxpso.preset("r-pso-clus", max_t=max_t) for max_t in (5, 200)])
    costs = loop_costs(compile_block(jaxpso.benchmark("rastrigin", DIMS), methods[0])[0])
    swarm, tile = max(c for c in costs if c.loops), max(c for c in costs if not c.loops)
    print(
        f"\nA sweep over max_t: {swarm.launches} launches and {swarm.kilobytes:.0f} KB, "
        f"and {tile.launches} and {tile.kilobytes:.1f} more for each tile of {TILE} trials."
    )


def peaks(p: jax.Array, t: jax.Array) -> jax.Array:
    """Two overlapping peaks of 6 parameters, less some data."""
    bells = (p[i] * jnp.exp(-(((t - p[i + 1]) / p[i + 2]) ** 2)) for i in (0, 3))
    return sum(bells) - jnp.sin(t) ** 2


def print_pareto() -> None:
    """It has no pure core, so this is only the block that `pareto` would execute."""

    def distances(x: jax.Array, centres: jax.Array) -> jax.Array:
        return ((x - centres) ** 2).sum(axis=1)

    for count in (2, 3, 5):
        problem = jaxpso.Problem(distances, [(-5, 5)] * DIMS, args=(np.eye(count, DIMS),))
        compiled, method = compile_block(
            evolve(problem, _several=Objectives((False,))), Pareto(100)
        )
        cells = f"pareto, {count} objectives", method.batch, "", "", iteration_cost(compiled)
        print("|", " | ".join(map(str, (*cells, megabytes(compiled)))), "|", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("names", nargs="*", default=[*PRESETS, "fit", "pareto"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)
    print(f"JAX {jax.__version__}, {RUNS} runs of {DIMS}-D Rastrigin, {Hardware.find().dtype}\n")
    print("| method | points | `run`: launches | KB | `minimize`: launches | KB | memory, MB |")
    print("|---" * 7 + "|")
    curve = jaxpso.Problem(peaks, [(0.1, 6)] * 6, args=(np.linspace(0, 6, 64),))
    cases = {name: (jaxpso.benchmark("rastrigin", DIMS), m) for name, m in PRESETS.items()}
    cases["wide"] = jaxpso.benchmark("rastrigin", DIMS), jaxpso.Auto(width=4096)
    cases["fit"] = evolve(curve, _least_squares=True), PRESETS["memetic"]
    within = [check(name, *cases[name]) for name in options.names if name != "pareto"]
    if "pareto" in options.names:
        print_pareto()
    if "r-pso-clus" in options.names:
        print_tiles()
    return int(not all(within))


if __name__ == "__main__":
    sys.exit(main())
