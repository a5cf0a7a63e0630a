import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, EVERY_PRESET, bowl
from scipy.optimize import LinearConstraint

import jaxpso
from jaxpso import each
from jaxpso.runtime.program import Program

CENTRES = np.random.default_rng(0).uniform(-4, 4, (5, 3))
OPTIONS = {"method": "riw-pso", "iterations": 150, "dtype": "float64"}


def solve(centres, fun=bowl, bounds=BOX, **options):
    return jaxpso.minimize(fun, bounds, args=(centres,), **OPTIONS | options)


@pytest.mark.parametrize("method", EVERY_PRESET)
@pytest.mark.slow
def test_a_problem_gets_the_answer_that_it_would_alone(method):
    options = {"method": method, "runs": 2, "iterations": 4}
    batch, alone = solve(each(CENTRES), **options), solve(CENTRES[3], **options)
    assert (batch.x.shape, batch.fun.shape, batch.runs.fun.shape) == ((5, 3), (5,), (5, 2))
    np.testing.assert_allclose(batch.runs.x[3], alone.runs.x, rtol=1e-8)
    assert (batch.nfev[3], batch.status[3]) == (alone.nfev, alone.status)


def test_nan_data_fails_alone():
    centres = CENTRES.copy()
    centres[2, 1] = np.nan
    result = solve(each(centres))
    assert result.success.tolist() == [True, True, False, True, True]
    np.testing.assert_allclose(result.x[result.success], centres[result.success], atol=1e-3)
    assert "4 of 5 problems" in str(result)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxpso.on_host], ids=["traced", "host"])
def test_bounds_starts_and_data_may_all_differ(wrap):
    lower = CENTRES + 0.5
    starts = lower + 0.25
    for bounds in (
        each(np.stack([lower, lower + 1], -1)),
        jaxpso.Box(each(lower), each(lower + 1)),
    ):
        fun = wrap(lambda x, data: ((x - data["centre"]) ** 2).sum())
        options = {"x0": each(starts), "history": "positions", "iterations": 60}
        result = solve({"centre": each(CENTRES)}, fun, bounds, **options)
        np.testing.assert_allclose(result.x, lower, atol=1e-6)
        np.testing.assert_array_equal(result.runs.positions[:, 0, 0, 0], starts)


@pytest.mark.slow
def test_constraints_polish_maximizing_and_checkpoints(tmp_path):
    def hill(x, centre):
        return -bowl(x, centre)

    options = {"constraints": LinearConstraint([1, 0, 0], 0, np.inf), "maximize": True}
    options |= {"checkpoint": tmp_path / "batch.npz"}
    solve(each(CENTRES), hill, iterations=10, **options)
    result = solve(each(CENTRES), hill, iterations=20, polish=True, **options)
    np.testing.assert_allclose(result.x, np.maximum(CENTRES, [0, -9, -9]), atol=1e-5)
    with pytest.raises(ValueError, match="args"):
        solve(each(CENTRES[::-1]), hill, **options)


def test_finished_problems_are_dropped(monkeypatch, compilations):
    worked, advance = [], Program.advance

    def counting(self, shared, rows, states, count):
        worked.append(self.size * count)
        return advance(self, shared, rows, states, count)

    monkeypatch.setattr(Program, "advance", counting)
    floors = np.where(np.arange(2000) % 100 == 0, 1.0, 0.0)
    result = solve(
        each(floors), lambda x, floor: jnp.sum(x**2) + floor, target=0.1, iterations=1500
    )
    assert (result.success == (floors == 0)).all()
    assert (result.nit[floors == 1] == 1500).all()
    assert sum(worked) < 0.25 * 2000 * 1500
    compilations.clear()
    solve(each(floors[::-1]), lambda x, floor: jnp.sum(x**2) + floor, target=0.1, iterations=5)
    assert not compilations


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: solve(each(CENTRES), x0=each(CENTRES[:4])),
            r"x0 has entries for 4.*args\[0\] for 5",
        ),
        (lambda: solve(each(CENTRES), bounds=each([BOX] * 2)), "bounds has entries for 2"),
        (lambda: solve(each(CENTRES), x0=each(9 * CENTRES)), "x0 of problem 0 is outside"),
        (lambda: each([np.zeros(2), np.zeros(3)]), "unequal shapes"),
        (lambda: each(3.0), "needs a first axis"),
        (lambda: jaxpso.Optimizer(each([BOX] * 2)), "single problems"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
