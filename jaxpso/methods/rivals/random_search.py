"""Pure random search: the floor that any method must beat."""

from jax import Array

from jaxpso.core.points import Points
from jaxpso.methods.protocol import Algorithm, Context


class RandomSearch(Algorithm):
    """Uniform points, `particles` at a time."""

    particles: int = 40

    def init(self, context: Context, points: Points) -> None:
        return None

    def ask(self, context: Context, state: None) -> tuple[Array, None]:
        return context.sample("points", self.particles), state

    def tell(self, context: Context, state: None, points: Points) -> None:
        return state
