"""The progress bar."""

from typing import Any

_QUIET_SECONDS = 2.0


def progress_bar(total: int, unit: str, show: bool, done: int = 0) -> Any:
    """A bar with the time left, which appears only if the work takes a while."""
    from tqdm.auto import tqdm

    return tqdm(
        total=total,
        initial=done,
        unit=unit,
        unit_scale=total >= 100_000,
        disable=not show,
        delay=_QUIET_SECONDS,
        mininterval=0.5,
        smoothing=0.05,
        leave=False,
    )
