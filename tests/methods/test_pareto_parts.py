"""The archive and its pruning, against moocore and plain loops."""

import jax
import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.methods.pareto.archive import ParetoArchive, pruned
from jaxpso.methods.pareto.contributions import REFERENCE, contributions
from jaxpso.methods.pareto.trials import Shares

SEEDS = st.integers(0, 2**31)
COUNT = 24
compiled_contributions, updated = jax.jit(contributions), jax.jit(ParetoArchive.updated)


def on_sphere(random, count, objectives):
    points = abs(random.normal(size=(count, objectives)))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def by_removal(points):
    volume, rows = moocore.Hypervolume([REFERENCE] * points.shape[1]), range(len(points))
    return np.array([volume(points) - volume(np.delete(points, i, axis=0)) for i in rows])


@pytest.mark.parametrize("objectives", [2, 3, 5])
@given(seed=SEEDS, digits=st.sampled_from([1, 6]))
def test_a_contribution_is_the_volume_lost_without_the_point(objectives, seed, digits):
    """Rounded points tie in some objectives. Beyond three objectives it is a lower bound."""
    random = np.random.default_rng(seed)
    front = moocore.filter_dominated(on_sphere(random, COUNT - 3, objectives).round(digits))
    places, u = random.permutation(COUNT)[: len(front)], np.full((COUNT, objectives), REFERENCE)
    u[places] = front
    found, exact = np.asarray(compiled_contributions(u.T))[places], by_removal(front)
    if objectives <= 3:
        np.testing.assert_allclose(found, exact, atol=1e-6)
    else:
        assert (found > 0).all()
        assert (found <= exact + 1e-6).all()


@pytest.mark.slow
def test_the_volumes_are_the_same_on_an_accelerator(monkeypatch):
    """Its sweep takes all rows at once."""
    points = on_sphere(np.random.default_rng(0), COUNT, 3)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda rows, cpu, default: default(rows))
    found = jax.jit(lambda u: contributions(u))(points.T)
    np.testing.assert_allclose(found, by_removal(points), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [2, 3])
def test_pruning_in_rounds_is_as_good_as_one_point_at_a_time(objectives):
    points = on_sphere(np.random.default_rng(0), 120, objectives)
    points = greedy = (points - points.min(axis=0)) / np.ptp(points, axis=0)
    volume = moocore.Hypervolume([REFERENCE] * objectives)
    while len(greedy) > 40:
        greedy = np.delete(greedy, by_removal(greedy).argmin(), axis=0)
    kept = points[np.asarray(jax.jit(pruned)(points.T, np.ones(120, bool), 40))]
    assert len(kept) == 40
    assert volume(points) - volume(kept) < 1.05 * (volume(points) - volume(greedy))
    np.testing.assert_allclose(kept.min(axis=0), 0, atol=1e-3)


@given(SEEDS, st.integers(0, 2))
def test_an_archive_with_room_holds_each_score_once_and_the_front_first(seed, least):
    random = np.random.default_rng(seed)
    fun, violation = random.integers(0, 6, (COUNT, 2)), random.integers(least, 3, COUNT)
    points = Points(np.arange(COUNT)[:, None] * 1.0, fun * 1.0, violation * 1.0)
    points = jax.tree.map(jax.numpy.asarray, points).only(np.arange(COUNT) % 7 > 0)
    archive = ParetoArchive.empty(COUNT, points)
    for half in (np.arange(COUNT // 2), np.arange(COUNT // 2, COUNT)):
        archive, _ = updated(archive, points.take(half), COUNT)

    def scores(points):
        return np.column_stack([points.violation, points.fun]).tolist()

    given = {tuple(row) for row in scores(points) if row[0] < np.inf}
    best = [row for row in given if row[0] == min(given)[0]]
    front = {p for p in best if not any(q != p and np.less_equal(q, p).all() for q in best)}
    held = list(map(tuple, scores(archive.members)))
    assert sorted(held[: archive.filled]) == sorted(given)
    assert set(held[: archive.front]) == front
    assert held == sorted(held, key=lambda row: row[0])
    numbers = np.asarray(archive.members.x[: archive.filled, 0], int)
    assert [tuple(scores(points)[n]) for n in numbers] == held[: archive.filled]


def test_the_kind_that_pays_gets_most_trials_and_the_others_keep_some():
    shares, step = Shares.even(5), jax.jit(lambda s, d: (k := s.deal(d, 100), s.learn(k, k == 1)))
    for iteration in np.arange(100, dtype=np.uint32):
        kinds, shares = step(shares, Draws(iteration, iteration))
    counts = np.bincount(kinds, minlength=5)
    assert counts[1] > 70
    assert counts.min() >= 2
