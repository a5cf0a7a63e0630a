"""`record=`, against what NumPy makes of the positions and of the objective's calls."""

import jax.numpy as jnp
import numpy as np
import own
import pandas as pd
import pytest
from helpers import BOX, Spy, sphere

import jaxpso

PROBLEM = jaxpso.Problem(sphere, BOX)
METHOD = jaxpso.PSO(5, local_search=[own.Cauchy(3), jaxpso.CLUS(max_t=4)])
RECORD = ["diversity", "speed", "successes", {"leader": lambda swarm: swarm.leader.x}]
OPTIONS = {"iterations": 8, "dtype": "float64", "record": RECORD}


@pytest.fixture(scope="module")
def result():
    return jaxpso.minimize(PROBLEM, method=METHOD, runs=2, history="positions", **OPTIONS)


def assert_same(found, expected):
    assert set(expected) == {"diversity", "speed", "successes", "leader"} <= set(found)
    for name, values in expected.items():
        np.testing.assert_allclose(np.stack(found[name]), values, rtol=1e-9, err_msg=name)


def test_diversity_and_speed_are_those_of_the_positions(result):
    x, records = result.runs.positions, result.runs.records
    spread = np.linalg.norm(x - x.mean(axis=2, keepdims=True), axis=3).mean(axis=2)
    np.testing.assert_allclose(records["diversity"], spread)
    inside = (abs(x[:, 1:]) < 5).all(axis=(2, 3))
    steps = np.linalg.norm(np.diff(x, axis=1), axis=3).mean(axis=2)
    assert inside.sum() > 8
    np.testing.assert_allclose(records["speed"][:, 1:][inside], steps[inside])
    np.testing.assert_allclose((records["leader"] ** 2).sum(axis=2), result.runs.history)


def test_a_success_is_an_iteration_in_which_that_search_found_a_new_best(result):
    spy = Spy()
    hosted = jaxpso.minimize(jaxpso.on_host(spy, vectorized=True), BOX, method=METHOD, **OPTIONS)
    best = np.minimum.accumulate([(batch**2).sum(axis=1).min() for batch in spy.batches])
    expected = (np.diff(best) < 0).reshape(8, 3)[:, 1:]
    assert 0 < expected.sum() < expected.size
    assert hosted.runs.records["successes"][0].tolist() == [[0, 0], *expected.tolist()]
    assert_same(hosted.runs.records, {name: a[:1] for name, a in result.runs.records.items()})


def test_a_checkpoint_keeps_the_records(result, tmp_path):
    options = OPTIONS | {"runs": 2, "history": "positions", "checkpoint": tmp_path / "run.npz"}
    jaxpso.minimize(PROBLEM, method=METHOD, **options | {"iterations": 3})
    assert_same(
        jaxpso.minimize(PROBLEM, method=METHOD, **options).runs.records, result.runs.records
    )
    edited = [*RECORD[:3], {"leader": lambda swarm: -swarm.leader.x}]
    with pytest.raises(ValueError, match="the record 'leader' has changed"):
        jaxpso.minimize(PROBLEM, method=METHOD, **options | {"record": edited})
    with pytest.raises(ValueError, match=r"other work.*record"):
        jaxpso.minimize(PROBLEM, method=METHOD, **options | {"record": RECORD[1:]})


def test_a_sweep_stores_the_records_and_they_can_be_drawn(result, tmp_path):
    table = jaxpso.sweep(PROBLEM, METHOD, runs=2, out=tmp_path, **OPTIONS)
    assert_same(table, result.runs.records)
    pd.testing.assert_frame_equal(jaxpso.load(tmp_path), table)
    for source in (table, result):
        (line,) = jaxpso.plot.convergence(source, y="speed").lines
        np.testing.assert_allclose(line.get_ydata(), np.median(result.runs.records["speed"], 0))
        lines = jaxpso.plot.convergence(source, y="successes", statistic="mean").lines
        shares = result.runs.records["successes"].mean(axis=0).T
        np.testing.assert_allclose([line.get_ydata() for line in lines], shares)
        with pytest.raises(ValueError, match=r"no record 'sped'.*'speed'"):
            jaxpso.plot.convergence(source, y="sped")


def test_a_run_that_has_ended_keeps_its_last_record():
    options = {"runs": 3, "target": 0.05, "record": {"best": lambda state: state.fun.min()}}
    runs = jaxpso.minimize(PROBLEM, method=own.DE(10), **options).runs
    assert runs.nit.min() < runs.nit.max() == runs.records["best"].shape[1] - 1
    np.testing.assert_array_equal(runs.records["best"][:, -1], runs.fun)


def test_what_is_not_asked_for_is_not_in_the_program(programs):
    jaxpso.sweep(PROBLEM, METHOD, runs=1, iterations=1)
    assert programs[0]._advance.out_info[1] == {}
    assert jaxpso.minimize(PROBLEM, method=METHOD, iterations=1).runs.records == {}


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("diversty", "'diversity'"),
        ("speed", "has a `velocity`"),
        (jnp.std, "dict of functions"),
        ({"history": jnp.std}, "cannot be called 'history'"),
        ({"all": lambda state: state}, "record 'all' returned.*one real number"),
        ({"low": lambda state: float(state.fun[0])}, "record 'low' needs the Python value"),
    ],
)
def test_a_bad_record_is_named(record, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxpso.minimize(PROBLEM, method=own.DE(), record=record)
