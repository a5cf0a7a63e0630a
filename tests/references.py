"""Independent versions of the rivals, as solvers for `external`.

The swarms and L-SHADE are plain NumPy loops that share no code with jaxpso. The others are SciPy's,
pycma's and minionpy's.
"""

import itertools

import numpy as np

N = 40


class Flock:
    """Positions, velocities and personal bests."""

    def __init__(self, fun, bounds, seed):
        self.fun, (self.low, self.high), self.rng = fun, bounds.T, np.random.default_rng(seed)
        self.x = self.scatter()
        self.v, self.p, self.fp = np.zeros_like(self.x), self.x.copy(), fun(self.x)

    def scatter(self):
        return self.rng.uniform(self.low, self.high, (N, len(self.low)))

    def r(self):
        return self.rng.random(self.x.shape)

    def move(self, bounce=0.0):
        """Gives the particles that have improved."""
        free = self.x + self.v
        self.x = free.clip(self.low, self.high)
        self.v[free != self.x] *= bounce
        f = self.fun(self.x)
        better = f < self.fp
        self.p[better], self.fp[better] = self.x[better], f[better]
        return better


def constriction_pso(fun, bounds, max_evaluations, seed):
    s = Flock(fun, bounds, seed)
    while True:
        g = s.p[s.fp.argmin()]
        s.v = 0.7298 * (s.v + 2.05 * s.r() * (s.p - s.x) + 2.05 * s.r() * (g - s.x))
        s.move()


def fips(fun, bounds, max_evaluations, seed):
    s = Flock(fun, bounds, seed)
    while True:
        pulls = [2.05 * s.r() * (s.p[(np.arange(N) + side) % N] - s.x) for side in (-1, 1)]
        s.v = 0.7298 * (s.v + sum(pulls))
        s.move()


