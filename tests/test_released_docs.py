"""The programs in the docs of every release still run. They come from the git history."""

import functools
import re
import subprocess

import pytest
from helpers import ROOT

# For each release, newest first, the pages in `docs` that have Python.
PAGES = {
    "14b5f8b": [
        "analysis",
        "architecture",
        "auto",
        "fitting",
        "guide",
        "pareto",
        "sweeps",
        "tuning",
        "width",
    ],
    "b8d86d8": ["analysis", "architecture", "auto", "fitting", "guide", "sweeps", "tuning"],
    "59da610": ["architecture", "guide", "sweeps"],
}


def programs(text):
    return re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)


@functools.cache
def released(commit, page):
    command = ["git", "show", f"{commit}:{page}"]
    return programs(subprocess.check_output(command, cwd=ROOT, encoding="utf-8"))


def pages(commit):
    return ["README.md", *(f"docs/{name}.md" for name in PAGES[commit])]


def require_history():
    try:
        for commit in PAGES:
            command = ["git", "cat-file", "-e", f"{commit}^{{commit}}"]
            subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip("The released docs need git and a full clone, with its history.")


def run_elsewhere(commit):
    """The blocks of today's pages, which `test_examples.py` runs, and those of later releases."""
    today = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    blocks = {block for page in today for block in programs(page.read_text("utf-8"))}
    for later in list(PAGES)[: list(PAGES).index(commit)]:
        blocks.update(block for page in pages(later) for block in released(later, page))
    return blocks


@pytest.mark.slow
@pytest.mark.parametrize(("commit", "page"), [(c, page) for c in PAGES for page in pages(c)])
def test_the_python_of_a_released_page_runs(commit, page, tmp_path, monkeypatch):
    require_history()
    blocks, known = list(released(commit, page)), run_elsewhere(commit)
    assert blocks
    # A block may need the names and files of those above it, so only the last ones can be left out.
    while blocks and blocks[-1] in known:
        blocks.pop()
    if not blocks:
        pytest.skip("Newer docs have the same programs.")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for block in blocks:
        exec(compile(block, f"{commit}:{page}", "exec"), namespace)
