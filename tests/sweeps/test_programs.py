"""What a sweep compiles, and when."""

import dataclasses
import threading

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import BOX, Spy, finish, sphere, start_python
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import jaxpso
from jaxpso.methods.protocol import TILE
from jaxpso.runtime import stepper
from jaxpso.runtime.hardware import POLICIES, Policy
from jaxpso.sweeps import execute
from jaxpso.sweeps.plan import buckets

SPHERE = jaxpso.Problem(sphere, BOX)
SMALL_BLOCKS = Policy(fewest_coordinates=1, fewest_tiled=1, own_memory=False)


@pytest.mark.parametrize("updating", ["deferred", "immediate"])
@pytest.mark.slow
def test_one_program_serves_every_max_t_and_each_cell_equals_minimize(updating, programs):
    def noisy(x, key):
        return sphere(x) + jax.random.uniform(key)

    wall = LinearConstraint([1, 1, 0], 1, np.inf)
    problem = jaxpso.Problem(noisy, BOX, stochastic=True, constraints=wall)
    method = jaxpso.preset("r-pso-clus", updating=updating)
    options = {"runs": 2, "max_evaluations": 3000, "dtype": "float64", "history": True}
    grid = {"max_t": [0, 1, 5, TILE, TILE + 1, 70, 16 * TILE]}
    table = jaxpso.sweep(problem, method, grid=grid, positions=True, **options)
    assert len(programs) == 1
    for max_t in (0, TILE + 1, 16 * TILE) if updating == "deferred" else (TILE + 1,):
        alone = jaxpso.preset("r-pso-clus", updating=updating, max_t=max_t)
        runs = jaxpso.minimize(problem, method=alone, **options).runs
        rows = table[table["max_t"] == max_t]
        for column in ("fun", "nfev", "x", "history"):
            np.testing.assert_allclose(np.stack(rows[column]), getattr(runs, column), rtol=1e-7)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 299), min_size=2, max_size=2, unique=True))
def test_a_row_does_not_depend_on_the_other_values_of_max_t(others):
    def rows(values):
        grid = {"max_t": [0, 300, *values]}
        return jaxpso.sweep(SPHERE, "r-pso-clus", grid=grid, runs=2, iterations=4)

    table, reference = rows(others), rows([others[0], 310])
    np.testing.assert_array_equal(table["fun"][:6], reference["fun"][:6])
    np.testing.assert_array_equal(table["nfev"], 20 + 4 * (20 + table["max_t"]))


@pytest.mark.slow
def test_a_long_sweep_does_without_tiles_and_gives_the_same_rows(monkeypatch, programs):
    options = {"grid": {"max_t": [5, 300, 20, 250]}, "runs": 2, "iterations": 4}
    tiled = jaxpso.sweep(SPHERE, "r-pso-clus", **options)
    assert len(programs) == 1
    monkeypatch.setitem(POLICIES, "cpu", dataclasses.replace(POLICIES["cpu"], long_sweep=10**4))
    padded = jaxpso.sweep(SPHERE, "r-pso-clus", **options)
    assert len(programs) == 3
    np.testing.assert_allclose(padded["fun"], tiled["fun"], rtol=1e-5)


@given(st.lists(st.integers(0, 2000), min_size=1, max_size=12), st.booleans())
def test_every_cell_has_one_program_with_room_for_it_and_little_padding(values, tiles):
    found = list(buckets([jaxpso.preset("r-pso-clus", max_t=v) for v in values], tiles=tiles))
    assert sorted(np.concatenate([cells for cells, _ in found])) == list(range(len(values)))
    assert len(found) == 1 or not tiles
    for cells, methods in found:
        assert len({jax.tree.structure(method) for method in methods}) == 1
        for cell, method in zip(cells, methods, strict=True):
            room, wanted = method.local_search._room, values[cell]
            assert method.local_search.max_t == wanted <= room
            assert tiles or (
                not method.local_search._tiled and room <= max(TILE, 1.5 * wanted + 10)
            )


def test_other_values_of_max_t_compile_nothing(compilations):
    jaxpso.sweep(SPHERE, "r-pso-clus", grid={"max_t": [5, 50, 60, 100]}, runs=2, iterations=4)
    compilations.clear()
    jaxpso.sweep(SPHERE, "r-pso-clus", grid={"max_t": [1, 7, 90, 222]}, runs=2, iterations=4)
    assert not compilations


@pytest.mark.parametrize("budget", [{"iterations": 3}, {"max_evaluations": 700}])
def test_a_small_max_t_does_not_pay_for_a_large_one(budget, monkeypatch):
    """With a budget of evaluations, the two share a block, but the large one ends early."""
    if "iterations" in budget:
        monkeypatch.setitem(POLICIES, "cpu", SMALL_BLOCKS)
    else:
        monkeypatch.setattr("jaxpso.runtime.hardware.cores", lambda: 1)
    seen = []

    def counted(x):
        jax.debug.callback(lambda _: seen.append(1), x)
        return sphere(x)

    grid = {"max_t": [TILE, 200]}
    table = jaxpso.sweep(jaxpso.Problem(counted, BOX), "r-pso-clus", grid=grid, runs=2, **budget)
    jax.effects_barrier()
    # In one block, 3 iterations have 10 tiles, and the other 14 have one.
    shared = 4 * (20 + 3 * 220 + 14 * 40)
    assert len(seen) == (table["nfev"].sum() if "iterations" in budget else shared)


