import copy
import pickle

import numpy as np
import pytest
from helpers import BOX
from hypothesis import given
from hypothesis import strategies as st

import jaxpso


def squares(xs):
    return ((xs - 1) ** 2).sum(axis=-1)


def after(rounds, optimizer=None, fun=squares, **options):
    optimizer = optimizer or jaxpso.Optimizer(BOX, **{"method": "r-pso-clus"} | options)
    for _ in range(rounds):
        optimizer.tell(fun(optimizer.ask()))
    return optimizer


def test_ask_and_tell_check_their_order_and_lose_nothing():
    optimizer = jaxpso.Optimizer(BOX, method="riw-pso")
    with pytest.raises(RuntimeError, match="ask"):
        optimizer.tell([1.0])
    xs = optimizer.ask()
    with pytest.raises(ValueError, match="each of 20 points"):
        optimizer.tell([1.0])
    for strangers in ([xs[0], [0, 0, 0]], [xs[0], xs[0]]):
        with pytest.raises(ValueError, match=r"xs\[1\] is not waiting"):
            optimizer.tell([1.0, 2.0], strangers)
    np.testing.assert_array_equal(optimizer.ask(), xs)
    optimizer.tell([np.nan] * 19 + [4])
    np.testing.assert_array_equal(optimizer.result.x, xs[-1])


@given(st.permutations(range(20)), st.integers(1, 19))
def test_any_order_and_any_pieces_give_the_same_run(order, cut):
    optimizer = after(1)
    xs = optimizer.ask()[order]
    optimizer.tell(squares(xs[:cut]), xs[:cut])
    assert (len(optimizer.ask()), optimizer.nfev) == (20 - cut, 20 + cut)
    assert optimizer.result.fun <= squares(xs[:cut]).min()
    optimizer.tell(squares(xs[cut:]), xs[cut:].astype("float32").tolist())
    np.testing.assert_array_equal(optimizer.ask(), after(2).ask())


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
@pytest.mark.parametrize("rounds", [0, 2, 3])
def test_a_copy_goes_on_alike_and_alone(clone, rounds):
    original = after(rounds)
    first = original.ask()[0]
    original.tell(squares(first), first)
    twin = after(4, clone(original))
    assert original.nfev < twin.nfev
    np.testing.assert_array_equal(twin.ask(), after(4, original).ask())
    assert (twin.result.fun, twin.result.nit) == (original.result.fun, original.result.nit)


@pytest.mark.parametrize(
    "disguise",
    [lambda v: 1e-60 * v, lambda v: 1e9 + v, lambda v: 1e200 * v],
    ids=["tiny", "atop", "huge"],
)
def test_values_beyond_float32_rank_rightly(disguise):
    result = after(120, fun=lambda xs: disguise(squares(xs))).result
    assert result.x.dtype == np.float32
    assert result.fun == disguise(squares(result.x.astype(float)))
    np.testing.assert_allclose(result.x, 1, atol=2e-3)


def test_maximizing_mirrors_minimizing():
    high, low = after(9, fun=lambda xs: -squares(xs), maximize=True).result, after(9).result
    assert (high.fun, high.x.tolist()) == (-low.fun, low.x.tolist())
