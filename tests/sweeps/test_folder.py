import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import BOX, sphere

import jaxpso
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.program import Program
from jaxpso.storage import files
from jaxpso.sweeps.folder import Folder


def sweep(out, fun=sphere, **changes):
    options = {"grid": {"c1": [1, 2]}, "runs": 3, "iterations": 5} | changes
    return jaxpso.sweep(jaxpso.Problem(fun, BOX, name="mine"), "riw-pso", out=out, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_load_and_plain_pandas_read_it_and_a_repeat_computes_nothing(tmp_path):
    table = sweep(tmp_path)
    pd.testing.assert_frame_equal(jaxpso.load(tmp_path), table)
    plain = pd.read_parquet(tmp_path).sort_values("row", ignore_index=True)
    pd.testing.assert_frame_equal(plain.drop(columns="row"), table, check_dtype=False)
    stored, again = contents(tmp_path), sweep(tmp_path)
    pd.testing.assert_frame_equal(again, table)
    assert again.attrs["compile_seconds"] == 0
    assert contents(tmp_path) == stored
    assert json.loads(stored["_manifest.json"])["started with"]["device"] == "cpu"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed: 0 there, but 1 here"),
        ({"iterations": 6}, "iterations: 5 there"),
        ({"positions": True}, "positions: False there"),
        ({"fun": lambda x: sphere(x) + 1e-3}, "problem mine.*values of the objective"),
        (
            {"fun": lambda x: sphere(x) + 1e-3 * (sphere(x) < 20)},
            "problem mine.*at a stored best point",
        ),
        ({"dtype": "float64"}, "dtype"),
        ({"fun": lambda x: x[0]}, "values of the objective"),
    ],
)
def test_another_sweep_is_refused_by_name(tmp_path, change, message):
    sweep(tmp_path)
    stored = contents(tmp_path)
    with pytest.raises(ValueError, match=f"different sweep.*{message}"):
        sweep(tmp_path, **change)
    assert contents(tmp_path) == stored


@pytest.mark.parametrize(
    "damage", [lambda b: b[:100], lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]]
)
def test_a_damaged_part_is_reported_and_computed_again(tmp_path, damage):
    table = sweep(tmp_path)
    part = next(tmp_path.glob("*.parquet"))
    part.write_bytes(damage(part.read_bytes()))
    with pytest.warns(UserWarning, match=f"{part.name} is damaged"):
        pd.testing.assert_frame_equal(sweep(tmp_path), table)
    assert len(pd.read_parquet(tmp_path)) == len(table)


def test_a_part_of_another_sweep_is_not_mixed_in(tmp_path):
    table = sweep(tmp_path / "a")
    sweep(tmp_path / "b", seed=1)
    shutil.copy(next((tmp_path / "b").glob("*.parquet")), tmp_path / "a")
    with pytest.warns(UserWarning, match="another sweep"):
        pd.testing.assert_frame_equal(jaxpso.load(tmp_path / "a"), table)


def test_a_missing_damaged_or_newer_manifest(tmp_path):
    with pytest.raises(FileNotFoundError, match="no sweep"):
        jaxpso.load(tmp_path)
    sweep(tmp_path)
    manifest = tmp_path / "_manifest.json"
    manifest.write_text(manifest.read_text().replace('"version": 4', '"version": 5'))
    with pytest.raises(ValueError, match="Upgrade jaxpso"):
        jaxpso.load(tmp_path)
    manifest.write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        sweep(tmp_path)
    manifest.unlink()
    with pytest.raises(ValueError, match="no _manifest"):
        sweep(tmp_path)


