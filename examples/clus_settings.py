"""How should max_r, min_r and max_t be set? Tune on BBOB, and see how sure the answer is.

    python examples/clus_settings.py FOLDER

Several studies with their own seeds show how much of a winner is luck. Then each setting is varied
alone around a point among their winners, on instances that no study has seen. Everything resumes
if it is cut off. The picture goes into FOLDER.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import jaxpso

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "clus-settings")
limits = {"max_evaluations": 20_000, "dtype": "float64"}
space = {"max_r": jaxpso.log(0.005, 8), "min_r": jaxpso.log(1e-4, 0.5), "max_t": jaxpso.log(1, 200)}

winners = []
for seed in range(3):
    study = jaxpso.tune(
        jaxpso.suite("bbob", 10),
        "r-pso-clus",
        space,
        total_runs=4000,
        seed=seed,
        out=folder / f"study-{seed}",
        **limits,
    )
    winners.append(study.best)
    print(study, flush=True)

# Among the winners, but with trials enough for min_r to act: a single trial never meets it.
middle = {"max_r": 0.4, "min_r": 0.07, "max_t": 5}
values = {
    "max_r": [0.005, 0.02, 0.1, 0.5, 2, 8],
    "min_r": [1e-4, 0.01, 0.5],
    "max_t": [0, 1, 2, 5, 10, 20, 60, 200],
}
papers = {"max_r": 2, "min_r": 0.01, "max_t": 100}
grid = [*winners, middle, papers, *(middle | {n: v} for n in values for v in values[n])]
unseen = jaxpso.suite("bbob", 10, instances=2)
table = jaxpso.sweep(
    unseen, "r-pso-clus", grid=grid, runs=20, seed=3, out=folder / "check", **limits
)
ranking = jaxpso.rank(table)
print(ranking.drop(columns=["method", "success_rate", "problems"]).round(4).to_string())
for name, rival in {"the paper's": papers, "plain PSO": middle | {"max_t": 0}}.items():
    print(f"{middle} against {name}: {jaxpso.compare(table, middle, rival)}")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
for ax, name in zip(axes, space, strict=True):
    held = {other: middle[other] for other in space if other != name}
    line = ranking[(ranking[list(held)] == pd.Series(held)).all(axis=1)].sort_values(name)
    ax.fill_between(line[name], line["low"], line["high"], alpha=0.25, linewidth=0)
    ax.plot(line[name], line["mean_rank"], "o-")
    ax.set_xscale("symlog", linthresh=2) if name == "max_t" else ax.set_xscale("log")
    ax.set_xticks(values[name], [f"{value:g}" for value in values[name]])
    ax.set(xlabel=name, title=", ".join(f"{other} = {held[other]:g}" for other in held))
    ax.minorticks_off()
axes[0].set_ylabel(f"mean rank of {len(ranking)} (lower is better)")
figure.savefig(folder / "clus-settings.png", dpi=90)
