"""What the channel models that come from a file share."""

import hashlib
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from commonack.errors import InputError
from commonack.files.table import MAX_BYTES, Table
from commonack.files.textfile import read_text

T = TypeVar("T")


def load(reader: Callable[[str], T], path: str, example: str) -> T:
    """`reader`'s result for the file. It is parsed again only if it has changed."""
    if not path:
        raise InputError(f"the file is missing; write it like {example}")
    if Path(path).exists() and not Path(path).is_file():
        raise InputError(f"{path} is not a regular file, and has to be read more than once")
    return _cached(reader, path, read_text(path, MAX_BYTES))  # type: ignore[return-value]


@lru_cache(maxsize=4)
def _cached(reader: Callable[[str], object], path: str, text: str) -> object:
    return reader(path)


def require_rows(table: Table) -> None:
    if not any(table.columns.values()):
        raise InputError(f"{table.path} has a header but no rows")


def digest(content: object) -> str:
    """A short name for a file's numbers, by which a log can tell whether the file has changed."""
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]