def test_a_full_disk_and_a_second_writer_lose_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    table = sweep(tmp_path)
    next(tmp_path.glob("*.parquet")).unlink()
    stored = contents(tmp_path)
    with Folder(tmp_path).writing(), pytest.raises(RuntimeError, match="Another process"):
        sweep(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        with pytest.raises(OSError, match=r"No space left.*resume"):
            sweep(tmp_path)
    assert contents(tmp_path) == stored
    pd.testing.assert_frame_equal(sweep(tmp_path), table)


@pytest.fixture
def _no_pauses(monkeypatch):
    monkeypatch.setattr(files, "_PAUSES", (0, 0))


def failing(function, code, when):
    def call(*args, **options):
        if when(*args):
            raise OSError(code, os.strerror(code))
        return function(*args, **options)

    return call


@pytest.fixture
def half_done(tmp_path, monkeypatch):
    """A folder with every kind of file: finished rows, and a snapshot of further runs."""
    sweep(tmp_path)
    with monkeypatch.context() as patch:
        advance = failing(None, errno.EPIPE, lambda *_: True)
        patch.setattr(Program, "advance", advance)
        with pytest.raises(BrokenPipeError):
            sweep(tmp_path, runs=6)
    assert any(tmp_path.glob("_running-*"))
    return tmp_path


@pytest.mark.usefixtures("_no_pauses")
@pytest.mark.parametrize("step", ["fsync", "open", "replace", "iterdir", "unlink", "mkdir"])
def test_a_drive_that_drops_out_at_every_other_call_costs_nothing(half_done, monkeypatch, step):
    owner, calls = os if step == "fsync" else Path, []

    def every_other(subject, *_):
        ours = step == "fsync" or subject.is_relative_to(half_done)
        calls.extend([subject] * ours)
        return ours and len(calls) % 2

    with monkeypatch.context() as patch:
        patch.setattr(owner, step, failing(getattr(owner, step), errno.ENOTCONN, every_other))
        table = sweep(half_done, runs=6)
    assert calls
    pd.testing.assert_frame_equal(jaxpso.load(half_done), table)
    pd.testing.assert_frame_equal(sweep(None, runs=6), table)


@pytest.mark.usefixtures("_no_pauses")
@pytest.mark.parametrize("name", ["_manifest", "part-", "_best", "_running"])
def test_a_file_that_cannot_be_read_is_not_damaged(half_done, monkeypatch, name):
    stored, read, seen = contents(half_done), Path.read_bytes, set()

    def short_at_first(path):
        is_first = path.name.startswith(name) and path not in seen
        seen.add(path)
        return read(path)[: 50 if is_first else None]

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_bytes", failing(read, errno.EIO, lambda path: name in path.name))
        with pytest.raises(OSError, match=f"Could not read .*{name}.*Input/output error.*mount"):
            sweep(half_done, runs=6)
    assert contents(half_done) == stored
    monkeypatch.setattr(Path, "read_bytes", short_at_first)
    assert len(sweep(half_done, runs=6)) == 12


@pytest.mark.usefixtures("_no_pauses")
@pytest.mark.parametrize(
    ("code", "advice"),
    [(errno.ENOTCONN, "mount it again"), (errno.EROFS, "permissions"), (errno.EDQUOT, "Make room")],
)
def test_a_lasting_failure_to_write_is_named(tmp_path, monkeypatch, code, advice):
    monkeypatch.setattr(os, "fsync", failing(None, code, lambda _: True))
    with pytest.raises(OSError, match=f"{os.strerror(code)}.*{advice}"):
        sweep(tmp_path)


def test_larger_states_are_saved_less_often():
    states = ({"x": np.broadcast_to(np.float32(0), (n, 250))} for n in (10, 70_000, 10**7))
    assert [files.save_interval(state, 20) for state in states] == [20, 280, 600]


def test_a_read_only_folder_is_repeated_and_reported_on(tmp_path, monkeypatch):
    table = sweep(tmp_path)
    stored = contents(tmp_path)
    monkeypatch.setattr(os, "access", lambda *_: False)
    pd.testing.assert_frame_equal(sweep(tmp_path), table)
    assert len(sweep(tmp_path, runs=1)) == 2
    assert jaxpso.report(tmp_path).path is None
    with pytest.raises(PermissionError, match="lacks 2 of these rows"):
        sweep(tmp_path, runs=4)
    assert contents(tmp_path) == stored


@pytest.mark.slow
def test_a_folder_from_another_kind_of_device_may_have_coarser_values(tmp_path, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(Hardware, "platform", "tpu")
        sweep(tmp_path, lambda x: sphere(x) * (1 + 1e-3))
        with pytest.raises(ValueError, match="values of the objective"):
            sweep(tmp_path, runs=4)
    assert len(sweep(tmp_path, runs=4)) == 8
    with pytest.raises(ValueError, match="values of the objective"):
        sweep(tmp_path, lambda x: sphere(x) * 1.1)
