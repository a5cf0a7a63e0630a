"""The processes of a sweep, and the messages between those of `jax.distributed`.

Messages go through the coordinator's key-value store. A collective would not do: Gloo gives its
peers 30 seconds to turn up, and no process can see Ctrl-C while it waits in one.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

from jax._src.distributed import global_state

from jaxpso.runtime.signals import Terminated

_CHUNK = 2**21
_LONGEST_PAUSE = 0.2
_SIGNALS = {"Ctrl-C": KeyboardInterrupt, "SIGTERM": Terminated}
_calls = itertools.count()


def pauses() -> Iterator[None]:
    """A loop for polling, which slows down as it goes on."""
    pause = 1e-3
    while True:
        yield
        time.sleep(pause := min(2 * pause, _LONGEST_PAUSE))


def as_text(error: BaseException) -> str:
    """Why a process stops, for the others."""
    names = (name for name, kind in _SIGNALS.items() if isinstance(error, kind))
    return next(names, f"{type(error).__name__}: {error}")


def as_error(process: int, text: str) -> BaseException:
    """What to raise because another process stopped."""
    kind = _SIGNALS.get(text)
    return kind() if kind else RuntimeError(f"Process {process} failed with {text}")


class ProcessGroup:
    """The processes that make one call. None waits for one that has left it with an error."""

    def __init__(self) -> None:
        self._client: Any = global_state.client
        self.index, self.size = 0, 1
        if self._client is not None:
            self.index, self.size = global_state.process_id, global_state.num_processes
        self._root, self._numbers = f"jaxpso/{next(_calls)}", itertools.count()
        self._letters = itertools.count()

    def __enter__(self) -> "ProcessGroup":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None:
            self.flag("left", as_text(error))

    def topic(self) -> str:
        """A new name, which is the same in every process."""
        return f"topic-{next(self._numbers)}"

    def flag(self, name: str, text: str = "-") -> None:
        """Raise a flag that all can see."""
        if self.size > 1:
            self._client.key_value_set(f"{self._root}/{name}/{self.index}", text, True)

    def flags(self, name: str) -> dict[int, str]:
        """The processes that have raised this flag, and their texts."""
        found = self._client.key_value_dir_get(f"{self._root}/{name}/") if self.size > 1 else []
        return {int(key.rpartition("/")[2]): text for key, text in found}

    def check(self, name: str = "left") -> None:
        """Raise what another process has flagged under this name, if anything."""
        for process, text in self.flags(name).items():
            raise as_error(process, text)

    def meet(self) -> None:
        """Wait for all the others."""
        self.flag(topic := self.topic())
        self._wait(lambda: len(self.flags(topic)) == self.size or self.size == 1)

    def on_first(self, action: Callable[[], bytes]) -> bytes:
        """Do something in process 0 alone, and give its outcome to all."""
        if self.size == 1:
            return action()
        topic = self.topic()
        if self.index == 0:
            self.flag(topic, self._put(topic, action()))
        self._wait(lambda: self.flags(topic))
        message = self._get(topic, self.flags(topic)[0])
        self.meet()
        if self.index == 0:
            self._client.key_value_delete(f"{self._root}/chunks/{topic}")
        return message

    def post(self, message: bytes) -> None:
        """Send something to process 0, without waiting for it."""
        name = f"letter-{self.index}-{next(self._letters):012}"
        self._client.key_value_set(f"{self._root}/mail/{name}", self._put(name, message))

    def mail(self) -> Iterator[bytes]:
        """What was posted since the last look. Each process's messages come in their order."""
        found = self._client.key_value_dir_get(f"{self._root}/mail/") if self.size > 1 else []
        for key, chunks in sorted(found):
            name = key.rpartition("/")[2]
            yield self._get(name, chunks)
            self._client.key_value_delete(key)
            self._client.key_value_delete(f"{self._root}/chunks/{name}")

    def _wait(self, ready: Callable[[], object]) -> None:
        for _ in pauses():
            left = self.flags("left")
            if ready():
                return
            if left:
                self.check()

    def _put(self, name: str, message: bytes) -> str:
        starts = range(0, len(message), _CHUNK)
        for number, start in enumerate(starts):
            key = f"{self._root}/chunks/{name}/{number}"
            self._client.key_value_set_bytes(key, message[start : start + _CHUNK])
        return str(len(starts))

    def _get(self, name: str, chunks: str) -> bytes:
        keys = (f"{self._root}/chunks/{name}/{number}" for number in range(int(chunks)))
        return b"".join(map(self._client.key_value_try_get_bytes, keys))
