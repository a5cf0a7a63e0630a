"""Evaluating points side by side, on processes that may crash or hang, or on an executor.

Pebble's pool gives each task its own timeout, and replaces a dead worker without harm to the rest.
loky starts the processes, since unlike `spawn` it does not run the user's script again in them.
Nothing that is sent to another process refers to jaxpso, which would import JAX there.
"""

import concurrent.futures as futures
import contextlib
import copy
import functools
import math
import operator
import os
import pickle
import signal
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso.core.reach import is_library
from jaxpso.core.types import PyTree
from jaxpso.problems.functions import HostFunction, name_of
from jaxpso.tracing import remote
from jaxpso.tracing.settings import Settings

# Waiting for results looks at the clock this often.
_POLL_SECONDS = 0.1
# A sweep over many problems keeps no more pools than this.
_MOST_POOLS = 4
# Pebble looks at its workers ten times a second, and hears of a death so many looks late.
_LATE_LOOKS = 3


class Call(NamedTuple):
    """The arguments of one evaluation."""

    point: PyTree
    args: tuple[PyTree, ...]
    keywords: dict[str, Any]


class Failure(NamedTuple):
    """In place of a value: why an evaluation has none, or None if it has not finished."""

    cause: BaseException | None


class OutOfTime(BaseException):
    """`max_time` has passed while points were being evaluated."""


class Workers:
    """The pools of one call. `time_left` says for how long it may still wait for them."""

    _current: ContextVar["Workers | None"] = ContextVar("workers", default=None)

    def __init__(self) -> None:
        self._pools: dict[tuple[int, ...], _Pool] = {}
        self.time_left: Callable[[], float] = lambda: math.inf

    @classmethod
    def current(cls) -> "Workers | None":
        """Those of the call that this thread is in."""
        return cls._current.get()

    def __enter__(self) -> "Workers":
        self._token = self._current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._current.reset(self._token)
        self._stop()

    def _stop(self) -> None:
        while self._pools:
            self._pools.popitem()[1].stop()

    def pool(self, host: HostFunction, args: tuple[PyTree, ...], settings: Settings) -> "_Pool":
        """The processes that hold this function and these arguments, started if need be."""
        key = (
            id(host.fun),
            host.workers or 0,
            settings["enable_x64"],
            *map(id, jax.tree.leaves(args)),
        )
        if key not in self._pools:
            if len(self._pools) >= _MOST_POOLS:
                self._stop()
            self._pools[key] = _Pool(host, args, settings["enable_x64"])
        return self._pools[key]

    def evaluate(
        self,
        host: HostFunction,
        calls: Sequence[Call],
        settings: Settings,
        most: int | None,
        common: tuple[PyTree, ...],
    ) -> Iterator[tuple[int, Any]]:
        """Each call's position and its value or `Failure`, as they come, with `most` under way.

        Arguments that are `common` to all calls are sent to a worker only once.
        """
        executor: Any = host.executor
        if host.workers:
            submit = self.pool(host, common, settings).submit
        elif hasattr(executor, "submit"):
            # A Dask client has futures of its own kind, and gives standard ones this way.
            executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
            submit = lambda call: executor.submit(_Task(host.fun, call, settings))  # noqa: E731
        else:
            for start in range(0, len(calls), step := most or len(calls)):
                tasks = [_Task(host.fun, call, settings) for call in calls[start : start + step]]
                yield from enumerate(map(_unpacked, executor.map(operator.call, tasks)), start)
            return
        try:
            yield from self._as_completed(submit, calls, most or len(calls))
        except BaseException:
            self._stop()
            raise

    def _as_completed(
        self, submit: Callable[[Call], futures.Future[Any]], calls: Sequence[Call], most: int
    ) -> Iterator[tuple[int, Any]]:
        waiting, running = list(enumerate(calls))[::-1], dict[futures.Future[Any], int]()
        try:
            while waiting or running:
                while waiting and len(running) < most:
                    place, call = waiting.pop()
                    running[submit(call)] = place
                if (seconds := self.time_left()) <= 0:
                    raise OutOfTime
                done, _ = futures.wait(
                    running, min(seconds, _POLL_SECONDS), futures.FIRST_COMPLETED
                )
                for future in sorted(done, key=running.__getitem__):
                    yield running.pop(future), _outcome(future)
        finally:
            for future in running:
                future.cancel()


def _outcome(future: futures.Future[Any]) -> Any:
    if (error := future.exception()) is None:
        return _unpacked(future.result())
    if isinstance(error, futures.BrokenExecutor | pickle.PicklingError):
        raise error
    if isinstance(error, TimeoutError):
        error = TimeoutError(f"An evaluation took longer than its timeout of {error.args[-1]} s.")
    elif hasattr(error, "exitcode"):
        error = RuntimeError(
            f"A worker died during an evaluation, with exit code {error.exitcode}."
        )
    return Failure(error)


