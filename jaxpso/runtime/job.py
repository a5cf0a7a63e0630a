"""The checked arguments of one optimization, and the key of each of its runs."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso.core.checks import whole
from jaxpso.core.pytree import Opaque, evolve
from jaxpso.loop import Record, Rules
from jaxpso.methods.protocol import Algorithm, Situation
from jaxpso.methods.records import Measure
from jaxpso.problems import evaluation
from jaxpso.problems.box import cast_box
from jaxpso.problems.problem import Problem, box_rows, cast, one_of_batch
from jaxpso.runtime.block import Own, Rows, Shared, make_shared, stack_methods
from jaxpso.runtime.budget import Cost
from jaxpso.runtime.driver import Compiled
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.program import Program
from jaxpso.runtime.sizing import fit_program
from jaxpso.tracing.compat import jit_call
from jaxpso.tracing.methods import bind, require_measurable, trace_schedules
from jaxpso.tracing.tracer import TracedFunction, single

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


Seed = (
    int
    | np.integer
    | jax.Array
    | np.ndarray
    | np.random.Generator
    | np.random.SeedSequence
    | np.random.RandomState
    | None
)


def read_seed(seed: Seed) -> int:
    """The 64 bits of the Threefry key that a seed stands for. None and a Generator draw them."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**63, dtype=np.int64))
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.shape:
            raise ValueError(f"seed must be one key, not {seed.shape}. For many runs, use runs=.")
        seed = jax.random.key_data(seed)
    if np.shape(seed) in ((2,), (4,)) and getattr(seed, "dtype", None) == np.uint32:
        words = np.asarray(jax.device_get(seed))
        high, low = words if len(words) == 2 else words[:2] + words[:1:-1]
        return int(high) << 32 | int(low)
    return whole("seed", seed, least=0, most=2**64 - 1)


def run_keys(seed: int, runs: np.ndarray) -> np.ndarray:
    """The data of `jax.random.fold_in(key, run)` for each run, shaped `(runs, 2)`.

    This is Threefry-2x32 (Salmon et al., 2011) in NumPy, because compiling JAX's would take a
    quarter of the wait for a first result.
    """
    high, low = map(np.uint32, divmod(seed, 2**32))
    schedule = (high, low, high ^ low ^ _PARITY)
    a: np.ndarray = np.full(len(runs), high)
    b: np.ndarray = runs.astype(np.uint32) + low
    for injection in range(1, 6):
        for bits in _ROTATIONS[(injection - 1) % 2]:
            a = a + b
            b = (b << bits | b >> (32 - bits)) ^ a
        a, b = a + schedule[injection % 3], b + schedule[(injection + 1) % 3] + np.uint32(injection)
    return np.stack([a, b], axis=1)


