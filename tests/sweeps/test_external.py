import functools
import pickle

import numpy as np
import pytest
from helpers import BOX, Spy, sphere
from scipy.optimize import LinearConstraint, differential_evolution

import jaxpso

PROBLEM = jaxpso.Problem(sphere, BOX, optimum=0, threshold=0.5)


def sampling(fun, bounds, max_evaluations, seed, batch=7):
    random = np.random.default_rng(seed)
    while True:
        try:
            fun(random.uniform(*(2 * bounds.T), (batch, len(bounds))))
        except Exception:
            pytest.fail("The end of the budget must not be an Exception.")


def test_every_evaluation_is_counted_in_the_box_and_the_best_is_kept():
    spy = Spy()
    problem = jaxpso.Problem(jaxpso.on_host(spy, vectorized=True), BOX)
    options = {"runs": 1, "max_evaluations": 100, "history": True, "positions": True}
    (row,) = jaxpso.sweep(problem, jaxpso.external(sampling), **options).itertuples()
    values = (spy.points**2).sum(axis=1)
    assert (row.method, row.status, row.nfev, len(values)) == ("sampling", "budget", 100, 100)
    assert abs(spy.points).max() == 5
    assert row.fun == values.min()
    np.testing.assert_allclose(row.x, spy.points[values.argmin()], rtol=1e-6)
    assert row.history.tolist() == np.minimum.accumulate(values)[row.history_nfev - 1].tolist()
    assert set(row.history) == set(np.minimum.accumulate(values))


def test_scipy_stands_in_a_folder_beside_other_methods_and_stops_at_the_threshold(tmp_path):
    seeds = []

    def scipy_de(fun, bounds, max_evaluations, seed):
        seeds.append(seed)
        differential_evolution(fun, bounds, seed=seed)

    hill = jaxpso.Problem(lambda x: -sphere(x), BOX, name="hill", maximize=True, threshold=-0.5)
    options = {"max_evaluations": 900, "target": "threshold", "history": True, "out": tmp_path}
    jaxpso.sweep(PROBLEM, "riw-pso", runs=2, **options)
    for _ in range(2):
        table = jaxpso.sweep([PROBLEM, hill], jaxpso.external(scipy_de), runs=2, **options)
    assert (len(seeds), len(set(seeds))) == (4, 2)
    assert table["fun"][:2].tolist() == (-table["fun"][2:]).tolist()
    assert (table["status"] == "target").all()
    assert (table["nfev"] < 900).all()
    assert all(abs(row.history[row.hit_iteration]) <= 0.5 for row in table.itertuples())
    whole = jaxpso.load(tmp_path)
    times = jaxpso.ert(whole[whole["problem"] == "sphere"], 0.5).set_index("method")["ert"]
    assert times["scipy_de"] == table["nfev"][:2].mean()
    assert times["riw-pso"] == whole["nfev"][whole["method"] == "riw-pso"].mean()


def test_a_solver_that_raises_fails_that_run_alone():
    def moody(fun, bounds, max_evaluations, seed):
        fun(np.zeros(3))
        if next(moods):
            raise RuntimeError("singular matrix")

    moods, method = iter([False, True, False]), jaxpso.external(moody)
    with pytest.warns(UserWarning, match="1 of its runs.*run 1 on sphere.*singular matrix"):
        table = jaxpso.sweep(PROBLEM, method, runs=3, max_evaluations=9)
    assert table["status"].tolist() == ["converged", "error", "converged"]
    assert table["nfev"].tolist() == [1, 1, 1]
    assert jaxpso.summarize(table)["success_rate"][0] == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [(lambda fun: fun(np.zeros((3, 5))), r"not shape \(3, 5\)"), (pickle.dumps, "Use threads")],
)
def test_a_misuse_of_fun_is_explained(call, message):
    method = jaxpso.external(lambda fun, *_: call(fun))
    with pytest.warns(UserWarning, match=message):
        table = jaxpso.sweep(PROBLEM, method, runs=1, max_evaluations=9, history=True)
    assert (table["status"][0], table["nfev"][0], table["fun"][0]) == ("error", 0, np.inf)


def test_an_exception_of_the_objective_reaches_the_caller():
    problem = jaxpso.Problem(jaxpso.on_host(lambda x: 1 / 0), BOX)
    with pytest.raises(ZeroDivisionError):
        jaxpso.sweep(problem, jaxpso.external(sampling), runs=1, max_evaluations=9)


def test_the_folder_of_an_edited_solver_is_refused(tmp_path):
    def sweep(solver):
        method = {"it": jaxpso.external(solver)}
        return jaxpso.sweep(PROBLEM, method, runs=1, max_evaluations=9, out=tmp_path)

    sweep(functools.partial(sampling, batch=2))
    sweep(functools.partial(sampling, batch=2))
    with pytest.raises(ValueError, match="code of sampling has changed"):
        sweep(functools.partial(sampling, batch=3))


def test_what_it_cannot_do_is_refused():
    method = jaxpso.external(sampling)
    limited = jaxpso.Problem(sphere, BOX, constraints=LinearConstraint(np.ones(3), 1, 2))
    for problem, options, message in [
        (PROBLEM, {}, "needs max_evaluations"),
        (PROBLEM, {"max_evaluations": 9, "stall": 3}, "Leave stall out"),
        (PROBLEM, {"max_evaluations": 9, "record": "diversity"}, "no state to record"),
        (limited, {"max_evaluations": 9}, "no constraints"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxpso.sweep(problem, method, **options)
    with pytest.raises(TypeError, match="only in a sweep"):
        jaxpso.minimize(PROBLEM, method=method)
    with pytest.raises(TypeError, match=r"must take \(fun, bounds"):
        jaxpso.external(lambda fun, bounds: None)
