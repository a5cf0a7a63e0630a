import _thread
import threading

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy, sphere
from scipy.optimize import rosen

import jaxpso


def staircase(x, height):
    return jnp.floor(sphere(x) / height) * height


def solve(height=1e-9, **options):
    common = {"method": "riw-pso", "runs": 4, "history": True}
    return jaxpso.minimize(staircase, BOX, args=(height,), **common, **options)


def test_a_target_stops_each_run_where_it_is_reached():
    whole, stopped = solve(iterations=300).runs, solve(iterations=300, target=1e-3).runs
    reached = np.argmax(whole.history <= 1e-3, axis=1)
    assert len(set(reached)) > 1
    np.testing.assert_array_equal([stopped.nit, stopped.hit_iteration], [reached] * 2)
    np.testing.assert_array_equal(stopped.nfev, 20 * (reached + 1))
    np.testing.assert_array_equal(stopped.fun, whole.history[range(4), reached])
    assert set(stopped.status) == {"target"}
    assert (np.diff(whole.history) <= 0).all()


def test_a_missed_target_is_no_success():
    result = solve(iterations=5, target=-1)
    assert (result.success, result.status) == (False, "budget")
    assert "target, -1, was not reached" in result.message


def test_a_stall_is_many_flat_iterations():
    runs = solve(height=0.05, stall=15).runs
    last_better = [np.argmin(history) for history in runs.history]
    np.testing.assert_array_equal(runs.nit, np.add(last_better, 15))
    assert any(
        (np.diff(h[:last]) == 0).any() for h, last in zip(runs.history, last_better, strict=True)
    )
    assert set(runs.status) == {"stall"}


def test_time():
    result = solve(iterations=10**9, max_time=0.2)
    assert result.status == "time"
    assert len(result.history) == result.nit + 1 < 10**9


def test_polish_keeps_within_the_time(monkeypatch):
    spy = Spy(lambda x: rosen(x.T))
    # The clock counts evaluations, so the machine's speed plays no part.
    monkeypatch.setattr("time.monotonic", lambda: sum(map(len, spy.batches)))
    options = {"method": "riw-pso", "max_time": 1000, "polish": True, "progress": False}
    result = jaxpso.minimize(jaxpso.on_host(spy, vectorized=True), [(-2, 2)] * 10, **options)
    assert result.status == "time"
    # Polish had its turn, and went over by less than a gradient from central differences.
    assert 20 * (result.nit + 1) < len(spy.points) <= 1000 + 21


@pytest.mark.parametrize("raising", [False, True])
def test_the_callback_sees_every_iteration_and_can_stop(raising):
    seen = []

    def callback(result):
        seen.append(result.fun)
        if raising and result.nit == 7:
            raise StopIteration
        return result.nit == 7

    result = solve(callback=callback)
    assert (result.status, result.nit) == ("callback", 7)
    assert seen == result.runs.history.min(axis=0)[1:].tolist()


def test_an_exception_from_the_callback_carries_the_best_so_far(tmp_path):
    def callback(result):
        if result.nit == 7:
            raise LookupError("mine")

    with pytest.raises(LookupError, match="mine") as caught:
        solve(callback=callback, checkpoint=tmp_path / "run.npz")
    assert caught.value.result.fun == solve(iterations=7).fun
    with np.load(tmp_path / "run.npz") as stored:
        np.testing.assert_array_equal(stored["history"], caught.value.result.runs.history)


def test_ctrl_c_gives_the_best_so_far():
    solve(iterations=1)
    threading.Timer(1.5, _thread.interrupt_main).start()
    result = solve(iterations=10**9, stall=10**9, progress=False)
    assert (result.status, result.success) == ("interrupted", False)
    assert result.fun == result.history[-1] < result.history[0]


def test_a_bar_appears_on_long_work_only(capsys, monkeypatch):
    solve(iterations=5)
    assert not capsys.readouterr().err
    monkeypatch.setattr("jaxpso.runtime.driver._QUIET_SECONDS", 0)
    solve(iterations=5)
    assert "%|" in capsys.readouterr().err
