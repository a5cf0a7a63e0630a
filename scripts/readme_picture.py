"""Draw the README's picture: python scripts/readme_picture.py docs/convergence.png"""

import sys

import matplotlib.pyplot as plt

import jaxpso

# 84 evaluations an iteration for each method, so the horizontal axis is fair to all.
methods = {
    "plain PSO": jaxpso.preset("riw-pso", particles=84),
    "r-pso-clus": jaxpso.preset("r-pso-clus", max_t=64),
    "adaptive": "adaptive",
}
problems = [
    jaxpso.benchmark("ackley", 30),
    jaxpso.benchmark("ackley", 30, shift=True),
    jaxpso.benchmark("rosenbrock", 30, shift=True, rotate=True),
]
table = jaxpso.sweep(problems, methods, iterations=1000, history=True, dtype="float64")
figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for ax, problem in zip(axes, problems, strict=True):
    jaxpso.plot.convergence(table[table["problem"] == problem.name], ax=ax)
    ax.set_xlabel("iterations of 84 evaluations")
figure.savefig(sys.argv[1], dpi=90)
