"""Noticing that an open file was moved, deleted or replaced (docs/operation.md, "Files").

A process can go on writing to such a file, and nothing fails, but nobody will find the data. So
before each write, a daemon checks that the file's path still leads to the inode it has open.
"""

import errno
import itertools
import os
import stat
from pathlib import Path

Identity = tuple[int, int]


def identity_of(path: Path) -> Identity | None:
    """The device and inode numbers of the file now at `path`, or None if there is none."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def numbered_name(path: Path) -> Path:
    """The first free name of NAME.1.EXT, NAME.2.EXT and so on."""
    names = (path.with_stem(f"{path.stem}.{n}") for n in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def lock_file(descriptor: int) -> None:
    """Lock a whole file until it is closed. Raises BlockingIOError if another has the lock."""
    # Imported here so that the commands which lock nothing start sooner.
    from filelock import lock_descriptor

    if not lock_descriptor(descriptor, blocking=False):
        raise BlockingIOError


def unlock_file(descriptor: int) -> None:
    from filelock import unlock_descriptor

    unlock_descriptor(descriptor)


def sync_path(path: Path) -> None:
    """Put a file's content, or a folder's list of names, on the disk. Raises OSError."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def sync(descriptor: int) -> None:
    """Like `os.fsync`, but without an error from a file system that has no such thing."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise


class HeldFile:
    """Owns an open descriptor, and remembers the path and the inode that it was opened at.

    Its methods raise OSError.
    """

    def __init__(self, path: Path, descriptor: int) -> None:
        self.path = path.absolute()
        self.descriptor = descriptor
        status = os.fstat(descriptor)
        self.identity: Identity = status.st_dev, status.st_ino
        self._mode = stat.S_IMODE(status.st_mode)
        self._folder_mode = stat.S_IMODE(self.path.parent.stat().st_mode)
        self._closed = False

    @property
    def is_at_path(self) -> bool:
        """Whether `path` still leads to the open file."""
        return identity_of(self.path) == self.identity

    @property
    def deleted(self) -> bool:
        """Whether the file has no links left, so that its data is lost when this process ends."""
        return not self._closed and not os.fstat(self.descriptor).st_nlink

    def make_successor(self, path: Path) -> None:
        """Create an empty file at `path`, and its folder, if they are missing.

        They get the permissions that the old ones had, so that private data stays private.
        """
        if not self._closed:
            self._mode = stat.S_IMODE(os.fstat(self.descriptor).st_mode)
        path.parent.mkdir(self._folder_mode, parents=True, exist_ok=True)
        if not os.path.lexists(path):
            path.touch(self._mode | stat.S_IRUSR | stat.S_IWUSR)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            os.close(self.descriptor)
