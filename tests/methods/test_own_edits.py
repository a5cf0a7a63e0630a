"""A user's method is code that changes. What runs, and what is stored, is the code as it is now."""

import json
import textwrap

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import BOX, run_python, sphere

import jaxpso
from jaxpso.storage import code

PROBLEM = jaxpso.Problem(sphere, BOX)
CELL = textwrap.dedent("""
    import jax, jax.numpy as jnp, numpy as np, jaxpso

    AIM, WEIGHTS = 0.5, np.ones(1)

    def helper(x):
        return x + 0.0

    @jax.jit
    def compiled(x):
        return x * AIM

    class Mine(jaxpso.Algorithm):
        particles: int = 2

        def init(self, context, points):
            return 1.0

        def ask(self, context, state):
            return helper(compiled(jnp.ones((1, context.dims)))) * WEIGHTS[0] * state, state

        def tell(self, context, state, points):
            return jnp.where(context.iteration < 9, state, 1.0)
""")
# Each of these makes the method ask for the origin.
EDITS = {
    "the class": CELL.replace("* state, state", "* state * 0, state"),
    "a helper": "def helper(x): return x - 0.5",
    "a number behind jit": "AIM = 0.0",
    "an array": "WEIGHTS[0] = 0",
}
LATE = CELL.replace("state, 1.0)", "state, 0.0)")


def notebook(*cells):
    names = {"__name__": "notebook"}
    for cell in cells:
        exec(cell, names)
    return names


def sweep(names, out, **options):
    return jaxpso.sweep(
        PROBLEM, names["Mine"](), out=out, **{"runs": 2, "iterations": 12} | options
    )


def solve(names, fun=sphere, **options):
    return jaxpso.minimize(fun, BOX, method=names["Mine"](), **{"iterations": 12} | options)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
@pytest.mark.parametrize(
    "fun",
    [sphere, pytest.param(jaxpso.on_host(lambda x: x @ x), marks=pytest.mark.slow)],
    ids=["traced", "host"],
)
def test_the_next_call_runs_the_edited_code(edit, fun):
    names = notebook(CELL)
    assert solve(names, fun).fun == 0.75
    exec(edit, names)
    assert solve(names, fun).fun == 0


def test_an_unchanged_method_compiles_nothing(compilations):
    names = notebook(CELL)
    solve(names)
    compilations.clear()
    assert solve(names, seed=1).fun == 0.75
    assert not compilations


@pytest.mark.parametrize(
    "edit",
    [
        pytest.param(LATE, id="late in the run"),
        *(pytest.param(edit, id=name, marks=pytest.mark.slow) for name, edit in EDITS.items()),
    ],
)
def test_stored_work_of_other_code_is_refused_by_name(edit, tmp_path):
    names, path = notebook(CELL), tmp_path / "run.npz"
    sweep(names, tmp_path / "sweep")
    solve(names, checkpoint=path)
    before = files(tmp_path / "sweep"), path.read_bytes()
    exec(edit, names)
    with pytest.raises(ValueError, match="the code of Mine has changed"):
        sweep(names, tmp_path / "sweep", runs=3)
    with pytest.raises(ValueError, match="the code of Mine has changed"):
        solve(names, checkpoint=path, iterations=20)
    assert (files(tmp_path / "sweep"), path.read_bytes()) == before
    assert not sweep(names, tmp_path / "new")["fun"].any()
    with pytest.raises(ValueError, match="the code of Mine has changed"):
        jaxpso.load([tmp_path / "sweep", tmp_path / "new"])


def test_comments_and_new_names_are_no_change(tmp_path, computed):
    sweep(notebook(CELL), tmp_path)
    table = sweep(notebook("# Tidied.\n" + CELL.replace("helper", "aide")), tmp_path, runs=3)
    assert table["fun"].tolist() == [0.75] * len(computed) == [0.75] * 3


def test_under_another_jax_the_tiny_problem_decides(tmp_path, monkeypatch):
    stored = sweep(notebook(CELL), tmp_path)
    monkeypatch.setattr(code, "_versions", lambda: "another")
    with pytest.raises(ValueError, match="the code of Mine has changed"):
        sweep(notebook(CELL, "AIM = 0.501"), tmp_path)
    pd.testing.assert_frame_equal(sweep(notebook(CELL), tmp_path), stored)


@pytest.mark.slow
def test_a_new_process_goes_on_with_unchanged_code(tmp_path):
    names = notebook(CELL)
    sweep(names, tmp_path / "sweep")
    solve(names, checkpoint=tmp_path / "run.npz")
    more = textwrap.dedent("""
        def sphere(x):
            return jnp.sum(x**2)

        problem, seen = jaxpso.Problem(sphere, [(-5, 5)] * 3), []
        table = jaxpso.sweep(problem, Mine(), runs=3, iterations=12, out="sweep")
        jaxpso.minimize(problem, method=Mine(), iterations=14, checkpoint="run.npz",
                        callback=lambda now: seen.append(int(now.nit)))
        print([len(table), seen])
    """)
    assert json.loads(run_python(CELL + more, cwd=tmp_path)) == [3, [13, 14]]


def test_a_method_that_reads_its_progress_cannot_be_extended(tmp_path):
    names = notebook(CELL.replace("context.iteration < 9", "context.progress < 1"))
    solve(names, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match=r"reads context\.progress"):
        solve(names, checkpoint=tmp_path / "run.npz", iterations=20)


def test_the_pure_core_runs_the_edited_code():
    names = notebook(CELL)
    method, key = names["Mine"](), jax.random.key(0)
    assert jaxpso.run(key, PROBLEM, method, 2).fun == 0.75
    exec(EDITS["a helper"], names)
    np.testing.assert_array_equal(jaxpso.run(key, PROBLEM, method, 2).x, 0)
