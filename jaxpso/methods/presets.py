"""The named methods."""

from jaxpso.core.checks import one_of
from jaxpso.core.pytree import evolve
from jaxpso.methods.adaptive import AdaptiveCLUS
from jaxpso.methods.auto import Auto
from jaxpso.methods.clus import CLUS
from jaxpso.methods.fields import configure
from jaxpso.methods.guard import require_complete
from jaxpso.methods.lus import LUS
from jaxpso.methods.memetic import Memetic
from jaxpso.methods.protocol import Algorithm, LocalSearch
from jaxpso.methods.rivals.clpso import CLPSO
from jaxpso.methods.rivals.cma_es import CMAES
from jaxpso.methods.rivals.constriction import ConstrictionPSO
from jaxpso.methods.rivals.cso import CSO
from jaxpso.methods.rivals.de import DE
from jaxpso.methods.rivals.fips import FIPS
from jaxpso.methods.rivals.golden import GoldenSection
from jaxpso.methods.rivals.interpolation import Interpolation
from jaxpso.methods.rivals.jso import JSO
from jaxpso.methods.rivals.lshade import LSHADE
from jaxpso.methods.rivals.random_search import RandomSearch
from jaxpso.methods.rivals.spso import SPSO2011
from jaxpso.methods.swarm import PSO

PRESETS: dict[str, Algorithm] = {
    "auto": Auto(),
    "adaptive": PSO(16, 0.6, c1=1.2, c2=1.2, velocity_limit=0.4, local_search=AdaptiveCLUS()),
    "riw-pso": PSO(inertia="random"),
    "ldiw-pso": PSO(inertia="linear"),
    "r-pso-clus": PSO(inertia="random", local_search=CLUS()),
    "l-pso-clus": PSO(inertia="linear", local_search=CLUS()),
    "lus": LUS(),
    "memetic": Memetic(),
    "constriction-pso": ConstrictionPSO(),
    "fips": FIPS(),
    "clpso": CLPSO(),
    "spso-2011": SPSO2011(),
    "cso": CSO(),
    "de": DE(),
    "l-shade": LSHADE(),
    "jso": JSO(),
    "cma-es": CMAES(),
    "random": RandomSearch(),
    "golden-pso": PSO(inertia="random", local_search=GoldenSection()),
    "interpolation-pso": PSO(inertia="random", local_search=Interpolation()),
}
DEFAULT_METHOD = "auto"


def preset(name: str, **settings: object) -> Algorithm:
    """A named method, with any field of the method or of its local search changed.

    >>> preset("r-pso-clus", updating="immediate", max_t=50).local_search
    CLUS(max_r=2.0, min_r=0.01, max_t=50, donors='any')
    """
    return configure(PRESETS[one_of("method", name, PRESETS)], settings)


def as_method(method: object) -> Algorithm:
    """Read a method or a preset's name."""
    if isinstance(method, str):
        return preset(method)
    if isinstance(method, type) and issubclass(method, Algorithm):
        raise TypeError(f"method must be an object, not a class. Pass {method.__name__}().")
    if isinstance(method, LocalSearch):
        raise TypeError(f"A local search needs a swarm. Pass PSO(local_search={method!r}).")
    if not isinstance(method, Algorithm):
        raise TypeError(
            f"method must be a name ({', '.join(PRESETS)}) or an object such as "
            f"PSO(local_search=CLUS()), or of your own subclass of Algorithm, not {method!r}."
        )
    if method._custom:
        require_complete(method)
    return method


def label(method: Algorithm) -> str:
    """What to call a method that has run: its own account, its preset's name, or its class's."""
    asked = evolve(method, particles=None) if method._sized else method
    known = (name for name, preset in PRESETS.items() if preset == asked)
    return method._label or next(known, type(method).__name__)
