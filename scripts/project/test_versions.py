"""Run the tests on the oldest, a middle and the newest JAX, each in a new environment.

    python scripts/project/test_versions.py
    python scripts/project/test_versions.py --jax 0.7.2 newest -- tests/core

What follows `--` goes to pytest. A version for which the machine has no Python is skipped.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
# For each JAX, the minor versions of Python 3 to look for, in order.
PYTHONS = {"0.7.2": (12, 11, 13), "0.10.2": (11, 12, 13), "newest": (14, 13)}


def find_python(minors: tuple[int, ...]) -> str | None:
    for minor in minors:
        pyenv = Path.home().glob(f".pyenv/versions/3.{minor}.*/bin/python")
        for python in filter(None, [shutil.which(f"python3.{minor}"), *map(str, pyenv)]):
            if (
                subprocess.run([python, "-c", "import ensurepip"], capture_output=True).returncode
                == 0
            ):
                return python
    return None


def passes(python: str, jax: str, arguments: list[str]) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        own, requirement = f"{folder}/bin/python", "jax" if jax == "newest" else f"jax=={jax}"
        commands = [
            [python, "-m", "venv", folder],
            [own, "-m", "pip", "install", "--quiet", requirement, ".[test]"],
            [own, "-c", "import jax, sys; print('JAX', jax.__version__, 'on', sys.version)"],
            [own, "-P", "-m", "pytest", "-q", "-n", "auto", *arguments],
        ]
        return all(subprocess.run(command, cwd=ROOT).returncode == 0 for command in commands)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jax", nargs="+", choices=PYTHONS, default=list(PYTHONS))
    parser.add_argument("pytest", nargs="*")
    options, verdicts = parser.parse_args(), {}
    for jax in options.jax:
        if python := find_python(PYTHONS[jax]):
            verdicts[jax] = "passed" if passes(python, jax, options.pytest) else "FAILED"
        else:
            verdicts[jax] = f"skipped, for want of Python 3.{PYTHONS[jax][-1]}"
    print(*(f"JAX {jax}: {verdict}" for jax, verdict in verdicts.items()), sep="\n")
    return int("FAILED" in verdicts.values())


if __name__ == "__main__":
    sys.exit(main())
