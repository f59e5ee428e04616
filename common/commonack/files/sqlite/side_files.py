"""The files beside a database: SQLite's -wal and -shm, and commonack's -lock.

SQLite finds the write-ahead log (WAL) by the database's name alone, and the WAL holds the latest
transactions. If the two are separated, SQLite discards the WAL or applies it to the wrong database.
"""

import os
from contextlib import suppress
from pathlib import Path

from commonack.errors import InputError
from commonack.files.held_file import identity_of, lock_file, numbered_name


def side_file(database: Path, kind: str) -> Path:
    return Path(f"{database}-{kind}")


def check_wal(database: Path, name: str) -> None:
    """Raise InputError if a WAL was left behind by a database that was moved or replaced."""
    wal, lock = side_file(database, "wal"), side_file(database, "lock")
    if not _size(wal):
        return
    advice = (
        f"Move the file that was {database.name} back, or rename {wal.name} to that file's present "
        f"name plus -wal. If the file is gone for good, delete {wal.name}"
    )
    if not _size(database):
        raise InputError(f"{name} is gone or empty, but {wal} has its latest changes. {advice}")
    noted: list[str] = []
    with suppress(OSError, UnicodeError):
        noted = lock.read_text("ascii").split()
    present = _inodes(database)
    # The -lock file records the inodes of the database and the WAL. The same WAL with another
    # database is a mismatch. A copy or a restored backup has new inodes for both, which is fine.
    if noted[1:] == present[1:] and noted != present:
        raise InputError(
            f"{name} was replaced, and {wal} belongs to the file that it replaced. {advice}. "
            f"If they do belong together, delete {lock.name}"
        )


def claim_room(descriptor: int, size: int) -> None:
    """Give a file disk space for `size` bytes, without changing what it has. Raises OSError."""
    # macOS has no such call.
    if hasattr(os, "posix_fallocate") and (have := os.fstat(descriptor).st_size) < size:
        os.posix_fallocate(descriptor, have, size - have)


def free_reserve(database: Path) -> None:
    """Give back the room that a closed database's -lock file holds, for SQLite's side files."""
    if not side_file(database, "wal").exists():
        with suppress(OSError):
            os.truncate(side_file(database, "lock"), 0)


class SideFiles:
    """Holds a writer's lock on the -lock file, and tracks the inodes of all three side files.

    `reserve` bytes of the disk are held in the WAL, or in the -lock file while there is no WAL.
    Raises BlockingIOError if another writer has the lock.
    """

    def __init__(self, database: Path, reserve: int) -> None:
        self.wal = side_file(database, "wal")
        self._database = database
        self._reserve = reserve
        # Lock a separate file, since closing any descriptor of the database drops SQLite's locks.
        self._lock = side_file(database, "lock").open("ab", buffering=0)
        self._identities: dict[Path, object] = {}
        try:
            lock_file(self._lock.fileno())
        except OSError:
            self._lock.close()
            raise

    def remember(self) -> None:
        """Record the side files' inodes. Call it once SQLite has created the -wal and -shm."""
        paths = (side_file(self._database, kind) for kind in ("wal", "shm", "lock"))
        self._identities = {path: identity_of(path) for path in paths}
        self._lock.truncate(0)
        # Only `check_wal` reads these inode numbers, so a full disk need not prevent start-up.
        with suppress(OSError):
            self._lock.write(" ".join(_inodes(self._database)).encode())
            os.fsync(self._lock.fileno())

    @property
    def in_place(self) -> bool:
        """Whether the lock is still held, and no side file was moved, deleted or replaced."""
        return all(map(self.owns, self._identities)) and not self._lock.closed

    def owns(self, path: Path) -> bool:
        """Whether this path still leads to the side file that was there."""
        known = self._identities.get(path)
        return known is not None and identity_of(path) == known

    def hold_reserve(self) -> None:
        """Grow the WAL to the reserve, if there is room. SQLite ignores the zeros at its end."""
        if 0 < _size(self.wal) < self._reserve:
            with suppress(OSError), self.wal.open("r+b") as wal:
                claim_room(wal.fileno(), self._reserve)

    def set_wal_aside(self) -> Path | None:
        """Rename the WAL, so that SQLite can't apply it to another file. Returns its new name."""
        if not self.owns(self.wal):
            return None
        return self.wal.rename(numbered_name(side_file(self._database, "wal.old")))

    def remove(self) -> None:
        """Unlink the -wal and -shm if they are ours. The open connection can still use them."""
        for path in (self.wal, side_file(self._database, "shm")):
            if self.owns(path):
                del self._identities[path]
                path.unlink(missing_ok=True)

    def unlock(self) -> None:
        """Release the lock. The recorded inodes are kept only if the WAL still holds data."""
        if not self._lock.closed and not _size(self.wal):
            with suppress(OSError):
                self._lock.truncate(0)
                claim_room(self._lock.fileno(), self._reserve)
        self._lock.close()


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0


def _inodes(database: Path) -> list[str]:
    identities = identity_of(database), identity_of(side_file(database, "wal"))
    return [str(identity and identity[1]) for identity in identities]
