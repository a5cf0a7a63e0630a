"""The commands' arguments and their help."""

import argparse
import textwrap
from pathlib import Path
from typing import Any

import jaxpso
from jaxpso.benchmarks.catalogue import CATALOGUE
from jaxpso.benchmarks.suites import SUITES
from jaxpso.cli import commands
from jaxpso.cli.arguments import target, value
from jaxpso.methods.presets import DEFAULT_METHOD, PRESETS
from jaxpso.methods.records import MEASURES
from jaxpso.methods.swarm import UPDATING

_GRIDS = """values for --grid, which commas can join:
  max_r=1,2,4          these
  max_t=10:20          the whole numbers from 10 to 20
  c1=0.5:2.5:5         five, evenly spaced
  max_r=log:0.5:8:5    five, evenly spaced in the logarithm

"""
_SPACES = """settings for --space:
  max_t=0:200          from 0 to 200; whole numbers if the setting needs them
  max_r=log:0.05:8     the same, with every decade counting alike
  donors=any,aligned   one of these

"""
_OWN_PROBLEMS = """

your own, as module:name or file.py:name:
  model:loss --bounds -5:5 --dims 10     a function of a vector
  model:loss --bounds -5:5 0:1           with bounds for each variable
  model:loss --bounds a=log:1e-3:1 n=int:1:8 kind=x,y     a function of a dict
  model:problems                         a jaxpso.Problem, or a list of them
  --method variant.py:Mine               a jaxpso.Algorithm or LocalSearch: a class, or an object"""


def make_parser() -> argparse.ArgumentParser:
    """The parser. Its `command` is the function to call with the options."""
    parser = argparse.ArgumentParser(prog="jaxpso", description=jaxpso.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxpso {jaxpso.__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="command")
    lists = {
        "problems of any size": [name for name, entry in CATALOGUE.items() if not entry.dims],
        "problems of one size": [f"{n}({e.dims})" for n, e in CATALOGUE.items() if e.dims],
        "suites": list(SUITES),
        "methods": list(PRESETS),
    }
    names = "\n\n".join(
        f"{title}:\n{textwrap.indent(textwrap.fill(', '.join(items), 76), '  ')}"
        for title, items in lists.items()
    )
    names += _OWN_PROBLEMS

    def command(action: Any, purpose: str, epilog: str | None = None) -> Any:
        sub = subparsers.add_parser(
            action.__name__,
            help=purpose,
            description=purpose,
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        sub.set_defaults(command=action)
        return sub.add_argument

    def add_devices(add: Any) -> None:
        add("--devices", type=value, help="a count, or a platform such as cpu (default: all)")

    def add_machine(add: Any) -> None:
        add_devices(add)
        add("--quiet", action="store_true", help="show no progress")

    def add_common(add: Any) -> None:
        add("--seed", type=int, default=0, help="seed of the runs (default: 0)")
        add("--iterations", type=value, help="iterations of each run (default: 1000)")
        add("--max-evaluations", type=value, help="evaluations of each run")
        add("--target", type=target, help="end a run at this value, or at its `threshold`")
        add("--stall", type=int, help="end a run after so many iterations without progress")
        add("--dtype", choices=["float32", "float64"], help="precision (default: JAX's)")
        add("--shift", action="store_true", help="move the optimum at random")
        add("--rotate", action="store_true", help="rotate the problem at random")
        add("--problem-seed", type=int, default=0, help="seed of the shift and rotation")
        add("--instances", nargs="+", metavar="N", help="of bbob, such as 1-5 (default: 1)")
        add(
            "--functions",
            nargs="+",
            metavar="N",
            help="of bbob or CEC, such as 1 5-9 (default: all)",
        )
        add("--data", type=Path, help="the folder of CEC's files (default: minionpy's)")
        add("--bounds", nargs="+", metavar="LOW:HIGH", help="of your own function; see below")
        add("--maximize", action="store_true", help="seek your own function's highest value")
        add_machine(add)

    def add_runs(add: Any) -> None:
        add("--runs", type=int, default=25, help="independent runs (default: 25)")

    def add_problems(add: Any) -> None:
        add("problems", nargs="+", help="benchmarks, suites or module:function; see below")
        add("--dims", type=int, nargs="+", help="sizes of the scalable problems")
        add("--distributed", action="store_true", help="join the job's other hosts (SLURM, TPUs)")

    many = {"nargs": "+", "action": "extend"}
    add = command(commands.run, "Minimize one problem in many runs.", names)
    add("problems", nargs=1, metavar="problem", help="a benchmark or module:function; see below")
    add("--dims", type=int, nargs=1, help="size of a scalable problem (default: 30)")
    add("--method", default=DEFAULT_METHOD, help="a method (default: %(default)s)")
    add("--set", **many, default=[], metavar="NAME=VALUE", help="such as updating=immediate")
    add_runs(add)
    add_common(add)

    add = command(
        commands.sweep, "Run problems × methods × settings × runs, resumably.", _GRIDS + names
    )
    add_problems(add)
    add("--out", type=Path, required=True, help="the folder to store in, resume and add to")
    add("--methods", nargs="+", default=["adaptive"], help="default: adaptive")
    add("--grid", **many, default=[], metavar="NAME=A,B", help="such as max_r=1,2 max_t=10,100")
    add("--positions", action="store_true", help="store each run's best point")
    add("--history", action="store_true", help="store each run's best value by iteration")
    add("--record", **many, choices=MEASURES, help="store these by iteration too")
    add_runs(add)
    add_common(add)

    add = command(commands.tune, "Find a method's best settings by racing.", _SPACES + names)
    add_problems(add)
    add("--method", default="r-pso-clus", help="the method to tune (default: %(default)s)")
    add("--space", **many, required=True, metavar="NAME=LOW:HIGH", help="the settings; see below")
    add("--total-runs", type=value, default=2000, help="on all problems (default: %(default)s)")
    add("--out", type=Path, help="a folder to store in and resume from")
    add_common(add)

    add = command(commands.reproduce, "Run the paper's experiments and write a report.")
    add("--out", type=Path, default=Path("reproduction"), help="folder (default: %(default)s)")
    add("--quick", action="store_true", help="five problems, 10 runs, up to 10 dimensions")
    add("--tables", nargs="+", metavar="N", help="such as 12 15-18 checks (default: all)")
    add("--problems", nargs="+", metavar="NAME", help="default: all 21")
    add("--dims", type=int, nargs="+", help="of 2, 5, 6, 10, 20, 30 and 100 (default: all)")
    add("--runs", type=int, help="runs a cell (default: 25)")
    add("--seed", type=int, help="default: 0")
    add("--updating", choices=UPDATING, help="default: immediate, as in the paper's tables")
    add_machine(add)

    add = command(commands.report, "Write an HTML report on a sweep's folder.")
    add("folders", type=Path, nargs="+", metavar="folder", help="one or several")
    add("--out", type=Path, help="where to write (default: _report in the first folder)")

    add = command(commands.check, "Check answers and speed on this machine's devices.")
    add_devices(add)
    return parser