@dataclasses.dataclass(frozen=True)
class Job:
    """Runs of one method on a problem, or on each of a batch: a row for each, problem by problem.

    Attributes:
        problem: As the user gave it.
        traced: The same with its functions traced, or None if they run on the host.
        runs: The numbers of the runs.
        iterations: One budget, or one for each row, where -1 leaves a row out.
        rules: With the user's sign. Those of `shared` apply to the states.
        x0: Shaped `(points, dims)`, after an axis of problems, and then of runs, if they differ.
    """

    problem: Problem
    method: Algorithm
    runs: np.ndarray
    seed: int
    iterations: int | np.ndarray
    rules: Rules
    x0: np.ndarray | None
    hardware: Hardware
    traced: Problem | None = None

    @property
    def on_host(self) -> bool:
        """Whether the functions are called from Python."""
        return self.traced is None

    @property
    def problems(self) -> int | None:
        """How many problems there are, if this is a batch."""
        return self.problem._count

    @property
    def size(self) -> int:
        """How many rows there are."""
        return (self.problems or 1) * len(self.runs)

    @property
    def numbers(self) -> np.ndarray:
        """The number of each row's problem."""
        return np.arange(self.size) // len(self.runs)

    @property
    def particles(self) -> int:
        """How many points a run starts from."""
        return self.method.particles

    @functools.cached_property
    def cost(self) -> Cost:
        """How many points a run evaluates."""
        return Cost.of(self.method)

    @functools.cached_property
    def shared(self) -> Shared:
        """What the rows have in common. For the host it lacks the functions, so it serves all."""
        problem = self.traced or evolve(
            self.problem,
            _objective=None,
            _constraints=tuple(
                evolve(c, function=c.function and Opaque(None)) for c in self.problem._constraints
            ),
        )
        x0 = None if self._own.x0 is not None else self.x0
        return make_shared([single(problem, 0)], x0, self.rules, self.hardware.dtype)

    @functools.cached_property
    def _own(self) -> Own:
        objective = self.traced and self.traced._objective
        box, dtype = cast_box(self.problem.box, self.hardware.dtype), self.hardware.dtype
        x0 = None
        if self.x0 is not None and self.x0.ndim > 2:
            x0 = self.x0 if self.x0.ndim == 4 else self.x0[:, None]
            x0 = np.broadcast_to(x0.astype(dtype), (len(x0), len(self.runs), *x0.shape[2:]))
        return Own(
            (objective.own or None) if isinstance(objective, TracedFunction) else None,
            box_rows(box),
            x0,
        )

    def rows(self, items: np.ndarray) -> Rows:
        """The inputs of the rows with these numbers."""
        problems, runs = np.divmod(items, len(self.runs))
        one = stack_methods([self.method], self.hardware.dtype)
        args, faces = jax.tree.map(lambda a: a[problems], self._own[:2])
        return Rows(
            run_keys(self.seed, self.runs[runs]),
            jax.tree.map(lambda value: value.repeat(len(items), axis=0), one),
            np.broadcast_to(np.asarray(self.iterations, np.int32), self.size)[items],
            Own(args, faces, None if self._own.x0 is None else self._own.x0[problems, runs]),
        )

    def compile(self, after: Program | None) -> Compiled:
        """A program for the rows; a smaller one `after` a program that ran out of memory."""
        budget = self.size * float(np.max(self.iterations)) * self.cost.each
        program = fit_program(
            self.hardware,
            self.shared,
            lambda size: self.rows(np.zeros(size, int)),
            self.size,
            particles=self.particles,
            evaluations=self.cost.each,
            uneven=self.problems is not None,
            # A swarm compiles quickly anyway, and a call may be repeated many times.
            budget=budget if self.method._many_kernels else math.inf,
            after=after,
        )
        return Compiled(program, program.share(self.shared))

    def ended(self, record: Record) -> np.ndarray:
        """Which rows are over."""
        return self.shared.rules.ended(record, self.iterations)

    def nfev(self, record: Record) -> np.ndarray:
        """The evaluations that these whole iterations took."""
        return np.where(np.less(self.iterations, 0), 0, self.cost.after(record.iteration))

    def bound(self, method: Algorithm, records: tuple[Measure, ...] = ()) -> Algorithm:
        """A chosen method with the user's code as it is now, ready to do this job."""
        methods = trace_schedules([method], self.hardware)
        hardware = self.hardware.for_host_values() if self.on_host else self.hardware
        (method,) = bind(methods, records, self.problem, self.traced, hardware)
        require_measurable(records, [method])
        return method

    def situation(self, max_evaluations: int | None) -> Situation:
        """What a method may know when it chooses how to do this job."""
        starts = 0 if self.x0 is None else self.x0.shape[-2]
        return situation(self.problem, self.traced, self.hardware, max_evaluations, starts)


def situation(
    problem: Problem,
    traced: Problem | None,
    hardware: Hardware,
    max_evaluations: int | None,
    starts: int = 0,
) -> Situation:
    """What a method may know of a problem before it runs."""

    def differentiable() -> bool:
        if traced is None:
            return False
        with hardware.settings():
            one = cast(single(traced, 0), hardware.dtype)
            return jit_call(_differentiable, one, shapes_only=True).value

    first = evolve(problem, box=one_of_batch(problem.box, 0))
    return Situation(first, max_evaluations, differentiable, starts)


def _differentiable(problem: Problem) -> Opaque:
    return Opaque(evaluation.differentiable(problem))
