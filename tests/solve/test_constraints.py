import numpy as np
import pytest
from helpers import BOX, Spy, bowl, sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxpso


@pytest.mark.parametrize("method", ["adaptive", "r-pso-clus"])
def test_an_equality_holds_within_the_tolerance(method):
    line = LinearConstraint([1, 1, 0], 1, 1)
    result = jaxpso.minimize(sphere, BOX, constraints=line, method=method, runs=4)
    assert result.success
    assert abs(result.x[0] + result.x[1] - 1) <= 1.02e-5
    assert method != "adaptive" or result.fun == pytest.approx(0.5, abs=1e-4)

    nowhere = LinearConstraint([1, 1, 0], 12, 13)
    result = jaxpso.minimize(sphere, BOX, constraints=nowhere, method=method, runs=4)
    assert (result.success, result.status) == (False, "infeasible")
    assert result.violation == pytest.approx(2, abs=1e-4)
    assert "violation is 2" in result.message


@pytest.mark.parametrize(
    "wrap",
    [lambda fun: fun, pytest.param(jaxpso.on_host, marks=pytest.mark.slow)],
    ids=["traced", "host"],
)
def test_no_gain_buys_a_violation(wrap):
    disc = NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, -np.inf, 2)
    options = {"constraints": [disc], "iterations": 100, "dtype": "float64", "polish": True}
    result = jaxpso.minimize(wrap(lambda x: 1e12 * (x[0] + x[1])), BOX[:2], **options)
    assert result.x @ result.x <= 2 + 1e-15
    np.testing.assert_allclose(result.x, -1, atol=1e-3)


WHOLE = {"bounds": [(-2.7, 2.7)] * 3, "integrality": [True, False, True], "iterations": 60}
CENTRE = np.array([9, 0.4, 1.6], "f4")


@pytest.mark.parametrize("method", ["riw-pso", "auto"])
@pytest.mark.slow
def test_integers_are_whole_and_inside_at_every_evaluation(method):
    spy, options = Spy(lambda x: ((x - CENTRE) ** 2).sum(axis=1)), WHOLE | {"method": method}
    hosted = jaxpso.minimize(jaxpso.on_host(spy, vectorized=True), polish=True, **options)
    traced = jaxpso.minimize(bowl, args=(CENTRE,), polish=True, **options)
    assert set(spy.points[:, ::2].ravel()) == {-2, -1, 0, 1, 2}
    for result in (hosted, traced):
        # The plain swarm may freeze beside the best whole number, as the next test shows.
        known = 3 if method == "auto" else 2
        np.testing.assert_allclose(result.x[:known], [2, 0.4, 2][:known], atol=5e-3)
        assert result.fun == pytest.approx(spy.fun(result.x[None])[0])


def test_a_plain_swarm_freezes_on_an_integer_where_clus_does_not():
    """Rounding makes flat steps. Once all particles stand on one, nothing draws them off it."""

    def runs(method, **options):
        return jaxpso.minimize(
            bowl, args=(CENTRE,), method=method, runs=40, **WHOLE, **options
        ).runs

    plain = runs("riw-pso", history="positions")
    frozen = plain.x[:, 2] != 2
    assert frozen.any()
    assert (plain.positions[frozen, -1, :, 2].round() == plain.x[frozen, 2:]).mean() > 0.95
    assert (runs("r-pso-clus").x[:, 2] == 2).all()


def test_an_integer_needs_a_whole_number_within_its_bounds():
    with pytest.raises(ValueError, match=r"variable 1.*no whole number"):
        jaxpso.minimize(sphere, [(0, 1), (0.2, 0.8)], integrality=True)


def test_keep_feasible_is_not_ignored_in_silence():
    disc = NonlinearConstraint(lambda x: x @ x, 0, 1, keep_feasible=True)
    with pytest.warns(UserWarning, match="keep_feasible"):
        jaxpso.Problem(np.sum, [(-2, 2)] * 2, constraints=disc)
