"""The default method, which is a choice among others."""

from jaxpso.core.pytree import pytree
from jaxpso.methods.protocol import Method, Situation
from jaxpso.methods.relay import Relay


@pytree
class Auto(Method):
    """Choose a search from the budget, the size, the constraints, the variables and the noise."""

    def _choose(self, situation: Situation) -> Method:
        problem, budget = situation.problem, situation.max_evaluations
        batch = 64 if budget is None else 32 if budget >= 3200 else 12 if budget >= 400 else 6
        particles = batch if budget is None else min(budget, batch + budget % batch * (batch < 32))
        return Relay(
            max(particles, situation.starts), batch, budget is not None, bool(problem._constraints)
        )
