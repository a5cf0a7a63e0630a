"""Particle swarm optimization with collective local unimodal search, batched in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxpso.benchmarks.catalogue import benchmark
from jaxpso.core.box import Box
from jaxpso.core.clus import CLUS
from jaxpso.core.inertia import Inertia
from jaxpso.core.loop import State, init, run, step
from jaxpso.core.presets import preset
from jaxpso.core.problem import Problem
from jaxpso.core.swarm import PSO
from jaxpso.solve.host import on_host
from jaxpso.solve.minimize import minimize
from jaxpso.solve.optimizer import Optimizer
from jaxpso.solve.result import Result

__version__ = "0.1.0"
