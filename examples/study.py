"""A comparative study on CEC 2022: your variant, PSO-CLUS and the standard rivals."""

import sys
from pathlib import Path

import jaxpso


class Mine(jaxpso.PSO):
    """A swarm whose velocity is constricted."""

    chi: float = 0.9

    def velocity(self, context, x, v, p, g):
        return self.chi * super().velocity(context, x, v, p, g)


runs, budget = (6, 200) if "--quick" in sys.argv else (30, 20_000)  # the budget of a variable
swarms = ["r-pso-clus", "constriction-pso", "fips", "clpso", "spso-2011", "cso"]
table = jaxpso.sweep(
    jaxpso.suite("cec2022", 10),
    [Mine(), *swarms, "de", "l-shade", "jso", "cma-es", "random", "auto"],
    runs=runs,
    max_evaluations=lambda problem: budget * problem.dims,
    target="threshold",
    dtype="float64",
    history=True,
    out=f"study-{runs}",  # the same call again resumes
)
results = jaxpso.tabulate(table, against="Mine")
print(results.to_markdown(), jaxpso.friedman(table), sep="\n")
Path("results.tex").write_text(results.to_latex())
jaxpso.plot.critical_difference(table).figure.savefig("ranks.png")
jaxpso.plot.convergence(table, y="error").figure.savefig("errors.png")
jaxpso.ert(table, targets=[1e-1, 1e-8]).to_csv("ert.csv", index=False)
