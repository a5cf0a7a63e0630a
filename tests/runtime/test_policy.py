"""The paths of a GPU and a TPU, executed on the CPU."""

import dataclasses
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, bowl, sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxpso
from jaxpso.core.pytree import evolve
from jaxpso.loop import begin, iterate
from jaxpso.methods.memetic.polish import SingleDescent
from jaxpso.methods.presets import PRESETS
from jaxpso.methods.protocol import Situation
from jaxpso.methods.stages import in_precision
from jaxpso.runtime import hardware, program
from jaxpso.runtime.hardware import POLICIES, Hardware
from jaxpso.tracing.graph import equations

CPU = POLICIES["cpu"]
FIELDS = ("x", "fun", "nfev", "nit", "hit_iteration", "status", "history")


def solve(**options):
    common = {"method": "r-pso-clus", "runs": 7, "history": True, "args": (1.0,)}
    return jaxpso.minimize(bowl, BOX, **common | options)


def assert_same(found, expected):
    for name in FIELDS:
        a, b = getattr(found.runs, name), getattr(expected.runs, name)
        if a.dtype.kind == "f":
            np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5, err_msg=name)
        else:
            np.testing.assert_array_equal(a, b, err_msg=name)


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_budgets_targets_history_and_resuming_come_out_the_same(platform, monkeypatch, tmp_path):
    calls = [{"max_evaluations": 9000}, {"iterations": 300, "target": 1e-4}, {"iterations": 300}]
    expected = [solve(**call) for call in calls]
    assert len(set(expected[1].runs.nit)) > 1
    solve(iterations=37, checkpoint=tmp_path / "run.npz")

    monkeypatch.setitem(POLICIES, "cpu", POLICIES[platform])
    for call, result in zip(calls, expected, strict=True):
        assert_same(solve(**call), result)
    solve(iterations=110, checkpoint=tmp_path / "run.npz")
    monkeypatch.setitem(POLICIES, "cpu", CPU)
    assert_same(solve(iterations=300, checkpoint=tmp_path / "run.npz"), expected[2])


@pytest.mark.slow
def test_a_sweep_and_a_batch_come_out_the_same_on_a_gpu(monkeypatch):
    def work():
        options = {"method": "riw-pso", "iterations": 70, "target": 1e-3}
        centres = np.linspace(-4, 4, 9)
        batch = jaxpso.minimize(bowl, BOX, args=(jaxpso.each(centres),), **options)
        table = jaxpso.sweep(
            jaxpso.Problem(sphere, BOX), options.pop("method"), grid={"c1": [1, 2]}, **options
        )
        return np.r_[batch.nfev, table["nfev"]], np.r_[batch.fun, table["fun"]]

    expected = work()
    monkeypatch.setitem(POLICIES, "cpu", dataclasses.replace(POLICIES["gpu"], fewest_coordinates=1))
    found = work()
    np.testing.assert_array_equal(found[0], expected[0])
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-2)


def test_a_tpu_refuses_float64(monkeypatch):
    monkeypatch.setitem(POLICIES, "cpu", POLICIES["tpu"])
    with pytest.raises(ValueError, match=r'TPU has no float64.*dtype="float32"'):
        jaxpso.minimize(sphere, BOX, dtype="float64")


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_a_device_that_runs_out_of_memory_gets_half_the_block(monkeypatch, kind):
    expected, sizes, advance = solve(iterations=50), [], program.Program.advance

    def cramped(self, shared, rows, states, count):
        sizes.append(self.size)
        if self.size > 2 and len(sizes) > 1:
            raise kind("RESOURCE_EXHAUSTED: Out of memory")
        return advance(self, shared, rows, states, count)

    monkeypatch.setitem(POLICIES, "cpu", POLICIES["gpu"])
    monkeypatch.setattr(program.Program, "advance", cramped)
    assert_same(solve(iterations=50), expected)
    assert list(dict.fromkeys(sizes)) == [7, 3, 1]


