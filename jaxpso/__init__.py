"""Particle swarm optimization with collective local unimodal search, batched in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxpso.benchmarks.catalogue import benchmark
from jaxpso.benchmarks.suites import suite
from jaxpso.core.points import Points
from jaxpso.loop import State, init, run, step
from jaxpso.methods.adaptive import AdaptiveCLUS
from jaxpso.methods.auto import Auto
from jaxpso.methods.clus import CLUS
from jaxpso.methods.external import external
from jaxpso.methods.inertia import Inertia
from jaxpso.methods.memetic import Memetic
from jaxpso.methods.presets import preset
from jaxpso.methods.protocol import Algorithm, Context, LocalSearch, Swarm
from jaxpso.methods.swarm import PSO
from jaxpso.problems.box import Box
from jaxpso.problems.data import each
from jaxpso.problems.functions import on_host
from jaxpso.problems.problem import Problem
from jaxpso.problems.spaces import choice, log
from jaxpso.solve.fit import fit
from jaxpso.solve.minimize import minimize
from jaxpso.solve.optimizer import Optimizer
from jaxpso.solve.pareto import pareto
from jaxpso.solve.result import Result

if TYPE_CHECKING:
    from jaxpso import plot
    from jaxpso.analysis.comparison import compare
    from jaxpso.analysis.export import export
    from jaxpso.analysis.friedman import friedman
    from jaxpso.analysis.importance import importance
    from jaxpso.analysis.ranking import rank
    from jaxpso.analysis.report import report
    from jaxpso.analysis.runtimes import ert
    from jaxpso.analysis.summary import summarize
    from jaxpso.analysis.tabulate import tabulate
    from jaxpso.sweeps.folder import load
    from jaxpso.sweeps.sweep import sweep
    from jaxpso.tuning.tune import tune

__version__ = "0.1.0"

__all__ = [
    "CLUS",
    "PSO",
    "AdaptiveCLUS",
    "Algorithm",
    "Auto",
    "Box",
    "Context",
    "Inertia",
    "LocalSearch",
    "Memetic",
    "Optimizer",
    "Points",
    "Problem",
    "Result",
    "State",
    "Swarm",
    "benchmark",
    "choice",
    "compare",
    "each",
    "ert",
    "export",
    "external",
    "fit",
    "friedman",
    "importance",
    "init",
    "load",
    "log",
    "minimize",
    "on_host",
    "pareto",
    "plot",
    "preset",
    "rank",
    "report",
    "run",
    "step",
    "suite",
    "summarize",
    "sweep",
    "tabulate",
    "tune",
]

# These need pandas, SciPy or Matplotlib, so they load on first use.
_LAZY = {
    "compare": "analysis.comparison",
    "ert": "analysis.runtimes",
    "export": "analysis.export",
    "friedman": "analysis.friedman",
    "importance": "analysis.importance",
    "load": "sweeps.folder",
    "plot": "plot",
    "rank": "analysis.ranking",
    "report": "analysis.report",
    "summarize": "analysis.summary",
    "sweep": "sweeps.sweep",
    "tabulate": "analysis.tabulate",
    "tune": "tuning.tune",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'jaxpso' has no attribute {name!r}")
    module = importlib.import_module(f"jaxpso.{_LAZY[name]}")
    return module if name == "plot" else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
