"""The devices to run on, and all that depends on their kind. The tests run each policy on a CPU."""

import dataclasses
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxpso.core.checks import one_of, whole
from jaxpso.tracing import compat
from jaxpso.tracing.settings import Environment, Settings, host_device

# A GPU takes its iterations in loops of this length.
STRETCH = 32


@dataclasses.dataclass(frozen=True)
class Policy:
    """How work is cut up for a device.

    Attributes:
        coordinates: How many a tile of runs evaluates in an iteration: what stays in a core's
            cache, or on an accelerator enough to hide the launches.
        tiles: The most tiles in a block. They share the cost of a call from Python.
        blocks: Into how many blocks a batch of problems is cut at least, so that those which have
            finished can be dropped; but none is made smaller than `fewest_coordinates`.
        least_work: The fewest coordinates that a block of a sweep evaluates in all its iterations,
            so that it outweighs its bookkeeping in Python.
        fewest_tiled: The coordinates that an iteration of a block should have if CLUS's trials come
            in tiles, each of which has a fixed cost.
        long_sweep: From this many coordinates in all, for each size of problem, a sweep gains more
            by avoiding those tiles than the programs for several values of `max_t` cost it.
        shrinking_tile: How many points of a population that shrinks are evaluated at a time. An
            accelerator takes them all, since a loop would make it wait for the host.
        long_shrinking: From this many coordinates in all, with their padding, such a population
            is worth compiling for several widths.
        stride: The length of the loops. A GPU waits for the host after each pass of a loop whose
            length was unknown when it was compiled.
        threaded: Whether blocks run side by side on threads. JAX sees all cores as one device.
        own_memory: Whether the device has memory apart from the host's.
        float64: Whether it has that arithmetic.
    """

    coordinates: int = 2**26
    tiles: int = 1
    blocks: int = 16
    fewest_coordinates: int = 2**22
    least_work: int = 0
    fewest_tiled: int = 2**23
    long_sweep: int = 2**41
    shrinking_tile: int | None = None
    long_shrinking: int | None = None
    stride: int = 1
    threaded: bool = False
    own_memory: bool = True
    float64: bool = True


POLICIES = {
    "cpu": Policy(
        2**16,
        tiles=32,
        fewest_coordinates=2**10,
        least_work=2**22,
        fewest_tiled=2**15,
        long_sweep=2**36,
        shrinking_tile=8,
        long_shrinking=2**28,
        threaded=True,
        own_memory=False,
    ),
    "gpu": Policy(stride=STRETCH),
    "tpu": Policy(float64=False),
}


def policy_for(platform: str) -> Policy:
    """The policy of a platform. An unknown accelerator is taken to be like a GPU."""
    return POLICIES.get(platform, POLICIES["gpu"])


# A count, the name of a platform, or the devices themselves.
Devices: TypeAlias = int | str | jax.Device | Sequence[jax.Device] | None
_UNKNOWN_MEMORY = 8 * 2**30


