import ast
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import context_of, sphere
from hypothesis import given
from hypothesis import strategies as st
from references import SOLVERS
from scipy import stats

import jaxpso
from jaxpso.core.points import Points
from jaxpso.methods import rivals
from jaxpso.methods.rivals.cma_es import folded
from jaxpso.methods.rivals.common import another

FOLLOWED = ["constriction-pso", "fips", "clpso", "spso-2011", "cso", "de"]


@pytest.mark.parametrize(
    "path", sorted(Path(rivals.__file__).parent.glob("*.py")), ids=lambda p: p.name
)
def test_a_rival_uses_no_private_name(path):
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    names = {getattr(n, field, None) for n in nodes for field in ("attr", "name", "id")} - {None}
    assert {n for n in names if n[0] == "_"} <= {"_", "_replace", "__name__", "__post_init__"}
    for node in (n for n in nodes if isinstance(n, ast.ImportFrom)):
        if node.module.startswith("jaxpso") and ".rivals." not in node.module:
            assert {alias.name for alias in node.names} <= set(jaxpso.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in SOLVERS if n != "jso"])
def test_results_are_distributed_as_those_of_an_independent_version(name):
    """On a bowl, the speed of convergence shows any change in a constant."""
    if name == "cma-es":
        pytest.importorskip("cma")
    problems = [
        jaxpso.benchmark(n, 8, shift=True, rotate=True) for n in ("sum_squares", "rastrigin")
    ]
    methods = {"ours": name, "theirs": jaxpso.external(SOLVERS[name])}
    budget = 800 if name == "cma-es" else 4000
    table = jaxpso.sweep(problems, methods, runs=40, max_evaluations=budget, dtype="float64")
    assert (table["status"] != "error").all()
    assert jaxpso.tabulate(table, zero=0).p_values["theirs"].min() > 0.005


@pytest.mark.slow
def test_jso_ends_where_minionpys_does():
    """These are the means and deviations of 20 runs of its version 1.9.1, on CEC 2017 in 10-D."""
    pytest.importorskip("minionpy")
    theirs = [2.04, 12.08, 1.94, 72, 300.5, 234.0], [0.76, 0.63, 0.76, 73, 1.1, 3.5]
    problems = jaxpso.suite("cec2017", functions=[5, 7, 8, 10, 23, 29])
    table = jaxpso.sweep(problems, "jso", runs=20, max_evaluations=100_000, dtype="float64")
    ours = jaxpso.tabulate(table)
    test = stats.ttest_ind_from_stats(ours.means["jso"], ours.stds["jso"], 20, *theirs, 20, False)
    assert np.min(test.pvalue) > 0.01 / len(problems), (ours, test.pvalue)


@pytest.mark.slow
@pytest.mark.parametrize("name", FOLLOWED)
def test_clus_follows_a_swarm_or_de_and_what_it_finds_is_kept(name):
    plain, helped = jaxpso.preset(name, particles=10), {"local_search": jaxpso.CLUS(max_t=30)}
    helped = jaxpso.preset(name, particles=10, **helped)
    record = [
        "successes",
        {"member": lambda s: s.personal.fun.min(), "leader": lambda s: s.leader.fun},
    ]
    alone, result = (
        jaxpso.minimize(
            jaxpso.benchmark("sphere", 10), method=m, runs=5, iterations=40, record=record
        )
        for m in (plain, helped)
    )
    assert result.nfev == alone.nfev + 40 * 30
    assert np.median(result.runs.fun) < np.median(alone.runs.fun)
    kept = result.runs.records
    assert kept["successes"].any(axis=1).all()
    assert (kept["member"][:, 1:] <= kept["leader"][:, :-1]).all()


@pytest.mark.slow
def test_settings_of_a_rival_and_of_its_search_are_swept_and_named():
    methods = [jaxpso.preset("clpso", local_search=[jaxpso.CLUS()]), jaxpso.preset("de", f=0.7)]
    table = jaxpso.sweep("booth", methods, grid={"max_t": [2, 4]}, runs=1, iterations=3)
    assert table["method"].tolist() == ["clpso+CLUS", "clpso+CLUS", "de(f=0.7)"]
    assert table["nfev"].tolist() == [160 + 6, 160 + 12, 80]


@given(st.integers(4, 9), st.integers(0, 50))
def test_donors_differ_from_each_other_and_are_uniform(n, iteration):
    context, own = context_of(iteration=iteration), jnp.arange(3000) % n
    a = another(context, "a", n, own)
    b = another(context, "b", n, own, a)
    drawn = np.array([own, a, b, another(context, "c", n, own, a, b)])
    assert (np.diff(np.sort(drawn, axis=0), axis=0) > 0).all()
    assert drawn.max() == n - 1
    assert stats.chisquare(np.bincount((drawn[3] - drawn[0]) % n)[1:]).pvalue > 1e-5


def test_the_map_into_the_box_is_pycmas():
    cma = pytest.importorskip("cma")
    bounds, x = [(-100, 100), (0, 3)], np.random.default_rng(0).normal(0, [200, 4], (300, 2))
    theirs = cma.BoundTransform(np.transpose(bounds).tolist())
    expected = [theirs.repair(point) for point in x]
    np.testing.assert_allclose(folded(context_of(bounds), jnp.asarray(x)), expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_cma_es_stays_at_its_answer_long_after_it_has_converged(dtype):
    problem = jaxpso.Problem(lambda x: 7 + sphere(x - 1), [(-5, 5), (1, 1), (-9, 2)])
    options = {"runs": 4, "iterations": 5000, "dtype": dtype, "history": "positions"}
    samples = jaxpso.minimize(problem, method="cma-es", **options).runs.positions
    assert abs(samples[:, 500:] - 1).max() < 0.01


def test_interpolation_lands_on_the_vertex_of_a_parabola():
    x = jnp.array([[4.0], [-3.0], [2.5]])
    personal, leader = Points(x, (x[:, 0] - 1.25) ** 2), Points(jnp.array([1.0]), jnp.array(0.0625))
    search, swarm = (
        jaxpso.preset("interpolation-pso").local_search,
        jaxpso.Swarm(x, x, personal, leader),
    )
    assert search.ask(context_of([(-5, 5)]), swarm)[0].tolist() == [[pytest.approx(1.25)]]


def test_golden_probes_cut_each_step_in_that_ratio():
    x, v = jnp.array([[1.0]]), jnp.array([[2.0]])
    probes, _ = jaxpso.preset("golden-pso").local_search.ask(None, jaxpso.Swarm(x, v, None, None))
    np.testing.assert_allclose((probes - (x - v)) / (2 * v), [[0.381966], [0.618034]], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("de", {"particles": 3}, "at least 4"),
        ("jso", {"local_search": jaxpso.CLUS()}, "Unknown setting"),
        ("fips", {"local_search": "clus"}, "such as CLUS"),
    ],
)
def test_what_a_rival_cannot_take_is_refused(name, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxpso.preset(name, **settings)
