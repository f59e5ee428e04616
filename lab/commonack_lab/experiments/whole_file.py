"""Replacing a file in one step, so that no reader sees a part of it."""

import os
from pathlib import Path


def write_whole(path: Path, content: bytes, *, sync: bool) -> None:
    """With `sync`, the content is on the disk before it takes the file's name. Raises OSError."""
    draft = path.with_name(f"{path.name}.new")
    with draft.open("wb") as file:
        file.write(content)
        if sync:
            file.flush()
            os.fsync(file.fileno())
    draft.replace(path)
