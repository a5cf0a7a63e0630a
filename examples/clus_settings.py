"""How should max_r, min_r and max_t be set? A sweep over centred and shifted problems.

    python examples/clus_settings.py FOLDER

Every run gets 60,000 evaluations, so more trials an iteration mean fewer iterations, and
max_t = 0 is plain PSO. The sweep resumes if it is cut off. The picture goes into FOLDER.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import jaxpso

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "clus-settings")
names = ["ackley", "griewank", "levy", "rastrigin", "rosenbrock", "sphere"]
grid = {
    "max_r": [0.5, 1, 2, 4, 8],
    "min_r": [0.001, 0.01, 0.1, 0.5],
    "max_t": [0, 5, 20, 50, 100, 200],
}
table = jaxpso.sweep(
    [jaxpso.benchmark(name, 20, shift=shift) for shift in (False, True) for name in names],
    "r-pso-clus",
    grid=grid,
    runs=10,
    max_evaluations=60_000,
    dtype="float64",
    out=folder / "sweep",
)
# Below 1e-8 a problem is solved, and further digits should not decide a ranking.
table["fun"] = table["fun"].clip(lower=1e-8)

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
for row, (shifted, runs) in zip(
    axes, table.groupby(table["problem"].str.endswith("shifted")), strict=True
):
    kind, ranking = "shifted" if shifted else "centred", jaxpso.rank(runs)
    print(f"\n{kind}, the best of {len(ranking)} settings:\n{ranking.head(5).to_string()}")
    print(
        "the paper's:",
        ranking.query("max_r == 2 and min_r == 0.01 and max_t == 100").to_string(header=False),
    )
    for name in grid:
        print(f"mean rank by {name}:", ranking.groupby(name)["mean_rank"].mean().round().to_dict())
    for ax, name in zip(row, ["max_r", "min_r"], strict=True):
        jaxpso.plot.heatmap(runs, "max_t", name, ax=ax).set_title(f"{kind} problems")
figure.savefig(folder / "clus-settings.png", dpi=90)
