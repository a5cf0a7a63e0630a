"""Time 25 warm runs of `pareto` beside the NSGA-II of pymoo and of EvoX.

    pip install '.[peers]'
    python -m venv evox && evox/bin/pip install evox
    EVOX_PYTHON=evox/bin/python python scripts/studies/pareto_speed.py

Each run has 20,000 evaluations and keeps 100 points. The contenders take turns. pymoo makes one
run in a turn, and its time is scaled to 25. EvoX is left out if it is not installed.
"""

import argparse
import functools
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import moocore
import numpy as np
from pareto_problems import TIMED, Case
from pareto_quality import BUDGET, REFERENCE, SIZE, by_pymoo

import jaxpso

sys.path.append(str(Path(__file__).parents[1]))
from speed.contenders import EVOX
from speed.peers import evox_versions
from speed.timing import header, interleave, print_machine, row

RUNS = 25


def ours(problem: str) -> list[np.ndarray]:
    objectives, dims = TIMED[problem]
    options = {"size": SIZE, "runs": RUNS, "max_evaluations": BUDGET, "progress": False}
    front = jaxpso.pareto(lambda x: objectives(jnp, x), [(0, 1)] * dims, **options)
    return [run.fun for run in front.runs]


def pymoo(problem: str) -> list[np.ndarray]:
    objectives, dims = TIMED[problem]
    case = Case(np.zeros(dims), np.ones(dims), lambda x: (objectives(np, x), None))
    return [by_pymoo("NSGA-II", case, 0)]


def evox(worker: Any, problem: str) -> list[np.ndarray]:
    print(json.dumps([problem, RUNS, SIZE, BUDGET]), file=worker.stdin, flush=True)
    if not (line := worker.stdout.readline()):
        sys.exit("EvoX's process failed, as shown above.")
    return list(map(np.array, json.loads(line)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=list(TIMED))
    parser.add_argument("--turns", type=int, default=5)
    options = parser.parse_args()
    print_machine()
    contenders: dict[str, Any] = {"pareto": ours, "pymoo": pymoo}
    if evox_versions():
        command, pipe = [EVOX[0], Path(__file__).with_name("pareto_evox.py")], subprocess.PIPE
        worker = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
        contenders[f"EvoX {evox_versions()}"] = functools.partial(evox, worker)
    for problem in options.problems:
        calls = {name: functools.partial(call, problem) for name, call in contenders.items()}
        first, warm = interleave(calls, 1), interleave(calls, options.turns)
        header(problem, "contender", "seconds", "against pareto", "first call", "hypervolume")
        for name, (seconds, fronts) in warm.items():
            volume = np.mean([moocore.hypervolume(f, [REFERENCE] * f.shape[1]) for f in fronts])
            seconds *= RUNS / len(fronts)
            row(name, seconds, seconds / warm["pareto"][0], first[name][0], f"{volume:.4f}")


if __name__ == "__main__":
    main()
