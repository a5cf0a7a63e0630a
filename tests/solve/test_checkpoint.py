import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import BOX, TESTS, Spy, run_python

import jaxpso

PROBLEM = jaxpso.benchmark("rastrigin", 3, shift=True)
OPTIONS = {"runs": 3, "history": True, "dtype": "float64"}


def every_ten(result):
    return result.nit % 10 == 0


def solve(**options):
    return jaxpso.minimize(
        PROBLEM, **{"method": "l-pso-clus", "iterations": 60} | OPTIONS | options
    )


@pytest.mark.slow
def test_six_tens_with_a_new_process_equal_sixty(tmp_path):
    path = tmp_path / "run.npz"
    assert [solve(checkpoint=path, callback=every_ten).nit for _ in range(3)] == [10, 20, 30]
    run_python(
        f"""
        import sys, jaxpso
        problem = jaxpso.benchmark("rastrigin", 3, shift=True)
        jaxpso.minimize(problem, method="l-pso-clus", iterations=60, checkpoint=sys.argv[1],
                        callback=lambda result: result.nit == 40, **{OPTIONS})
        """,
        path,
    )
    *_, resumed = (solve(checkpoint=path, callback=every_ten) for _ in range(2))
    for name in ("x", "fun", "nfev", "hit_iteration", "history"):
        np.testing.assert_array_equal(getattr(resumed.runs, name), getattr(solve().runs, name))


def test_a_host_run_is_extended_without_repeating_calls(tmp_path):
    def hosted(spy, iterations, **options):
        fun = jaxpso.on_host(spy, vectorized=True)
        return jaxpso.minimize(fun, [(-5, 5)] * 3, iterations=iterations, **options)

    whole, pieces = Spy(), Spy()
    expected = hosted(whole, 9)
    *_, result = (hosted(pieces, n, checkpoint=tmp_path / "run") for n in (3, 6, 9, 9))
    np.testing.assert_array_equal(pieces.points, whole.points)
    assert (result.fun, result.nfev) == (expected.fun, expected.nfev)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed: 0 there, but 1 here"),
        ({"method": jaxpso.preset("l-pso-clus", max_r=3)}, "max_r: 2.0 there, but 3.0 here"),
        ({"iterations": 70}, "linear inertia"),
    ],
)
def test_other_work_is_refused(tmp_path, change, message):
    path = tmp_path / "run.npz"
    solve(checkpoint=path)
    stored = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        solve(checkpoint=path, **change)
    assert path.read_bytes() == stored


def test_a_small_new_term_is_refused(tmp_path):
    def valley(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2).sum() + weight * abs(x).sum()

    for wrap in (lambda fun: fun, jaxpso.on_host):
        options = {"method": "riw-pso", "iterations": 100, "checkpoint": tmp_path / wrap.__name__}
        weight = 0.0
        jaxpso.minimize(wrap(valley), [(-30, 30)] * 3, **options)
        weight = 0.01
        with pytest.raises(ValueError, match="value at a stored best point"):
            jaxpso.minimize(wrap(valley), [(-30, 30)] * 3, **options)


def test_arguments_are_known_by_their_content(tmp_path):
    def hosted(heights):
        fun = jaxpso.on_host(lambda x, table: ((x - table["height"].to_numpy()) ** 2).sum())
        options = {"method": "lus", "iterations": 3, "checkpoint": tmp_path / "run.npz"}
        return jaxpso.minimize(fun, BOX, args=(pd.DataFrame({"height": heights}),), **options)

    assert hosted([1.0, 2, 3]).fun == hosted([1.0, 2, 3]).fun
    with pytest.raises(ValueError, match=r"content, args\[0\]"):
        hosted([1.0, 2, 4])


