"""Fits of data as people hold them, with gaps and outliers, against SciPy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import curve_fit, least_squares

import jaxpso
from jaxpso import each, on_host

T = np.linspace(0, 5, 30)
Y = 3 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.03, len(T))
GAPS = np.isin(np.arange(len(T)), [0, 7, 8, 21])
BOUNDS = [(0, 10), (0, 3)]
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def traced(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) - y


def plain(p, t, y):
    return decay(t, *p) - y


VECTORIZED = on_host(lambda p, t, y: plain(p.T[..., None], t, y), vectorized=True)
both = pytest.mark.parametrize("residuals", [traced, VECTORIZED], ids=["traced", "host"])


def fit(residuals, *args, bounds=BOUNDS, **options):
    return jaxpso.fit(residuals, bounds, args=args, dtype="float64", **options)


def assert_like_curve_fit(x, covariance, t=T, y=Y, **options):
    expected = curve_fit(decay, t, y, [3, 1], method="trf", jac="3-point", **TIGHT | options)
    np.testing.assert_allclose(x, expected[0], rtol=1e-5)
    np.testing.assert_allclose(covariance, expected[1], rtol=1e-3)


@pytest.mark.parametrize(
    "hold",
    [pd.Series, list, tuple, lambda a: a.astype(">f8"), np.ma.array, np.longdouble],
    ids=["Series", "list", "tuple", "big-endian", "unmasked", "long double"],
)
def test_any_holder_of_numbers_is_traced_without_a_warning(hold):
    result = fit(traced, hold(T), hold(Y))
    assert_like_curve_fit(result.x, result.covariance)


@pytest.mark.parametrize(
    "residuals",
    [lambda p, d: traced(p, d["t"], d["y"]), lambda p, d: traced(p, d.t.values, d.y.to_numpy())],
    ids=["columns", "its own methods"],
)
def test_a_data_frame(residuals):
    result = fit(residuals, pd.DataFrame({"t": T, "y": Y, "label": "a"}))
    assert_like_curve_fit(result.x, result.covariance)


@both
@pytest.mark.parametrize(
    ("t", "y", "nan_policy"),
    [
        (T, np.ma.array(np.where(GAPS, -999, Y), mask=GAPS), None),
        (T, np.where(GAPS, np.nan, Y), "omit"),
        (np.where(GAPS, np.nan, T), Y, "omit"),
    ],
    ids=["masked", "NaN in y", "NaN in t"],
)
def test_gaps_are_left_out_and_take_no_degree_of_freedom(residuals, t, y, nan_policy):
    result = fit(residuals, t, y, nan_policy=nan_policy)
    assert_like_curve_fit(result.x, result.covariance, T[~GAPS], Y[~GAPS])


@pytest.mark.parametrize(
    "y",
    [pd.Series(Y, dtype="Float64").mask(GAPS), np.where(GAPS, None, Y).tolist()],
    ids=["NA", "None"],
)
def test_other_marks_of_a_gap(y):
    result = fit(traced, T, y, nan_policy="omit")
    assert_like_curve_fit(result.x, result.covariance, T[~GAPS], Y[~GAPS])


@both
@pytest.mark.slow
def test_each_problem_has_its_own_gaps_and_one_without_data_fails_alone(residuals):
    masks = [GAPS, np.zeros_like(GAPS), T > 2, np.ones_like(GAPS)]
    result = fit(residuals, T, each([np.ma.array(Y, mask=mask) for mask in masks]))
    assert result.success.tolist() == [True, True, True, False]
    for i, mask in enumerate(masks[:3]):
        assert_like_curve_fit(result.x[i], result.covariance[i], T[~mask], Y[~mask])


@given(st.sets(st.integers(0, len(T) - 1), min_size=1, max_size=20))
def test_any_gaps_give_the_fit_of_the_rest(places):
    gaps = np.isin(np.arange(len(T)), list(places))
    result = fit(traced, T, np.where(gaps, np.nan, Y), nan_policy="omit")
    assert_like_curve_fit(result.x, result.covariance, T[~gaps], Y[~gaps])


def test_gaps_that_the_function_reads_from_elsewhere_and_spreads():
    y = np.where(GAPS, np.nan, Y)
    result = fit(lambda p: jnp.diff(traced(p, T, y)), nan_policy="omit")
    kept = ~np.isnan(np.diff(y))
    expected = least_squares(lambda p: np.diff(plain(p, T, y))[kept], [3, 1], **TIGHT)
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-5)


def test_masked_data_that_are_summed_move_to_the_host():
    y = np.ma.array(Y, mask=T[7] == T)
    with pytest.warns(UserWarning, match=r"masked arrays, such as args\[1\]"):
        result = fit(lambda p, t, y: (p[0] / (1 + p[1] * t) - y).cumsum(), T, y)
    expected = least_squares(
        lambda p: (p[0] / (1 + p[1] * T) - y).cumsum().compressed(),
        [3, 1],
        bounds=np.transpose(BOUNDS),
        **TIGHT,
    )
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-5)


@pytest.mark.parametrize("way", ["traced", "host", "masked by NumPy"])
def test_a_model_gains_nothing_by_turning_nan(way):
    """Beyond its edge the model has no value, which would be a way to drop the late points."""
    xp = {"traced": jnp, "host": np, "masked by NumPy": np.ma}[way]
    y = np.where(GAPS, np.nan, 2 * np.sqrt(5.5 - T) + (T > 3.5))

    @np.errstate(invalid="ignore")
    def residuals(p, y):
        return p[0] * xp.sqrt(p[1] - T) - y

    fun = residuals if way == "traced" else on_host(residuals)
    result = fit(fun, y, bounds=[(0, 5), (0, 9)], nan_policy="omit")
    expected = least_squares(lambda p: (p[0] * np.sqrt(p[1] - T) - y)[~GAPS], [2, 6], **TIGHT)
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-5)


@pytest.mark.slow
def test_a_residual_that_only_a_narrow_range_gives_a_value_is_no_gap():
    def residuals(p, y, xp=jnp):
        return xp.where((T > 4) & (abs(p[1] - 0.83) > 0.02), np.nan, p[0] * xp.exp(-p[1] * T) - y)

    y = np.where(GAPS, np.nan, Y)
    result = fit(residuals, y, nan_policy="omit")
    assert_like_curve_fit(result.x, result.covariance, T[~GAPS], Y[~GAPS])
    hosted = on_host(lambda p: residuals(p, y, np))
    with pytest.raises(ValueError, match=r"taken for a gap.*Give an x0"):
        fit(hosted, nan_policy="omit")
    result = fit(hosted, nan_policy="omit", x0=[1, 0.84])
    assert_like_curve_fit(result.x, result.covariance, T[~GAPS], Y[~GAPS])


def test_nan_fails_by_default_and_is_an_error_on_request():
    y = np.where(GAPS, np.nan, Y)
    result = fit(traced, T, y)
    assert not result.success
    assert 'args[1] has NaN entries: pass nan_policy="omit"' in result.message
    with pytest.raises(ValueError, match=r"args\[1\] has NaN at \[0\]"):
        fit(traced, T, y, nan_policy="raise")
    with pytest.raises(ValueError, match="Residual 0 is NaN"):
        fit(on_host(lambda p: plain(p, T, y)), nan_policy="raise")


def test_the_search_for_gaps_counts_against_the_budget():
    calls = []
    counted = on_host(lambda p, t, y: calls.append(p) or plain(p, t, y))
    result = fit(counted, T, np.ma.array(Y, mask=GAPS), max_evaluations=300)
    assert 290 < len(calls) == result.nfev <= 300


@pytest.mark.parametrize(
    ("residuals", "loss"),
    [(traced, loss) for loss in ("soft_l1", "huber", "cauchy", "arctan")] + [(VECTORIZED, "huber")],
)
@pytest.mark.slow
def test_a_robust_loss_is_scipys(residuals, loss):
    y = Y + 2 * np.isin(np.arange(len(T)), [3, 15, 16])
    options = {"loss": loss, "f_scale": 0.05}
    result = fit(residuals, T, np.ma.array(y, mask=GAPS), **options)
    assert_like_curve_fit(result.x, result.covariance, T[~GAPS], y[~GAPS], **options)
    expected = least_squares(plain, result.x, args=(T[~GAPS], y[~GAPS]), **options)
    assert result.fun == pytest.approx(2 * expected.cost)


def test_absolute_sigma_leaves_the_covariance_unscaled():
    sigma = 0.02 + 0.01 * T
    result = fit(lambda p, t, y: traced(p, t, y) / sigma, T, Y, absolute_sigma=True)
    assert_like_curve_fit(result.x, result.covariance, sigma=sigma, absolute_sigma=True)


def test_a_checkpoint_knows_its_loss(tmp_path):
    options = {"checkpoint": tmp_path / "fit.npz", "loss": "huber", "iterations": 0}
    fit(traced, T, np.ma.array(Y, mask=GAPS), **options)
    with pytest.raises(ValueError, match="holds other work"):
        fit(traced, T, np.ma.array(Y, mask=GAPS), f_scale=2, **options)


@pytest.mark.parametrize("residuals", [traced, on_host(plain)], ids=["traced", "host"])
def test_a_column_against_a_row_is_named(residuals):
    with pytest.raises(UserWarning, match=r"shape \(30, 30\).*args\[1\] is a column"):
        fit(residuals, T, Y[:, None])


@pytest.mark.slow
def test_an_image_is_no_accident():
    image = np.outer(Y, Y)
    assert fit(lambda p, image: traced(p, T[:, None] + T, image), image, iterations=0).success


@pytest.mark.parametrize(
    ("option", "complaint"),
    [
        ({"loss": "hubert"}, "Did you mean 'huber'"),
        ({"f_scale": 0}, "f_scale must be above 0"),
        ({"nan_policy": "drop"}, "raise, omit"),
    ],
)
def test_bad_options_are_refused(option, complaint):
    with pytest.raises(ValueError, match=complaint):
        fit(traced, T, Y, **option)


@pytest.mark.slow
def test_an_error_bar_of_zero_is_pointed_out():
    counts = np.array([9.0, 4, 0, 1])
    fit = jaxpso.fit(lambda p, y: (p[0] - y) / y**0.5, [(1, 9)], args=(counts,), iterations=3)
    assert not fit.success
    assert "residual 2 is infinite" in fit.message
