"""Budgets and targets that depend on the problem."""

import pandas as pd
import pytest
from helpers import BOX, bowl, sphere

import jaxpso


def problem(name, threshold, dims=3):
    return jaxpso.Problem(sphere, BOX[:dims], name=name, threshold=threshold, optimum=0)


def test_each_problem_has_its_budget_and_stops_at_its_threshold(tmp_path):
    problems = [problem("easy", 1.0), problem("harder", 0.01), problem("never", -1)]
    options = {"runs": 2, "target": "threshold", "history": True, "out": tmp_path}
    table = jaxpso.sweep(problems, "riw-pso", max_evaluations=lambda p: 500 * p.dims, **options)
    assert table["status"].tolist() == ["target"] * 4 + ["budget"] * 2
    assert table["nfev"][4:].tolist() == [1500] * 2
    for row in table[:4].itertuples():
        assert row.history[-1] <= row.success_threshold < row.history[:-1].min(initial=9)
    assert table["error"].tolist() == table["fun"].tolist()

    small = problem("never", -1, dims=2)
    jaxpso.sweep(small, "riw-pso", max_evaluations=lambda p: 500 * p.dims, **options)
    for whole in (jaxpso.load(tmp_path), pd.read_parquet(tmp_path)):
        assert whole[whole["problem"] == "never"].groupby("dims")["nfev"].max().tolist() == [
            1000,
            1500,
        ]
        assert whole["error"].tolist() == whole["fun"].tolist()
    with pytest.raises(ValueError, match="max_evaluations, never/2: 1000 there, but 1500 here"):
        jaxpso.sweep(small, "riw-pso", max_evaluations=1500, **options)


def test_minimize_takes_that_target_too():
    options = {"method": "riw-pso", "target": "threshold", "iterations": 50}
    assert jaxpso.minimize(problem("easy", 1.0), **options).status == "target"
    missed = jaxpso.minimize(problem("never", -1), **options)
    assert not missed.success
    assert "The target, -1, was not reached" in missed.message


def test_bad_budgets_and_targets_are_refused():
    without = jaxpso.Problem(bowl, BOX, 1.0)
    for options, message in [
        ({"target": "threshold"}, "bowl has none"),
        ({"target": "treshold"}, "Did you mean 'threshold'"),
        ({"max_evaluations": lambda p: 0.5}, "max_evaluations for bowl must be a whole"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            jaxpso.sweep(without, "riw-pso", **options)
