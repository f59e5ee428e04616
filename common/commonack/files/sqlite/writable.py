"""A database that one daemon writes, and that an operator may move or replace meanwhile."""

import errno
import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from commonack.errors import InputError, RunError
from commonack.files import held_file
from commonack.files.held_file import HeldFile, identity_of, numbered_name, sync_path
from commonack.files.sqlite.database import (
    BUSY_SECONDS_AT_START,
    Database,
    DatabaseFormat,
    as_input_error,
    connect,
    locate,
    read_version,
)
from commonack.files.sqlite.side_files import SideFiles, claim_room, free_reserve, side_file

# How long a write waits for another program's lock. It is short, since a round waits for the write.
_BUSY_SECONDS = 0.05
_PAGES = "SELECT * FROM pragma_page_size, pragma_page_count, pragma_freelist_count"
# The database header's format versions, which are both 2 in WAL mode. A backup usually has 1.
_VERSIONS, _WAL_MODE = slice(18, 20), b"\2\2"
# Only the first four pages are compared. They hold the tables' root pages, which differ between any
# two versions of a file.
_COMPARED_BYTES = 16384
# Fields of the -shm header: the WAL's salt, the number of WAL frames that checkpoints have copied,
# and the number that they have attempted to copy.
_SALT, _COPIED, _ATTEMPTED = slice(32, 40), slice(96, 100), slice(128, 132)
# Descriptors whose closing is deferred, each with the path of its database's WAL. Closing any
# descriptor of a file drops all the process's SQLite locks on it, and the embedding program may
# have a connection of its own. So these stay open until the WAL is gone.
_unclosed: list[tuple[Path, ExitStack]] = []


class WritableDatabase(Database):
    """A database that is locked against other commonack writers, and created if it is missing.

    A file of an earlier version is migrated in one transaction, so a kill leaves it as it was.

    The owner checks `intact` before each write. If that is false, the owner calls `detach` and then
    `successor`, and decides what to copy from the old file to the new. Raises InputError.

    Attributes:
        old_wal: where `detach` has put the WAL, if another program had overwritten the file.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        format: DatabaseFormat,
        *,
        shown_as: str | None = None,
        patience: float = BUSY_SECONDS_AT_START,
    ) -> None:
        self.old_wal: Path | None = None
        self._format = format
        self._shown = shown = shown_as or os.fspath(path)
        self._real_path = file = locate(path, format)
        self._descriptors = ExitStack()
        free_reserve(file)
        with ExitStack() as stack, as_input_error(shown, format):
            stack.callback(self._close_descriptors)
            locks = stack.enter_context(ExitStack())
            connection = stack.enter_context(connect(file, "mode=rwc", patience))
            super().__init__(connection, f"the {format.name} {shown}")
            # Check before changing or creating anything, in case the file is another program's.
            version = read_version(connection, shown, format)
            self._lock(Path(path), locks)
            # On macOS a plain fsync stops at the drive's cache. Other systems ignore this.
            connection.execute("PRAGMA fullfsync = ON")
            # A failure to change the mode shows only once the whole result has been read.
            if self.read("PRAGMA journal_mode = WAL") != [("wal",)]:
                raise InputError(f"{self.name} needs a local disk, on which SQLite can use a WAL")
            if version < format.version:
                self._bring_up_to_date()
            # This waits for another program's write lock, and has SQLite create its side files.
            connection.executescript("BEGIN IMMEDIATE; COMMIT")
            connection.execute(f"PRAGMA busy_timeout = {_BUSY_SECONDS * 1000:.0f}")
            self.side_files.remember()
            index = os.open(side_file(file, "shm"), os.O_RDONLY)
            self._descriptors.callback(os.close, index)
            self._watch = OverwriteWatch(self.file.descriptor, index)
            self._resources = stack.pop_all()

    @property
    def intact(self) -> bool:
        """Whether the file and its side files are undisturbed, so a restart would find a write."""
        return not self.overwritten and self.side_files.in_place and self.file.is_at_path

    @property
    def overwritten(self) -> bool:
        with self._failing_to("read"):
            return self._watch.seen or (not self.closed and self._watch.check())

    @contextmanager
    def transaction(self, *, sync: bool, spare_pages: int = 0) -> Iterator[sqlite3.Connection]:
        """An atomic write that also claims disk space.

        It fails unless the main file gets room for all that is in the WAL, and for `spare_pages`
        more. So a checkpoint never needs new disk space, and the WAL can always be used again.
        """
        with super().transaction(sync=sync) as connection:
            yield connection
            if sync:
                # This always writes a page, so the sync also covers all earlier commits.
                connection.execute(f"PRAGMA user_version = {self._format.version}")
            [(page_size, pages, free)] = self.read(_PAGES)
            claim_room(self.file.descriptor, page_size * (pages + max(spare_pages - free, 0)))
        self.side_files.hold_reserve()

    def checkpoint(self, *, wait: bool) -> bool:
        """Copy the WAL into the main file. Returns False if a reader blocked part of the copy."""
        mode = "TRUNCATE" if wait else "PASSIVE"
        with self._failing_to("write"):
            [(_, logged, copied)] = self._connection.execute(f"PRAGMA wal_checkpoint({mode})")
        return bool(0 <= logged == copied)

    def put_back(self) -> Path:
        """Copy a deleted database to its path, or beside it if that is taken, and `detach` it."""
        path = Path(os.path.realpath(self.file.path))
        copy = numbered_name(path)
        with self._failing_to("put back"), ExitStack() as on_failure:
            on_failure.callback(copy.unlink, missing_ok=True)
            self.file.make_successor(copy)
            [(page_size, pages, free)] = self.read(_PAGES)
            disk = os.statvfs(copy)
            # A copy that can't fit would fill the disk for other programs at every attempt.
            if disk.f_bavail * disk.f_frsize < page_size * (pages - free):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            self._connection.execute("VACUUM INTO ?", (os.fspath(copy),))
            sync_path(copy)
            sync_path(copy.parent)
            on_failure.pop_all()
            self.detach()
            return copy if os.path.lexists(path) else copy.rename(path)

    def detach(self) -> None:
        """Make the file complete without its side files, and free their paths for `successor`.

        The WAL of a deleted file is removed, so the owner must have its rows elsewhere by now. The
        database stays readable, unless it was overwritten or is at its path: then it is closed.
        """
        if self.closed:
            return
        with self._failing_to("let go of"):
            if self.overwritten:
                self._close_without_checkpoint()
                return
            if not (self.file.deleted or self.checkpoint(wait=True)):
                raise RunError(f"{self.name} was moved, and waits for another program to finish")
            if not self._is_at_real_path():
                self.side_files.remove()
        self.side_files.unlock()
        if self.file.is_at_path:
            self.close()

    def successor(self) -> "WritableDatabase":
        """Open the database that is now at this one's path, creating it if there is none."""
        try:
            path, format = self.file.path, self._format
            with as_input_error(self._shown, format):
                self.file.make_successor(path)
            return WritableDatabase(path, format, shown_as=self._shown, patience=_BUSY_SECONDS)
        except InputError as error:
            raise RunError(str(error)) from None

    def close(self) -> None:
        self.closed = True
        self._resources.close()

    def _bring_up_to_date(self) -> None:
        format = self._format
        with self.transaction(sync=True) as connection:
            version = read_version(connection, self._shown, format)
            if version:
                for migrate in format.migrations[version - 1 :]:
                    migrate(connection, self.name)
            else:
                for table in format.tables:
                    connection.execute(table)
            connection.execute(f"PRAGMA application_id = {int.from_bytes(format.magic)}")

    def _lock(self, path: Path, locks: ExitStack) -> None:
        """Lock the -lock file, which guards the path, and the inode, which guards a moved file."""
        try:
            self.side_files = SideFiles(self._real_path, self._format.reserve)
            locks.callback(self.side_files.unlock)
            self.file = HeldFile(path, os.open(self._real_path, os.O_RDWR))
            self._descriptors.callback(self.file.close)
            # On other systems a lock of the whole file would clash with SQLite's own.
            if sys.platform == "linux":
                held_file.lock_file(self.file.descriptor)
                locks.callback(held_file.unlock_file, self.file.descriptor)
        except BlockingIOError:
            problem = f"{self.name} is in use by another commonack; give each its own"
            raise InputError(problem) from None

    def _is_at_real_path(self) -> bool:
        return identity_of(self._real_path) == self.file.identity

    def _close_without_checkpoint(self) -> None:
        """Close an overwritten file, whose new content a checkpoint of the old WAL would damage."""
        self.old_wal = self.old_wal or self.side_files.set_wal_aside()
        self.side_files.remove()
        # SQLite checkpoints when it closes a file, unless the file has left its path.
        path = self._real_path
        aside = path.rename(numbered_name(path)) if self._is_at_real_path() else None
        self.close()
        if aside and not os.path.lexists(path):
            aside.rename(path)

    def _close_descriptors(self) -> None:
        """Close our descriptors, or defer that in `_unclosed` while a connection may be open."""
        # SQLite removes the WAL when the last connection closes, so no WAL means no connection.
        if hasattr(self, "file") and self._is_at_real_path():
            _unclosed.append((side_file(self._real_path, "wal"), self._descriptors))
        else:
            self._descriptors.close()
        for entry in [entry for entry in _unclosed if not entry[0].exists()]:
            _unclosed.remove(entry)
            entry[1].close()


