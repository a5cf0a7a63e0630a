import numpy as np
import pandas as pd
import pytest
from helpers import BOX, sphere
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso.sweeps.fill import Filling
from jaxpso.tuning.race import _best_first, places, races
from jaxpso.tuning.space import Space
from jaxpso.tuning.tune import _criteria, _share_out

# With this much inertia the swarm never settles, so there is something to find.
RESTLESS = jaxpso.PSO(inertia=1.0, velocity_limit=None)
SPACE = {"inertia": (0, 1.2), "c2": jaxpso.log(0.1, 3)}
PROBLEMS = [
    jaxpso.Problem(sphere, BOX),
    jaxpso.Problem(lambda x: 7 - sphere(x - 1), BOX, name="hill", maximize=True),
]
OPTIONS = {"total_runs": 300, "iterations": 30}


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return jaxpso.tune(PROBLEMS, RESTLESS, SPACE, out=folder, **OPTIONS), folder


def test_the_winner_beats_bad_defaults_on_seeds_that_no_race_used(tuned):
    study, folder = tuned
    assert 270 < len(study.table) <= 300
    assert study.method == jaxpso.PSO(velocity_limit=None, **study.best)
    assert study.best["inertia"] < 0.8
    assert "Better than the defaults" in repr(study)
    pd.testing.assert_frame_equal(jaxpso.load(folder), study.table)

    fresh = study.table[study.table["run"] < 1_000_000]
    assert len(fresh.groupby(list(SPACE))) == 2
    methods = {"tuned": study.method, "given": RESTLESS}
    again = jaxpso.sweep(PROBLEMS, methods, runs=fresh["run"].nunique(), iterations=30)
    expected, found = jaxpso.compare(again, "tuned", "given", over="runs"), study.comparison
    assert (found.better, found.worse, found.ties) == (expected.better, 0, 0)
    assert found.median == pytest.approx(expected.median, rel=1e-4)


def test_interrupted_and_resumed_equals_unbroken(tuned, tmp_path, monkeypatch, computed, programs):
    fill, calls = Filling.fill, iter(range(3))
    with monkeypatch.context() as patch:
        patch.setattr(Filling, "fill", lambda *a: next(calls) < 2 and fill(*a))
        with pytest.warns(UserWarning, match="only the leaders so far"):
            cut = jaxpso.tune(PROBLEMS, RESTLESS, SPACE, out=tmp_path, **OPTIONS)
    assert cut.comparison is None
    assert len(cut.table) == len(computed)
    study = jaxpso.tune(PROBLEMS, RESTLESS, SPACE, out=tmp_path, **OPTIONS)
    assert (study.best, study.comparison) == (tuned[0].best, tuned[0].comparison)
    assert len(computed) == len(study.table)
    # In each call, one for the problem that is maximized and one for the other.
    assert len(programs) == 4


def test_choices_with_settings_that_some_ignore_on_the_host():
    problem = jaxpso.Problem(jaxpso.on_host(lambda x: (x**2).sum(axis=1), vectorized=True), BOX)
    space = {"local_search": jaxpso.choice(None, jaxpso.CLUS(max_t=30)), "max_r": jaxpso.choice(1)}
    study = jaxpso.tune(problem, "riw-pso", space, total_runs=24, iterations=4)
    assert study.method.local_search == jaxpso.CLUS(max_r=1, max_t=30)
    assert not study.table.duplicated(["local_search", "run"]).any()


def race_on_a_noisy_bowl(budget, seed, dims=3, problems=4):
    rng, spent, seen = np.random.default_rng(seed), [], []

    def run(field, heats):
        spent.append(len(field) * len(heats))
        seen.extend(heats)
        noise = rng.normal(0, 0.1, (len(field), problems, len(heats))).sum(axis=2)
        return (len(heats) * ((field - 0.3) ** 2).sum(axis=1)[:, None] + noise)[..., None]

    *_, winner = races(run, np.zeros(dims, bool), budget, problems, rng, np.ndarray.tobytes)
    assert len(set(seen)) == len(seen)
    return ((winner - 0.3) ** 2).sum(), sum(spent)