def clpso(fun, bounds, max_evaluations, seed):
    s, dims = Flock(fun, bounds, seed), len(bounds)
    limit, teachers, idle = (s.high - s.low) / 5, np.zeros((N, dims), int), np.full(N, 7)
    s.v = limit * (2 * s.r() - 1)
    for t in itertools.count():
        for i in np.flatnonzero(idle >= 7):
            learns = s.rng.random(dims) < 0.05 + 0.45 * np.expm1(10 * i / (N - 1)) / np.expm1(10)
            learns[s.rng.integers(dims)] |= not learns.any()
            teachers[i], idle[i] = i, 0
            for d in np.flatnonzero(learns):
                pair = (i + 1 + s.rng.permutation(N - 1)[:2]) % N
                teachers[i, d] = pair[s.fp[pair].argmin()]
        w = 0.9 - 0.5 * t / (max_evaluations // N - 2)
        s.v = (w * s.v + 1.49445 * s.r() * (s.p[teachers, range(dims)] - s.x)).clip(-limit, limit)
        idle = np.where(s.move(), 0, idle + 1)


def spso_2011(fun, bounds, max_evaluations, seed):
    s, record = Flock(fun, bounds, seed), -np.inf
    s.v = s.scatter() - s.x
    while True:
        if s.fp.min() >= record:
            hears = np.eye(N, dtype=bool)
            hears[s.rng.integers(N, size=(3, N)), range(N)] = True
        record, best = s.fp.min(), np.where(hears, s.fp, np.inf).argmin(axis=1)
        centre, alone = s.x + 1.193 * (s.p + s.p[best] - 2 * s.x) / 3, best == np.arange(N)
        centre[alone] = (s.x + 1.193 * (s.p - s.x) / 2)[alone]
        way = s.rng.normal(size=s.x.shape)
        reach = s.rng.random(N) * np.linalg.norm(centre - s.x, axis=1) / np.linalg.norm(way, axis=1)
        s.v = 0.721 * s.v + centre + reach[:, None] * way - s.x
        s.move(-0.5)


def cso(fun, bounds, max_evaluations, seed):
    s = Flock(fun, bounds, seed)
    while True:
        pairs = s.rng.permutation(N).reshape(2, -1)
        won, lost = np.take_along_axis(pairs, s.fp[pairs].argsort(axis=0), axis=0)
        v = s.r()[lost] * s.v[lost] + s.r()[lost] * (s.x[won] - s.x[lost])
        free = s.x[lost] + v
        s.x[lost] = free.clip(s.low, s.high)
        s.v[lost], s.fp[lost] = np.where(free == s.x[lost], v, 0), fun(s.x[lost])


def l_shade(fun, bounds, max_evaluations, seed):
    """The paper's Algorithms 1 and 2."""
    rng, (low, high), dims = np.random.default_rng(seed), bounds.T, len(bounds)
    x = rng.uniform(low, high, (18 * dims, dims))
    fx, archive, spent, k, m_f, m_cr = fun(x), x[:0], len(x), 0, np.full(6, 0.5), np.full(6, 0.5)
    while True:
        n, i, r = len(x), np.arange(len(x)), rng.integers(6, size=len(x))
        cr, f = np.nan_to_num(rng.normal(m_cr[r], 0.1)).clip(0, 1), np.zeros(n)
        while (f <= 0).any():
            f = np.where(f > 0, f, m_f[r] + 0.1 * rng.standard_cauchy(n)).clip(max=1)
        best = fx.argsort()[rng.integers(max(2, round(0.11 * n)), size=n)]
        r1, r2, both = (i + rng.integers(1, n, n)) % n, i, np.vstack([x, archive])
        while (clash := (r2 == i) | (r2 == r1)).any():
            r2 = np.where(clash, rng.integers(len(both), size=n), r2)
        v = x + f[:, None] * (x[best] - x + x[r1] - both[r2])
        v = np.where(v < low, (low + x) / 2, np.where(v > high, (high + x) / 2, v))
        taken = rng.random(x.shape) < cr[:, None]
        taken[i, rng.integers(dims, size=n)] = True
        fu = fun(u := np.where(taken, v, x))
        if (won := fu < fx).any():
            w, f, cr, archive = (fx - fu)[won], f[won], cr[won], np.vstack([archive, x[won]])
            m_cr[k] = np.nan if np.isnan(m_cr[k]) or not cr.any() else w @ cr**2 / (w @ cr)
            m_f[k], k = w @ f**2 / (w @ f), (k + 1) % 6
        x, fx, spent = np.where((fu <= fx)[:, None], u, x), np.minimum(fu, fx), spent + n
        kept = fx.argsort()[: round(18 * dims + (4 - 18 * dims) * spent / max_evaluations)]
        x, fx, archive = x[kept], fx[kept], rng.permutation(archive)[: round(2.6 * len(kept))]


def random(fun, bounds, max_evaluations, seed):
    fun(np.random.default_rng(seed).uniform(*bounds.T, (max_evaluations, len(bounds))))


def de(fun, bounds, max_evaluations, seed):
    from scipy.optimize import differential_evolution

    classic = {"strategy": "rand1bin", "mutation": 0.5, "recombination": 0.9, "popsize": 10}
    rest = {"init": "random", "updating": "deferred", "vectorized": True, "polish": False}
    differential_evolution(
        lambda x: fun(x.T), bounds, **classic, **rest, tol=0, maxiter=max_evaluations, seed=seed
    )


def cma_es(fun, bounds, max_evaluations, seed):
    import cma

    low, high = bounds.T
    options = {"bounds": [list(low), list(high)], "seed": seed, "verbose": -9, "maxstd": np.inf}
    start = np.random.default_rng(seed).uniform(low, high)
    es = cma.CMAEvolutionStrategy(start, 0.3 * (high - low)[0], options)
    while not es.stop():
        es.tell(points := es.ask(), fun(points).tolist())


def jso(fun, bounds, max_evaluations, seed):
    import minionpy

    options = {"algo": "jSO", "maxevals": max_evaluations, "seed": seed}
    minionpy.Minimizer(lambda x: fun(x).tolist(), list(map(tuple, bounds)), **options).optimize()


SOLVERS = {
    "constriction-pso": constriction_pso,
    "fips": fips,
    "clpso": clpso,
    "spso-2011": spso_2011,
    "cso": cso,
    "de": de,
    "l-shade": l_shade,
    "jso": jso,
    "cma-es": cma_es,
    "random": random,
}
