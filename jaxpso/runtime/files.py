"""Writing files so that a crash or a full disk never leaves half of one."""

import os
import uuid
from pathlib import Path

TEMPORARY = ".jaxpso-*.tmp"


def write_atomically(path: Path, content: bytes) -> None:
    """Put `content` at `path` whole, or leave `path` as it was."""
    temporary = path.with_name(TEMPORARY.replace("*", uuid.uuid4().hex))
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