def _unpacked(returned: tuple[str, Any] | bytes) -> Any:
    kind, content = pickle.loads(returned) if isinstance(returned, bytes) else returned
    if kind == "unusable":
        raise _unsendable("The function", content) from content
    return content if kind == "value" else Failure(content)


def _unsendable(name: str, error: BaseException) -> TypeError:
    return TypeError(
        f"{name} cannot be sent to another process ({type(error).__name__}: {error}). Open files, "
        "locks and connections inside it, or use threads, with executor=ThreadPoolExecutor(4)."
    )


def _pickled(function: Callable[..., Any], *more: object) -> bytes:
    """The user's own module goes by value if it can, so that its imports are not run again."""
    import cloudpickle

    more = jax.tree.map(lambda a: np.asarray(a) if _is_jax_numbers(a) else a, more)
    module = sys.modules.get(getattr(getattr(function, "func", function), "__module__", ""))
    file, listed = getattr(module, "__file__", None), cloudpickle.list_registry_pickle_by_value()
    if module and file and not is_library(file) and module.__name__ not in listed:
        cloudpickle.register_pickle_by_value(module)
        try:
            with contextlib.suppress(Exception):
                return cloudpickle.dumps((function, *more))
        finally:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps((function, *more))
    except Exception as error:
        raise _unsendable(f"{name_of(function)}, or an argument of it,", error) from error


def _is_jax_numbers(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(
        leaf.dtype, jax.dtypes.prng_key
    )


class _Task:
    """One evaluation for an executor. A thread applies the caller's settings.

    In another process it arrives as a plain function. Each is unique, or Dask would merge equals.
    """

    def __init__(self, function: Callable[..., Any], call: Call, settings: Settings) -> None:
        self._function, self._call, self._settings = function, call, settings

    def __call__(self) -> tuple[str, Any]:
        (point, args, keywords), function = self._call, self._function
        try:
            with self._settings.applied():
                return "value", function(point, *args, **keywords)
        except Exception as error:
            return "error", error

    def __reduce__(self) -> tuple[Any, ...]:
        payload = _pickled(self._function, *self._call)
        remote = _ByValue("evaluate"), payload, self._settings["enable_x64"], uuid.uuid4().hex
        return functools.partial, remote


class _ByValue:
    """It is unpickled as this function of `remote.py`, without an import of that module."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self) -> None:
        """Pebble wants a callable."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (_code_of(self._name),)


@functools.cache
def _code_of(name: str) -> bytes:
    import cloudpickle

    cloudpickle.register_pickle_by_value(remote)
    return cloudpickle.dumps(getattr(remote, name))


class _Watched:
    """A worker as pebble's pool must see it, if no death is to lose a task or break the pool.

    The pool may notice a death before it has read which task the worker took, so it is told a few
    looks later. It ignores the exit code 0, with which Fortran's STOP ends, so it gets a text.
    """

    def __init__(self, process: Any) -> None:
        self._process, self._looks_left = process, _LATE_LOOKS

    def __getattr__(self, name: str) -> Any:
        return getattr(self._process, name)

    @property
    def exitcode(self) -> str:
        return str(self._process.exitcode)

    def terminate(self) -> None:
        self._looks_left = 0
        self._process.terminate()

    def is_alive(self) -> bool:
        if self._process.is_alive():
            return True
        self._looks_left -= 1
        return self._looks_left >= 0


class _Pool:
    """Processes that have been given a function and its common arguments once."""

    def __init__(self, host: HostFunction, args: tuple[PyTree, ...], x64: bool) -> None:
        import loky.backend
        import pebble

        self._host, self._args, self._x64 = host, args, x64
        self._processes: list[Any] = []
        context = copy.copy(loky.backend.get_context("loky"))
        context.Process = functools.partial(self._process, context.Process)
        setup = _pickled(host.fun, args), os.getpid()
        self._pool = pebble.ProcessPool(host.workers or 1, 0, _ByValue("start"), setup, context)
        self._pool.schedule(int)

    def _process(self, make: Callable[..., Any], **options: Any) -> Any:
        self._end_children()
        self._processes.append(make(**options, env={"JAX_ENABLE_X64": str(int(self._x64))}))
        return _Watched(self._processes[-1])

    def submit(self, call: Call) -> futures.Future[Any]:
        args = None if self._args else call.args
        task = _pickled(int, call.point, args, call.keywords)
        return self._pool.schedule(_ByValue("evaluate_held"), [task], timeout=self._host.timeout)

    def stop(self) -> None:
        self._pool.stop()
        self._pool.join()
        self._end_children()

    def _end_children(self) -> None:
        """A worker leads a process group, which holds any programs that it has started."""
        for process in [p for p in self._processes if p.exitcode is not None]:
            self._processes.remove(process)
            with contextlib.suppress(AttributeError, OSError):
                os.killpg(process.pid, signal.SIGKILL)
