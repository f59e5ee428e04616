"""A sweep's folder: what sweep it holds, and its finished points (docs/sweeps.md, "Files")."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from commonack.errors import InputError, RunError
from commonack.files.textfile import MEBIBYTE, read_text
from commonack_lab.experiments.sweeping.tasks import Measured
from commonack_lab.experiments.system import write_whole

_VERSION = 1
TABLE, PAGE, PDF = "results.csv", "results.html", "results.pdf"
_DESCRIPTION, _POINTS, _LOCK = "sweep.json", "points.jsonl", "sweep.lock"
OWN_FILES = (TABLE, PAGE, PDF, _DESCRIPTION, _POINTS, _LOCK)


class SweepFolder:
    """A folder that this sweep has locked. `saved` has the points of earlier runs, by key."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.saved: dict[str, Measured] = {}
        points = path / _POINTS
        content = points.read_bytes() if points.exists() else b""
        # A line that a kill has cut short is passed over, and its point is simulated again.
        for line in content.splitlines():
            with suppress(ValueError, KeyError, TypeError, RecursionError):
                record = json.loads(line)
                if {"failure_ci", "rounds"} <= set(record["summary"]):
                    self.saved[json.dumps(record["point"])] = dict(record["summary"])
        self._ends_a_line = content[-1:] in (b"", b"\n")

    def save(self, key: str, measured: Measured) -> None:
        """Put a finished point on the disk. Raises RunError."""
        line = json.dumps({"point": json.loads(key), "summary": measured}) + "\n"
        if not self._ends_a_line:
            line = "\n" + line
        with _writing(self.path / _POINTS), (self.path / _POINTS).open("ab") as file:
            file.write(line.encode())
            file.flush()
            os.fsync(file.fileno())
        self._ends_a_line = True

    def replace(self, name: str, content: bytes) -> None:
        """Write a file whole, so that no reader sees half of it. Raises RunError."""
        with _writing(self.path / name):
            write_whole(self.path / name, content, sync=True)


@contextmanager
def open_folder(out: str, settings: Mapping[str, Any]) -> Iterator[SweepFolder]:
    """Take a new folder, or one that holds a sweep with these settings. Raises InputError."""
    path = Path(out)
    lock = FileLock(path / _LOCK, timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        # Refuse a folder that holds anything else, before leaving a lock file in it.
        _holds_this_sweep(path, settings)
        lock.acquire()
    except Timeout:
        raise InputError(f"another sweep is running in {out}", option="out") from None
    except OSError as error:
        raise InputError(f"cannot write in {out}: {error.strerror}", option="out") from None
    try:
        # Another sweep may have written here between the first check and taking the lock.
        is_new = not _holds_this_sweep(path, settings)
        folder = SweepFolder(path)
        if is_new:
            description = {"commonack": "sweep", "version": _VERSION, "settings": settings}
            folder.replace(_DESCRIPTION, json.dumps(description, indent=1).encode() + b"\n")
        yield folder
    finally:
        lock.release()


def _holds_this_sweep(path: Path, settings: Mapping[str, Any]) -> bool:
    """Whether the folder holds this sweep already. Raises InputError if it holds anything else."""
    if not (path / _DESCRIPTION).exists():
        for name in (TABLE, PAGE, PDF, _POINTS):
            if (path / name).exists():
                raise InputError(f"{path / name} is not a sweep's; give another", option="out")
        return False
    try:
        description = json.loads(read_text(path / _DESCRIPTION, 64 * MEBIBYTE))
        version, held = description["version"], dict(description["settings"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path / _DESCRIPTION} doesn't describe a sweep", option="out") from None
    if version != _VERSION:
        raise InputError(f"{path} has a version {version} sweep; upgrade commonack", option="out")
    names = sorted(name for name in {*held, *settings} if held.get(name) != settings.get(name))
    if names:
        problem = f"{path} holds another sweep, which differs in {', '.join(names)}; give a new one"
        raise InputError(problem, option="out")
    return True


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None
