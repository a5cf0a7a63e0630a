"""Most calls here share a few shapes, so that they share compiled programs too."""

import itertools
import json
import pickle

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from helpers import PEAK_KB, Spy, on_linux, run_python
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxpso

BOX = [(-5, 5)] * 3
CENTRES = np.array([[1.0, 2, -1], [-1, 0.5, 0]])
GAP = np.linalg.norm(CENTRES[0] - CENTRES[1])
# This budget has batches of the usual size.
BUDGET = 5000


def distances(x, centres=CENTRES):
    """For one point or a batch. The front of two centres is the line between them."""
    return ((x[..., None, :] - centres) ** 2).sum(axis=-1) ** 0.5


def on_host(fun=distances, bounds=BOX, **options):
    options = {"max_evaluations": BUDGET} | options
    return jaxpso.pareto(jaxpso.on_host(fun, vectorized=True), bounds, **options)


def dominated(points, by):
    return np.array([any((q <= p).all() and (q < p).any() for q in by) for p in points], bool)


def test_it_finds_a_known_front_evenly_and_to_its_ends():
    front = jaxpso.pareto(distances, BOX, args=(CENTRES,), max_evaluations=BUDGET, runs=2)
    assert (front.success, front.status, front.nfev) == (True, "budget", BUDGET)
    for found in (front, *front.runs):
        assert found.x.shape == (100, 3)
        np.testing.assert_allclose(found.fun, distances(found.x), atol=1e-5)
        np.testing.assert_allclose(found.fun.sum(axis=1), GAP, rtol=0.01)
        steps = np.diff(found.fun[:, 0])
        assert 0 < steps.min() < steps.max() < 2.5 * GAP / 99
        np.testing.assert_allclose(found.fun[[0, -1], 0], [0, GAP], atol=GAP / 99)
    # A staircase of 100 even steps leaves out 1 / 99 of the triangle.
    assert front.hypervolume([GAP, GAP]) == pytest.approx(GAP**2 / 2 * (1 - 1 / 99), rel=2e-3)
    everything = np.vstack([run.fun for run in front.runs])
    assert not dominated(front.fun, everything).any()
    assert {*map(tuple, front.fun)} <= {*map(tuple, everything)}
    assert not np.array_equal(*(run.x for run in front.runs))


def test_new_data_are_seen_and_compile_nothing(compilations):
    centres = CENTRES.copy()
    jaxpso.pareto(distances, BOX, args=(centres,), max_evaluations=BUDGET, runs=2)
    centres[0] = [3, 3, 3]
    compilations.clear()
    front = jaxpso.pareto(distances, BOX, args=(centres,), max_evaluations=BUDGET, runs=2, seed=3)
    assert compilations == []
    np.testing.assert_allclose(front.x[0], 3, atol=0.05)


@given(st.integers(0, 2**31), st.integers(1, 100), st.integers(0, 12), st.sampled_from([0, 1, 9]))
def test_a_front_is_true_undominated_and_within_its_budget(seed, size, iterations, digits):
    random = np.random.default_rng(seed)
    centres, hole = random.uniform(-6, 6, (2, 3)), random.uniform(-4, 6)

    def rough(x):
        values = (distances(x, centres) + np.sin(5 * x[:, :2])).round(digits)
        values[x[:, 0] > hole, seed % 2] = np.nan
        return values

    front = on_host(spy := Spy(rough), size=size, iterations=iterations, seed=seed)
    assert len(spy.points) == front.nfev <= BUDGET
    assert abs(spy.points).max() <= 5
    assert 1 <= len(front.fun) == len(np.unique(front.fun, axis=0)) <= size
    np.testing.assert_array_equal(front.fun, rough(front.x.astype(float)))
    assert np.isfinite(front.fun).all()
    assert not dominated(front.fun, front.fun).any()


@pytest.mark.slow
@pytest.mark.parametrize("budget", [1, 7, 99, 1234])
def test_a_small_budget_is_spent_and_never_exceeded(budget):
    front = on_host(spy := Spy(distances), max_evaluations=budget)
    assert 0.99 * budget <= len(spy.points) == front.nfev <= budget


