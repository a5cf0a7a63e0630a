"""Simulators that crash and hang."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import BOX, run_python
from scipy.optimize import NonlinearConstraint

import jaxpso

SHORT = {"method": jaxpso.preset("riw-pso", particles=8), "iterations": 3}
# No test may wait for a sleep this long.
FOREVER = 600


def failing(how):
    """A bowl with a region that fails. It refers to no module of the tests, as in a notebook."""

    def simulate(x):
        if x[0] > 2:
            if how == "raise":
                raise ZeroDivisionError("the mesh is tangled")
            if how == "nan":
                return np.nan
            time.sleep(FOREVER) if how == "hang" else os._exit(7 if how == "die" else 0)
        return float(x @ x)

    return simulate


def is_alive(pid):
    listed = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return listed.stdout.strip()[:1] not in ("", "Z")


def assert_scores_as_nan(fun, cause):
    values, plain = [], failing("nan")
    noting = jaxpso.on_host(lambda x: values.append(plain(x)) or values[-1])
    expected, result = (jaxpso.minimize(f, BOX, **SHORT) for f in (noting, fun))
    assert (result.fun, result.nfev, result.success) == (expected.fun, len(values), True)
    assert result.failures == np.isnan(values).sum() > 0
    assert f"{result.failures} of the evaluations failed" in result.message
    assert cause in repr(result)


class TestWithoutProcesses:
    def test_an_exception_scores_as_the_worst(self):
        assert_scores_as_nan(jaxpso.on_host(failing("raise"), errors="worst"), "mesh is tangled")
        with ThreadPoolExecutor(2) as pool:
            fun = jaxpso.on_host(failing("raise"), errors="worst", executor=pool)
            assert_scores_as_nan(fun, "ZeroDivisionError")

    def test_the_cause_is_raised_if_every_start_fails(self):
        with pytest.raises(ZeroDivisionError, match="All 8 starting points failed"):
            jaxpso.minimize(jaxpso.on_host(failing("raise"), errors="worst"), [(3, 4)] * 3, **SHORT)

    def test_a_crashed_search_resumes_past_its_crash_and_keeps_its_count(self, tmp_path):
        def late(x):
            return 1 / 0 if 0.5 < abs(x).max() < 1.5 else float(x @ x)

        options = {"method": SHORT["method"], "iterations": 12, "checkpoint": tmp_path / "a.npz"}
        with pytest.raises(ZeroDivisionError):
            jaxpso.minimize(jaxpso.on_host(late), BOX, **options)
        fun = jaxpso.on_host(late, errors="worst")
        unbroken = jaxpso.minimize(fun, BOX, **options | {"checkpoint": None})
        for _ in range(2):
            result = jaxpso.minimize(fun, BOX, **options)
            assert (result.fun, result.failures) == (unbroken.fun, unbroken.failures)

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"timeout": 5}, "Pass workers too"),
            ({"workers": 0}, "workers"),
            ({"workers": 2, "timeout": -1}, "timeout"),
            ({"errors": "ignore"}, "worst"),
            ({"workers": 2, "vectorized": True}, "not both"),
            ({"workers": 2, "executor": ThreadPoolExecutor(1)}, "not both"),
            ({"errors": "worst", "vectorized": True}, "return NaN"),
        ],
    )
    def test_bad_options(self, options, message):
        with pytest.raises(ValueError, match=message):
            jaxpso.on_host(np.sum, **options)

    def test_a_function_that_cannot_be_sent(self):
        lock = threading.Lock()
        fun = jaxpso.on_host(lambda x: lock.locked() + x[0], workers=2, errors="worst")
        with pytest.raises(TypeError, match=r"cannot be sent.*lock.*use threads"):
            jaxpso.minimize(fun, BOX, **SHORT)


@pytest.mark.slow
class TestProcesses:
    @pytest.mark.parametrize(
        ("how", "cause"),
        [
            ("raise", "tangled"),
            ("die", "exit code 7"),
            ("stop", "exit code 0"),
            ("hang", "timeout of 2"),
        ],
    )
    def test_a_failure_harms_no_other_point(self, how, cause):
        options = {"workers": 3, "timeout": 2 if how == "hang" else None}
        assert_scores_as_nan(jaxpso.on_host(failing(how), errors="worst", **options), cause)
        with pytest.raises((ZeroDivisionError, RuntimeError, TimeoutError), match=cause):
            jaxpso.minimize(jaxpso.on_host(failing(how), **options), BOX, **SHORT)

    def test_a_worker_that_dies_before_the_pool_knows_of_its_task(self, monkeypatch):
        from pebble.pool.process import TaskManager

        start = TaskManager.task_start
        monkeypatch.setattr(TaskManager, "task_start", lambda *a: time.sleep(0.15) or start(*a))
        fun = jaxpso.on_host(failing("die"), workers=1, errors="worst")
        result = jaxpso.minimize(
            fun, BOX, x0=[[3, 0, 0], [1, 0, 0]], method=jaxpso.PSO(2), iterations=1, max_time=30
        )
        assert (result.status, result.failures) == ("budget", 2)

    def test_a_script_needs_no_guard_and_its_workers_import_no_jax(self):
        script = """
            import sys
            import jax.numpy as jnp, numpy as np, jaxpso
            print("started")
            loaded = lambda: {"jax", "jaxpso"} & set(sys.modules)
            fun = jaxpso.on_host(lambda x, c: (np.sum((x - c) ** 2), loaded()), workers=2)
            result = jaxpso.minimize(
                fun, [(-5, 5)] * 2, args=(jnp.ones(2),), has_aux=True, max_evaluations=100
            )
            print(result.aux, result.x.round(1))
        """
        assert run_python(script) == "started\nset() [1. 1.]\n"

    @pytest.mark.parametrize("ending", ["time", "interrupted"])
    def test_nothing_waits_for_a_hung_worker_or_outlives_the_call(self, ending, tmp_path):
        def simulate(x):
            if x[0] > 2:
                child = subprocess.Popen(
                    [sys.executable, "-c", f"import time; time.sleep({FOREVER})"]
                )
                (tmp_path / f"{os.getpid()} {child.pid}").touch()
                if ending == "interrupted":
                    time.sleep(1)
                    os.kill(os.getppid(), signal.SIGINT)
                child.wait()
            return float(x @ x)

        fun, limit = jaxpso.on_host(simulate, workers=1), 4 if ending == "time" else None
        result = jaxpso.minimize(fun, BOX, x0=np.ones(3), max_time=limit, **SHORT)
        assert (result.status, result.fun <= 3, 0 < result.nfev < 8) == (ending, True, True)
        pids = [pid for file in tmp_path.iterdir() for pid in file.name.split()]
        assert len(pids) == 2
        assert not any(map(is_alive, pids))

    def test_the_default_method_fills_the_workers(self):
        counts, fun = [], jaxpso.on_host(lambda x: x @ x, workers=3)
        jaxpso.minimize(fun, BOX, max_evaluations=60, callback=lambda r: counts.append(r.nfev))
        assert len(counts) > 3
        assert not (np.diff(counts) % 3).any()

    def test_edited_data_reach_the_workers(self):
        centre = np.zeros(3)
        fun = jaxpso.on_host(lambda x: np.sum((x - centre) ** 2), workers=2)
        for centre[:] in (1, -2):
            result = jaxpso.minimize(fun, BOX, max_evaluations=100)
            np.testing.assert_allclose(result.x, centre, atol=0.05)

    def test_a_constraint_has_workers_of_its_own(self):
        here = os.getpid()
        reach = jaxpso.on_host(lambda x: x[0] if os.getpid() != here else 1 / 0, workers=2)
        limit, fun = NonlinearConstraint(reach, 1, np.inf), jaxpso.on_host(lambda x: x @ x)
        assert jaxpso.minimize(fun, BOX, constraints=limit, **SHORT).x[0] >= 1

    def test_fit_pareto_and_sweep(self):
        def host(fun):
            return jaxpso.on_host(
                lambda x: fun(x) if x[0] < 3 else 1 / 0, workers=2, errors="worst"
            )

        t = np.arange(6.0)
        line = jaxpso.fit(host(lambda p: p[0] * t + p[1] - 2 * t - 1), BOX[:2], loss="huber")
        np.testing.assert_allclose(line.x, [2, 1], atol=1e-3)
        front = jaxpso.pareto(host(lambda x: (x[0], -x[0])), BOX[:1], max_evaluations=300)
        assert 2.5 < front.x.max() < 3
        assert min(line.failures, front.failures) > 0
        with pytest.warns(
            UserWarning, match="evaluations failed, the first with ZeroDivisionError"
        ):
            table = jaxpso.sweep(
                jaxpso.Problem(host(lambda x: x @ x), BOX), ["riw-pso"], iterations=20, runs=2
            )
        assert table.fun.max() < 0.1

    def test_dask(self):
        distributed = pytest.importorskip("distributed")
        # Without a dashboard the scheduler still opens a port for HTTP, so that gets a free one.
        scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": scheduler}
        with (
            distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
            distributed.Client(cluster) as client,
        ):
            for executor in (client, client.get_executor()):
                fun = jaxpso.on_host(failing("raise"), executor=executor, errors="worst")
                assert_scores_as_nan(fun, "tangled")
