import dataclasses
import functools

import jax
import jax.export
import numpy as np
import pytest
from helpers import BOX, run_python, sphere
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso.cli.check import elementary
from jaxpso.core.pytree import evolve
from jaxpso.methods.records import read_records
from jaxpso.runtime import block, cpu, hardware, sizing
from jaxpso.runtime.budget import stopping_rules
from jaxpso.runtime.hardware import POLICIES
from jaxpso.runtime.job import read_seed, run_keys
from jaxpso.tracing import compat


@given(st.integers(0, 2**64 - 1), st.integers(0, 2**31 - 1))
def test_run_keys_are_jaxs_fold_in(seed, run):
    key = jax.random.wrap_key_data(np.array(divmod(seed, 2**32), np.uint32))
    assert read_seed(key) == seed
    expected = jax.random.key_data(jax.random.fold_in(key, run))
    np.testing.assert_array_equal(run_keys(seed, np.array([run]))[0], expected)


def test_the_gpus_strided_loop_takes_the_same_steps_and_lowers():
    dtype = np.dtype("float32")
    problems = [jaxpso.Problem(sphere, BOX), jaxpso.benchmark("rastrigin", 3)]
    shared = block.make_shared(problems, None, stopping_rules(None, None, dtype), dtype)
    method = block.stack_methods([evolve(jaxpso.PSO(), _records=read_records(None, True))], dtype)
    rows = block.Rows(run_keys(0, np.arange(1)), method, np.array([99], np.int32))
    arguments = shared, rows, jax.jit(block.start)(shared, rows)[0], np.int32(11)
    plain, strided = (functools.partial(block.advance, stride=n) for n in (1, 4))
    states, records = jax.jit(strided)(*arguments)
    assert (states.iteration == 11).all()
    np.testing.assert_allclose(
        records["history"], jax.jit(plain)(*arguments)[1]["history"], rtol=1e-4
    )
    exported = jax.export.export(jax.jit(lambda: strided(*arguments)[1]), platforms=["cuda", "tpu"])
    assert "callback" not in exported().mlir_module()


def test_this_jax_accepts_the_cpu_options():
    def options(fun):
        return cpu.loop_options(jax.devices("cpu")[0], jax.make_jaxpr(jax.jit(fun))(1.0), False)

    plain, wavy = options(jax.numpy.abs), options(jax.numpy.cos)
    assert plain
    assert wavy
    assert "xla_cpu_prefer_vector_width" not in plain | wavy
    assert (plain != wavy) == (jax.__version_info__ >= (0, 12))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-5), ("float64", 1e-12)])
@pytest.mark.parametrize(
    "kind", ["one thread", "all threads", "lighter", "brief", "lighter and brief", "step"]
)
@pytest.mark.slow
def test_under_the_cpu_options_a_loop_computes_what_numpy_does(kind, dtype, tolerance, monkeypatch):
    def values(xp, u):
        each = elementary(xp, u) | {"product": u @ u.T}
        return each | {"sums": xp.stack([abs(a).sum(axis=-1) for a in each.values()])}

    def loop(us):
        return jax.lax.map(lambda u: values(jax.numpy, jax.lax.optimization_barrier(u)), us)

    # Multiples of 1/1024, so that both sides get nearly the same arguments.
    us = (np.random.default_rng(0).integers(0, 1025, (2, 130, 37)) / 1024).astype(dtype)
    device = jax.devices("cpu")[0]
    with compat.setting("enable_x64", dtype == "float64"):
        monkeypatch.delenv("XLA_FLAGS", raising=False)
        options = cpu.loop_options(device, jax.make_jaxpr(abs)(1.0), kind == "all threads")
        options |= cpu.lighter_options() if "lighter" in kind else {}
        options |= cpu.brief_options(device) if "brief" in kind else {}
        options = cpu.step_options(device) if kind == "step" else options
        found = jax.device_get(jax.jit(loop, compiler_options=options)(us))
    for name, expected in values(np, us[1].astype(float)).items():
        assert found[name].dtype == dtype
        np.testing.assert_allclose(found[name][1], expected, tolerance, tolerance, err_msg=name)


@pytest.mark.slow
def test_tiles_and_blocks_change_no_result(monkeypatch):
    def sweep():
        problems = [jaxpso.benchmark(name, 3) for name in ("sphere", "noisy_quartic")]
        options = {"runs": 151, "iterations": 5, "history": True, "dtype": "float64"}
        return np.stack(jaxpso.sweep(problems, "riw-pso", **options)["history"])

    whole = sweep()
    two_rows = dataclasses.replace(POLICIES["cpu"], coordinates=2 * 2 * 20 * 3)
    monkeypatch.setitem(POLICIES, "cpu", two_rows)
    np.testing.assert_allclose(sweep(), whole, rtol=1e-9)


@pytest.mark.slow
def test_little_memory_means_smaller_blocks_or_a_refusal(monkeypatch):
    def sweep():
        problem = jaxpso.Problem(sphere, BOX)
        return jaxpso.sweep(problem, "riw-pso", runs=60, iterations=5, dtype="float64")["fun"]

    roomy = sweep()
    monkeypatch.setattr(hardware.Hardware, "memory", lambda self: 20_000 * self.threads)
    np.testing.assert_allclose(sweep(), roomy, rtol=1e-12)
    monkeypatch.setattr(hardware.Hardware, "memory", lambda _: 1000)
    with pytest.raises(MemoryError, match="would need"):
        sweep()


@pytest.mark.slow
def test_jaxs_persistent_cache_serves_a_new_process(tmp_path):
    script = """
        import sys, jax, jaxpso
        jax.config.update("jax_compilation_cache_dir", sys.argv[1])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.monitoring.register_event_listener(lambda event, **_: print(event))
        centre = float(sys.argv[2])
        print(jaxpso.minimize(lambda x: abs(x[0] - centre), [(-5, 5)], method="lus").x[0])
        """
    first, second = (run_python(script, tmp_path, centre) for centre in (1.5, 2.5))
    assert "cache_misses" in first
    assert "cache_hits" in second
    assert "cache_misses" not in second
    assert float(second.split()[-1]) == pytest.approx(2.5)


@pytest.mark.slow
def test_blocks_that_factor_matrices_do_not_wait_for_each_other():
    """In a process of its own, since the fault is a deadlock."""
    out = run_python(
        """
        import jax.numpy as jnp, jaxpso
        def log_determinant(x):
            return jnp.log(jnp.diag(jnp.linalg.cholesky(jnp.eye(200) + x[0] ** 2))).sum()
        options = dict(method="riw-pso", runs=4, iterations=15)
        print(jaxpso.minimize(log_determinant, [(-1, 1)], **options).x[0])
        """
    )
    assert float(out) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    ("fun", "options", "brief"),
    [
        (sphere, {"max_evaluations": 50_000}, True),
        (sphere, {"max_evaluations": 100}, False),
        (sphere, {"max_evaluations": 50_000, "runs": 1000}, False),
        (sphere, {"max_evaluations": 50_000, "method": "r-pso-clus"}, False),
        (lambda x: jax.lax.fori_loop(0, 9999, lambda _, y: y / 2, x).sum(), {}, False),
        (lambda x: jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x[0]), {}, False),
    ],
)
def test_only_little_work_of_the_portfolio_is_compiled_in_haste(fun, options, brief, monkeypatch):
    def layout_only(hardware, shared, rows, layout):
        raise LookupError(layout)

    monkeypatch.setattr(sizing, "program", layout_only)
    with pytest.raises(LookupError) as caught:
        jaxpso.minimize(fun, BOX, **options)
    assert caught.value.args[0].brief == brief
