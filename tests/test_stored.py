"""What earlier releases stored still loads, and goes on from where it was.

A run that silently started again would end in the same place, so each test also shows that the
stored work was not done twice. The samples in `tests/data` are never rewritten.
"""

import pickle
import shutil

import golden
import jax
import numpy as np
import own
import pandas as pd
import pytest
from golden import DATA
from helpers import Spy

import jaxpso

BOOTH = jaxpso.benchmark("booth")
QUICK = {"noisy", "host", "recipe", "own"}


def names(samples):
    return [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in samples]


@pytest.mark.parametrize("name", names(golden.CHECKPOINTS))
def test_a_checkpoint_goes_on_from_its_state(name, tmp_path):
    (call, stop), seen = golden.CHECKPOINTS[name], []
    path = shutil.copy(golden.checkpoint_sample(name), tmp_path)
    with np.load(path) as stored:
        history = stored["history"]
        records = {n.removeprefix("record."): stored[n] for n in stored if n.startswith("record.")}
    result = call(checkpoint=path, callback=lambda now: seen.append(now.runs.nit.max()))
    assert seen == list(range(stop + 1, result.runs.nit.max() + 1))
    whole = result.runs.history.reshape(len(history), -1)
    np.testing.assert_array_equal(whole[:, : stop + 1], history)
    assert records.keys() == result.runs.records.keys()
    for label, values in records.items():
        np.testing.assert_array_equal(result.runs.records[label][:, : stop + 1], values)
    assert (whole[:, -1] != history[:, -1]).any(), "the record would show nothing"
    golden.assert_as_recorded(result, "current", f"resumed-{name}")


def record_only(sample, folder):
    """A copy of a checkpoint without the state of its search, and the arrays that are left."""
    with np.load(sample) as stored:
        arrays = {
            name: a
            for name, a in stored.items()
            if not name.startswith(("state.swarm", "state.search"))
        }
    np.savez(folder / sample.name, **arrays)
    return folder / sample.name, arrays


@pytest.mark.parametrize("name", names(golden.REVISED_CHECKPOINTS))
@pytest.mark.slow
def test_a_checkpoint_of_an_older_revision_searches_on_from_its_best_points(name, tmp_path):
    (call, stop), seen = golden.REVISED_CHECKPOINTS[name], []
    path, stored = record_only(golden.checkpoint_sample(name), tmp_path)
    runs = call(checkpoint=path, callback=lambda now: seen.append(now.runs)).runs
    assert [now.nit.max() for now in seen] == list(range(stop + 1, runs.nit.max() + 1))
    np.testing.assert_array_equal(runs.history[:, : stop + 1], stored["history"])
    assert runs.nfev.tolist() == call().runs.nfev.tolist()
    if runs.positions is not None:
        np.testing.assert_array_equal(runs.positions[:, : stop + 1], stored["positions"])
    before = stored["state.record.best.fun"]
    if name == "noisy":
        np.testing.assert_array_equal(seen[0].x, stored["state.record.best.x"])
        np.testing.assert_array_equal(seen[0].fun, before)
        np.testing.assert_allclose(runs.fun, golden.ripples(runs.x, np), atol=0.15)
    else:
        assert (seen[0].fun <= before).all()
        assert (runs.fun < before).any() or name == "flight"
        np.testing.assert_allclose(runs.fun, golden.steps(runs.x, np), atol=2e-5)
        assert not runs.violation.any()


@pytest.mark.parametrize("each", [False, True])
@pytest.mark.slow
def test_a_finished_checkpoint_of_an_older_revision_gives_what_it_held(each, tmp_path, monkeypatch):
    centres = np.array([[1.0, 2, 3], [-2, 0, 1]])
    options = {"args": (jaxpso.each(centres) if each else centres[0],), "runs": 2, "history": True}
    options |= {"constraints": golden.OUTSIDE, "checkpoint": tmp_path / "run.npz"}

    def solve(iterations):
        fun = jaxpso.on_host(spy, vectorized=True)
        return jaxpso.minimize(fun, golden.BOX, iterations=iterations, **options).runs

    def spy(x, centre):
        calls.append(len(x))
        return ((x - centre) ** 2).sum(axis=1)

    calls = []
    with monkeypatch.context() as older:
        older.setattr(jaxpso.Auto, "_revision", 1)
        held = solve(4)
    record_only(options["checkpoint"], tmp_path)
    again = solve(4)
    for field in ("x", "fun", "violation", "nfev", "nit", "status", "history"):
        np.testing.assert_array_equal(getattr(again, field), getattr(held, field))
    longer = solve(20)
    assert (longer.fun < held.fun).all()
    assert sum(calls) == longer.nfev.sum()