@dataclasses.dataclass(frozen=True)
class Hardware(Environment):
    """Devices of one kind, and the precision and the settings to use on them.

    They are `chosen` if the call has named them.
    """

    devices: tuple[jax.Device, ...]
    policy: Policy
    chosen: bool = dataclasses.field(default=False, compare=False)

    @classmethod
    def find(
        cls, devices: Devices = None, dtype: DTypeLike | None = None, batch_size: int | None = None
    ) -> "Hardware":
        """Read these arguments of a public function, and JAX's settings."""
        caller = Settings.now()
        found = _devices(_preferred(caller) if devices is None else devices)
        batch_size = None if batch_size is None else whole("batch_size", batch_size)
        found = found[:batch_size]
        default = jnp.result_type(float)
        name = str(default if dtype is None else dtype)
        with suppress(TypeError):
            name = name if dtype is None else np.dtype(dtype).name
        one_of("dtype", name, ("float32", "float64"))
        policy = policy_for(found[0].platform)
        if name == "float64" and not policy.float64:
            raise ValueError(
                'A TPU has no float64 arithmetic. Pass dtype="float32", or devices="cpu" to '
                "compute in float64 on the host's processor."
            )
        caller = caller.but(enable_x64=np.float64 in (np.dtype(name), default))
        if devices is not None:
            caller = caller.but(default_device=found[0], mesh=None)
        own = caller.for_library(found[0])
        place = found, policy, devices is not None
        return cls(np.dtype(name), policy.float64, own, caller, *place, batch_size=batch_size)

    def first_device(self) -> "Hardware":
        """The same, on one device."""
        return dataclasses.replace(self, devices=self.devices[:1])

    def in_float64(self) -> "Hardware":
        """The same in float64, on the host's processor if these devices lack that."""
        if self.policy.float64:
            return super().in_float64()
        moved = self._on(host_device())
        caller = moved.caller.but(default_device=moved.devices[0], mesh=None)
        return Environment.in_float64(dataclasses.replace(moved, caller=caller))

    def beside_host(self) -> "Hardware":
        """The device that steps the search of an objective on the host.

        That is a CPU unless others were chosen, since JAX would take most of a GPU's memory from
        an objective that may need it.
        """
        stays = self.platform == "cpu" or (self.chosen and self.policy.float64)
        return self._on(self.devices[0] if stays else host_device())

    def for_host_values(self) -> "Hardware":
        """`beside_host`, where a swarm of this dtype can rank float64 values."""
        beside = self.beside_host()
        return dataclasses.replace(beside, own=beside.own.but(enable_x64=True))

    def for_small_steps(self) -> "Hardware":
        """The same, where a CPU is one that keeps its work on the calling thread."""
        device = compat.synchronous_cpu() if self.platform == "cpu" else None
        return self._on(device) if device else self

    def _on(self, device: jax.Device) -> "Hardware":
        own, policy = self.own.but(default_device=device), policy_for(device.platform)
        return dataclasses.replace(
            self, has_float64=True, own=own, devices=(device,), policy=policy
        )

    def __str__(self) -> str:
        kind = self.devices[0].device_kind
        return kind if len(self.devices) == 1 else f"{len(self.devices)} x {kind}"

    @property
    def platform(self) -> str:
        """`"cpu"`, `"gpu"` or `"tpu"`."""
        return self.devices[0].platform

    @property
    def threads(self) -> int:
        """How many blocks of runs to execute side by side."""
        threaded = self.policy.threaded and self.batch_size is None
        return max(1, cores() // len(self.devices)) if threaded else 1

    def memory(self) -> int:
        """The bytes that are free on all the devices together."""
        if not self.policy.own_memory:
            return host_memory()
        stats = [device.memory_stats() or {} for device in self.devices]
        free = (s.get("bytes_limit", _UNKNOWN_MEMORY) - s.get("bytes_in_use", 0) for s in stats)
        return min(free) * len(self.devices)


def _preferred(caller: Settings) -> Devices:
    """The devices that the caller has chosen for all of JAX, if any."""
    if caller["default_device"] is None and caller["mesh"] is not None:
        return caller["mesh"].local_devices
    return caller["default_device"]


def _devices(devices: Any) -> tuple[jax.Device, ...]:
    if devices is None or isinstance(devices, str):
        try:
            return tuple(jax.local_devices(backend=devices))
        except RuntimeError as error:
            raise ValueError(f"JAX has no {devices!r} device: {error}") from None
    if isinstance(devices, int | np.integer):
        local = jax.local_devices()
        return tuple(local[: whole("devices", devices, most=len(local))])
    found = tuple(dict.fromkeys(devices)) if np.iterable(devices) else (devices,)
    if not all(isinstance(d, jax.Device) for d in found) or len({d.platform for d in found}) != 1:
        raise TypeError(
            'devices must be a count, a platform such as "cpu", or devices of one platform '
            f"from jax.local_devices(), not {devices!r}."
        )
    return found


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def host_memory() -> int:
    """The bytes that this process can still get, within its container's limit if it has one."""
    limits = []
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        kibibytes = Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
        limits.append(int(kibibytes) * 1024)
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=_UNKNOWN_MEMORY)


def require_memory(what: str, needed: int, free: int, fix: str) -> None:
    """Refuse work that cannot fit, before any of it is done."""
    if needed > free:
        raise MemoryError(
            f"{what} would need about {_size(needed)} of memory, but {_size(free)} is free. {fix}"
        )


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