def test_the_units_of_the_objectives_change_nothing():
    """Powers of two leave the rounding alone, so the runs are the same to the last bit."""
    units = np.array([2.0**-70, 2.0**200])
    plain, scaled = on_host(), on_host(lambda x: distances(x) * units)
    np.testing.assert_array_equal(scaled.x, plain.x)
    shifted = on_host(lambda x: distances(x) * [3e-7, 1e5] + [-1, 7e9])
    volume = shifted.hypervolume([GAP * 3e-7 - 1, GAP * 1e5 + 7e9]) / 3e-2
    assert volume == pytest.approx(plain.hypervolume([GAP, GAP]), rel=2e-3)


def test_objectives_that_do_not_conflict_give_one_point():
    front = on_host(lambda x: distances(x)[:, :1] * [1, 2])
    np.testing.assert_allclose(front.x, CENTRES[:1], atol=1e-2)
    assert on_host(lambda x: np.ones((len(x), 2)), iterations=3).fun.tolist() == [[1, 1]]


def test_a_function_without_values_gives_an_empty_front():
    front = on_host(lambda x: distances(x) * [1, np.nan], iterations=3)
    assert (front.success, front.status) == (False, "nonfinite")
    assert (front.x.shape, front.fun.shape, front.hypervolume([9, 9])) == ((0, 3), (0, 2), 0)
    assert "NaN" in repr(front)
    with pytest.raises(ValueError, match="no points to draw"):
        jaxpso.plot.front(front)


def test_the_search_goes_on_until_it_finds_where_the_function_has_values():
    front = on_host(
        lambda x: np.where((x > 3.5).all(axis=1)[:, None], distances(-x), np.inf), seed=1
    )
    np.testing.assert_allclose(front.x, 3.5, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("maximize", [[False, True], [True, False], True])
def test_maximize_mirrors_those_objectives(maximize):
    signs = np.where(np.broadcast_to(maximize, 2), -1, 1)
    plain, mirrored = on_host(), on_host(lambda x: distances(x) * signs, maximize=maximize)
    np.testing.assert_array_equal(mirrored.fun[:: signs[0]], plain.fun * signs)
    assert mirrored.hypervolume(signs * 4) == pytest.approx(plain.hypervolume([4, 4]))


def outside_circle(square, **options):
    """Four arcs, one in each quadrant, give the same front."""
    outside = NonlinearConstraint(lambda x: x @ x, square, np.inf)
    return on_host(
        lambda x: abs(x[:, :2]), [(-2, 2), (-2, 2), (0, 0)], constraints=outside, **options
    )


@pytest.mark.slow
def test_a_front_lies_close_to_a_curved_constraint():
    """5,000 evaluations are too few: there it reaches 93%, and NSGA-II and SMS-EMOA 94%."""
    angles = np.linspace(0, np.pi / 2, 100)
    on_the_arc = moocore.hypervolume(np.c_[np.cos(angles), np.sin(angles)], ref=[1, 1])
    assert outside_circle(1, max_evaluations=20_000).hypervolume([1, 1]) > 0.99 * on_the_arc


@pytest.mark.slow
def test_constraints_come_first():
    front = outside_circle(1)
    assert (front.success, front.violation) == (True, 0)
    assert np.diff(np.arctan2(*front.fun.T), prepend=0, append=np.pi / 2).max() < 0.15
    assert np.hypot(*front.fun.T).min() >= 1
    front = outside_circle(11)
    assert (front.success, front.status, front.violation) == (False, "infeasible", 3)
    assert (front.fun.tolist(), front.hypervolume([9, 9])) == ([[2, 2]], 0)
    assert "least violation is 3" in front.message
    assert jaxpso.plot.front(front).get_title() == "infeasible"


@pytest.mark.slow
def test_a_linear_equality_holds_along_the_whole_front():
    risks, returns = np.array([1.0, 2, 4]), np.array([1.0, 2, 3])
    front = jaxpso.pareto(
        lambda w: (w @ (risks * w), w @ returns),
        [(0, 1)] * 3,
        maximize=[False, True],
        constraints=LinearConstraint(np.ones(3), 1, 1),
        max_evaluations=BUDGET,
    )
    np.testing.assert_allclose(front.x.sum(axis=1), 1, atol=2e-5)
    np.testing.assert_allclose(front.x[[0, -1]], [[4 / 7, 2 / 7, 1 / 7], [0, 0, 1]], atol=0.02)


@pytest.mark.slow
def test_a_named_space_gives_the_front_that_enumeration_does():
    grades = {"steel": (1, 7), "alloy": (3, 3), "wood": (2, 9), "carbon": (8, 1)}

    def objectives(p):
        price, weight = grades[p["grade"]]
        return price * p["ribs"] + (p["bolts"] - 4) ** 2, weight / p["ribs"]

    space = {"grade": jaxpso.choice(*grades), "ribs": range(1, 12, 2), "bolts": range(9)}
    front = jaxpso.pareto(jaxpso.on_host(objectives), space, max_evaluations=2000)
    points = itertools.product(grades, space["ribs"], space["bolts"])
    table = np.unique([objectives(dict(zip(space, p, strict=True))) for p in points], axis=0)
    np.testing.assert_array_equal(front.fun, table[~dominated(table, table)])
    again = [objectives({n: a[i] for n, a in front.x.items()}) for i in range(len(front.fun))]
    np.testing.assert_array_equal(again, front.fun)
    assert "carbon" in repr(front)


@pytest.mark.slow
def test_pytrees_and_integers_in_a_traced_function():
    def objectives(p):
        return [jnp.sum((p["w"] - 0.3) ** 2) + p["n"], (p["n"] - 4) ** 2]

    box = jaxpso.Box({"n": 0, "w": -np.ones((2, 2))}, {"n": 9, "w": np.ones((2, 2))})
    front = jaxpso.pareto(objectives, box, integrality={"n": True, "w": False}, iterations=200)
    assert front.x["n"].tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(front.x["w"], np.full((5, 2, 2), 0.3), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 5, 8])