def test_a_checkpoint_of_format_3_goes_on_from_its_state(tmp_path):
    """The sample is this call, with 5 iterations."""
    path, seen = shutil.copy(DATA / "checkpoint-3-lus.npz", tmp_path), []
    options = {"method": "lus", "iterations": 8, "history": True}
    result = jaxpso.minimize(
        BOOTH, checkpoint=path, callback=lambda r: seen.append(r.nit), **options
    )
    assert seen == [6, 7, 8]
    np.testing.assert_allclose(result.history, jaxpso.minimize(BOOTH, **options).history, rtol=1e-5)


@pytest.mark.slow
def test_a_checkpoint_of_a_front_goes_on_from_its_archive(tmp_path):
    """The sample is this call, with 15 iterations."""
    path, seen = shutil.copy(DATA / "checkpoint-3-pareto.npz", tmp_path), []
    front = golden.CURRENT["pareto"](checkpoint=path, callback=lambda now: seen.append(now.nit))
    assert seen == [16, 17, 18, 19, 20]
    golden.assert_as_recorded(front, "current", "pareto")


@pytest.mark.parametrize("method", ["adaptive", "r-pso-clus", "lus"])
def test_a_checkpoint_of_format_1_goes_on_from_its_state(method, tmp_path):
    """The samples are this call, with 5 iterations."""
    path, seen = shutil.copy(DATA / f"checkpoint-1-{method}.npz", tmp_path), []
    options = {"method": method, "iterations": 8, "history": True, "checkpoint": path}
    jaxpso.minimize(BOOTH, callback=lambda now: seen.append(now.nit), **options)
    assert seen == [6, 7, 8]


def test_a_checkpoint_on_the_host_repeats_no_calls(tmp_path):
    (call, _), spy = golden.REVISED_CHECKPOINTS["host"], Spy(lambda x: golden.steps(x, np))
    name = jaxpso.Problem(*call.args).name
    problem = jaxpso.Problem(jaxpso.on_host(spy, vectorized=True), golden.BOX, name=name)
    path = shutil.copy(golden.checkpoint_sample("host"), tmp_path)
    result = jaxpso.minimize(problem, checkpoint=path, **call.keywords)
    # Each of two runs had made 24 + 9 * 16 calls. One more checks that the function is the same.
    assert len(spy.points) == result.runs.nfev.sum() - 2 * 168 + 1


def watched(problem):
    """The same compiled problem, and the set of the points at which it is evaluated."""
    seen = set()

    def fun(x):
        jax.debug.callback(lambda x: seen.add(tuple(x.tolist())), x)
        return problem.fun(x)

    known = {"name": problem.name, "threshold": problem.threshold, "optimum": problem.optimum}
    return jaxpso.Problem(fun, problem.box, **known), seen


# Stored work is recognized by the objective's values at no more than so many points.
CHECKS = 3 + 8


def test_format_1_still_loads_and_resumes(tmp_path):
    out = shutil.copytree(DATA / "sweep-1", tmp_path / "sweep")
    table = jaxpso.load(out)
    assert table["max_t"].tolist() == [8, 8, 10, 10]
    assert table["nfev"].tolist() == [104, 104, 110, 110]
    np.testing.assert_allclose([BOOTH(x) for x in table["x"]], table["fun"], rtol=1e-9)
    assert [history[-1] for history in table["history"]] == table["fun"].tolist()

    def resume():
        problem, seen = watched(BOOTH)
        options = {"runs": 2, "iterations": 3, "positions": True, "history": True, "out": out}
        grid = {"max_t": [8, 10]}
        return jaxpso.sweep(problem, "r-pso-clus", grid=grid, dtype="float64", **options), seen

    again, seen = resume()
    # Format 1 did not store the optimum.
    pd.testing.assert_frame_equal(again.drop(columns=["error", "optimum"]), table, check_exact=True)
    assert len(seen) <= CHECKS

    lost = min(out.glob("*.parquet"))
    rows = pd.read_parquet(lost)
    assert len(rows) == 2
    lost.unlink()
    mended, seen = resume()
    pd.testing.assert_frame_equal(mended, again, rtol=1e-9)
    # Padding may evaluate a few spare trials, but the stored rows would be a hundred points each.
    assert rows["nfev"].sum() - 50 < len(seen) < rows["nfev"].sum() + 50
    assert len(pd.read_parquet(out)) == 4