def test_work_goes_round_by_round_over_the_values_of_max_t(monkeypatch, computed):
    monkeypatch.setitem(POLICIES, "cpu", SMALL_BLOCKS)
    grid = {"max_r": [1, 2], "max_t": [5, 60, 200]}
    table = jaxpso.sweep(SPHERE, "r-pso-clus", grid=grid, runs=4, iterations=2)
    assert table["run"][computed].tolist() == sorted(table["run"])


def test_an_accelerator_works_while_the_next_program_compiles(monkeypatch, computed, capsys):
    """The second program only gets ready once all the runs of the first have begun."""
    monkeypatch.setitem(POLICIES, "cpu", dataclasses.replace(SMALL_BLOCKS, own_memory=True))
    monkeypatch.setattr("jaxpso.runtime.driver._QUIET_SECONDS", 0)
    fit, begun_before = execute.fit_program, []

    def held_back(hardware, shared, *args, **options):
        for _ in range(600 * (shared.problems[0].dims == 2)):
            if len(computed) == 4:
                begun_before.append(len(computed))
                threading.Event().wait(1)
                break
            threading.Event().wait(0.1)
        return fit(hardware, shared, *args, **options)

    monkeypatch.setattr(execute, "fit_program", held_back)
    problems = [SPHERE, jaxpso.Problem(sphere, BOX[:2], name="late")]
    table = jaxpso.sweep(problems, "lus", runs=4, iterations=2)
    assert begun_before == [4]
    assert len(table) == 8
    assert table.attrs["compile_seconds"] > 0.5
    assert "compiling late in 2-D" in capsys.readouterr().err


def test_an_error_of_the_compiler_reaches_the_caller(monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("no compiler")

    monkeypatch.setattr(execute, "fit_program", broken)
    with pytest.raises(RuntimeError, match="no compiler"):
        jaxpso.sweep(SPHERE, ["lus", "riw-pso"], runs=2, iterations=2)


CACHED = """
    import sys, jax, jax.numpy as jnp, jaxpso
    from jaxpso.runtime.driver import Driver
    from jaxpso.sweeps.block import Block
    cache, out, interrupts = sys.argv[1:]
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    misses, finished, advance, finish = [], [], Driver.advance, Block._finish
    jax.monitoring.register_event_listener(lambda event, **_: misses.append("misses" in event))

    # How many slices a block takes depends on the clock, so this counts blocks.
    def interrupted(*args):
        if finished and interrupts == "True":
            raise KeyboardInterrupt
        advance(*args)

    Driver.advance, Block._finish = interrupted, lambda *args: finished.append(finish(*args))
    own = jaxpso.Problem(lambda x: jnp.cos(x).sum(), [(-5, 5)] * 10, name="own")
    problems = [own, *jaxpso.suite("bbob", functions=[1, 8]), jaxpso.benchmark("booth")]
    grid = {"max_r": [1, 2], "max_t": [5, 50, 200]}
    table = jaxpso.sweep(problems, "r-pso-clus", grid=grid, runs=24, iterations=100, out=out)
    print(sum(misses), len(table))
"""


@pytest.mark.slow
def test_with_the_persistent_cache_a_later_process_compiles_nothing(tmp_path):
    def process(folder, interrupts=False):
        started = start_python(CACHED, tmp_path / "cache", tmp_path / folder, interrupts)
        return list(map(int, finish(started).split()))

    (misses, rows), again = process("first"), process("second")
    assert misses >= 4
    assert again == [0, rows]
    assert 0 < process("resumed", interrupts=True)[1] < rows
    assert process("resumed") == [0, rows]
    first, resumed = (jaxpso.load(tmp_path / name) for name in ("first", "resumed"))
    pd.testing.assert_frame_equal(first, resumed)


@pytest.mark.parametrize(
    "updating", ["deferred", pytest.param("immediate", marks=pytest.mark.slow)]
)
def test_on_the_host_the_values_of_max_t_share_their_programs(updating):
    def sweep(values):
        before, spy.batches = stepper.compiled.cache_info().misses, []
        table = jaxpso.sweep(problem, method, grid={"max_t": values}, runs=2, iterations=3)
        assert len(spy.points) == table["nfev"].sum()
        return table, stepper.compiled.cache_info().misses - before

    spy, method = Spy(), jaxpso.preset("r-pso-clus", updating=updating)
    problem = jaxpso.Problem(jaxpso.on_host(spy, vectorized=True), BOX)
    (alone, one), (table, many) = sweep([23]), sweep([2, 9, 23, 30])
    assert many <= one + 1
    np.testing.assert_allclose(table.query("max_t == 23")["fun"], alone["fun"], rtol=1e-5)


@pytest.mark.parametrize(
    "request_",
    [
        lambda: jaxpso.sweep(SPHERE, "r-pso-clus", grid={"max_t": range(10**12)}),
        lambda: jaxpso.sweep(SPHERE, "r-pso-clus", grid={"max_t": range(10**4)}, runs=10**8),
        lambda: jaxpso.tune(SPHERE, "riw-pso", {"c1": (0, 2)}, total_runs=10**12),
        lambda: jaxpso.pareto(lambda x: x[:2], BOX, size=10**7),
    ],
    ids=["a range", "rows", "tune", "pareto"],
)
def test_a_request_that_cannot_fit_is_refused_before_anything_is_built(request_, compilations):
    with pytest.raises(MemoryError, match="would need about"):
        request_()
    assert not compilations
