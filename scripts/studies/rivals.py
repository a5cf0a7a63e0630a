"""Each rival beside an independent version, on CEC 2017 in 10-D."""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jaxpso

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from references import SOLVERS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(SOLVERS))
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--evaluations", type=int, default=20_000)
    options = parser.parse_args()
    problems = jaxpso.suite("cec2017", 10, functions=[3, 5, 7, 10, 16, 23])
    for name in options.methods:
        table = jaxpso.sweep(
            problems,
            {"ours": name, "theirs": jaxpso.external(SOLVERS[name])},
            runs=options.runs,
            max_evaluations=options.evaluations,
            target="threshold",
            dtype="float64",
            progress=False,
        )
        errors = table.assign(error=np.maximum(table["error"], 1e-8))
        medians = errors.pivot_table("error", "problem", "method", aggfunc="median")
        p_values = jaxpso.tabulate(table).p_values["theirs"]
        shown = pd.concat([medians, p_values.rename("p")], axis=1).T
        print(name, shown.to_string(float_format="{:.3g}".format), sep="\n", flush=True)


if __name__ == "__main__":
    main()