SWEPT = {"runs": 3, "max_evaluations": 1200, "dtype": "float64", "history": True}


def test_a_sweep_of_an_older_revision_keeps_its_rows_apart(tmp_path, computed):
    """The sample has runs 0 and 1 of each method, and run 2 cut off after 5 iterations."""
    out = shutil.copytree(DATA / "sweep-2-searches", tmp_path / "sweep")
    with pytest.warns(UserWarning, match="4 of its 6 rows"):
        stored = jaxpso.load(out)
    problem = jaxpso.benchmark("rastrigin", 3)
    finished = jaxpso.sweep(problem, ["auto", "memetic"], out=out, **SWEPT | {"runs": 2})
    pd.testing.assert_frame_equal(finished, stored, check_exact=True)
    assert not computed

    # The run that was cut off cannot go on, so all three are made by the present revision.
    table = jaxpso.sweep(problem, "auto", out=out, **SWEPT)
    pd.testing.assert_frame_equal(table, jaxpso.sweep(problem, "auto", **SWEPT))
    with pytest.warns(UserWarning, match="7 of its 8 rows"):
        whole = jaxpso.load(out)
    for label, rows in {"auto": table, "auto (revision 1)": stored[:2]}.items():
        found = whole[whole["method"] == label].reset_index(drop=True)
        pd.testing.assert_frame_equal(found, rows.assign(method=label), check_exact=True)


def test_a_sweep_of_format_3_loads():
    """The sample has 2 runs of "lus" on Booth's function, and 3 that are marked as revision 2."""
    table = jaxpso.load(DATA / "sweep-3")
    assert table["method"].tolist() == ["lus"] * 3 + ["lus (revision 1)"] * 2
    assert table.attrs["revisions"] == {"lus": 2, "lus (revision 1)": 1}
    np.testing.assert_allclose([BOOTH(x) for x in table["x"]], table["fun"], rtol=1e-5)


@pytest.mark.slow
def test_a_sweep_keeps_its_rows_and_goes_on_from_its_snapshot(tmp_path):
    out, method = shutil.copytree(DATA / "sweep-2-searches", tmp_path / "sweep"), "memetic"
    with pytest.warns(UserWarning, match="4 of its 6 rows"):
        stored = jaxpso.load(out).query("method == @method").reset_index(drop=True)
    problem, seen = watched(jaxpso.benchmark("rastrigin", 3))
    table = jaxpso.sweep(problem, method, out=out, **SWEPT)
    pd.testing.assert_frame_equal(table[:2], stored, check_exact=True)
    assert table["nfev"].tolist() == [1200] * 3
    resumed = seen.copy()

    # A fresh run shows where the three began. None of them has begun again.
    options = SWEPT | {"history": "positions", "callback": lambda now: now.nit == 12}
    fresh = jaxpso.minimize(jaxpso.benchmark("rastrigin", 3), method=method, **options).runs
    distances = abs(fresh.positions[..., None, :] - np.array(list(resumed))).max(-1).min(-1)
    evaluated = distances < 1e-5
    assert evaluated[:, :3].mean() < 0.1
    assert evaluated[2, 6:].all()
    np.testing.assert_allclose(table["history"][2][:13], fresh.history[2], rtol=1e-4)
    with pytest.warns(UserWarning, match="5 of its 6 rows"):
        jaxpso.load(out)


