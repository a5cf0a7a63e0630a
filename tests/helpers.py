import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso.core.draws import Draws
from jaxpso.methods.presets import PRESETS
from jaxpso.methods.stages import in_precision

TESTS = Path(__file__).parent
ROOT = TESTS.parent
BOX = [(-5, 5)] * 3
# The names of all presets, where the rivals are left to the full suite.
EVERY_PRESET = [pytest.param(n, marks=[pytest.mark.slow] * m._custom) for n, m in PRESETS.items()]
# For a test that is dear, and where the second kind of updating is only a variation.
UPDATING = ["deferred", pytest.param("immediate", marks=pytest.mark.slow)]
# For a script, on Linux. The peak that `resource` gives would include that of the parent process.
PEAK_KB = "int(pathlib.Path('/proc/self/status').read_text().split('VmHWM:')[1].split()[0])"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It reads its memory from /proc.")


def sphere(x):
    return jnp.sum(x**2)


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def context_of(bounds=BOX, iteration=0, iterations=11):
    """What a method is given in an iteration, in float32."""
    problem, _ = in_precision(jaxpso.Problem(sphere, bounds), None, np.float32)
    draws = Draws.of(jax.random.key(0), iteration + 1)
    return jaxpso.Context(jnp.int32(iteration), jnp.int32(iterations), problem, draws)


class Spy:
    """A vectorized NumPy objective that keeps every point it is given."""

    def __init__(self, fun=lambda x: (x**2).sum(axis=1)):
        self.fun, self.batches = fun, []

    def __call__(self, x):
        self.batches.append(x.copy())
        return self.fun(x)

    @property
    def points(self):
        return np.concatenate(self.batches)


def start_python(code, *arguments, devices=1, cwd=None):
    env = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-P", "-c", textwrap.dedent(code), *map(str, arguments)]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, env=env, cwd=cwd, stdout=pipe, stderr=pipe, text=True)


def finish(process):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


def run_python(code, *arguments, **options):
    return finish(start_python(code, *arguments, **options))
