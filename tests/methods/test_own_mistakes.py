"""A mistake in a user's method gets a message that names it, before anything is evaluated."""

import jax
import jax.numpy as jnp
import numpy as np
import own
import pytest
from helpers import BOX, Spy, sphere

import jaxpso


def changed(base, **members):
    return type("Mine", (base,), members)()


def asking(function):
    return changed(own.DE, ask=lambda self, context, state: function(self, context, state))


def telling(first, then):
    return changed(
        jaxpso.Algorithm,
        particles=4,
        init=lambda self, context, points: first,
        ask=lambda self, context, state: (jnp.zeros((2, 3)), state),
        tell=lambda self, context, state, points: then(state),
    )


def searching(**members):
    return jaxpso.PSO(local_search=changed(own.Cauchy, **members))


def branching(self, context, state):
    if context.progress > 0.5:
        return state.x, state
    return -state.x, state


MISTAKES = {
    r"Mine\.ask returned an array of shape \(3,\).*x\[None\]": asking(lambda m, c, s: (s.x[0], s)),
    r"shape \(3, 40\).*here is \(count, 3\)": asking(lambda m, c, s: (s.x.T, s)),
    r"Mine\.ask returned an array.*return x, state": asking(lambda m, c, s: s.x),
    "returned a Points as its points.*before the state": asking(lambda m, c, s: (s, s.x)),
    "returned no points": asking(lambda m, c, s: (s.x[:0], s)),
    r"(?s)in branching .*line \d+\): if context\.progress.*jnp\.where": asking(branching),
    "needs the Python value": asking(lambda m, c, s: (np.abs(s.x), s)),
    "reads 'dim'.*Did you mean 'dims'": asking(lambda m, c, s: (s.x * c.dim, s)),
    "reads 'fitness', which Points.*fun": asking(lambda m, c, s: (s.fitness, s)),
    "reads 'ff'.*Did you mean 'f'": asking(lambda m, c, s: (s.x * m.ff, s)),
    "takes a name and then a shape": asking(lambda m, c, s: (c.uniform((4, 3)), s)),
    "something else at every call": asking(
        lambda m, c, s: (np.random.default_rng().random((40, 3)), s)
    ),
    "compares points one to one": asking(lambda m, c, s: (s.x[:5], s)),
    "Mine is frozen": asking(lambda m, c, s: setattr(m, "count", 1)),
    r"Mine\.tell changed the dtype.*\['n'\] went from int32 to float": telling(
        {"n": 0}, lambda s: {"n": s["n"] + 0.5}
    ),
    r"structure.*state\['new'\] was added": telling({"n": 0}, lambda s: s | {"new": 1}),
    r"structure.*state\['n'\] was dropped": telling({"n": 0}, lambda s: None),
    r"shape.*from \(2,\) to \(3,\)": telling(np.zeros(2), lambda s: jnp.append(s, 1)),
    r"Mine\.init returned a str as state\[1\]": telling((0, "early"), lambda s: s),
    r"Mine has no method init\. Add `def init\(self, context, points\)`": changed(
        jaxpso.Algorithm, particles=4
    ),
    "has no field `particles`": changed(jaxpso.Algorithm),
    "Mine has no method ask": jaxpso.PSO(local_search=changed(jaxpso.LocalSearch)),
    r"Mine\.velocity returned None.*\(20, 3\)": changed(jaxpso.PSO, velocity=lambda *_: None),
    r"Mine\.guides returned an array of shape \(20,\)": changed(
        jaxpso.PSO, guides=lambda self, context, swarm: swarm.personal.fun
    ),
    r"Mine\.radii returned.*shape \(100,\)": jaxpso.PSO(
        local_search=changed(jaxpso.CLUS, radii=lambda self, context, t: t[1:])
    ),
    r"Mine\.tell returned None in place of the swarm": searching(tell=lambda *_: None),
    r"Mine\.tell changed the structure.*memory was added": searching(
        tell=lambda self, context, swarm, points: swarm._replace(memory=1.0)
    ),
    r"not a class\. Pass DE\(\)": own.DE,
    r"needs a swarm\. Pass PSO\(local_search=Cauchy": own.Cauchy(),
}


@pytest.mark.parametrize(("message", "method"), MISTAKES.items(), ids=range(len(MISTAKES)))
def test_a_mistake_is_named_before_the_objective_is_called(message, method):
    spy = Spy()
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        jaxpso.minimize(jaxpso.on_host(spy, vectorized=True), BOX, method=method, iterations=2)
    assert not spy.batches


@pytest.mark.parametrize(
    "drive",
    [
        lambda method, _: jaxpso.minimize(sphere, BOX, method=method),
        lambda method, out: jaxpso.sweep(jaxpso.Problem(sphere, BOX), method, out=out),
        lambda method, _: jaxpso.Optimizer(BOX, method=method).ask(),
        lambda method, _: jaxpso.run(jax.random.key(0), jaxpso.Problem(sphere, BOX), method, 2),
    ],
    ids=["minimize", "sweep", "Optimizer", "run"],
)
def test_every_way_of_running_gives_the_message(drive, tmp_path):
    with pytest.raises(TypeError, match=r"Mine\.ask needs the Python value"):
        drive(asking(branching), tmp_path)
    assert not list(tmp_path.glob("*.json"))


def test_a_misspelt_field_is_named():
    with pytest.raises(TypeError, match=r"DE has no field 'rc'.*particles, f, cr"):
        own.DE(rc=0.5)
    with pytest.raises(TypeError, match=r"annotate it: `rate: float = 0\.5`"):
        type("Mine", (own.DE,), {"rate": 0.5})(rate=0.1)
    with pytest.raises(ValueError, match="'step'"):
        jaxpso.sweep(jaxpso.Problem(sphere, BOX), own.SWARM, grid={"stpe": [1, 2]})
    twice = jaxpso.PSO(local_search=[own.Cauchy(), own.Cauchy()])
    with pytest.raises(ValueError, match="2 local searches have a field 'step'"):
        jaxpso.sweep(jaxpso.Problem(sphere, BOX), twice, grid={"step": [1, 2]})


def test_a_misspelt_hook_gets_a_warning():
    with pytest.warns(UserWarning, match="Mine.velocty is never called.*velocity"):
        jaxpso.Optimizer(BOX, method=changed(jaxpso.PSO, velocty=lambda *_: 0))
