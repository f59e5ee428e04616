"""What live runs and sweeps both need of the operating system."""

import os
import sys
from pathlib import Path


def usable_cores() -> int:
    """The number of CPU cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def module_command(module: str) -> list[str]:
    """The command that runs one of our modules as a process."""
    # -P keeps the user's own modules from shadowing ours.
    return [sys.executable, "-P", "-m", module]


def how_it_ended(status: int) -> str:
    """A process's exit status, as the words that follow "ended"."""
    return f"by signal {-status}" if status < 0 else f"with status {status}"


def write_whole(path: Path, content: bytes, *, sync: bool) -> None:
    """Replace a file in one step, so that no reader sees a part of it. Raises OSError.

    With `sync`, the content is on the disk before it takes the file's name.
    """
    draft = path.with_name(f"{path.name}.new")
    with draft.open("wb") as file:
        file.write(content)
        if sync:
            file.flush()
            os.fsync(file.fileno())
    draft.replace(path)
