import _thread
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import BOX, UPDATING, bowl, sphere
from scipy.optimize import LinearConstraint

import jaxpso
from jaxpso.runtime.hardware import POLICIES, Policy

SPHERE = jaxpso.Problem(sphere, BOX)


@pytest.mark.parametrize("updating", UPDATING)
def test_each_cell_equals_minimize(updating):
    own = jaxpso.Problem(bowl, [(-1, 9)] * 3, args=(np.arange(3.0),), integrality=[1, 0, 0])
    problems = [jaxpso.benchmark("noisy_quartic", 3), own]
    methods = {
        name: jaxpso.preset(name, updating=updating) for name in ("r-pso-clus", "l-pso-clus")
    }
    options = {"runs": 3, "max_evaluations": 1500, "dtype": "float64", "history": True}
    grid = {"max_r": [1, 2.5], "max_t": [18, 30]}
    table = jaxpso.sweep(problems, methods, grid=grid, positions=True, **options)
    assert len(table) == 2 * 2 * 4 * 3
    cells = table[table["max_t"] == 18].groupby(["problem", "method", "max_r"])
    for (name, method, max_r), rows in cells:
        method = jaxpso.preset(method, updating=updating, max_r=max_r, max_t=18)
        runs = jaxpso.minimize(problems[name == "bowl"], method=method, **options).runs
        for column in ("fun", "nfev", "hit_iteration", "x", "history"):
            np.testing.assert_allclose(np.stack(rows[column]), getattr(runs, column), rtol=1e-7)
    assert set(zip(table["max_t"], table["nfev"], strict=True)) == {(18, 1464), (30, 1470)}


def test_grids_as_a_product_a_list_or_a_frame():
    points = [{"c1": c1, "inertia": w} for c1 in (1, 2) for w in ("random", 0.5)]
    grids = [{"c1": np.array([1, 2]), "inertia": ["random", 0.5]}, points, pd.DataFrame(points)]
    grids.append(np.array(points))
    first, *others = (jaxpso.sweep(SPHERE, "riw-pso", grid=g, runs=2, iterations=30) for g in grids)
    assert list(first) == [
        *["problem", "dims", "method", "c1", "inertia"],
        *["run", "fun", "nfev", "hit_iteration", "status", "success_threshold", "settings"],
    ]
    assert first["fun"].nunique() == 8
    for table in others:
        pd.testing.assert_frame_equal(table, first)


def test_each_objective_sees_only_its_own_points_in_one_program(programs):
    seen = []

    def watched(x):
        jax.debug.callback(lambda x: seen.append(x.item()), x)
        return x[0]

    problems = [jaxpso.Problem(watched, [(10, 11)]), jaxpso.Problem(sphere, [(0, 1)])]
    jaxpso.sweep(problems, "lus", runs=2, iterations=4)
    assert len(seen) == 10
    assert min(seen) >= 10
    assert len(programs) == 1


def test_failing_cells_do_not_stop_the_others():
    problems = [
        SPHERE,
        jaxpso.Problem(lambda x: jnp.nan * x[0], BOX, name="nan"),
        jaxpso.Problem(sphere, BOX, name="walled", constraints=LinearConstraint([1, 0, 0], 7, 8)),
    ]
    table = jaxpso.sweep(problems, "lus", runs=1, iterations=500, target=1e-6)
    assert table["status"].tolist() == ["target", "nonfinite", "infeasible"]
    assert table["violation"].tolist() == pytest.approx([0, 0, 2], abs=1e-3)
    assert jaxpso.summarize(table)["mean"].tolist()[1:] == [np.inf, np.inf]


def test_methods_are_named_by_how_they_differ():
    methods = ["riw-pso", jaxpso.PSO(inertia="linear"), jaxpso.PSO(c1=2)]
    table = jaxpso.sweep(SPHERE, methods, runs=1, iterations=1)
    assert table["method"].tolist() == ["riw-pso", "ldiw-pso", "riw-pso(c1=2.0)"]


def test_ctrl_c_keeps_the_finished_cells(tmp_path):
    # The first problem reaches its target at once, and the second never does.
    problems = [jaxpso.Problem(sphere, [(0, 1)]), jaxpso.Problem(sphere, [(2, 3)] * 2)]
    options = {"runs": 2, "iterations": 10**9, "progress": False}
    jaxpso.sweep(problems, "lus", target=100, out=tmp_path / "warm", **options)
    threading.Timer(2, _thread.interrupt_main).start()
    with pytest.warns(UserWarning, match="Interrupted with 2 of 4 rows"):
        table = jaxpso.sweep(problems, "lus", target=1, out=tmp_path / "cut", **options)
    with pytest.warns(UserWarning, match="2 of its 4 rows"):
        pd.testing.assert_frame_equal(jaxpso.load(tmp_path / "cut"), table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"maxr": [1]}}, "Did you mean 'max_r'"),
        ({"grid": {"max_t": [2.5]}}, "max_t must be a whole number"),
        ({"grid": {"max_t": []}}, "number of values for max_t"),
        ({"methods": "auto", "grid": {"max_r": [1]}}, '"auto" has no settings'),
        ({"grid": 3}, "grid must be"),
        ({"grid": dict.fromkeys(["c1", "c2", "max_r", "min_r"], range(1, 999))}, "would need"),
        ({"problems": [SPHERE, SPHERE]}, "own name"),
        ({"problems": [sphere]}, "Problem"),
        ({"problems": jaxpso.Problem(bowl, BOX, jaxpso.each(np.eye(3)))}, "single problems"),
        ({"runs": 2 * 10**9, "grid": {"c1": range(99)}}, "rows would need"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        jaxpso.sweep(**{"problems": SPHERE, "methods": "r-pso-clus"} | options)


def test_work_goes_round_by_round_over_cells_that_share_no_program(monkeypatch, computed):
    monkeypatch.setitem(POLICIES, "cpu", Policy(fewest_coordinates=1, own_memory=False))
    table = jaxpso.sweep(SPHERE, ["lus", "riw-pso"], grid={"c1": [1, 2]}, runs=4, iterations=2)
    assert table["run"][computed].tolist() == sorted(table["run"])
