"""What every method gets from the library, whether it is ours or the user's.

Each way of driving a method is compared with a plain `minimize` of the same seed. The runs are
short, so that rounding does not part them.
"""

import functools
import json
import pickle

import jax
import numpy as np
import own
import pytest
from helpers import TESTS, Spy, run_python
from scipy.optimize import NonlinearConstraint

import jaxpso
from jaxpso.methods.presets import PRESETS

METHODS = PRESETS | {
    "wide": jaxpso.Auto(width=96),
    "own algorithm": own.Comma(),
    "own swarm": own.SWARM,
}
BOX, CENTRE = [(-5, 5), (-2, 4), (0, 6)], np.array([1.3, 3.9, -1.0])
LOWER, UPPER = np.transpose(BOX)
OPTIONS = {"iterations": 4, "seed": 3, "dtype": "float64"}
close = functools.partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-6)


def bowl(x, centre=CENTRE):
    return ((x - centre) ** 2 + 0.1 * (x - centre) ** 4).sum(axis=-1)


PROBLEM = jaxpso.Problem(bowl, BOX)


@pytest.fixture(
    scope="module",
    params=[pytest.param(n, marks=[pytest.mark.slow] * (n != "own algorithm")) for n in METHODS],
)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def method(name):
    return METHODS[name]


@pytest.fixture(scope="module")
def plain(method):
    return jaxpso.minimize(PROBLEM, method=method, runs=2, history=True, **OPTIONS).runs


def test_minimize_improves_and_reports_the_value_of_its_point(plain):
    close(plain.fun, bowl(plain.x))
    assert (np.diff(plain.history) <= 0).all()
    assert (plain.history[:, -1] == plain.fun).all()
    assert (plain.fun < plain.history[:, 0]).any()
    assert plain.fun[0] != plain.fun[1]


def test_the_host_sees_nfev_points_of_the_box_and_the_best_is_kept(name, method, plain):
    spy = Spy(bowl)
    result = jaxpso.minimize(jaxpso.on_host(spy, vectorized=True), BOX, method=method, **OPTIONS)
    assert len(spy.points) == result.nfev
    assert ((spy.points >= LOWER) & (spy.points <= UPPER)).all()
    assert result.fun == bowl(spy.points).min()
    if name != "memetic":  # On the host it spends evaluations on differences.
        close(result.x, plain.x[0])
        assert result.nfev == plain.nfev[0]


def test_ask_and_tell_go_on_after_pickling(method):
    hosted = jaxpso.minimize(jaxpso.on_host(bowl, vectorized=True), BOX, method=method, **OPTIONS)
    optimizer = jaxpso.Optimizer(BOX, method=method, **OPTIONS)
    while optimizer.nfev < hosted.nfev:
        optimizer.tell(bowl(optimizer.ask()))
        optimizer = pickle.loads(pickle.dumps(optimizer))
    close(optimizer.result.x, hosted.x)


def test_the_pure_core_makes_the_same_runs(method, plain, x64):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(3), np.arange(2))
    state = jax.jit(jax.vmap(lambda key: jaxpso.run(key, PROBLEM, method, 4)))(keys)
    close(state.x, plain.x)
    assert state.positions.shape[::2] == (2, 3)


def test_a_sweep_makes_the_same_runs_and_stores_them(method, plain, tmp_path, computed):
    for _ in range(2):
        table = jaxpso.sweep(PROBLEM, {"it": method}, runs=2, out=tmp_path, **OPTIONS)
    assert len(computed) == 2
    close(table["fun"], plain.fun)
    assert jaxpso.load(tmp_path)["nfev"].tolist() == plain.nfev.tolist()


def test_a_checkpoint_goes_on_where_it_stopped(method, plain, tmp_path):
    options = OPTIONS | {"runs": 2, "history": True, "checkpoint": tmp_path / "run.npz"}
    jaxpso.minimize(PROBLEM, method=method, callback=lambda now: now.nit == 2, **options)
    seen = []
    result = jaxpso.minimize(PROBLEM, method=method, callback=seen.append, **options)
    assert [now.nit for now in seen] == [3, 4]
    np.testing.assert_array_equal(result.runs.history, plain.history)


def test_each_problem_of_a_batch_is_solved_as_if_alone(method, plain):
    centres = jaxpso.each(np.stack([-CENTRE, CENTRE]))
    result = jaxpso.minimize(bowl, BOX, args=(centres,), method=method, runs=2, **OPTIONS)
    close(result.runs.x[1], plain.x)
    close(result.runs.fun[0], bowl(result.runs.x[0], -CENTRE))


def test_constraints_integers_and_maximizing(method):
    result = jaxpso.minimize(
        lambda x: -bowl(x),
        BOX,
        method=method,
        maximize=True,
        constraints=NonlinearConstraint(lambda x: x[1], -np.inf, 2.5),
        integrality=[True, False, False],
        runs=4,
        **OPTIONS | {"iterations": 30},
    )
    assert result.success
    assert result.x[1] <= 2.5
    assert (result.runs.x[:, 0] % 1 == 0).all()
    close(result.runs.fun, -bowl(result.runs.x))


TUNED = {
    "auto": {"width": range(8, 17, 8)},
    "wide": {"width": [8, 16]},
    "lus": {"gamma": (1.0, 5.0)},
}
TUNED |= {"memetic": {"particles": [4, 8]}, "own algorithm": {"decay": (0.1, 1.0)}}
TUNED |= {"clpso": {"c": (1.0, 2.0)}, "cso": {"phi": (0.0, 0.2)}, "de": {"f": (0.3, 0.9)}}
TUNED |= {"l-shade": {"p": (0.1, 0.4)}, "random": {"particles": range(8, 17, 8)}}
TUNED |= {"spso-2011": {"w": (0.5, 0.8)}, "jso": {"p": (0.1, 0.4)}, "cma-es": {"sigma": (0.1, 0.5)}}


@pytest.mark.slow
def test_tune_returns_the_method_with_its_best_settings(name, method):
    space = TUNED.get(name, {"c1": (0.5, 2.0)})
    study = jaxpso.tune(PROBLEM, method, space, total_runs=120, max_evaluations=400, progress=False)
    assert type(study.method) is type(method)
    assert {field: getattr(study.method, field) for field in space} == study.best
    assert study.table[next(iter(space))].nunique() > 1


@pytest.mark.slow
def test_several_devices_make_the_same_runs(name, plain):
    code = """
        import json, sys
        sys.path[:0] = [sys.argv[1], sys.argv[1] + "/methods"]
        from test_contract import METHODS, OPTIONS, PROBLEM, jaxpso
        result = jaxpso.minimize(PROBLEM, method=METHODS[sys.argv[2]], runs=2, **OPTIONS)
        print(json.dumps([result.device, result.runs.x.tolist()]))
    """
    device, x = json.loads(run_python(code, TESTS, name, devices=4))
    assert device == "4 x cpu"
    close(x, plain.x)
