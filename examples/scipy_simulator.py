"""Tune a simulator that JAX cannot trace: find the spring and damper behind a recorded motion."""

import numpy as np
from scipy.integrate import odeint

import jaxpso

TIMES = np.linspace(0, 5, 40)
# The exact motion for stiffness 5 and damping 2, released at rest from 1.
RECORDED = np.exp(-TIMES) * (np.cos(2 * TIMES) + np.sin(2 * TIMES) / 2)


def mismatch(x: np.ndarray) -> float:
    stiffness, damping = x
    motion = odeint(lambda y, _: [y[1], -stiffness * y[0] - damping * y[1]], [1, 0], TIMES)
    return np.mean((motion[:, 0] - RECORDED) ** 2)


# For a slow simulator, pass executor=ProcessPoolExecutor(...) to on_host.
result = jaxpso.minimize(
    jaxpso.on_host(mismatch), [(0.1, 20), (0, 10)], max_evaluations=5000, target=1e-11
)
print(result)
