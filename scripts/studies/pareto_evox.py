"""EvoX's NSGA-II, compiled, for `pareto_speed.py`, in a process and an environment of its own.

Each line of input is a problem, the runs, the population and the budget, as JSON. Each line of
output is the objectives of every run's last population.
"""

import functools
import json
import sys
from collections.abc import Callable
from typing import Any

import evox
import torch
from evox.algorithms import NSGA2
from evox.workflows import StdWorkflow
from pareto_problems import TIMED


@functools.cache
def prepare(problem: str, runs: int, size: int, budget: int) -> Callable[[], Any]:
    """The runs go under `vmap`. A step is compiled whole, and Python loops over them."""
    objectives, dims = TIMED[problem]
    count = len(objectives(torch, torch.ones(dims)))

    class Objectives(evox.core.Problem):
        def evaluate(self, population: torch.Tensor) -> torch.Tensor:
            return objectives(torch, population)

    def started() -> StdWorkflow:
        workflow = StdWorkflow(
            NSGA2(size, count, torch.zeros(dims), torch.ones(dims)), Objectives()
        )
        workflow.init_step()
        return workflow

    step = evox.use_state(started().step, tie_weights=False)
    step = evox.compile(evox.vmap(step, randomness="different"), fullgraph=True, dynamic=False)
    states = [started().state_dict() for _ in range(runs)]

    @torch.no_grad()
    def solve() -> Any:
        state = {name: torch.stack([s[name] for s in states]) for name in states[0]}
        for _ in range(budget // size - 1):
            state = step(state)
        return state["algorithm.fit"].tolist()

    return solve


if __name__ == "__main__":
    torch.set_default_device("cuda" if torch.cuda.is_available() else "cpu")
    for line in sys.stdin:
        print(json.dumps(prepare(*json.loads(line))()), flush=True)
