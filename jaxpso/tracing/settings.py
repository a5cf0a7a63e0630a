"""A call's precision and JAX's settings. Those belong to a thread, so workers are given them."""

import dataclasses
import functools
import itertools
import operator
from contextlib import AbstractContextManager
from typing import Any, Self

import jax
import numpy as np
from jax import Device

from jaxpso.tracing import compat

# The library's own arithmetic runs like this, whatever the caller has asked for their code.
_OWN = {
    "disable_jit": False,
    "debug_nans": False,
    "debug_infs": False,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "transfer_guard_host_to_device": None,
    "transfer_guard_device_to_host": None,
    "transfer_guard_device_to_device": None,
    "default_prng_impl": "threefry2x32",
}
_NAMES = (
    *_OWN,
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "legacy_prng_key",
    "threefry_partitionable",
)


_read_all = operator.attrgetter(*(f"jax_{name}" for name in _NAMES))


def _current() -> tuple[object, ...]:
    return *_read_all(jax.config), compat.current_mesh()


class _Changed:
    """These settings, for a block. A host objective enters two for each batch, so it is lean."""

    def __init__(self, settings: list[tuple[str, object]]) -> None:
        self._settings = settings
        self._entered: list[AbstractContextManager[object]] = []

    def __enter__(self) -> None:
        for name, value in self._settings:
            block = compat.setting(name, value)
            block.__enter__()
            self._entered.append(block)

    def __exit__(self, *_: object) -> None:
        while self._entered:
            self._entered.pop().__exit__(None, None, None)


@dataclasses.dataclass(frozen=True)
class Settings:
    """Values of JAX's settings, by name, and of the ambient `mesh`."""

    values: tuple[tuple[str, Any], ...]

    @classmethod
    def now(cls) -> "Settings":
        """Those of this thread."""
        return cls(tuple(zip((*_NAMES, "mesh"), _current(), strict=True)))

    def __getitem__(self, name: str) -> Any:
        return dict(self.values)[name]

    def but(self, **changes: object) -> "Settings":
        """A copy with other values."""
        return Settings(tuple((dict(self.values) | changes).items()))

    def for_library(self, device: Device) -> "Settings":
        """The settings for the library's own programs."""
        return self.for_tracing().but(**_OWN, default_device=device, legacy_prng_key="allow")

    def for_tracing(self) -> "Settings":
        """The settings under which the user's functions are traced, and checked.

        Batching turns a matrix times a vector into a product of matrices, whose inputs an
        accelerator would round to as few as 7 bits. A precision that the user has set stays.
        """
        precision = self["default_matmul_precision"] or "highest"
        return self.but(
            mesh=None, debug_nans=False, debug_infs=False, default_matmul_precision=precision
        )

    def applied(self) -> AbstractContextManager[None]:
        """A block of this thread in which they hold. JAX's global settings are left alone."""
        differs = map(operator.ne, self._unnamed, _current())
        return _Changed(list(itertools.compress(self.values, differs)))

    @functools.cached_property
    def _unnamed(self) -> tuple[object, ...]:
        return tuple(value for _, value in self.values)

    def __reduce__(self) -> tuple[object, ...]:
        """Devices mean nothing in another process."""
        return Settings, (self.but(mesh=None, default_device=None).values,)


_FOR_TRACING = "default_device", "default_matmul_precision"


@dataclasses.dataclass(frozen=True)
class Environment:
    """All that tracing needs to know of the hardware.

    Attributes:
        dtype: The precision of the points.
        has_float64: Whether the devices can compute in float64 at all.
        own: The settings for the library's programs.
        caller: The settings for the user's code.
        batch_size: The most points that may be evaluated at once, if the user has set a limit.
    """

    dtype: np.dtype
    has_float64: bool
    own: Settings
    caller: Settings = dataclasses.field(compare=False)
    batch_size: int | None = dataclasses.field(default=None, kw_only=True)

    def settings(self) -> AbstractContextManager[None]:
        """A block, in any thread, for the library's own use of JAX."""
        return self.own.applied()

    def for_calling(self) -> Settings:
        """For many calls of a jitted function that applies `settings` itself, as it is traced.

        The two settings that matter only to tracing stay as they are, which saves entering them.
        """
        return self.own.but(**{name: self.caller[name] for name in _FOR_TRACING})

    def in_float64(self) -> Self:
        """The same in float64."""
        own, caller = (settings.but(enable_x64=True) for settings in (self.own, self.caller))
        return dataclasses.replace(self, dtype=np.dtype(float), own=own, caller=caller)

    def reference(self) -> "Environment":
        """Float64 on a CPU. A TPU only emulates it, with the exponents of float32."""
        changes = {"enable_x64": True, "default_device": host_device(), "mesh": None}
        own, caller = self.own.but(**changes), self.caller.but(**changes)
        return Environment(np.dtype(float), True, own, caller, batch_size=self.batch_size)


def host_device() -> Device:
    """The host's processor, or the first device if JAX has been told to leave that out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]