def test_a_drawn_seed_is_taken_up_again(tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", "seed": None}
    seed = solve(callback=every_ten, **options).seed
    assert solve(**options).fun == solve(seed=seed).fun


def test_a_damaged_foreign_or_newer_file_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.npz"
    solve(checkpoint=path)
    good = path.read_bytes()
    for content in (b"", b"notes", good[:500], good[:3000] + b"\xff" * 200 + good[3200:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            solve(checkpoint=path)
        assert path.read_bytes() == content
    np.savez(path, header=json.dumps({"format": "jaxpso checkpoint", "version": 5, "work": {}}))
    with pytest.raises(ValueError, match="Upgrade jaxpso"):
        solve(checkpoint=path)


def test_a_disk_that_fills_up_costs_no_result(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "run.npz"
    solve(checkpoint=path, callback=every_ten)
    monkeypatch.setattr("os.fsync", full)
    with pytest.warns(UserWarning, match="No space left"):
        assert solve(checkpoint=path).nit == 60
    assert [file.name for file in tmp_path.iterdir()] == ["run.npz"]


@pytest.mark.parametrize("method", ["adaptive", "r-pso-clus", "lus"])
def test_format_1_still_resumes(tmp_path, method):
    """The samples are this call, with 5 iterations."""
    path = shutil.copy(TESTS / "data" / f"checkpoint-1-{method}.npz", tmp_path)
    with np.load(path) as stored:
        history = stored["history"]
    problem = jaxpso.benchmark("booth")
    result = jaxpso.minimize(problem, method=method, iterations=600, checkpoint=path, history=True)
    np.testing.assert_array_equal(result.runs.history[:, :6], history)
    np.testing.assert_allclose(result.x, [1, 3], atol=1e-3)


def test_format_1_with_the_default_method_goes_on_as_adaptive(tmp_path):
    path = shutil.copy(TESTS / "data" / "checkpoint-1-adaptive.npz", tmp_path)
    options = {"iterations": 12, "history": True}
    expected = jaxpso.minimize(jaxpso.benchmark("booth"), method="adaptive", **options)
    for iterations in (9, 12):
        options |= {"iterations": iterations, "checkpoint": path}
        result = jaxpso.minimize(jaxpso.benchmark("booth"), **options)
    assert (result.method, result.nfev) == ("adaptive", expected.nfev)
    np.testing.assert_allclose(result.history, expected.history, rtol=1e-2)


SAMPLES = {
    "auto": {"max_evaluations": 20_000},
    "model": {"max_evaluations": 200},
    "adaptive": {"method": "adaptive"},
    "memetic": {"method": "memetic"},
}


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.slow
def test_format_2_still_resumes(tmp_path, name):
    """The samples are these calls, stopped after 5 iterations."""
    path = shutil.copy(TESTS / "data" / f"checkpoint-2-{name}.npz", tmp_path)
    with np.load(path) as stored:
        history = stored["history"]
    options, seen = SAMPLES[name] | {"checkpoint": path, "history": True}, []
    result = jaxpso.minimize(
        jaxpso.benchmark("booth"), callback=lambda now: seen.append(now.nit), **options
    )
    assert seen[0] == 6
    np.testing.assert_array_equal(result.runs.history[:, :6], history)
    np.testing.assert_allclose(result.x, [1, 3], atol=1e-3)


def test_a_checkpoint_that_cannot_be_read_is_not_damaged(tmp_path, monkeypatch):
    def solve():
        return jaxpso.minimize(
            jaxpso.benchmark("sphere", 3), method="riw-pso", iterations=3, checkpoint=path
        )

    def flaky(self):
        if self == path and failures:
            raise OSError(failures.pop(), "Input/output error")
        return read(self)

    path, read, failures = tmp_path / "run.npz", Path.read_bytes, [errno.EIO] * 3
    expected = solve()
    monkeypatch.setattr("jaxpso.storage.files._PAUSES", (0,))
    monkeypatch.setattr(Path, "read_bytes", flaky)
    with pytest.raises(OSError, match=r"Could not read.*Input/output error"):
        solve()
    assert solve().fun == expected.fun


@pytest.mark.slow
def test_sigterm_saves_the_checkpoint(tmp_path):
    code = """
        import os, signal, sys, jaxpso
        calls = []
        def fun(x):
            calls.append(0)
            if len(calls) == 500:
                os.kill(os.getpid(), signal.SIGTERM)
            return x @ x
        try:
            options = dict(method="riw-pso", iterations=30, checkpoint=sys.argv[1])
            jaxpso.minimize(jaxpso.on_host(fun), [(-1, 1)] * 2, **options)
        except SystemExit as end:
            print(end.code)
        """
    assert run_python(code, tmp_path / "run.npz").strip() == "143"
    with np.load(tmp_path / "run.npz") as stored:
        assert stored["state.record.iteration"] == 23


def test_a_change_that_only_float64_shows_is_refused(tmp_path):
    def resume(times):
        options = {
            "method": "lus",
            "iterations": 1,
            "dtype": "float64",
            "args": (jaxpso.each(times),),
        }
        jaxpso.minimize(lambda x, t: (x[0] - t) ** 2, BOX, checkpoint=tmp_path / "t.npz", **options)

    times = 1.7e9 + np.arange(0.3, 100)
    resume(times)
    resume(np.nextafter(times, np.inf))
    times[21] += 0.01
    with pytest.raises(ValueError, match="last digits of args"):
        resume(times)


@pytest.mark.slow
@pytest.mark.parametrize("mark", [lambda fun: fun, jaxpso.on_host], ids=["traced", "on the host"])
def test_a_change_in_the_middle_of_a_front_is_refused(tmp_path, mark):
    def resume(bump):
        def objectives(x):
            return x[0] ** 2, (x[0] - 2) ** 2 + bump * (abs(x[0] - 1) < 0.1)

        jaxpso.pareto(mark(objectives), BOX[:1], iterations=20, checkpoint=tmp_path / "front.npz")

    resume(0.0)
    with pytest.raises(ValueError, match="stored best point"):
        resume(5.0)
