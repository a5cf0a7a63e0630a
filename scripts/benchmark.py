"""Time jaxpso on whatever device is here, and print Markdown tables.

    python scripts/benchmark.py --quick    # one table about this device, with no other library

    pip install '.[peers]'
    python -m venv evox && evox/bin/pip install evox
    EVOX_PYTHON=evox/bin/python python scripts/benchmark.py

The contenders take turns, so a noisy machine slows them all alike, and each time is the median
of its turns. One that has had 20 seconds gets no further turn. A peer that is not installed is
left out. `--parts`, `--problems` and `--contenders` choose less. Use a quiet machine: PyTorch's
threads wait for each other, so other work slows EvoX far more than the rest. The part `sweep`
is the longest, because in each turn evosax compiles for several minutes on each suite.
"""

import argparse
import functools
from pathlib import Path

import jax
from speed import cec, objectives, peers, releases, scaling
from speed.contenders import CONTENDERS, SERIAL
from speed.timing import print_machine
from speed.workloads import PROBLEMS

from jaxpso.cli import device_table

PARTS = {
    "float64": functools.partial(peers.warm, dtype="float64"),
    "float32": functools.partial(peers.warm, dtype="float32"),
    "targets": peers.targets,
    "cold": peers.cold,
    "sweep": peers.sweep,
    "cec": cec.cec,
    "grid": scaling.grid,
    "scaling": scaling.scaling,
    "workers": objectives.workers,
    "memory": objectives.memory,
}
IN_FLOAT64 = ("float64", "targets", "cec")


def main() -> None:
    present = list(filter(peers.installed, CONTENDERS))
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only one table about this device")
    parser.add_argument("--against", type=Path, help="only compare with this other checkout")
    parser.add_argument("--measures", nargs="+", choices=releases.MEASURES, help="with --against")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--contenders", nargs="+", choices=present, default=present)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--sweeps", nargs="+", choices=peers.SWEEPS, default=list(peers.SWEEPS))
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--serial-runs", type=int, default=1, help=f"runs timed for {SERIAL}")
    parser.add_argument("--iterations", type=int, default=3000)
    parser.add_argument("--seeds", type=int, default=10, help="runs toward each target")
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()

    if options.quick:
        return device_table.main()
    print_machine()
    if options.against:
        return releases.compare(options)
    for part in options.parts:
        if part in IN_FLOAT64 and jax.default_backend() == "tpu":
            print(f"\nThe part {part} needs float64, which a TPU lacks.")
        else:
            PARTS[part](options)


if __name__ == "__main__":
    main()
