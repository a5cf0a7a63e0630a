"""Compile the library's loops for an A100 without having one, and count what they launch.

    pip install '.[cuda12]'     # about 6 GB, so give it an environment of its own
    python scripts/cuda_check.py

XLA's CUDA compiler does the work, for a described device. Nothing is run, so nothing is timed.
The exit code is 1 if a deferred iteration holds a loop, if R-PSO-CLUS needs more than eight
kernels, or if the estimate by which sweeps size their blocks is below the compiler's figure.
"""

import argparse
import functools
import os
import re
import sys
from collections import Counter
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from jax.experimental import topologies

import jaxpso
from jaxpso.experiments.grid import read_grid
from jaxpso.experiments.plan import Plan, make_cells
from jaxpso.methods.presets import PRESETS
from jaxpso.runtime import block, compat
from jaxpso.runtime.budget import stopping_rules
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.program import GPU_STRIDE
from jaxpso.runtime.sizing import run_bytes

RUNS, DIMS, MOST_KERNELS = 1024, 30, 8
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


def iteration_costs(compiled: Any) -> Counter[str]:
    """The operations in the loop body that has the most kernels."""
    text, bodies = compiled.as_text(), []
    loops = set(re.findall(r"body=(%[\w.-]+)", text))
    for computation in text.split("\n\n"):
        if computation.lstrip().split(" ")[0] in loops:
            found = Counter(re.findall(r" (fusion|custom-call|sort|copy|while)\(", computation))
            found["kernels"] = found["fusion"] + found["custom-call"] + found["sort"]
            bodies.append(found)
    return max(bodies, key=lambda body: body["kernels"])


def check_block(label: str, names: list[str], method: Any, grid: Any = None) -> bool:
    """Compile the block that `minimize` or `sweep` would run, and print its row."""
    hardware, cells = Hardware.find(), make_cells([method], read_grid(grid))
    problems = [jaxpso.benchmark(name, DIMS) for name in names]
    rules = stopping_rules(None, None, hardware.dtype)
    plan = Plan(problems, cells, np.full(len(cells), 1000, np.int32), RUNS, 0, rules, hardware)
    group = next(plan.groups())
    rows = group.rows(np.arange(RUNS))
    states = jax.eval_shape(block.start, group.shared, rows)
    advance = functools.partial(block.advance, history=False, stride=GPU_STRIDE)
    compiled = cross_compile(advance, group.shared, rows, states, np.int32(0))

    costs, memory = iteration_costs(compiled), compiled.memory_analysis()
    used = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    each = run_bytes(method.particles, int(group.evaluations.max()), DIMS, hardware.dtype.itemsize)
    estimate = each * RUNS * len(problems)
    report(label, costs, f"{used / 1e6:.1f}", f"{estimate / 1e6:.1f}")
    lean = label != "r-pso-clus" or costs["kernels"] <= MOST_KERNELS
    return lean and used <= estimate and not costs["while"]


def report(label: str, costs: Counter[str], *memory: str) -> None:
    counts = (str(costs[name]) for name in ("kernels", "copy", "while"))
    print("|", " | ".join([label, *counts, *memory]), "|", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--float64", action="store_true")
    jax.config.update("jax_enable_x64", parser.parse_args().float64)
    print(f"JAX {jax.__version__}, {RUNS} runs of {DIMS}-D Rastrigin, {Hardware.find().dtype}\n")
    print("| program | kernels | copies | inner loops | memory, MB | estimate, MB |")
    print("|---" * 6 + "|")
    passed = [check_block(name, ["rastrigin"], method) for name, method in PRESETS.items()]
    grid = {"max_r": [1, 2], "max_t": [80, 100]}
    names = ["rastrigin", "sphere", "rosenbrock"]
    passed.append(check_block("a sweep's block, 3 problems", names, PRESETS["r-pso-clus"], grid))
    problem = jaxpso.benchmark("rastrigin", DIMS)
    pure = jax.vmap(lambda key: jaxpso.run(key, problem, "r-pso-clus", 1000))
    costs = iteration_costs(cross_compile(pure, np.zeros((RUNS, 2), np.uint32)))
    report("r-pso-clus, `vmap` of `run`", costs, "", "")
    return int(not all(passed) or costs["kernels"] > MOST_KERNELS)


if __name__ == "__main__":
    sys.exit(main())
