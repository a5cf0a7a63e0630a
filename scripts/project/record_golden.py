"""Record the outcomes of the seeded calls in tests/golden.py, and write the samples that they lack.

    python scripts/project/record_golden.py                    # only what is not recorded yet
    python scripts/project/record_golden.py --again 'auto-*'   # after a search was improved

A promised outcome and a stored sample are never replaced. Check that a new record does not hang
on this CPU's rounding:

    XLA_FLAGS=--xla_cpu_max_isa=SSE4_2 pytest -m '' tests/test_golden.py tests/test_stored.py
"""

import argparse
import json
import shutil
import sys
import tempfile
from collections.abc import Callable
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

import jaxpso

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import golden

Call = Callable[..., jaxpso.Result]


def resumed(name: str) -> jaxpso.Result:
    """Go on from a copy of the sample, which is first written if there is none."""
    (call, stop), sample = golden.CHECKPOINTS[name], golden.checkpoint_sample(name)
    if not sample.exists():
        call(checkpoint=sample, callback=lambda now: now.runs.nit.max() == stop)
    with tempfile.TemporaryDirectory() as folder:
        return call(checkpoint=shutil.copy(sample, folder))


def record(path: Path, calls: dict[str, Call], again: list[str]) -> None:
    """Write the file with one field a line, so that a diff shows what has moved."""
    old = json.loads(path.read_text("utf-8")) if path.exists() else {}
    entries = []
    for name, call in calls.items():
        outcome = old.get(name)
        if outcome is None or any(fnmatch(name, pattern) for pattern in again):
            outcome = json.loads(json.dumps(golden.outcome(call())), parse_float=shortened)
            print("recorded", name, flush=True)
        fields = (f'    "{field}": {json.dumps(values)}' for field, values in outcome.items())
        entries.append(f'  "{name}": {{\n' + ",\n".join(fields) + "\n  }")
    path.write_text("{\n" + ",\n".join(entries) + "\n}\n", "utf-8")


def shortened(number: str) -> float:
    return float(f"{float(number):.12g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--again", nargs="+", default=[], metavar="PATTERN")
    again = parser.parse_args().again
    endings = {f"resumed-{name}": partial(resumed, name) for name in golden.CHECKPOINTS}
    record(golden.FILES["promised"], golden.PROMISED, [])
    record(golden.FILES["current"], golden.CURRENT | endings, again)


if __name__ == "__main__":
    main()
