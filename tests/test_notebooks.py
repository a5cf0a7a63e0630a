"""The notebooks' install cell, with stand-ins for Colab's upload and for pip."""

import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import ROOT

WHEEL = "jaxpso-0.1.0-py3-none-any"


def install_cell(path):
    cells = ("".join(cell["source"]) for cell in json.loads(path.read_text("utf-8"))["cells"])
    return next(cell for cell in cells if "SOURCE =" in cell)


def test_every_notebook_installs_in_the_same_way():
    assert len(set(map(install_cell, (ROOT / "examples").glob("*.ipynb")))) == 1


def test_a_renamed_upload_gets_its_name_back_and_pips_error_is_shown(tmp_path, monkeypatch):
    def pip(command, **_):
        (wheel,) = (Path(word) for word in command if word.endswith(".whl"))
        return subprocess.CompletedProcess(command, 1, "", f"{wheel.name} has {wheel.read_text()}")

    monkeypatch.chdir(tmp_path)
    (upload := Path(f"{WHEEL} (1).whl")).write_text("a flaw")
    files = SimpleNamespace(upload=lambda: {upload.name: upload.read_bytes()})
    monkeypatch.setitem(sys.modules, "google.colab", SimpleNamespace(files=files))
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    monkeypatch.setattr("subprocess.run", pip)
    with pytest.raises(RuntimeError, match=f"{WHEEL}.whl has a flaw"):
        exec(install_cell(ROOT / "examples" / "sweep.ipynb"), {})
