"""Agreement between the processes of `jax.distributed`. With one process, all of it is trivial."""

from collections.abc import Callable

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

_SMALLEST_MESSAGE = 2**12


def gather(message: bytes) -> list[bytes]:
    """Every process's message, in the order of the processes."""
    if jax.process_count() == 1:
        return [message]
    lengths = process_allgather(np.array([len(message)], np.uint32), tiled=True)
    # Powers of two, so that few sizes need compiling.
    size = max(_SMALLEST_MESSAGE, 1 << int(lengths.max()).bit_length())
    padded = np.frombuffer(message.ljust(size, b"\0"), np.uint8)
    messages = process_allgather(padded[None], tiled=True)
    return [row[:length].tobytes() for row, length in zip(messages, lengths, strict=True)]


def together(action: Callable[[], bytes | None]) -> list[bytes]:
    """Gather what `action` gives in each process. If one fails, all do, and none waits forever."""
    try:
        message = action() or b""
    except Exception as error:
        gather(f"!{type(error).__name__}: {error}".encode())
        raise
    messages = gather(b" " + message)
    for process, message in enumerate(messages):
        if message.startswith(b"!"):
            raise RuntimeError(f"Process {process} failed with {message[1:].decode()}")
    return [message[1:] for message in messages]


def on_first(action: Callable[[], bytes | None]) -> bytes:
    """Do something in process 0 alone, and give its outcome to all."""
    return together(action if jax.process_index() == 0 else lambda: None)[0]
