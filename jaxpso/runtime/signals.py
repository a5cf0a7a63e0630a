"""SIGTERM as an exception, so that a job which is being ended can store its work first."""

import ctypes
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Terminated(SystemExit):
    """Ends the process with the exit code that a shell gives for SIGTERM."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


@contextmanager
def raising_on_sigterm() -> Iterator[None]:
    """Raise `Terminated` in this block, unless the program has a handler of its own."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return

    def terminate(*_: object) -> None:
        # Launchers pass the signal on, so it often comes twice. The second must not cut the saving.
        signal.signal(signal.SIGTERM, lambda *_: None)
        raise Terminated

    # jax.distributed installs a handler from C++, which `signal` can neither see nor put back.
    pointer, number = ctypes.c_void_p, ctypes.c_int
    get = ctypes.PYFUNCTYPE(pointer, number)(("PyOS_getsig", ctypes.pythonapi))
    put = ctypes.PYFUNCTYPE(pointer, number, pointer)(("PyOS_setsig", ctypes.pythonapi))
    native = get(signal.SIGTERM)
    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        put(signal.SIGTERM, native)