class OverwriteWatch:
    """Notices that a database was overwritten in place, as by `cp` or logrotate's copytruncate.

    Such a file keeps its name and its inode, and SQLite goes on writing changes that no longer fit
    it. In WAL mode, SQLite changes the main file only in a checkpoint, and any connection's
    checkpoint shows in the -shm file (https://sqlite.org/walformat.html). So a change without a
    checkpoint was not made by SQLite. `database` and `index` are descriptors of those two files.
    """

    def __init__(self, database: int, index: int) -> None:
        self.seen = False
        self._database = database
        self._index = index
        self._checkpoints = self._read_checkpoints()
        self._size, self._content = self._read_file()

    def check(self) -> bool:
        """Whether the file was overwritten. Call it around each write, which may checkpoint."""
        # Read the checkpoint state both before and after the content, since another program may
        # checkpoint in between.
        before = self._read_checkpoints()
        size, content = self._read_file()
        _, copied, attempted = after = self._read_checkpoints()
        # The writer adds zeros to the end of the file, to claim room. Any other change is
        # legitimate only if a checkpoint has run since the last check, or is under way.
        is_same = size >= self._size and content == self._content
        is_explained = after != self._checkpoints or copied != attempted
        self.seen |= content[_VERSIONS] != _WAL_MODE or not (is_same or is_explained)
        self._checkpoints, self._size, self._content = before, size, content
        return self.seen

    def _read_file(self) -> tuple[int, bytes]:
        content = os.pread(self._database, _COMPARED_BYTES, 0)
        return os.fstat(self._database).st_size, content.ljust(_COMPARED_BYTES, b"\0")

    def _read_checkpoints(self) -> tuple[bytes, bytes, bytes]:
        header = os.pread(self._index, _ATTEMPTED.stop, 0)
        return header[_SALT], header[_COPIED], header[_ATTEMPTED]
