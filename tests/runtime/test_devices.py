"""Several devices, simulated on the CPU in a process of their own."""

import json

import numpy as np
import pytest
from helpers import run_python

SCRIPT = r"""
import json, re
import jax.numpy as jnp, numpy as np, jaxpso
from jaxpso.runtime import program

programs, build = [], program._compile
program._compile = lambda *arguments: programs.append(build(*arguments)) or programs[-1]
noisy, options = jaxpso.benchmark("noisy_quartic", 3), dict(iterations=6, dtype="float64")
found = {}
for name, runs in (("runs", 7), ("points", 1), ("both", 2)):
    both = [jaxpso.minimize(noisy, method="r-pso-clus", runs=runs, devices=n, **options)
            for n in (1, 4)]
    text = programs[-1]._advance.as_text()
    exchanged = re.findall(r"= (\S+?)(?:\{[\d,]*\})? (?:all-|collective-|reduce-sc)[\w-]+\(", text)
    found[name] = [both[1].device, exchanged, *(result.runs.x.tolist() for result in both)]
table = jaxpso.sweep([noisy, jaxpso.benchmark("sphere", 3)], "r-pso-clus", runs=7, **options)
found["sweep"] = table.fun.tolist()[:7], jaxpso.minimize(
    noisy, method="r-pso-clus", runs=7, **options).runs.fun.tolist()
centres = np.linspace(-1, 1, 6)
found["each"] = jaxpso.minimize(
    lambda x, c: jnp.sum((x - c) ** 2), [(-2, 2)], args=(jaxpso.each(centres),), method="riw-pso"
).x.ravel().tolist()
print(json.dumps(found))
"""


@pytest.mark.slow
def test_four_devices_equal_one():
    found = json.loads(run_python(SCRIPT, devices=4))
    for name in ("runs", "points", "both"):
        device, _, one, four = found[name]
        assert device == "4 x cpu"
        np.testing.assert_allclose(four, one, rtol=1e-9)
    np.testing.assert_allclose(*found["sweep"], rtol=1e-9)
    assert found["each"] == pytest.approx(np.linspace(-1, 1, 6), abs=1e-4)

    # Runs need no exchange. Shared points need one of their values: 20 particles and 100 trials.
    def sizes(name):
        return sorted(np.prod(json.loads(kind.removeprefix("f64"))) for kind in found[name][1])

    assert (sizes("runs"), sizes("points"), sizes("both")) == ([], [20, 100], [20, 100])
