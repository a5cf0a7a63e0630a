"""Named objectives, and choosing from a front."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso

SPACE = {"width": (1, 4), "ribs": range(3)}


def design(p):
    return {"stiffness": p["width"] ** 0.5, "mass": 1000 * (p["width"] + p["ribs"])}


@pytest.fixture(scope="module")
def front():
    return jaxpso.pareto(jaxpso.on_host(design), SPACE, maximize=["stiffness"], iterations=20)


def with_values(front, fun):
    """A front with these values, both to minimize."""
    return dataclasses.replace(front, fun=fun, x=fun[:, :1], maximize=(False, False))


def test_names_reach_the_table_the_print_and_the_plot(front):
    table = front.to_frame()
    assert list(table) == ["stiffness", "mass", "ribs", "width"]
    assert (front.names, front.maximize) == (("stiffness", "mass"), (True, False))
    np.testing.assert_allclose(table.stiffness, table.width**0.5)
    np.testing.assert_allclose(table.mass.agg(["min", "max"]), [1000, 4000], rtol=0.01)
    assert "stiffness" in repr(front)
    assert jaxpso.plot.front(front).get_xlabel() == "stiffness (maximized)"


@pytest.mark.slow
def test_a_traced_dict_keeps_its_order_and_resumes(front, tmp_path):
    for name, fun in {"traced": design, "host": jaxpso.on_host(design)}.items():
        options = {"maximize": "stiffness", "checkpoint": tmp_path / f"{name}.npz"}
        for iterations in (10, 20, 20):
            again = jaxpso.pareto(fun, SPACE, iterations=iterations, **options)
        assert again.names == front.names
        assert again.hypervolume([0, 5000]) == pytest.approx(front.hypervolume([0, 5000]), rel=0.01)


def test_weights_follow_names_and_directions(front):
    assert front.pick({"stiffness": 1}).x["width"] == front.x["width"].max()
    assert front.pick({"mass": 1}).fun[1] == front.fun[:, 1].min()
    # On sqrt(w) - 1 against (w - 1) / 3, equal weights are best where the slopes agree.
    assert front.pick([1, 1]).x["width"] == pytest.approx(2.25, abs=0.1)


@given(st.floats(-30, 30), st.floats(-9, 9), st.sampled_from([None, (3, 1)]))
def test_units_do_not_matter(front, power, offset, weights):
    t = np.linspace(0, 1, 101)
    fun = np.column_stack([t, (1 - t) ** 2])
    other = (fun + np.array([offset, 0])) * [10.0**power, 1]
    rows = [with_values(front, f).pick(weights).row for f in (fun, other)]
    assert rows == [0 if weights else 50] * 2


def test_a_hollow_front_gives_its_middle(front):
    angle = np.linspace(0, np.pi / 2, 11)
    assert with_values(front, np.column_stack([np.sin(angle), np.cos(angle)])).pick().row == 5


@pytest.mark.parametrize("weights", [{"mas": 1}, [1], [1, -1], [0, 0], "knee"])
def test_bad_weights(front, weights):
    with pytest.raises(ValueError, match="mass"):
        front.pick(weights)


def test_a_name_that_is_no_objective_is_refused():
    for fun in (design, jaxpso.on_host(design)):
        with pytest.raises(ValueError, match=r"maximize names 'stifness'.*stiffness"):
            jaxpso.pareto(fun, SPACE, maximize=["stifness"])
