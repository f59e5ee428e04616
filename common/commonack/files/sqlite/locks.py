"""The two locks that keep a second commonack from writing a database.

One is on a -lock file beside the database, and so guards its path. The other is on the database's
inode, and so still guards a file that has been moved. Taking either raises BlockingIOError if
another process holds it.
"""

import os
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def lock_file(descriptor: int) -> None:
    """Lock a whole file until it is closed. Raises OSError if the system can't."""
    # Imported here so that a command which only reads a database starts sooner.
    from filelock import lock_descriptor

    if not lock_descriptor(descriptor, blocking=False):
        raise BlockingIOError


@contextmanager
def lock_inode(descriptor: int) -> Iterator[None]:
    """Lock the database's inode, so that the lock survives a move. A no-op except on Linux."""
    _lock_first_byte(descriptor, held=True)
    try:
        yield
    finally:
        _lock_first_byte(descriptor, held=False)


def _lock_first_byte(descriptor: int, *, held: bool) -> None:
    """Set or clear an "open file description" lock, which neither filelock nor Python offers.

    A whole-file lock could clash with SQLite's own, which start at 1 GiB. An ordinary byte lock
    would be dropped whenever the process closed any descriptor of the file.
    """
    if sys.platform == "linux":
        import fcntl

        kind = fcntl.F_WRLCK if held else fcntl.F_UNLCK
        # A struct flock: its type, where its start counts from, its start, its length, and a pid.
        request = struct.pack("@hhqqi4x", kind, os.SEEK_SET, 0, 1, 0)
        try:
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, request)
        except BlockingIOError:
            raise
        except OSError:
            # Some file systems lack such locks. The -lock file still guards the path.
            return