@given(st.integers(2, 3000), st.integers(1, 6), st.integers(1, 9))
def test_races_keep_to_their_budget_and_spend_it(budget, dims, problems):
    assert 0.9 * budget - 2 <= race_on_a_noisy_bowl(budget, 0, dims, problems)[1] <= budget


def test_a_fifth_of_the_runs_matches_a_grid():
    rng, errors = np.random.default_rng(0), ((np.indices([10] * 3) / 9 - 0.3) ** 2).sum(0).ravel()
    grid = [errors[(errors + rng.normal(0, 0.1 / 12**0.5, 1000)).argmin()] for _ in range(200)]
    assert np.mean([race_on_a_noisy_bowl(540, seed)[0] for seed in range(30)]) < np.mean(grid)


@given(st.integers(1, 400), st.integers(8, 5000), st.integers(1, 6))
def test_every_problem_is_in_one_heat_and_half_is_left_for_racing(problems, each, settings):
    compared, heats = _share_out(each * problems, problems, settings)
    assert sorted(p for heat in heats for p in heat) == list(range(problems))
    assert 2 <= compared <= each / 4


def test_failing_is_worst_and_of_those_at_the_target_the_quickest_wins():
    table = pd.DataFrame(
        [
            (0.9, 0, 10, "target"),
            (0.1, 0, 20, "target"),
            (2.0, 0, 99, "budget"),
            (3.0, 0, 98, "budget"),
            (9.0, 1, 99, "infeasible"),
            (0.0, 2, 99, "infeasible"),
        ],
        columns=["fun", "violation", "nfev", "status"],
    )
    table.attrs["setup"] = {"target": 1.0}
    assert places(_criteria(table)).tolist() == [1, 2, 3, 4, 5, 6]


def test_copies_of_one_candidate_do_not_crowd_out_the_others():
    copies, solved = [[1, 2], [1, 2], [2, 1.5], [3, 3]], [[0, 0], [0, 0], [0, 1]]
    assert _best_first(np.array(copies)[..., None]).tolist() == [0, 2, 3, 1]
    assert _best_first(np.array(solved)[..., None]).tolist() == [0, 1, 2]


def test_values_stay_in_their_ranges_and_settings_that_compile_take_few():
    given = {
        "max_r": jaxpso.log(0.0512345, 8),
        "c1": (0.99951, 0.99999),
        "max_t": jaxpso.log(1, 200),
        "particles": range(10, 101, 2),
        "donors": jaxpso.choice("any", "aligned"),
    }
    space = Space(given, jaxpso.preset("r-pso-clus"))
    tried = pd.DataFrame(space.point(np.full(5, u)) for u in np.linspace(0, 1, 400))
    assert tried.min().tolist() == pytest.approx([0.0512345, 0.99951, 1, 10, "aligned"])
    assert tried.max().tolist() == [8, 0.99999, 200, 100, "any"]
    assert tried.nunique()[["max_r", "c1", "particles"]].tolist() == [400, 400, 8]
    assert (tried["max_t"].dtype, tried["max_t"].median()) == (int, 14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"space": {"maxr": (1, 2)}}, "Did you mean 'max_r'"),
        ({"space": {"max_r": (-1, 2)}}, "max_r must be above 0"),
        ({"space": {"max_r": (2, 1)}}, "high of max_r must be at least 2"),
        ({"space": {"max_r": [1, 2, 4]}}, "jaxpso.choice"),
        ({"space": {"max_t": range(0)}}, "empty"),
        ({"space": {}}, "space must be a dict"),
        ({"total_runs": 15}, "at least 16"),
        ({"method": ["lus", "riw-pso"]}, "one method"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxpso.tune(**{"problems": PROBLEMS, "method": "r-pso-clus", "space": SPACE} | options)