def test_more_objectives_spread_over_a_known_sphere(count):
    def sphere(x):
        radius, side = 1 + ((x[count:] - 0.3) ** 2).sum(), x[:count] + 1e-9
        return radius * side / jnp.linalg.norm(side)

    front = jaxpso.pareto(sphere, [(0, 1)] * (count + 4), max_evaluations=20_000)
    assert front.fun.shape == (100, count)
    assert np.linalg.norm(front.fun, axis=1).max() < 1.02
    assert front.fun.max(axis=0).min() > 0.99
    # It beats the best of many random sets of points that lie exactly on the front.
    sets = abs(np.random.default_rng(0).normal(size=(5, 100, count)))
    sets /= np.linalg.norm(sets, axis=2, keepdims=True)
    reference = [1.1] * count
    assert front.hypervolume(reference) > max(moocore.hypervolume(s, reference) for s in sets)


@pytest.mark.slow
def test_x0_is_kept_and_can_be_a_whole_front():
    def needle(x):
        return distances(x) - 9.0 * (x == 4.25).all(axis=1, keepdims=True)

    assert on_host(needle, x0=[4.25] * 3, iterations=2).x.tolist() == [[4.25] * 3]
    first = on_host()
    np.testing.assert_array_equal(on_host(x0=first.x, iterations=0).fun, first.fun)


@pytest.mark.slow
def test_a_start_in_place_of_bounds():
    options = {"x0": np.zeros(3), "max_evaluations": 20_000}
    front = jaxpso.pareto(lambda x: distances(x - 40), **options)
    assert front.success
    np.testing.assert_allclose(front.x[[0, -1]], CENTRES + 40, atol=0.05)
    endless = jaxpso.pareto(lambda x: (x[1], -x[1]), **options)
    assert (endless.success, endless.status) == (False, "unbounded")
    assert "x[1]" in endless.message


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_each_problem_of_a_batch_has_its_own_front(host):
    centres = np.stack([CENTRES, CENTRES[[0, 0]], CENTRES * np.nan, CENTRES + 1])
    fun = jaxpso.on_host(distances, vectorized=True) if host else distances
    front = jaxpso.pareto(fun, BOX, args=(jaxpso.each(centres),), runs=2, size=20, iterations=100)
    assert [len(fun) for fun in front.fun] == [20, 1, 0, 20]
    assert front.success.tolist() == [True, True, False, True]
    assert "args[0] has NaN entries" in front.message[2]
    for i in (0, 3):
        np.testing.assert_allclose(front.x[i][[0, -1]], centres[i], atol=0.05)
        np.testing.assert_allclose(front.runs[i][1].fun.sum(axis=1), GAP, rtol=0.01)
    volumes = front.hypervolume([GAP, GAP]) / GAP**2
    np.testing.assert_allclose(volumes, [9 / 19, 1, 0, 9 / 19], atol=5e-3)
    assert "3 of 4 problems" in repr(front)
    assert len(jaxpso.plot.front(front).collections) == 4


