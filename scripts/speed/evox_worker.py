"""EvoX's PSO, compiled, for `benchmark.py`. PyTorch gets a process and an environment of its own.

Each line of input is a `Work` and a seed, as JSON. Each line of output is the runs' final values
and the evaluations of one.
"""

import functools
import json
import sys
from collections.abc import Callable
from typing import Any

import evox
import torch
from evox.algorithms import PSO
from evox.workflows import StdWorkflow
from workloads import Work


class Objective(evox.core.Problem):
    def __init__(self, work: Work) -> None:
        super().__init__()
        self.fun = work.objective(torch)

    def evaluate(self, population: torch.Tensor) -> torch.Tensor:
        return self.fun(population)


@functools.cache
def prepare(work: Work) -> Callable[[int], Any]:
    """Several runs go under `vmap`. A step is compiled whole, and Python loops over them."""
    upper, objective = torch.full((work.dims,), work.half_width), Objective(work)

    def started() -> StdWorkflow:
        workflow = StdWorkflow(PSO(work.population, -upper, upper), objective)
        workflow.init_step()
        return workflow

    step = evox.use_state(started().step, tie_weights=False)
    if work.runs > 1:
        step = evox.vmap(step, randomness="different")
    step = evox.compile(step, fullgraph=True, dynamic=False)

    @torch.no_grad()
    def solve(seed: int) -> Any:
        torch.manual_seed(seed)
        states = [started().state_dict() for _ in range(work.runs)]
        state = {name: torch.stack([s[name] for s in states]).squeeze(0) for name in states[0]}
        spent = work.population
        while spent + work.population <= work.evaluations:
            state, spent = step(state), spent + work.population
            if work.target is not None and state["algorithm.fit"].min() <= work.target:
                break
        best = torch.minimum(state["algorithm.global_best_fit"], state["algorithm.fit"].amin(-1))
        return best.reshape(-1).tolist(), spent

    return solve


if __name__ == "__main__":
    torch.set_default_device("cuda" if torch.cuda.is_available() else "cpu")
    # Every workload compiles the same function anew.
    torch.compiler.config.recompile_limit = 64
    threads = torch.get_num_threads()
    for line in sys.stdin:
        fields, seed = json.loads(line)
        work = Work(*fields)
        torch.set_default_dtype(getattr(torch, work.dtype))
        # One small swarm is too little work to share, and waiting for threads would slow it.
        torch.set_num_threads(min(threads, work.runs))
        print(json.dumps(prepare(work)(seed)), flush=True)
