"""What runs in another process. It is sent by value, and imports neither jaxpso nor JAX."""

import contextlib
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

_HELD = "_jaxpso_function"


def start(payload: bytes, parent: int) -> None:
    """Lead a process group, which Ctrl-C does not reach, and load the function."""
    if hasattr(os, "setsid"):
        os.setsid()
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    try:
        setattr(sys, _HELD, pickle.loads(payload))
    except Exception as error:
        setattr(sys, _HELD, error)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os.killpg(0, signal.SIGKILL)


def evaluate_held(task: bytes) -> bytes:
    """Call the function that `start` has loaded."""
    if isinstance(held := getattr(sys, _HELD), Exception):
        return _packed("unusable", held)
    _, point, args, keywords = pickle.loads(task)
    return _attempt(lambda: held[0](point, *(held[1] if args is None else args), **keywords))


def evaluate(payload: bytes, x64: bool, name: str) -> bytes:
    """Call a function that comes with its arguments."""
    try:
        function, point, args, keywords = pickle.loads(payload)
    except Exception as error:
        return _packed("unusable", error)
    precision: Any = contextlib.nullcontext()
    if jax := sys.modules.get("jax"):
        precision = (getattr(jax, "enable_x64", None) or jax.experimental.enable_x64)(x64)
    with precision:
        return _attempt(lambda: function(point, *args, **keywords))


def _attempt(call: Callable[[], Any]) -> bytes:
    try:
        value = call()
    except Exception as error:
        error.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)[2:]))
        return _packed("error", error)
    return _packed("value", value)


def _packed(kind: str, content: Any) -> bytes:
    import cloudpickle

    try:
        packed = cloudpickle.dumps((kind, content))
        if kind != "value":  # An exception with arguments of its own may fail to be rebuilt.
            pickle.loads(packed)
    except Exception as error:
        if kind == "value":
            return _packed("unusable", TypeError(f"what it returned cannot be pickled: {error}"))
        return _packed(kind, RuntimeError(f"{type(content).__name__}: {content}"))
    return packed