def test_a_compiler_that_refuses_gets_smaller_blocks_and_then_chunks(monkeypatch):
    def sweep():
        return jaxpso.sweep(jaxpso.Problem(sphere, BOX), "riw-pso", runs=3, iterations=4)["fun"]

    def strict(hardware, structure, types, layout):
        if types[-1][0][0] > 1 or (layout.chunk or 20) > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Ran out of memory in hbm.")
        return build(hardware, structure, types, layout)

    expected, build, most = sweep(), program._compile, 5
    monkeypatch.setattr(program, "_compile", strict)
    np.testing.assert_allclose(sweep(), expected, rtol=1e-4)
    found = jaxpso.minimize(sphere, BOX, method="riw-pso", runs=3, iterations=4)
    np.testing.assert_allclose(found.runs.fun, expected, rtol=1e-4)
    most = 0
    with pytest.raises(MemoryError, match="One evaluation") as refusal:
        jaxpso.fit(jnp.sin, BOX)
    assert "hbm" in str(refusal.value.__cause__)


def test_another_value_error_is_not_taken_for_a_lack_of_memory(monkeypatch):
    monkeypatch.setattr(program.Program, "advance", lambda *_: int("RESOURCE_EXHAUSTED"))
    with pytest.raises(ValueError, match="invalid literal"):
        solve(iterations=50)


@pytest.mark.slow
def test_an_objective_that_needs_much_memory_is_evaluated_in_chunks(monkeypatch):
    data, layouts, build = np.linspace(-1, 1, 200_000, dtype="f4"), [], program._compile

    def hungry(x):
        return jnp.cumsum(jnp.abs(data - x[0]) + x[1] ** 2)[-1]

    def noting(*arguments):
        layouts.append(arguments[-1])
        return build(*arguments)

    options = {"method": "riw-pso", "iterations": 3}
    roomy = jaxpso.minimize(hungry, BOX, **options)
    monkeypatch.setattr(program, "_compile", noting)
    monkeypatch.setattr(hardware.Hardware, "memory", lambda _: 8 * data.nbytes)
    np.testing.assert_allclose(jaxpso.minimize(hungry, BOX, **options).x, roomy.x, rtol=1e-6)
    assert layouts[-1].chunk < 8


LIMITS = [LinearConstraint([1, 1, 1], 1, 1), NonlinearConstraint(sphere, 0, 9)]
PLAIN, LIMITED = jaxpso.Problem(sphere, BOX), jaxpso.Problem(sphere, BOX, constraints=LIMITS)
SITUATIONS = {
    "adaptive": (PRESETS["adaptive"], PLAIN, None),
    "auto": (PRESETS["auto"], PLAIN, None),
    "auto, few evaluations": (PRESETS["auto"], PLAIN, 100),
    "auto, constraints": (PRESETS["auto"], LIMITED, 10_000),
    "memetic": (PRESETS["memetic"], PLAIN, None),
    "memetic, constraints": (PRESETS["memetic"], LIMITED, None),
    "fit": (PRESETS["memetic"], evolve(jaxpso.Problem(jnp.sin, BOX), _least_squares=True), None),
    "polish": (SingleDescent(), LIMITED, None),
    "bbob": (PRESETS["lus"], "rotated", None),
}


@pytest.mark.slow
def test_our_matrix_products_ask_for_full_precision():
    """By default an A100 or a TPU would round their float32 factors to 11 or 8 bits."""
    products = []
    for name, (method, problem, budget) in SITUATIONS.items():
        several = [problem]
        if problem == "rotated":
            several = [*jaxpso.suite("bbob", 3), jaxpso.benchmark("ackley", 3, rotate=True)]
        for problem in several:
            chosen = method._choose(Situation(problem, budget, lambda: True))

            def iteration(key, problem=problem, chosen=chosen):
                problem, chosen = in_precision(problem, chosen, np.float32)
                state = begin(key, problem, chosen, 9, None)[0]
                return iterate(key, state, problem, chosen._prepared(problem))

            steps = equations(jax.make_jaxpr(iteration)(jax.random.key(0)).jaxpr)
            products += [(name, s.params["precision"]) for s in steps if "precision" in s.params]
    assert len(products) > 20
    assert {name for name, asked in products if "HIGHEST" not in str(asked)} == set()


def test_a_host_objective_is_stepped_on_the_cpu_unless_the_devices_were_chosen():
    gpu, here = mock.Mock(platform="gpu"), Hardware.find()
    there = dataclasses.replace(here, devices=(gpu,), policy=POLICIES["gpu"])
    assert there.for_host_values().devices == (jax.devices("cpu")[0],)
    assert there.for_host_values().caller == here.caller
    assert dataclasses.replace(there, chosen=True).for_host_values().devices == (gpu,)