def test_a_callback_sees_each_front_and_can_stop_the_search():
    seen = []
    front = on_host(callback=lambda now: seen.append(now) or now.nit == 3)
    assert [(now.nit, now.status) for now in seen] == [(n, "running") for n in (1, 2, 3)]
    assert (front.status, front.nit) == ("callback", 3)
    np.testing.assert_array_equal(front.fun, seen[-1].fun)
    assert (on_host(max_time=0).status, on_host(max_time=0).nit) == ("time", 0)


@pytest.mark.parametrize("calls", [30, 170])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interruption_loses_no_value_that_has_arrived(error, calls):
    seen = []

    def failing(x):
        if len(seen) == calls:
            raise error
        seen.append(distances(x) - 9 * (len(seen) == calls - 1) * np.array([1, 0]))
        return seen[-1]

    try:
        front = jaxpso.pareto(jaxpso.on_host(failing), BOX, max_evaluations=BUDGET)
    except ZeroDivisionError as raised:
        front = raised.result
    assert front.status == ("interrupted" if error is KeyboardInterrupt else "error")
    assert (front.success, front.nfev) == (False, calls)
    table = np.unique(seen, axis=0)
    np.testing.assert_array_equal(front.fun, table[~dominated(table, table)])


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_a_checkpoint_resumes_to_the_same_front_and_refuses_other_work(host, tmp_path):
    centres, weights = np.vstack([CENTRES, [3, 3, 3]]), np.ones(3)

    def weighted(x):
        return distances(x, centres) * weights

    def solve(iterations, **options):
        fun = jaxpso.on_host(weighted, vectorized=True) if host else weighted
        return jaxpso.pareto(fun, BOX, iterations=iterations, **options)

    path, seen = tmp_path / "front.npz", []
    solve(6, checkpoint=path)
    resumed = solve(9, checkpoint=path, callback=lambda now: seen.append(now.nit))
    assert seen == [7, 8, 9]
    np.testing.assert_array_equal(resumed.x, solve(9).x)
    np.testing.assert_array_equal(resumed.x, solve(9, checkpoint=path).x)
    with pytest.raises(ValueError, match=r"other work.*size"):
        solve(9, checkpoint=path, size=7)
    weights[-1] = 2
    with pytest.raises(ValueError, match="other work"):
        solve(9, checkpoint=path)


@pytest.mark.slow
def test_a_batch_that_differs_in_a_later_objective_is_repaired():
    @jax.custom_batching.custom_vmap
    def second(x):
        return distances(x)[1]

    second.def_vmap(lambda size, batched, x: (distances(x)[..., 1] + 1, True))
    with pytest.warns(UserWarning, match="one point at a time"):
        front = jaxpso.pareto(lambda x: (distances(x)[0], second(x)), BOX, iterations=5)
    np.testing.assert_allclose(front.fun, distances(front.x), atol=1e-5)


@pytest.mark.slow
def test_data_that_need_float64_in_a_later_objective_get_it():
    def objectives(x, times):
        return x[0], jnp.sum((times - times[0] - x[0]) ** 2)

    with pytest.warns(UserWarning, match="float64"):
        front = jaxpso.pareto(objectives, [(0, 9)], args=(1.7e9 + np.arange(9),), iterations=30)
    assert front.x[-1] == pytest.approx(4, abs=0.01)


