"""jSO on CEC 2017 against minionpy's C++, and the start of a sweep over that suite."""

import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
from typing import Any

from speed.timing import header, interleave, new_environment, row

DIMS, RUNS, EVALUATIONS = 10, 51, 100_000
# minionpy also runs the second function, which the organisers withdrew.
OUR_FUNCTIONS, THEIR_FUNCTIONS = 29, 30


def in_a_new_process(code: str) -> Any:
    def call() -> None:
        with tempfile.TemporaryDirectory() as folder:
            options: Any = {"cwd": folder, "env": new_environment(), "stdout": subprocess.DEVNULL}
            subprocess.run([sys.executable, "-c", code], check=True, **options)

    return call


def ours(suite: str, runs: int, evaluations: int) -> Any:
    return in_a_new_process(
        f"import jaxpso; jaxpso.sweep(jaxpso.suite({suite!r}, {DIMS}), 'jso', runs={runs}, "
        f"max_evaluations={evaluations}, dtype='float64', progress=False)"
    )


def cec(options: Any) -> None:
    if not importlib.util.find_spec("minionpy"):
        return print("\nThe part cec needs minionpy.")
    theirs = in_a_new_process(
        f"import minionpy; minionpy.benchmark('cec', {RUNS}, {DIMS}, 'jSO', year=2017, "
        f"max_evals={EVALUATIONS}, nthreads={os.cpu_count()}, dump_results=False)"
    )
    timed = functools.partial(interleave, turns=options.turns, enough=float("inf"))
    title = f"jSO on CEC 2017 in {DIMS}-D, {RUNS} runs of {EVALUATIONS:,}, from a new process"
    header(title, "library", "seconds", "seconds for each function")
    times = timed({"jaxpso": ours("cec2017", RUNS, EVALUATIONS), "minionpy": theirs})
    for (name, (seconds, _)), count in zip(
        times.items(), (OUR_FUNCTIONS, THEIR_FUNCTIONS), strict=True
    ):
        row(name, seconds, seconds / count)
    header("The same sweep with 2 runs of 2,000, which is all start-up", "suite", "seconds")
    for suite, (seconds, _) in timed({s: ours(s, 2, 2000) for s in ("cec2017", "bbob")}).items():
        row(suite, seconds)
