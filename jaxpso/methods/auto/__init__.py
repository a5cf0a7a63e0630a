"""The default method, which chooses a search from what it can see of the problem."""

from jaxpso.core.pytree import pytree
from jaxpso.methods.auto.audit import Audited
from jaxpso.methods.auto.plane import linear_equalities
from jaxpso.methods.auto.relay import FLIGHT_BUDGET, Relay
from jaxpso.methods.protocol import Method, Situation


@pytree
class Auto(Method):
    """Choose a search by the budget, the size, the constraints, the variables and the noise.

    It has no settings. A result's `method` names the choice.
    """

    def _choose(self, situation: Situation) -> Method:
        problem, budget = situation.problem, situation.max_evaluations
        known = {
            "budgeted": budget is not None,
            "noisy": problem.stochastic,
            "equalities": linear_equalities(problem),
            "_detailed": bool(problem._constraints),
        }
        ample = budget is None or budget >= FLIGHT_BUDGET * problem.dims
        batch = 64 if budget is None else 32 if budget >= 3200 else 12 if budget >= 400 else 6
        particles = batch if budget is None else min(budget, batch + budget % batch * (batch < 32))
        particles = max(particles, situation.starts)
        search = Relay(particles, batch, flies=ample and not problem.stochastic, **known)
        return Audited(search) if problem.stochastic else search