@pytest.mark.slow
def test_a_numpy_function_runs_on_the_host_with_a_warning():
    with pytest.warns(UserWarning, match="on_host"):
        front = jaxpso.pareto(lambda x: distances(np.array(x)).tolist(), BOX, iterations=2)
    np.testing.assert_array_equal(front.fun, distances(front.x.astype(float)))


@pytest.mark.slow
def test_four_devices_equal_one():
    script = """
        import json, jaxpso
        def solve(runs, devices):
            front = jaxpso.pareto(lambda x: (x @ x, (x - 1) @ (x - 1)), [(-2, 2)] * 2, runs=runs,
                                  iterations=8, dtype="float64", devices=devices)
            return front.device, front.x.tolist()
        print(json.dumps([[solve(runs, n) for n in (1, 4)] for runs in (1, 5)]))
    """
    for (_, one), (device, four) in json.loads(run_python(script, devices=4)):
        assert device == "4 x cpu"
        np.testing.assert_allclose(four, one, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3])
@on_linux
def test_a_front_of_5000_points_fits_in_2_gb(count):
    script = f"""
        import pathlib, sys, jax.numpy as jnp, jaxpso
        front = jaxpso.pareto(lambda x: jnp.append(x, -x.sum()), [(0, 1)] * (int(sys.argv[1]) - 1),
                              size=5000, iterations=12)
        print(len(front.x), 1024 * {PEAK_KB})
    """
    points, peak = map(int, run_python(script, count).split())
    assert points == 5000
    assert peak < 2e9


def test_the_result_prints_as_a_short_table_and_pickles():
    front = on_host()
    lines = repr(front).splitlines()
    assert len(lines) < 18
    assert lines[-8].split() == ["fun[0]", "fun[1]", "x[0]", "x[1]", "x[2]"]
    last = np.array(lines[-1].split(), float)
    np.testing.assert_allclose(last, [99, *front.fun[-1], *front.x[-1]], rtol=1e-4)
    assert repr(pickle.loads(pickle.dumps(front))) == repr(front)
    with pytest.raises(ValueError, match="each of the 2 objectives"):
        front.hypervolume([1, 2, 3])


def changing():
    counts = itertools.chain([2] * 20, itertools.repeat(3))
    return jaxpso.on_host(lambda x: x[: next(counts)])


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda x: x.sum(), {}, "two or more objectives.*use minimize"),
        (jaxpso.on_host(lambda x: [x[0]]), {}, "two or more objectives.*use minimize"),
        (changing(), {}, "changed from 2 to 3"),
        (lambda x: jnp.outer(x, x), {}, r"came as shape \(3, 3\)"),
        (lambda x: (x[0], x), {}, "came as parts of shapes"),
        (lambda x: {"cost": x[0], "risk": x}, {}, "in a tuple"),
        (lambda x: None, {}, "came as None"),
        (lambda x: x * 1j, {}, "one real number for each"),
        (jaxpso.on_host(lambda x: x.T, vectorized=True), {}, "a row for each of 100 points"),
        (distances, {"maximize": [True, False, True]}, "3 entries, but the function returned 2"),
        (distances, {"maximize": [1, -1]}, "True or False"),
        (distances, {"size": 0}, "size"),
        (distances, {"stochastic": True}, "average over a fixed set of draws"),
        (jaxpso.Problem(distances, BOX, stochastic=True), {}, "stochastic"),
        (distances, {"method": "auto"}, "one method"),
        (distances, {"target": 0}, "callback"),
        (distances, {"polish": True}, "minimize"),
        (distances, {"max_evaluation": 9}, "max_evaluations"),
    ],
)
def test_bad_input_is_refused_with_its_cause(fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxpso.pareto(fun, None if isinstance(fun, jaxpso.Problem) else BOX, **options)


@pytest.mark.parametrize(
    "fun", [distances, lambda x: (x[0], x[1]), jaxpso.on_host(distances, vectorized=True)]
)
def test_minimize_given_a_vector_names_pareto_and_fit(fun):
    with pytest.raises((TypeError, ValueError), match=r"jaxpso\.pareto.*jaxpso\.fit"):
        jaxpso.minimize(fun, BOX, method="lus")
