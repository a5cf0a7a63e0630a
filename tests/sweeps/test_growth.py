import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import BOX, TESTS, sphere

import jaxpso
from jaxpso.storage import files
from jaxpso.sweeps import cells

SPHERE = jaxpso.Problem(sphere, BOX)
SLOPE = jaxpso.Problem(lambda x: x.sum(), BOX, name="slope")
BOOTH = jaxpso.benchmark("booth")
SAMPLED = {"runs": 2, "iterations": 3, "dtype": "float64"}


def sweep(problems=SPHERE, methods="riw-pso", **options):
    return jaxpso.sweep(problems, methods, **{"runs": 2, "iterations": 5} | options)


def assert_same_rows(table, expected):
    labels = list(expected.columns[: expected.columns.get_loc("run") + 1])
    shared = expected.columns.drop("settings", errors="ignore")  # A folder may have swept more.
    sides = (t[shared].sort_values(labels, ignore_index=True) for t in (table, expected))
    pd.testing.assert_frame_equal(*sides, check_dtype=False, rtol=1e-4)


def test_only_the_missing_rows_are_computed_and_they_equal_a_fresh_sweep(tmp_path, computed):
    sweep(grid={"c1": [1, 2]}, out=tmp_path)
    sweep(SLOPE, "ldiw-pso", grid={"c2": [1]}, out=tmp_path)
    assert len(computed) == 6
    grid = {"c2": [1.0, 1.494], "c1": np.array([2.0, 1.494, 1.0])}
    whole = {"problems": [SLOPE, SPHERE], "methods": ["ldiw-pso", "riw-pso"], "grid": grid}
    grown = sweep(**whole, runs=3, out=tmp_path)
    assert len(computed) == len(grown) == 72

    few = sweep(grid=[{"c1": 1.0}], runs=1, out=tmp_path)
    assert (len(computed), len(few)) == (72, 1)
    fresh = sweep(**whole, runs=3)
    pd.testing.assert_frame_equal(grown, fresh, rtol=1e-4)
    pd.testing.assert_frame_equal(jaxpso.load(tmp_path), fresh, rtol=1e-4)
    assert_same_rows(pd.read_parquet(tmp_path), fresh)


def test_folders_merge_and_no_run_counts_twice(tmp_path):
    a, b, c = (tmp_path / name for name in "abc")
    tables = [sweep(grid={"c1": values}, out=out) for values, out in [([1, 2], a), ([2.0, 3], b)]]
    assert_same_rows(jaxpso.load([a, b, a]), pd.concat(tables).drop_duplicates(["c1", "run"]))
    sweep(jaxpso.Problem(lambda x: x.sum(), BOX, name="sphere"), grid={"c1": [4, 5]}, out=c)
    with pytest.raises(ValueError, match=r"different sweeps.*problem sphere in 3 dimensions"):
        jaxpso.load([a, c])


def test_another_method_under_the_same_name_is_refused(tmp_path):
    sweep(methods={"mine": jaxpso.PSO(c1=1)}, out=tmp_path)
    with pytest.raises(ValueError, match=r"method mine, c1: 1.0 there, but 2.0 here"):
        sweep(methods={"mine": jaxpso.PSO(c1=2)}, out=tmp_path)


def test_an_ignored_setting_is_computed_once(computed):
    table = sweep(methods=["riw-pso", "lus"], grid={"c1": [1, 2, 3]})
    assert len(computed) == len(table) == 3 * 2 + 2
    assert table[table["method"] == "lus"]["c1"].isna().all()


def test_a_drawn_seed_is_reported_and_kept_by_the_folder(tmp_path):
    drawn = sweep(seed=None, out=tmp_path)
    for options in [{"seed": None, "out": tmp_path}, {"seed": drawn.attrs["seed"]}]:
        pd.testing.assert_frame_equal(sweep(**options), drawn)
    assert sweep(seed=None).attrs["seed"] != drawn.attrs["seed"]
    first, again, other = (sweep(seed=np.random.default_rng(n))["fun"][0] for n in (1, 1, 2))
    assert first == again != other


class Killed(BaseException):
    pass


def test_format_1_grows_though_killed_after_any_write(tmp_path, monkeypatch, computed):
    sample, methods = TESTS / "data" / "sweep-1-repeats", ["riw-pso", "r-pso-clus"]
    old = jaxpso.load(sample)
    assert len(old) == 8

    def grow(out):
        grid = {"max_r": [2, 1], "c1": [1.494]}
        return jaxpso.sweep(BOOTH, methods, grid=grid, positions=True, out=out, **SAMPLED)

    expected = old.assign(max_r=old["max_r"].where(old["method"] == "r-pso-clus"))
    expected = expected.drop_duplicates(["method", "max_r", "run"]).drop(columns="x")
    write, writes = files.write_atomically, 0
    while True:
        out = shutil.copytree(sample, tmp_path / str(writes := writes + 1))
        left = iter(range(writes - 1, -1, -1))

        def dying(path, content, left=left):
            write(path, content)
            if not next(left):
                raise Killed

        with monkeypatch.context() as patch:
            patch.setattr(files, "write_atomically", dying)
            try:
                grow(out)
                break
            except Killed:
                pass
        assert_same_rows(jaxpso.load(out), expected)
        assert set(pd.read_parquet(out)["fun"]) == set(old["fun"])
        assert_same_rows(grow(out), expected)
        assert_same_rows(pd.read_parquet(out), expected)
    assert writes > 3
    assert not computed
    assert json.loads((out / "_manifest.json").read_text())["version"] == 4

    more = jaxpso.sweep(BOOTH, "riw-pso", out=out, **SAMPLED | {"runs": 3})
    assert len(computed) == 1
    assert more["fun"].tolist()[:2] == old["fun"].tolist()[:2]


def test_format_2_still_loads_and_goes_on_from_its_snapshot(tmp_path, monkeypatch):
    out = shutil.copytree(TESTS / "data" / "sweep-2", tmp_path / "sweep")
    with pytest.warns(UserWarning, match="6 of its 7 rows"):
        table = jaxpso.load(out)
    assert set(zip(table["c1"], table["c2"], strict=True)) == {(1, 1.494), (2, 1.494), (1.494, 1)}
    options = SAMPLED | {"runs": 1, "history": True}
    expected = jaxpso.minimize(BOOTH, method=jaxpso.PSO(c2=2), **options)
    monkeypatch.delattr("jaxpso.runtime.program.Program.start")
    resumed = jaxpso.sweep(BOOTH, "riw-pso", grid={"c2": [2]}, out=out, **options)
    np.testing.assert_allclose(resumed["history"][0], expected.history, rtol=1e-9)
    assert len(jaxpso.load(out)) == 7
    assert not any(out.glob("_running-*"))


@pytest.mark.slow
def test_the_points_that_a_grown_grid_repeats_are_read_once(tmp_path, monkeypatch):
    for count in range(1, 6):
        sweep(grid={"c1": range(1, count + 1)}, out=tmp_path)
    made, cell = [], cells.Cell
    monkeypatch.setattr(cells, "Cell", lambda *parts: made.append(parts) or cell(*parts))
    assert jaxpso.load(tmp_path)["c1"].nunique() == len(made) == 5
