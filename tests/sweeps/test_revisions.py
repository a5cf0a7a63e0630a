"""A release that changes a search raises its revision. The swarm stands in for one here."""

import numpy as np
import pandas as pd
import pytest
from helpers import BOX, sphere

import jaxpso

PROBLEM, OLD = jaxpso.Problem(sphere, BOX), "riw-pso (revision 1)"


@pytest.fixture
def upgrade(monkeypatch):
    return lambda: monkeypatch.setattr(jaxpso.PSO, "_revision", 2)


def sweep(out, methods="riw-pso", runs=2, **more):
    return jaxpso.sweep(PROBLEM, methods, runs=runs, iterations=5, out=out, **more)


def counts(table):
    return table["method"].value_counts().to_dict()


def test_finished_rows_are_kept_and_a_larger_call_is_all_of_the_new_revision(
    tmp_path, upgrade, computed
):
    old = sweep(tmp_path)
    upgrade()
    computed.clear()
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    pd.testing.assert_frame_equal(sweep(tmp_path), old)
    assert files == {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert sweep(tmp_path, runs=1).attrs["revisions"] == {"riw-pso": 1}
    assert not computed

    sweep(tmp_path, ["riw-pso", "ldiw-pso"])
    assert sorted(set(computed)) == [2, 3]

    computed.clear()
    grown = sweep(tmp_path, runs=3)
    assert sorted(set(computed)) == [0, 1, 2]
    assert (counts(grown), grown.attrs["revisions"]) == ({"riw-pso": 3}, {"riw-pso": 2})
    whole = jaxpso.load(tmp_path)
    assert counts(whole) == {OLD: 2, "riw-pso": 3, "ldiw-pso": 2}
    assert counts(pd.read_parquet(tmp_path)) == counts(whole)
    assert len(jaxpso.summarize(whole)) == 3
    pd.testing.assert_frame_equal(sweep(tmp_path), old.assign(method=OLD))


def test_folders_of_two_revisions_are_not_pooled(tmp_path, upgrade):
    sweep(tmp_path / "old")
    upgrade()
    sweep(tmp_path / "new")
    assert counts(jaxpso.load([tmp_path / "new", tmp_path / "old"])) == {OLD: 2, "riw-pso": 2}
    with pytest.raises(ValueError, match="particles: 20 there, but 9 here"):
        sweep(tmp_path / "old", {"riw-pso": jaxpso.preset("riw-pso", particles=9)})


@pytest.mark.slow
def test_a_study_races_one_revision_only(tmp_path, upgrade, computed):
    def tune():
        options = {"total_runs": 100, "iterations": 5, "out": tmp_path}
        return jaxpso.tune(PROBLEM, "riw-pso", {"c1": (0, 2)}, **options).table

    old = tune()
    upgrade()
    computed.clear()
    pd.testing.assert_frame_equal(tune(), old)
    assert not computed

    # As if it had been cut off before its final comparison.
    for part in tmp_path.glob("*.parquet"):
        if pd.read_parquet(part)["run"].min() == 0:
            part.unlink()
    new = tune()
    assert new.attrs["revisions"] == {"riw-pso": 2}
    assert len(computed) >= len(new) == len(old)
    raced = np.count_nonzero(old["run"] >= 1_000_000)
    assert counts(jaxpso.load(tmp_path)) == {OLD: raced, "riw-pso": len(new)}
    computed.clear()
    pd.testing.assert_frame_equal(tune(), new)
    assert not computed
