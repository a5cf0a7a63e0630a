"""The parts of a descent, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from jaxpso.core import linalg as linear
from jaxpso.methods.memetic import sqp
from jaxpso.methods.memetic.descent import Frame
from jaxpso.methods.memetic.differences import Stencil, _differences, _neighbours
from jaxpso.tracing.compat import setting


def positive_definite(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T + 0.1 * np.eye(size)


@pytest.mark.parametrize("size", [1, 4, 12])
def test_linear_systems(size, x64):
    rng = np.random.default_rng(size)
    matrix, right = positive_definite(rng, size), rng.normal(size=size)
    np.testing.assert_allclose(jax.jit(linear.solve)(matrix, right), np.linalg.solve(matrix, right))


def test_quadratic_programs_end_where_slsqp_does(x64):
    rng, minimum = np.random.default_rng(0), jax.jit(sqp.solve_quadratic)
    low, high = np.array([-np.inf, 0.3, -0.2, *[-1] * 5]), np.array([0.1, 0.3, np.inf, *[1] * 5])
    for _ in range(20):
        h, g, normals = positive_definite(rng, 5), 5 * rng.normal(size=5), rng.normal(size=(5, 3))
        found, _ = minimum(sqp.QuadraticProgram(h, g, normals, low, high), np.zeros(8))
        limits = [
            scipy.optimize.LinearConstraint(*r) for r in zip(normals.T, low, high, strict=False)
        ]
        scipys = scipy.optimize.minimize(
            lambda d, h=h, g=g: (g @ d + d @ h @ d / 2, g + h @ d),
            np.zeros(5),
            jac=True,
            bounds=[(-1, 1)] * 5,
            constraints=limits,
            tol=1e-12,
        )
        np.testing.assert_allclose(found, scipys.x, atol=1e-5)


@given(st.lists(st.sampled_from([0.0, 1.0]) | st.floats(0, 1), min_size=2, max_size=2))
@pytest.mark.parametrize(("sides", "error"), [(1, 1e-4), (2, 1e-7)])
def test_differences_stay_in_the_box(sides, error, fractions):
    lower, upper = np.array([-1.0, 2.0]), np.array([1.0, 2.5])
    x = lower + fractions * (upper - lower)
    with setting("enable_x64", True):
        points = _neighbours(Frame(lower, upper, upper - lower), x, Stencil(sides, 2))
        found = _differences(points, jnp.exp(points).sum(axis=1))
        points = np.asarray(points)
    assert ((lower <= points) & (points <= upper)).all()
    np.testing.assert_allclose(found, np.exp(x), rtol=error)