def test_a_sweep_of_the_released_recipe_goes_on_from_its_snapshot(tmp_path, monkeypatch):
    """The sample has run 0 of this call, and run 1 cut off after an iteration."""
    out = shutil.copytree(DATA / "sweep-3-recipe", tmp_path / "sweep")
    problem, options = jaxpso.benchmark("rastrigin", 3), {"runs": 2, "iterations": 12}
    options |= {"dtype": "float64", "history": True}
    fresh = jaxpso.sweep(problem, golden.RECIPE, **options)
    monkeypatch.delattr("jaxpso.runtime.program.Program.start")
    pd.testing.assert_frame_equal(jaxpso.sweep(problem, golden.RECIPE, out=out, **options), fresh)


def own_sweep(out=None, method=None, runs=2):
    options = {"iterations": 12, "dtype": "float64", "record": ["diversity"], "out": out}
    return jaxpso.sweep(BOOTH, method or own.Comma(), runs=runs, **options)


def test_a_sweep_of_a_users_method_goes_on_from_its_snapshot(tmp_path, monkeypatch):
    """The sample has run 0 of this call, and run 1 cut off after an iteration."""
    out, fresh = shutil.copytree(DATA / "sweep-4", tmp_path / "sweep"), own_sweep()
    monkeypatch.delattr("jaxpso.runtime.program.Program.start")
    pd.testing.assert_frame_equal(own_sweep(out), fresh)


def test_a_stored_sweep_still_knows_its_method_from_an_edited_one(tmp_path):
    class Comma(own.Comma):
        def tell(self, context, state, points):
            return super().tell(context, state, points) | {"sigma": state["sigma"]}

    with pytest.raises(ValueError, match="the code of Comma has changed"):
        own_sweep(shutil.copytree(DATA / "sweep-4", tmp_path / "sweep"), Comma())


def stepping(fun, bounds, max_evaluations, seed):
    fun(np.linspace(*bounds.T, max_evaluations))


def study_sweep(out, runs=1):
    methods = {"jso": jaxpso.preset("jso", particles=8), "line": jaxpso.external(stepping)}
    limits = {"max_evaluations": lambda problem: 20 * problem.dims, "target": "threshold"}
    return jaxpso.sweep(BOOTH, methods, runs=runs, history=True, out=out, **limits)


@pytest.mark.slow
def test_a_stored_study_keeps_its_uneven_histories_and_grows(tmp_path, computed):
    folder = shutil.copytree(DATA / "sweep-4-study", tmp_path / "study")
    stored = jaxpso.load(folder)
    assert stored["history_nfev"][0].tolist() == [8, 15, 22, 28, 33, 38]
    assert stored["history_nfev"][1][-1] == stored["nfev"][1] == 40
    grown = study_sweep(folder, runs=2)
    assert len(computed) == 1
    assert grown["fun"][::2].tolist() == stored["fun"].tolist()


def unpickled(name):
    return pickle.loads((DATA / f"{name}-1.pickle").read_bytes())


def test_a_pickled_result_still_loads():
    """The sample is two runs of "riw-pso" on `mixed`, for 4 iterations."""
    result = unpickled("result")
    assert type(result) is jaxpso.Result
    assert (result.method, result.status, result.seed, result.nfev) == ("riw-pso", "budget", 7, 100)
    assert result.fun == result.runs.fun.min() == result.history[-1]
    assert result.fun == pytest.approx(float(golden.mixed(result.x)), abs=1e-4)
    assert result.runs.positions.shape == (2, 5, 20, 4)
    assert "2 runs: best" in repr(result)
    (line, *_) = jaxpso.plot.convergence(result, x="evaluations").lines
    assert line.get_xdata().tolist() == [20, 40, 60, 80, 100]
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_a_pickled_fit_still_loads():
    """The sample is a fit of `wave` to the first of `WAVES`, with the height held below 1.5."""
    fit = unpickled("fit")
    assert isinstance(fit, jaxpso.Result)
    assert (fit.method, fit.status) == ("memetic", "converged")
    assert fit.fun == pytest.approx((golden.wave(fit.x, golden.WAVES[0], np) ** 2).sum())
    np.testing.assert_allclose(fit.stderr**2, np.diag(fit.covariance))
    assert (fit.on_bound.tolist(), fit.undetermined.any()) == ([True, False, False], False)
    assert "stderr: [" in repr(fit)
