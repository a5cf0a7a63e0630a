"""Optax optimizers as `polish=` and `Memetic(descent=)`, against plain Optax loops and SciPy."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import BOX, Spy, run_python, sphere

import jaxpso
from jaxpso.methods.memetic.optax_descent import optimizer_label

slow = pytest.mark.slow
START = {"w": np.array([-1.2, 1.0, 0.7]), "b": np.array(0.4)}
WIDE = jaxpso.Box({"w": [-40.0] * 3, "b": -700}, {"w": [50.0] * 3, "b": 900})
# The search only evaluates its start, so all the rest is the polish.
ONLY_POLISH = {"method": "lus", "iterations": 0, "dtype": "float64"}


def valley(p):
    x = jnp.append(p["w"], p["b"])
    return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def watched(fun):
    """The same function, and the list of the flat points at which it is evaluated."""
    seen = []

    def spied(p):
        jax.debug.callback(lambda x: seen.append(np.array(x)), flat(jax.lax.stop_gradient(p)))
        return fun(p)

    return spied, seen


def flat(p):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(p)])


def plain_loop(optimizer, steps, extra_args):
    """Every point that Optax evaluates, each once."""
    fun, seen = watched(valley)

    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(fun)(params)
        extra = {"value": value, "grad": grad, "value_fn": fun} if extra_args else {}
        updates, state = optimizer.update(grad, state, params, **extra)
        return optax.apply_updates(params, updates), state

    carry = jax.tree.map(jnp.asarray, START), optimizer.init(jax.tree.map(jnp.asarray, START))
    for _ in range(steps):
        carry = jax.block_until_ready(step(*carry))
    jax.effects_barrier()
    return np.array([x for i, x in enumerate(seen) if not i or abs(x - seen[i - 1]).max() > 1e-14])


OPTIMIZERS = {
    "by leaf": lambda: optax.multi_transform(
        {
            "w": optax.chain(optax.clip_by_global_norm(3.0), optax.adamw(0.05)),
            "b": optax.sgd(optax.exponential_decay(1e-2, 5, 0.5), momentum=0.9),
        },
        {"w": "w", "b": "b"},
    ),
    "lbfgs": optax.lbfgs,
    "polyak": lambda: optax.polyak_sgd(0.01),
    "lamb": lambda: optax.lamb(0.02),
    "noise": lambda: optax.chain(optax.add_noise(0.1, 0.5, 3), optax.sgd(1e-3)),
    "sam": lambda: optax.contrib.sam(optax.sgd(1e-3), optax.sgd(1e-4)),
    "bfloat16": lambda: optax.adam(0.05, mu_dtype=jnp.bfloat16),
    "backtracking": lambda: optax.chain(
        optax.sgd(1.0), optax.scale_by_backtracking_linesearch(25, store_grad=True)
    ),
}
QUICK = {"lbfgs"}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else slow) for n in OPTIMIZERS]
)
def test_it_evaluates_the_points_of_a_plain_loop_and_counts_each(name, x64):
    expected = plain_loop(OPTIMIZERS[name](), 12, extra_args=name != "sam")
    assert len(expected) > 12 or name not in ("lbfgs", "backtracking"), "no search was needed"
    method = jaxpso.Memetic(particles=1, descent=OPTIMIZERS[name]())
    options = {"x0": START, "max_evaluations": 1 + len(expected), "history": "positions"}
    result = jaxpso.minimize(valley, WIDE, method=method, dtype="float64", **options)
    assert result.nfev == 1 + len(expected)
    np.testing.assert_allclose(result.runs.positions[0, 1:, 0], expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("optimizer", "dtype", "atol"),
    [
        pytest.param(optax.lbfgs(), "float32", 1e-4, marks=slow),
        pytest.param(optax.lbfgs(), "float64", 1e-9, marks=slow),
        pytest.param(optax.sgd(1e-3, momentum=0.9), "float64", 1e-6, marks=slow),
    ],
)
def test_on_the_host_it_stays_in_the_box_and_the_budget_and_ends_where_scipy_does(
    optimizer, dtype, atol
):
    spy, bounds = Spy(lambda x: scipy.optimize.rosen(x.T)), [(-0.5, 0.75)] * 4
    options = ONLY_POLISH | {"dtype": dtype, "x0": [-0.4, 0.7, 0, 0.6], "polish": optimizer}

    def solve(**more):
        spy.batches.clear()
        result = jaxpso.minimize(jaxpso.on_host(spy, vectorized=True), bounds, **options | more)
        assert result.nfev == len(spy.points)
        assert ((spy.points >= -0.5) & (spy.points <= 0.75)).all()
        return result

    scipys = scipy.optimize.minimize(scipy.optimize.rosen, options["x0"], bounds=bounds, tol=1e-14)
    assert scipys.x.max() == 0.75
    assert solve().fun == pytest.approx(scipys.fun, abs=atol)
    assert 40 < solve(max_evaluations=50).nfev <= 50


def test_a_fresh_optimizer_compiles_nothing_and_a_changed_one_is_not_mistaken(compilations):
    class Settings:
        rate = 1e-4

    def solve():
        polish = optax.sgd(lambda _: Settings.rate)
        return jaxpso.minimize(sphere, BOX, x0=[1, 2, 3], polish=polish, **ONLY_POLISH)

    solve()
    compilations.clear()
    # Of the 500 evaluations, the first is at the start.
    np.testing.assert_allclose(solve().x, np.array([1, 2, 3]) * (1 - 2e-4) ** 499)
    assert not compilations
    Settings.rate = 1e-3
    np.testing.assert_allclose(solve().x, np.array([1, 2, 3]) * (1 - 2e-3) ** 499)
    Settings.rate = 30
    assert solve().fun == 14


@slow
@pytest.mark.parametrize("optimizer", [optax.adamw(0.01, weight_decay=0.1), optax.lbfgs()])
def test_integers_stay_and_constraints_hold(optimizer):
    inside = scipy.optimize.NonlinearConstraint(lambda x: x[1] ** 2 + x[2] ** 2, 0, 2)
    options = {"constraints": inside, "integrality": [1, 0, 0], "polish": optimizer}
    for x0 in ([4, 0.1, 0.1], [4, 2, 2]):
        result = jaxpso.minimize(lambda x: sphere(x - 2.2), BOX, x0=x0, **options, **ONLY_POLISH)
        assert (result.violation, result.x[0]) == (0, 4)
        np.testing.assert_allclose(result.x[1:], 1, atol=0.02)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": jaxpso.Memetic(descent=optax.lbfgs(), patience=5)},
        {"method": "riw-pso", "iterations": 10, "polish": optax.adam(0.05)},
    ],
)
def test_fits_of_several_lines_agree_with_numpy(options):
    t, y = np.linspace(-1, 1, 9), np.random.default_rng(0).normal(size=(3, 9))
    options = options | {"args": (jaxpso.each(y),), "runs": 2, "dtype": "float64"}
    fits = jaxpso.fit(lambda p, y: p[0] * t + p[1] - y, BOX[:2], **options)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, np.polyfit(t, y.T, 1).T, atol=1e-6)


@slow
@pytest.mark.parametrize("optimizer", [optax.adam(1e-2), optax.lbfgs()])
def test_the_memetic_method_finds_the_lowest_of_many_minima(optimizer):
    problem, method = (
        jaxpso.benchmark("rastrigin", 3, shift=True),
        jaxpso.Memetic(descent=optimizer),
    )
    result = jaxpso.minimize(problem, method=method, runs=4, iterations=5000, dtype="float64")
    np.testing.assert_allclose(result.runs.fun, problem.optimum, atol=1e-4)


@slow
@pytest.mark.parametrize("name", ["lbfgs", "noise", "bfloat16"])
def test_a_checkpoint_resumes_with_an_equal_optimizer_only(name, tmp_path):
    def solve(optimizer, iterations, **more):
        method = jaxpso.Memetic(descent=optimizer)
        return jaxpso.minimize(valley, WIDE, method=method, iterations=iterations, **more)

    path, seen = tmp_path / "run.npz", []
    solve(OPTIMIZERS[name](), 7, checkpoint=path)
    for other in (None, optax.adam(0.051, mu_dtype=jnp.bfloat16)):
        with pytest.raises(ValueError, match=r"other work \(method, descent"):
            solve(other, 20, checkpoint=shutil.copy(path, tmp_path / "copy.npz"))
    resumed = solve(OPTIMIZERS[name](), 20, checkpoint=path, callback=lambda r: seen.append(r.nit))
    assert seen[0] == 8
    np.testing.assert_array_equal(flat(resumed.x), flat(solve(OPTIMIZERS[name](), 20).x))


@slow
def test_optimizers_can_be_swept_and_a_folder_knows_them_again(tmp_path, computed):
    def sweep(*rates):
        grid = {"descent": [None, *map(optax.adam, rates)]}
        return jaxpso.sweep("booth", "memetic", grid=grid, runs=2, iterations=9, out=tmp_path)

    sweep(0.1)
    computed.clear()
    table = sweep(0.1, 0.2)
    assert sorted(set(computed)) == [4, 5]
    assert table["descent"].str.partition(" #")[0][::2].tolist() == [
        *["None", "adam+scale(-0.1)", "adam+scale(-0.2)"]
    ]
    method = jaxpso.Memetic(descent=optax.adam(0.2))
    alone = jaxpso.minimize(jaxpso.benchmark("booth"), method=method, runs=2, iterations=9)
    np.testing.assert_allclose(table["fun"][4:], alone.runs.fun, rtol=1e-4)
    named = jaxpso.sweep("booth", method, runs=2, iterations=9)["method"][0]
    assert named == f"memetic(descent={table['descent'][4]})"


def test_optimizers_that_differ_in_any_way_have_other_labels():
    def variants():
        late = [optax.piecewise_constant_schedule(0.1, {at: 0.5}) for at in (400, 401)]
        return [
            *(make() for make in OPTIMIZERS.values()),
            *map(optax.adam, [0.1, 0.1 + 1e-12, *late, lambda i: 1 / i, lambda i: 1 + i]),
            *(optax.adam(0.1, b2=0.99), optax.nadam(0.1), optax.radam(0.1), optax.yogi(0.1)),
            *(optax.lbfgs(memory_size=3), optax.lbfgs(linesearch=None)),
            *(optax.masked(optax.sgd(0.1), {"w": w, "b": not w}) for w in (True, False)),
            *(optax.MultiSteps(optax.sgd(0.1), every) for every in (2, 3)),
            *(optax.inject_hyperparams(optax.sgd)(rate) for rate in (0.1, 0.2)),
        ]

    labels = list(map(optimizer_label, variants()))
    assert len(set(labels)) == len(labels)
    assert labels == list(map(optimizer_label, variants()))


@slow
def test_a_label_is_the_same_in_another_process():
    made = "[optax.lbfgs(), optax.adam(optax.cosine_decay_schedule(0.1, 9))]"
    code = f"""
        import optax
        from jaxpso.methods.memetic.optax_descent import optimizer_label
        print(list(map(optimizer_label, {made})))
    """
    assert run_python(code).strip() == str(list(map(optimizer_label, eval(made))))


@pytest.mark.parametrize("wrong", ["adam", "no", 1e-3, 2, optax.adam, (), np.ones(2), {"lr": 1}])
def test_anything_else_is_refused(wrong):
    with pytest.raises(TypeError, match=r"polish must be .* optax.adam\(1e-3\)"):
        jaxpso.minimize(sphere, BOX, polish=wrong)
    with pytest.raises(TypeError, match="descent must be"):
        jaxpso.Memetic(descent=wrong)


def test_an_optimizer_that_does_not_fit_is_refused_before_the_search():
    spy, masked = Spy(), optax.masked(optax.sgd(0.1), {"w": True})
    with pytest.raises(ValueError, match="Optax optimizer fails on these parameters"):
        jaxpso.minimize(jaxpso.on_host(spy, vectorized=True), BOX, polish=masked)
    assert not spy.batches


@pytest.mark.parametrize("flag", [0, 1, None, np.True_, np.False_])
def test_plain_truth_values_still_work(flag):
    assert (jaxpso.minimize(sphere, BOX, polish=flag, **ONLY_POLISH).nfev > 1) == bool(flag)
