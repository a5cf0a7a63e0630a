"""One Markdown table about this machine's devices, for `scripts/benchmark.py --quick` and Colab.

Each part runs in a process of its own, which has a time limit, and may have other flags for XLA.
It prints its rows as it goes, so a part that is cut off keeps those that it has.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

import jaxpso
from jaxpso.cli import check
from jaxpso.runtime.hardware import Hardware

Rows = Iterator[tuple[str, str]]

_RUNS, _WIDTH = (25, 250, 2_500, 25_000, 100_000), 4096
_BUFFERS = "--xla_gpu_enable_command_buffer="
_ROW = "row\t"


def checks() -> Rows:
    """The machine, and the checks of `jaxpso check`."""
    hardware = Hardware.find()
    yield from zip(("Versions", "Host", "Device"), check.surroundings(hardware), strict=True)
    yield "Platform", hardware.platform
    for name, test in check.CHECKS.items():
        line = check.verdict(name, test, {"devices": hardware.devices, "progress": False})[1]
        yield f"Check: {name}", " ".join(line.replace(name, "").split())


def _rate(runs: int) -> tuple[str, str]:
    rate = check.evaluation_rate(method="r-pso-clus", runs=runs, progress=False)
    return f"R-PSO-CLUS, {runs:,} runs", f"{rate / 1e6:,.1f} million evaluations a second"


def rates() -> Rows:
    """As the runs grow."""
    return map(_rate, _RUNS)


def loop() -> Rows:
    """With so few runs, a GPU's time goes to launching kernels."""
    yield _rate(_RUNS[0])


def sweep() -> Rows:
    """The start-up is what the first call takes beyond the second."""
    problems, seconds = jaxpso.suite("paper"), []
    grid = {"max_r": [1, 2], "min_r": [0.01, 0.1], "max_t": [5, 10, 20, 50, 100, 200]}
    for _ in range(2):
        began = time.perf_counter()
        jaxpso.sweep(problems, "r-pso-clus", grid=grid, iterations=10, progress=False)
        seconds.append(time.perf_counter() - began)
    yield "Start-up of a sweep, 24 settings on 21 problems", f"{seconds[0] - seconds[1]:.1f} s"


def wide() -> Rows:
    """One run that fills a device."""
    rate = check.evaluation_rate(method=jaxpso.Auto(_WIDTH), progress=False)
    yield f"A step of Auto(width={_WIDTH})", f"{1e3 * _WIDTH / rate:.2f} ms"


def apart(part: Callable[[], Rows], seconds: float, note: str = "", **variables: str) -> Rows:
    """A part's rows, from a new process with these environment variables and no cache on disk."""
    command = [sys.executable, "-u", "-m", __spec__.name, part.__name__]
    variables = dict(os.environ) | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | variables
    try:
        done = subprocess.run(command, env=variables, capture_output=True, timeout=seconds)
        last = (done.stderr.decode(errors="replace").strip() or "no message").splitlines()[-1]
        printed, fault = done.stdout, f"FAILED: {last:.200}" if done.returncode else ""
    except subprocess.TimeoutExpired as expired:
        printed, fault = expired.stdout or b"", f"cut off after {seconds:.0f} s"
    for line in printed.decode(errors="replace").splitlines():
        if line.startswith(_ROW):
            _, name, value = line.split("\t", 2)
            yield name + note, value
    if fault:
        yield f"The rest of the part `{part.__name__}`{note}", fault


def all_rows() -> Rows:
    """The time limits add up to 460 seconds."""
    yield from (first := list(apart(checks, 120)))
    platform = dict(first).get("Platform")
    yield from apart(rates, 90)
    if platform == "cpu":
        yield "The same calls on the CPU", "as above, since there is no other device"
    else:
        yield from apart(rates, 80, ", on the CPU", JAX_PLATFORMS="cpu")
    yield from apart(sweep, 80)
    yield from apart(wide, 40)
    for note, value in {"without command buffers": "", "with +WHILE": "+WHILE"}.items():
        if platform == "gpu":
            flags = f"{os.environ.get('XLA_FLAGS', '')} {_BUFFERS}{value}".strip()
            yield from apart(loop, 25, f", {note}", XLA_FLAGS=flags)
        else:
            yield f"R-PSO-CLUS, {note}", "only a GPU has command buffers"


def main() -> None:
    """Print the table, whose rates are for Rastrigin's function in 30 dimensions."""
    print("| Measure | Result |\n|---|---|", flush=True)
    for row in all_rows():
        print("|", " | ".join(cell.replace("|", "/") for cell in row), "|", flush=True)


if __name__ == "__main__":
    for name, value in globals()[sys.argv[1]]():
        print(f"{_ROW}{name}\t{value}")
