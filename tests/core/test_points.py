import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpso.core.points import Points

values = st.sampled_from([-1.0, 0.0, 2.0, np.inf, np.nan])
violations = st.sampled_from([0.0, 0.0, 1.0, 3.0])


@jax.jit
def judge(fun, violation):
    points = Points.scored(np.arange(len(fun))[:, None] + fun[:1].astype(int) * 0, fun, violation)
    return points.ranks(), points.best().x[0]


@pytest.mark.parametrize("count", [5, 40])
@given(data=st.data())
def test_order_is_feasibility_then_value_with_nan_last(count, data):
    scores = data.draw(st.lists(st.tuples(values, violations), min_size=count, max_size=count))
    keys = [(v, f) if f < np.inf else (np.inf, np.inf) for f, v in scores]
    expected = sorted(range(count), key=keys.__getitem__)
    ranks, best = judge(*np.array(scores).T)
    assert np.argsort(ranks).tolist() == expected
    assert best == expected[0]
