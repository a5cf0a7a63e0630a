"""Draw the README's picture into the file that is given, which is docs/convergence.png."""

import sys

import matplotlib.pyplot as plt

import jaxpso

methods = {"plain PSO": "riw-pso", "r-pso-clus": "r-pso-clus", "the default, auto": "auto"}
problems = [
    jaxpso.benchmark("ackley", 30),
    jaxpso.benchmark("ackley", 30, shift=True),
    jaxpso.benchmark("rosenbrock", 30, shift=True, rotate=True),
]
table = jaxpso.sweep(problems, methods, max_evaluations=60_000, history=True, dtype="float64")
figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for ax, problem in zip(axes, problems, strict=True):
    jaxpso.plot.convergence(table[table["problem"] == problem.name], x="evaluations", ax=ax)
figure.savefig(sys.argv[1], dpi=90)
