"""`batch_size` bounds the points in memory at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy

import jaxpso

SHORT = {"method": "r-pso-clus", "iterations": 3, "runs": 5, "dtype": "float64"}


def watched(fun, sizes):
    """The function, noting how many points each of its compiled calls holds, over all axes."""

    def note(x):
        sizes.append(x.size // x.shape[-1])
        return x

    def through(x):
        shape = jax.ShapeDtypeStruct(x.shape, jnp.float32)
        return jax.pure_callback(note, shape, x.astype(jnp.float32), vmap_method="expand_dims")

    return lambda x: fun(x) + 0 * through(jax.lax.stop_gradient(x))[0]


def bowl(x):
    return jnp.sum((x - 1) ** 2)


@pytest.mark.parametrize(
    "most", [7, pytest.param(1, marks=pytest.mark.slow), pytest.param(250, marks=pytest.mark.slow)]
)
def test_it_holds_over_all_runs_and_changes_no_result(most):
    sizes = []
    result = jaxpso.minimize(watched(bowl, sizes), BOX, batch_size=most, **SHORT)
    assert most / 2 < max(sizes) <= most
    np.testing.assert_allclose(result.runs.x, jaxpso.minimize(bowl, BOX, **SHORT).runs.x, atol=1e-9)


def test_a_vectorized_function_gets_no_more():
    spy = Spy()
    result = jaxpso.minimize(jaxpso.on_host(spy, vectorized=True), BOX, batch_size=7, **SHORT)
    assert max(map(len, spy.batches)) == 7
    assert len(spy.points) == result.runs.nfev.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "call"),
    [
        (bowl, lambda f, **o: jaxpso.minimize(f, BOX, polish=True, max_evaluations=3000, **o).fun),
        (lambda x: x - 1, lambda f, **o: jaxpso.fit(f, BOX, **o).x),
        (lambda x: x[:2], lambda f, **o: jaxpso.pareto(f, BOX, iterations=5, **o).fun),
        (
            bowl,
            lambda f, **o: (
                jaxpso.sweep(
                    [jaxpso.Problem(f, BOX, name=n) for n in "abcd"], iterations=3, **o
                ).fun
            ),
        ),
    ],
    ids=["polish", "fit", "pareto", "sweep"],
)
def test_every_entry_point(fun, call):
    sizes, options = [], {"runs": 3, "dtype": "float64"}
    limited = call(watched(fun, sizes), batch_size=3, **options)
    assert max(sizes) <= 3
    np.testing.assert_allclose(limited, call(fun, **options), atol=1e-8)


@pytest.mark.parametrize("most", [0, 2.5, "all"])
def test_bad_sizes(most):
    with pytest.raises((TypeError, ValueError), match="batch_size"):
        jaxpso.minimize(bowl, BOX, batch_size=most)
